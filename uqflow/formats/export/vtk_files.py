"""A result as binary legacy VTK files for ParaView, one per frame, with a ``.vtk.series`` index."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.formats.export.scan_axes import (
    along_axes,
    as_vectors,
    components_by_axis,
    is_by_component,
)
from uqflow.formats.export.sheets import Sheet, Writers, export_path, sheets

_SPACE = ("z", "y", "x")
_VERTEX = 1
Frames = list[tuple[float, Callable[[Path], None]]]


def vtk_writers(result: Result, path: Path) -> Writers:
    """For each VTK file that the export to ``path`` needs, the function that writes it.

    Grids, particles and walls get one file a frame. Each slice of a scan is a series of its own.
    """
    found = {sheet.name: sheet for sheet in sheets(result)}
    writers: Writers = {}
    for sheet in found.values():
        if sheet.group == "particles/":
            writers |= _series(path, sheet.name, _particle_frames(sheet, found.get("vectors")))
        elif sheet.dims[-2:] == ("y", "x"):
            writers |= _grid_series(sheet, path)
    if "wall/faces" in result:
        first = result.dims("wall/shear_stress")[0]
        times = [0] if first == "node" else result[first].tolist()
        frames: Frames = [(t, partial(write_wall, result, n)) for n, t in enumerate(times)]
        writers |= _series(path, "wall", frames)
    return writers


def _grid_series(sheet: Sheet, path: Path) -> Writers:
    """A file for each time or phase of a sheet on a grid, and a series of them for each slice."""
    time = next((dim for dim in sheet.dims if dim not in (*_SPACE, "slice")), None)
    times = sheet.coordinate(time)[0].tolist() if time else [0]
    if time == "frame" and "t" in sheet.result:
        times = sheet.result["t"].tolist()
    slices = sheet.coordinate("slice")[0].tolist() if "slice" in sheet.dims else [None]
    writers: Writers = {}
    for place, number in enumerate(slices):
        frames: Frames = [
            (when, partial(_write_grid, sheet, {time or "t": frame, "slice": place}))
            for frame, when in enumerate(times)
        ]
        name = ".".join(filter(None, (sheet.name, "" if number is None else f"slice{number}")))
        writers |= _series(path, name, frames)
    return writers


def _series(path: Path, name: str, frames: Frames) -> Writers:
    if len(frames) == 1:
        return {export_path(path, name, "vtk"): frames[0][1]}
    files = [export_path(path, name, f"{number:04d}", "vtk") for number in range(len(frames))]
    listed = [
        {"name": file.name, "time": when} for file, (when, _) in zip(files, frames, strict=True)
    ]
    writers: Writers = {file: write for file, (_, write) in zip(files, frames, strict=True)}

    def write_index(target: Path) -> None:
        target.write_text(json.dumps({"file-series-version": "1.0", "files": listed}, indent=1))

    return writers | {export_path(path, name, "vtk.series"): write_index}


def _block(file: IO[bytes], heading: str, values: Array, dtype: str = ">f8") -> None:
    file.write(f"{heading}\n".encode() + np.asarray(values, dtype).tobytes() + b"\n")


def _begin(file: IO[bytes], result: Result, kind: str) -> None:
    title = f"uqflow {result.method}, SI units"
    file.write(f"# vtk DataFile Version 3.0\n{title}\nBINARY\nDATASET {kind}\n".encode())


def _point_data(file: IO[bytes], count: int, arrays: dict[str, Array]) -> None:
    file.write(f"POINT_DATA {count}\nFIELD fields {len(arrays)}\n".encode())
    for name, values in arrays.items():
        _block(file, f"{name} {values.shape[-1]} {count} double", values)


def _grid_arrays(sheet: Sheet, index: dict[str, int | slice]) -> dict[str, Array]:
    """One frame's fields ``(…, y, x, column)``. ParaView takes three columns for x, y and z."""
    result, arrays = sheet.result, {}
    has_directions = bool(components_by_axis(result))
    for field in sheet.fields:
        name, columns = field.removeprefix(sheet.group), sheet.columns(field)
        if has_directions and is_by_component(result, field):
            parts = along_axes(sheet, field, index)
            is_vector = len(columns) > 1
            arrays[name] = (
                as_vectors(parts, field) if is_vector else np.stack([*parts.values()], -1)
            )
        elif result.method == "mri-ut" and field.startswith("velocity") and len(columns) > 1:
            values = sheet.read(field, index)  # without directions, the components make no vector
            arrays |= {column: values[..., [n]] for n, column in enumerate(columns)}
        else:
            arrays[name] = sheet.read(field, index)
    for prefix in ("", "mean_"):
        if f"{prefix}u" in arrays and f"{prefix}v" in arrays:
            zero = np.zeros_like(arrays[f"{prefix}u"])
            vector = [arrays.get(prefix + name, zero) for name in "uvw"]
            arrays[f"{prefix}velocity"] = np.concatenate(vector, axis=-1)
    return arrays


