"""Classic netCDF: PIVview's files, and others with variables x, y, u and v."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.disk.limits import check_size
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.parsing import parsing
from uqflow.formats.importers.piv import annotated
from uqflow.formats.importers.piv.field import COMPONENTS, COORDINATES, Field
from uqflow.formats.importers.piv.settings import PivImport

# The bits of PIVview's flags. A vector replaced by another correlation peak is still measured.
_ACTIVE, _MASKED = 1, 2
_NOT_MEASURED = 4 | 8 | 32  # no result, disabled, interpolated


def read(path: Path, settings: PivImport, notes: Notes) -> Iterator[Field]:
    """Yield the frames of a classic netCDF file, which is read whole."""
    with parsing(path, "a netCDF file"):
        check_size("The file", [path.stat().st_size], 1)
        # From memory, a read of an absurd declared length allocates nothing.
        with netcdf_file(io.BytesIO(path.read_bytes()), maskandscale=True) as file:
            if "piv_flags" in file.variables:
                notes.facts["Format"] = "PIVview netCDF"
                fields = iter([_pivview(path, file)])
            else:
                notes.facts["Format"] = "netCDF"
                fields = _other(path, file, settings, notes)
    yield from fields


def _text(variable: Any, name: str) -> str:
    return annotated.as_text(getattr(variable, name, b""))


def _floats(variable: Any) -> Array:
    return np.ma.filled(np.ma.asarray(variable[...]).astype(float), np.nan)


def _pivview(path: Path, file: Any) -> Field:
    """PIVview's one field. Its vectors are stored as ``(z, y, x, component)``, and their attributes
    give the ends of the axes and the units.
    """
    vectors = file.variables.get("velocity") or file.variables["piv_data"]
    data = _floats(vectors)
    if data.ndim != 4 or data.shape[-1] not in (2, 3):
        raise InputError(f"its vectors have the shape {data.shape}; export one field per file.")
    flags = file.variables["piv_flags"].data.astype(np.uint8).reshape(data.shape[:3])
    data[(flags & _ACTIVE == 0) | (flags & _NOT_MEASURED != 0)] = np.nan
    plane = 0 if len(data) == 1 else slice(None)
    ends = zip(COORDINATES, vectors.coord_min, vectors.coord_max, data.shape[2::-1], strict=False)
    axes = {name: np.linspace(low, high, size) for name, low, high, size in ends}
    values = dict(zip(COMPONENTS, np.moveaxis(data[plane], -1, 0), strict=False))
    units = dict.fromkeys(axes, _text(vectors, "coord_units"))
    units |= dict.fromkeys(values, _text(vectors, "units"))
    field = Field(str(path), axes, values, units, body=(flags & _MASKED != 0)[plane])
    if _text(file, "laser_pulse_delay_units") == "us":
        field.pulse_separation = float(file.laser_pulse_delay) / 1e6
    if window := getattr(file, "ev_IS_size_x", 0):
        field.constants["window_overlap"] = max(0.0, 1 - file.ev_IS_grid_distance_x / window)
    return field


def _other(path: Path, file: Any, settings: PivImport, notes: Notes) -> Iterator[Field]:
    variables = {
        name: annotated.Variable(_floats(item), _text(item, "units"), item.dimensions)
        for name, item in file.variables.items()
        if item.typecode() != "c"
    }
    attributes = {name: getattr(file, name) for name in vars(file)["_attributes"]}
    return annotated.to_fields(path, variables, attributes, settings, notes)
