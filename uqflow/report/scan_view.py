"""What of a scan a report shows first. Its maps and its explorer share this, so that they agree."""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.report.quoting import Unit, customary_unit

_FAINTEST_OVER_NOISE = 4
_FAINTEST_OF_PEAK = 0.2
Index = dict[str, int | slice]


def part(result: Result, name: str, index: Index) -> Array:
    """A field at ``index``, with all of each axis that it does not name."""
    return np.asarray(
        result.lazy(name)[tuple(index.get(d, slice(None)) for d in result.dims(name))]
    )


def opening_place(result: Result) -> dict[str, int]:
    """The frame of peak flow, the slice and z plane with the most of the mask, and the component
    that carries the flow."""
    sizes = dict(zip(result.dims("velocity"), result.lazy("velocity").shape, strict=True))
    at = {dim: size // 2 for dim, size in sizes.items() if dim in ("frame", "slice", "z")}
    for name in ("fluid", "mask", "mean_velocity"):
        if name in result:
            values, dims = np.abs(np.nan_to_num(result[name])), result.dims(name)
            for dim in at.keys() & set(dims):
                totals = np.moveaxis(values, dims.index(dim), 0).reshape(sizes[dim], -1).sum(axis=1)
                best = np.flatnonzero(totals == totals.max())
                at[dim] = int(best[len(best) // 2])
    if "component" in sizes:
        chosen = result.findings.get("flow_component") or result.settings.get("flow_component")
        chosen = chosen if "mean_velocity" in result else None  # without a region it means nothing
        at["component"] = chosen - 1 if chosen else _fastest_component(result, {**at})
    return at


def _fastest_component(result: Result, at: Index) -> int:
    squares = np.nan_to_num(part(result, "velocity", at) * part(result, "magnitude", at)) ** 2
    return int(squares.sum(axis=(1, 2)).argmax())


def worth_showing(result: Result, index: Index) -> Array:
    """The mask, and pixels that stand above both the noise and a reconstruction's faint rims.

    ``index`` picks one frame, slice and component.
    """
    magnitude = part(result, "magnitude", index)
    floor = max(
        _FAINTEST_OVER_NOISE * np.nanmedian(part(result, "magnitude_std", index)),
        _FAINTEST_OF_PEAK * np.percentile(magnitude, 99),
    )
    return (magnitude > floor) | ("mask" in result and part(result, "mask", index) > 0)


def speed_unit(result: Result) -> Unit:
    """The unit that suits the velocities at the `opening_place`."""
    at: Index = {**opening_place(result)}
    speeds = np.abs(part(result, "velocity", at))
    speeds = speeds[worth_showing(result, at) & np.isfinite(speeds)]
    return customary_unit("m s-1", np.percentile(speeds, 99) if speeds.size else 1.0)