def _write_grid(sheet: Sheet, index: dict[str, int | slice], path: Path) -> None:
    axes = {dim: sheet.coordinate(dim)[0] for dim in _SPACE if dim in sheet.dims}
    # VTK's filters expect rising coordinates.
    rising = tuple(slice(None, None, -1 if axis[-1] < axis[0] else 1) for axis in axes.values())
    arrays = {
        name: np.broadcast_to(values, (*map(len, axes.values()), values.shape[-1]))[rising]
        for name, values in _grid_arrays(sheet, index).items()
    }
    x, y, z = (np.sort(axes.get(dim, np.zeros(1))) for dim in "xyz")
    with path.open("wb") as file:
        _begin(file, sheet.result, "RECTILINEAR_GRID")
        file.write(f"DIMENSIONS {len(x)} {len(y)} {len(z)}\n".encode())
        for name, axis in zip("XYZ", (x, y, z), strict=True):
            _block(file, f"{name}_COORDINATES {len(axis)} double", axis)
        _point_data(file, len(x) * len(y) * len(z), arrays)


def _particle_frames(particles: Sheet, vectors: Sheet | None) -> Frames:
    frames = particles.result["particles/frame"]
    starts = None if vectors is None else particles.result["vectors/start"]
    return [
        (frame, partial(_write_particles, particles, vectors, frames, starts, frame))
        for frame in np.unique(frames).tolist() or [0]
    ]


def _rows(sheet: Sheet, field: str, rows: Array) -> Array:
    """A frame's rows lie together, so the stretch that holds them is read."""
    first, stop = (int(rows[0]), int(rows[-1]) + 1) if len(rows) else (0, 0)
    return sheet.read(field, {sheet.dims[0]: slice(first, stop)})[rows - first]


def _write_particles(
    particles: Sheet,
    vectors: Sheet | None,
    frames: Array,
    starts: Array | None,
    frame: int,
    path: Path,
) -> None:
    """Each particle carries the vector that starts at it, or NaN."""
    rows = np.flatnonzero(frames == frame)
    arrays = {f.removeprefix(particles.group): _rows(particles, f, rows) for f in particles.fields}
    if vectors is not None and starts is not None:
        own = np.flatnonzero(frames[starts] == frame)
        for field in (field for field in vectors.fields if "velocity" in field):
            values = np.full((len(rows), len(vectors.columns(field))), np.nan)
            values[np.searchsorted(rows, starts[own])] = _rows(vectors, field, own)
            arrays[field.removeprefix(vectors.group)] = values
    count = len(rows)
    with path.open("wb") as file:
        _begin(file, particles.result, "UNSTRUCTURED_GRID")
        _block(file, f"POINTS {count} double", arrays.pop("position"))
        cells = np.column_stack([np.ones(count), np.arange(count)])
        _block(file, f"CELLS {count} {2 * count}", cells, ">i4")
        _block(file, f"CELL_TYPES {count}", np.full(count, _VERTEX), ">i4")
        _point_data(file, count, arrays)


def write_wall(result: Result, frame: int, path: Path) -> None:
    """A vessel's wall as triangles, or in a slice as line segments."""
    position, faces = result["wall/position"], result["wall/faces"]
    arrays = {
        name.removeprefix("wall/"): np.reshape(
            result.lazy(name)[... if result.dims(name)[0] == "node" else frame], (len(position), -1)
        )
        for name in result
        if name.startswith("wall/") and name != "wall/position" and "node" in result.dims(name)
    }
    cells = np.column_stack([np.full(len(faces), faces.shape[1]), faces])
    with path.open("wb") as file:
        _begin(file, result, "POLYDATA")
        _block(file, f"POINTS {len(position)} double", position)
        kind = "POLYGONS" if faces.shape[1] == 3 else "LINES"
        _block(file, f"{kind} {len(cells)} {cells.size}", cells, ">i4")
        _point_data(file, len(position), arrays)
