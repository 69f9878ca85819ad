"""netCDF-4 and plain HDF5, as pivpy, xarray and h5py write them. One frame is read at a time."""

import math
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.formats.containers import hdf5
from uqflow.formats.disk.lazy import Index, Lazy
from uqflow.formats.importers import numbering
from uqflow.formats.importers.labels import split_label
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv import annotated
from uqflow.formats.importers.piv.field import COMPONENTS, Field
from uqflow.formats.importers.piv.roles import role_of
from uqflow.formats.importers.piv.settings import PivImport

_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"
_SLAB_BYTES = 2**25
"""With time last, as pivpy has it, one frame lies scattered over the whole file. So this much of a
run of frames is read at once."""
_ROOT = PurePosixPath("/")
Groups = dict[PurePosixPath, dict[str, annotated.Variable]]


def read(path: Path, settings: PivImport, notes: Notes) -> Iterator[Field]:
    """Yield the frames of the root group, or of the groups that hold velocities.

    Numbered groups are one frame each. A group also sees the arrays and attributes of the groups
    above it, so the coordinates may be stored once.
    """
    groups: Groups = {_ROOT: {}}
    attributes: dict[PurePosixPath, dict[str, Any]] = {}

    def visit(name: str, item: h5py.HLObject) -> None:
        place = _ROOT / name
        if isinstance(item, h5py.Group):
            attributes[place] = dict(item.attrs)
        elif isinstance(item, h5py.Dataset) and _is_variable(item):
            groups.setdefault(place.parent, {})[place.name] = _variable(item)

    with hdf5.open_hdf5(path) as file:
        if "summary" in file.attrs and "uqflow_version" in file.attrs:
            raise InputError("this is a result of uqflow, not a file of vectors; see 'inspect'.")
        notes.facts["Format"] = "netCDF-4" if "_NCProperties" in file.attrs else "HDF5 arrays"
        attributes[_ROOT] = dict(file.attrs)
        file.visititems(visit)
        if {"format_version", "density"} & set(file.attrs) and "_NCProperties" not in file.attrs:
            _assume_measurement(groups[_ROOT], notes)
    for group in _with_velocities(path, groups, settings):
        line = [*reversed(group.parents), group]
        variables = {name: v for place in line for name, v in groups.get(place, {}).items()}
        stated = {name: value for place in line for name, value in attributes[place].items()}
        for name, value in attributes[group].items():
            if group != _ROOT and role_of(name) == "t" and np.asarray(value).dtype.kind in "iuf":
                variables[name] = annotated.Variable(np.asarray(value), "", ())
        yield from annotated.to_fields(path, variables, stated, settings, notes)
        groups.pop(group, None)  # and with it what its arrays have cached


def _assume_measurement(variables: dict[str, annotated.Variable], notes: Notes) -> None:
    """If the arrays are laid out as a measurement's, give them its defaults: ``([t,] [z,] y, x)``,
    and SI where no unit is stated.
    """
    grid = [x for x in "zyx" if x in variables]
    shape = tuple(size for x in grid for size in variables[x].array.shape)
    if "u" not in variables or not 1 < len(shape) == len(grid):
        return
    if variables["u"].array.shape[-len(shape) :] == shape:
        notes.facts["Format"] = "HDF5 in the layout of a measurement, so SI unless it names a unit"
        axes = ("t", *grid)[-len(variables["u"].array.shape) :]
        defaults = {x: ("m", (x,)) for x in grid} | {"t": ("s", ("t",))}
        for name, (unit, dimensions) in (defaults | dict.fromkeys("uvw", ("m/s", axes))).items():
            if own := variables.get(name):
                variables[name] = annotated.Variable(own.array, own.unit or unit, dimensions)


def _with_velocities(path: Path, groups: Groups, settings: PivImport) -> list[PurePosixPath]:
    """The groups to read, in order. The root alone if it has velocities, or if no group has."""
    given = {split_label(entry.partition("=")[2])[0] for entry in settings.names or ()}

    def is_velocity(name: str) -> bool:
        is_component = (role_of(name) or "").removesuffix("_mean") in COMPONENTS
        return is_component or split_label(name)[0] in {"velocity", "vel", *given}

    found = [group for group, variables in groups.items() if any(map(is_velocity, variables))]
    if not found:  # the error then lists the arrays
        return [max(groups, key=lambda group: len(groups[group]))]
    if _ROOT in found:
        return [_ROOT]
    places = sorted((Path(group) for group in found), key=numbering.natural_key)
    if len({tuple(numbering.natural_key(place)[::2]) for place in places}) > 1:
        raise InputError(
            f"{path} has velocities in {found[0]} and {found[-1]}, which are not numbered frames; "
            "save one recording per file."
        )
    if settings.dt is not None and (gap := numbering.first_gap(places)):
        raise InputError(f"{path}: {gap}, so --dt would be wrong across the gap; restore it.")
    return [PurePosixPath(place.as_posix()) for place in places]


def _is_variable(dataset: h5py.Dataset) -> bool:
    is_placeholder = annotated.as_text(dataset.attrs.get("NAME", "")).startswith(_NO_VARIABLE)
    return hdf5.holds_numbers(dataset) and not is_placeholder and dataset.size > 0


def _variable(dataset: h5py.Dataset) -> annotated.Variable:
    unit = hdf5.text_attribute(dataset, "units") or hdf5.text_attribute(dataset, "unit") or ""
    scales = [dataset] if dataset.is_scale else [axis[0] for axis in dataset.dims if len(axis)]
    return annotated.Variable(_unpacked(dataset), unit, tuple(scale.name for scale in scales))


def _unpacked(dataset: h5py.Dataset) -> Sliceable:
    """The values by netCDF's conventions: fill values are NaN, and packed integers are scaled."""
    stored, attrs = hdf5.stored_array(dataset), dataset.attrs

    def numbers(*names: str) -> list[Any]:
        given = (np.ravel(attrs[name]) for name in names if name in attrs)
        return [value for values in given if values.dtype.kind in "iuf" for value in values]

    fills = numbers("_FillValue", "missing_value")
    scale, offset = [*numbers("scale_factor"), 1][0], [*numbers("add_offset"), 0][0]

    run = max(1, _SLAB_BYTES // (math.prod(stored.shape[:-1]) * stored.dtype.itemsize))

    @lru_cache(maxsize=1)
    def slab(number: int) -> Array:
        return stored[..., number * run : (number + 1) * run]

    def read(index: Index) -> Array:
        if len(index) > 2 and isinstance(last := index[-1], int):
            values = slab(last // run)[(*index[:-1], last % run)]
        else:
            values = stored[index]
        return np.where(np.isin(values, fills), np.nan, values * float(scale) + float(offset))

    return Lazy(stored.shape, np.result_type(stored.dtype, np.float32), read)
