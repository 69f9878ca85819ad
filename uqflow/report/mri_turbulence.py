"""The report's section on the Reynolds stresses of a scan."""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.report.figures import Picture, Section, draw_map, new_axes, picture
from uqflow.report.quoting import Unit, customary_unit
from uqflow.report.scan_view import Index, opening_place, part, worth_showing

_NORMAL, _SHEAR = ("uu", "vv", "ww"), ("uv", "uw", "vw")


def turbulence_section(result: Result) -> Section:
    """The kinetic energy and the largest shear stress, where the turbulence is strongest."""
    names = [name for name in ("tke", *_NORMAL, *_SHEAR) if name in result]
    if not names:
        return Section("Turbulence")
    at = _strongest_place(result, names[0])
    region = next((name for name in ("fluid", "mask") if name in result), None)
    shown = worth_showing(result, {d: i for d, i in at.items() if d != "z"})
    shown = shown[at["z"]] if "z" in at else shown
    shown = part(result, "fluid", at) > 0 if region == "fluid" else shown
    maps = {name: np.where(shown, part(result, name, at), np.nan) for name in names}
    shears = sorted(set(names) & set(_SHEAR), key=lambda name: -np.nansum(maps[name] ** 2))
    mean = result.measurands.get("mean_tke")
    unit = customary_unit("m2 s-2", mean.value if mean else np.nanmax(maps[names[0]], initial=0))
    pictures = []
    for name in dict.fromkeys([names[0], *shears[:1]]):
        title = "Turbulent kinetic energy" if name == "tke" else f"Reynolds stress {name}"
        std = np.where(shown, part(result, f"{name}_std", at), np.nan)
        pictures += [
            _map(result, maps[name], unit, title, f"{title}, per unit mass.", name in _SHEAR),
            _map(result, std, unit, "Standard uncertainty", "Its standard uncertainty.", False),
        ]
    place = ", ".join(f"{dim} {at[dim]}" for dim in ("frame", "slice", "z") if dim in at)
    text = f"The encodings determine {', '.join(names)}. They are per unit mass. "
    text += "Where there is no turbulence, noise scatters them about zero."
    return Section("Turbulence", f"Shown: {place}. {text}" if place else text, pictures)


def _strongest_place(result: Result, name: str) -> Index:
    """The frame and the z plane in which the field stands out most from its uncertainty."""
    at: Index = {**opening_place(result)}

    def excess(index: Index) -> Array:
        return np.nan_to_num(part(result, name, index) / part(result, f"{name}_std", index)) ** 2

    if "frame" in at:
        frames = range(result.lazy(name).shape[0])
        at["frame"] = max(frames, key=lambda f: excess(at | {"frame": f, "z": slice(None)}).sum())
    if "z" in at:
        at["z"] = int(excess(at | {"z": slice(None)}).sum(axis=(1, 2)).argmax())
    return at


def _map(
    result: Result, values: Array, shown_in: Unit, title: str, caption: str, signed: bool
) -> Picture:
    unit = "mm" if "x" in result else "pixel"
    x, y = (
        1e3 * result[name] if name in result else np.arange(size)
        for name, size in zip("xy", values.shape[::-1], strict=True)
    )
    half_x, half_y = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    extent = (x[0] - half_x, x[-1] + half_x, y[0] - half_y, y[-1] + half_y)
    axes = new_axes()
    labels = (f"x ({unit})", f"y ({unit})")
    draw_map(axes, values / shown_in[1], f"{title} ({shown_in[0]})", extent, labels, signed=signed)
    return picture(axes, caption)
