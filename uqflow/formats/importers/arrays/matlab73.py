"""MATLAB's v7.3 MAT-files, which are HDF5 with the axes reversed."""

from collections.abc import Iterator
from pathlib import Path

import h5py

from uqflow.core.arrays import Sliceable
from uqflow.formats.containers import hdf5
from uqflow.formats.disk.lazy import reversed_axes
from uqflow.formats.importers.arrays.matlab5 import cell_subscript

_DEEPEST = 8


def read_variables(path: Path) -> dict[str, Sliceable | str]:
    """Numeric arrays and texts, named as in MATLAB: ``k``, ``scan.k``, ``u{3}``."""
    with hdf5.open_hdf5(path) as file:
        seen: set[h5py.HLObject] = set()
        tops = [name for name in file if not name.startswith("#")]
        return {key: value for name in tops for key, value in _walk(file[name], name, 0, seen)}


def _walk(
    item: h5py.HLObject, name: str, depth: int, seen: set[h5py.HLObject]
) -> Iterator[tuple[str, Sliceable | str]]:
    """The arrays and texts in or below ``item``. ``seen`` stops a cell that refers to itself."""
    if depth > _DEEPEST or "MATLAB_empty" in item.attrs or "MATLAB_sparse" in item.attrs:
        return
    if isinstance(item, h5py.Group) or h5py.check_dtype(ref=item.dtype):
        if item not in seen:
            seen.add(item)
            for suffix, member in _members(item):
                yield from _walk(member, name + suffix, depth + 1, seen)
    elif hdf5.text_attribute(item, "MATLAB_class") == "char":
        yield name, hdf5.matlab_text(item)
    elif hdf5.holds_numbers(item):
        yield name, reversed_axes(hdf5.stored_array(item))


def _members(item: h5py.Group | h5py.Dataset) -> Iterator[tuple[str, h5py.HLObject]]:
    """A struct's fields or a cell array's cells, each with the text that it adds to the name."""
    if isinstance(item, h5py.Group):
        yield from ((f".{field}", item[field]) for field in item)
        return
    hdf5.check_declared_size(item)
    for number, reference in enumerate(item[...].ravel()):
        if reference:
            yield cell_subscript(number, item.shape[::-1]), item.file[reference]
