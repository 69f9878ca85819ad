"""The data of the report's interactive view, packed small enough to live inside the page.

`templates/explorer.js` draws them with Plotly. A view is a field on a grid, or scattered particles.
"""

import base64
import gzip
import json
import math
from functools import cache
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.report import scan_view
from uqflow.report.quoting import customary_unit, title_of

# With the library's 2 MB and the static figures, these keep a page under 10 MB.
_MOST_NODES = 1_000_000
_MOST_PARTICLES = 60_000
_MOST_PARTICLE_FRAMES = 30
_MOST_TRACKS, _TRACK_REACH = 300, 6  # in a frame; frames to either side
_FIELDS = ("pressure", "mean_pressure", "velocity", "tke")
"""A result that has none of these shows every map that has a std."""
_MISSING = 2**16 - 1

View = dict[str, Any]


def explorer(result: Result) -> dict[str, str] | None:
    """Plotly and the result's views, each gzipped and in base64; None if nothing can be shown."""
    fields = [name for name in _FIELDS if name in result and f"{name}_std" in result]
    if not fields:
        maps = (name for name in result if result.dims(name)[-2:] == ("y", "x"))
        fields = [name for name in maps if "/" not in name and f"{name}_std" in result]
    views = [_grid_view(result, name, _MOST_NODES // len(fields)) for name in fields]
    if "particles/position" in result and result.lazy("particles/position").shape[0]:
        views.append(_particle_view(result))
    if not views:
        return None
    return {"library": _library(), "views": _packed(json.dumps(views, allow_nan=False).encode())}


@cache
def _library() -> str:
    found = find_spec("plotly")  # not imported: only its script is needed
    assert found is not None and found.origin is not None
    return _packed((Path(found.origin).parent / "package_data/plotly.min.js").read_bytes())


def _packed(data: bytes) -> str:
    return base64.b64encode(gzip.compress(data, compresslevel=1, mtime=0)).decode()


def _encoded(values: Array, dtype: str) -> str:
    return base64.b64encode(np.asarray(values, dtype).tobytes()).decode()


def _grid_view(result: Result, name: str, most: int) -> View:
    """A field ``(…, y, x)`` with its std, thinned to ``most`` nodes. Nothing is averaged."""
    label, shape = result.labels[name], result.lazy(name).shape
    steps = _steps(label.dims, shape, most)
    is_scan = "magnitude" in result and "velocity" in result
    opening = scan_view.opening_place(result) if is_scan else {}
    places = [opening.get(d, n // 2 * (d == "z")) for d, n in zip(label.dims, shape, strict=True)]
    index = tuple(
        slice(place % step, None, step) for place, step in zip(places, steps, strict=True)
    )
    values, std = (np.asarray(result.lazy(each)[index], float) for each in (name, f"{name}_std"))
    if is_scan:
        shown = _with_signal(result, name, index)
        values, std = np.where(shown, values, np.nan), np.where(shown, std, np.nan)
    finite = values[np.isfinite(values) & np.isfinite(std)]
    limits = np.percentile(finite, [0.5, 99.5]) if finite.size else np.zeros(2)
    unit, scale = customary_unit(label.units, float(np.abs(limits).max()))
    if is_scan and name == "velocity":
        unit, scale = scan_view.speed_unit(result)
    thinned = [
        f"1 in {step} along {dim}" for dim, step in zip(label.dims, steps, strict=True) if step > 1
    ]
    return {
        "kind": "grid",
        "name": title_of(name),
        "unit": unit,
        "axes": [
            _axis(result, *each) for each in zip(label.dims, shape, index, places, strict=True)
        ],
        "value": _quantised(values / scale),
        "log_std": _quantised(np.log(np.maximum(std / scale, 1e-30))),
        "note": "Faint pixels are left grey. " * is_scan
        + f"To keep this page small, it shows {', '.join(thinned)}." * bool(thinned),
    }


def _with_signal(result: Result, name: str, index: tuple[slice, ...]) -> Array:
    """Where the part ``index`` of a scan's field is more than the noise of the air."""
    dims, sizes = result.dims(name), result.lazy(name).shape
    outer = [dim for dim in dims if dim not in ("z", "y", "x")]
    kept = [range(size)[part] for size, part in zip(sizes, index, strict=True)]
    volumes = [
        scan_view.worth_showing(result, {"component": 0, **dict(zip(outer, at, strict=True))})
        for at in product(*kept[: len(outer)])
    ]
    return np.reshape([volume[index[len(outer) :]] for volume in volumes], [*map(len, kept)])


def _steps(dims: tuple[str, ...], shape: tuple[int, ...], most: int) -> list[int]:
    """Strides that leave at most ``most`` nodes. Frames and slices go before a map's own detail."""
    steps = [1] * len(shape)
    weights = [{"component": 0, "x": 1, "y": 1}.get(dim, 8) for dim in dims]
    while math.prod(kept := [-(-n // step) for n, step in zip(shape, steps, strict=True)]) > most:
        steps[int(np.argmax(np.multiply(weights, np.subtract(kept, 1))))] += 1
    return steps


def _axis(result: Result, dim: str, size: int, kept: slice, opening: int) -> dict[str, Any]:
    """An axis's name, its ``kept`` coordinates in the unit in which people would write them, and
    which of those is shown first."""
    if dim in result and result[dim].dtype.kind in "iuf":
        values, si = result[dim], result.labels[dim].units
    else:
        values, si = np.arange(size) + (dim == "component"), "1"
    unit, scale = customary_unit(si, float(np.abs(values).max()))
    axis = {"name": dim, "unit": unit, "values": (values[kept] / scale).tolist()}
    if dim == "component":
        directions = result.findings.get("directions") if result.method == "mri-ut" else "xyz"
        axis["words"] = [f"along {name}" for name in directions or ()]
    return axis | {"start": opening // kept.step}


def _quantised(values: Array) -> dict[str, Any]:
    """Planes ``(…, y, x)`` as 16-bit codes: a value is its plane's ``low`` + ``step`` · code."""
    planes = values.reshape(-1, values.shape[-2] * values.shape[-1])
    known = np.isfinite(planes)
    low = np.min(planes, axis=1, where=known, initial=np.finfo(np.float32).max)
    high = np.maximum(low, np.max(planes, axis=1, where=known, initial=-np.inf))
    step = (high - low) / (_MISSING - 1)
    codes = np.rint((planes - low[:, None]) / np.where(step > 0, step, 1)[:, None])
    codes = np.where(known, codes, _MISSING)
    return {"low": low.tolist(), "step": step.tolist(), "codes": _encoded(codes, "<u2")}


def _particle_view(result: Result) -> View:
    """Some frames' particles: position, its std, and the velocity that starts there, with std.

    Some of them also have their track through the frames nearby.
    """
    frames, starts = result["particles/frame"], result["vectors/start"]
    numbers = np.unique(frames)
    shown = numbers[:: math.ceil(len(numbers) / _MOST_PARTICLE_FRAMES)]
    step = math.ceil(np.isin(frames, shown).sum() / _MOST_PARTICLES)
    tables, tracks = [], []
    for frame in shown:
        rows = np.flatnonzero(frames == frame)
        links = np.flatnonzero(frames[starts] == frame)
        table = np.full((len(rows), 4, 3), np.nan)
        for column, name in enumerate(("position", "position_std")):
            table[:, column] = _rows(result, f"particles/{name}", rows)
        for column, name in enumerate(("velocity", "velocity_std"), start=2):
            place = np.searchsorted(rows, starts[links])
            table[place, column] = _rows(result, f"vectors/{name}", links)
        tables.append(table[::step])
        tracks.append(_tracks(result, frames, rows[::step]))
    every = np.concatenate(tables)
    length, speed = (
        customary_unit(si, float(np.nanmax(np.abs(every[:, column]), initial=0)))
        for si, column in (("m", 0), ("m s-1", 2))
    )
    scales = np.array([length[1], length[1], speed[1], speed[1]])[:, None]
    thinned = f"To keep this page small, it shows {len(shown)} of {len(numbers)} frames"
    thinned += f", and 1 in {step} particles." if step > 1 else "."
    return {
        "kind": "particles",
        "name": "Particles",
        "unit": speed[0],
        "length_unit": length[0],
        "axes": [{"name": "frame", "unit": "", "values": shown.tolist()}],
        "tables": [_encoded(table / scales, "<f4") for table in tables],
        "tracks": [_encoded(lines / length[1], "<f4") for lines in tracks],
        "note": thinned if step > 1 or len(shown) < len(numbers) else "",
    }


def _tracks(result: Result, frames: Array, rows: Array) -> Array:
    """Points ``(n, 3)`` along the tracks of some ``rows`` of a frame, with NaN between two."""
    frame = frames[rows[0]]
    near = np.arange(*np.searchsorted(frames, [frame - _TRACK_REACH, frame + _TRACK_REACH + 1]))
    track = _rows(result, "particles/track", near)
    own = track[rows - near[0]]
    chosen = np.flatnonzero(np.isin(track, own[own >= 0][:: len(own) // _MOST_TRACKS + 1]))
    chosen = chosen[np.argsort(track[chosen], kind="stable")]
    points = _rows(result, "particles/position", near)[chosen]
    return np.insert(points, np.flatnonzero(np.diff(track[chosen])) + 1, np.nan, axis=0)


def _rows(result: Result, name: str, rows: Array) -> Array:
    """Rising ``rows`` of a list. They lie together, so their stretch is read."""
    first, stop = (int(rows[0]), int(rows[-1]) + 1) if len(rows) else (0, 0)
    return np.asarray(result.lazy(name)[first:stop])[rows - first]
