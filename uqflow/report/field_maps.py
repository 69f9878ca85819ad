"""Maps of a result's gridded fields, each beside its uncertainty."""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.report.figures import Picture, draw_map, new_axes, picture
from uqflow.report.quoting import customary_unit


def map_pair(
    result: Result, name: str, title: str, signed: bool = False, at: dict[str, int] | None = None
) -> list[Picture]:
    """The field ``name`` and its std in one unit. Of a volume it is the middle plane across z.

    Any other axis is taken ``at`` the given index, or else in its middle. The caption says where.
    """
    dims, shape = result.dims(name), result.lazy(name).shape
    group = name[: name.rfind("/") + 1]
    x, y = result[f"{group}x"], result[f"{group}y"]
    chosen = {dim: size // 2 for dim, size in zip(dims[:-2], shape, strict=False)} | (at or {})
    index = tuple(chosen[dim] for dim in dims[:-2])
    value, std = (_rising(x, y, result.lazy(each)[index]) for each in (name, f"{name}_std"))
    largest = (
        np.percentile(np.abs(value[np.isfinite(value)]), 99) if np.isfinite(value).any() else 1
    )
    unit, scale = customary_unit(result.labels[name].units, float(largest))
    length, metres = customary_unit("m", float(np.ptp(x)))
    extent = (*_edges(x / metres), *_edges(y / metres))
    where = "".join(
        _place(result, group + dim, chosen[dim]) for dim in dims[:-2] if dim != "component"
    )
    pictures = []
    for values, caption, bar, options in (
        (value, title, title, {"signed": signed}),
        (std, "Its standard uncertainty", "Standard uncertainty", {"colours": "magma"}),
    ):
        axes, names = new_axes(), (f"x ({length})", f"y ({length})")
        draw_map(axes, values / scale, f"{bar} ({unit})", extent, names, **options)
        pictures.append(picture(axes, f"{caption}{where}."))
    return pictures


def _rising(x: Array, y: Array, plane: Array) -> Array:
    falling = [at for at, axis in enumerate((y, x)) if axis[0] > axis[-1]]
    return np.flip(np.asarray(plane, float), tuple(falling))


def _edges(axis: Array) -> tuple[float, float]:
    half = float(np.ptp(axis)) / (2 * (len(axis) - 1)) if len(axis) > 1 else 0.5
    return float(axis.min()) - half, float(axis.max()) + half


def _place(result: Result, dim: str, at: int) -> str:
    value = float(result[dim][at])
    unit, scale = customary_unit(result.labels[dim].units, float(np.abs(result[dim]).max()))
    return f", {result.dims(dim)[0]} = {value / scale:.4g} {unit}".rstrip()
