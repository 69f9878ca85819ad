"""Reading measurement files, however h5py, MATLAB or another tool wrote them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.units import conversion_factor, to_si_list

MEASUREMENT_VERSION = 1
MAX_READ_BYTES = 16 * 2**30
"""The most that is read into memory at once: a whole small dataset, or one frame."""
_LARGEST_UNWRITTEN_BYTES = 2**26
_BEST_COMPRESSION = 2000  # deflate cannot pass 1032 : 1
_COMPLEX_MEMBERS = (("real", "imag"), ("r", "i"), ("re", "im"))


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open for reading. Any `InputError` raised inside comes to name the file."""
    if not path.is_file():
        raise InputError(f"{path} is not a file; check the path.")
    try:
        # No locks: they fail on many cluster file systems, and inputs are only read.
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except InputError as error:
        raise error if str(path) in str(error) else InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(_why_unreadable(path, error)) from None


def _why_unreadable(path: Path, error: OSError) -> str:
    if isinstance(error, PermissionError):
        return f"{path} may not be read; check its permissions."
    if "truncated" in str(error):
        return f"{path} is cut off (truncated); copy or export it again."
    if "signature not found" in str(error):
        return f"{path} is not an HDF5 file; convert it with 'uqflow import'."
    return f"{path} is damaged ({error}); copy or export it again."


@contextmanager
def open_measurement(path: Path) -> Iterator[h5py.File]:
    """`open_hdf5`, refusing results and the files of a later release."""
    with open_hdf5(path) as file:
        if "summary" in file.attrs:
            raise InputError("this is a result, not a measurement; give the file it was made from.")
        version = number_attribute(file, "format_version", "1") or MEASUREMENT_VERSION
        if version > MEASUREMENT_VERSION:
            raise InputError(f"format_version {version:g} is from a later uqflow; upgrade.")
        yield file


def create_measurement(path: Path) -> h5py.File:
    """A new, versioned measurement file."""
    file = h5py.File(path, "w", locking=False)
    file.attrs["format_version"] = MEASUREMENT_VERSION
    return file


def _decoded(value: Any) -> str:
    return value.decode("utf-8", errors="replace") if isinstance(value, bytes) else str(value)


def text_attribute(owner: h5py.HLObject, name: str) -> str | None:
    """Text, whether stored as str, bytes or an array of them (joined by commas)."""
    if name not in owner.attrs:
        return None
    return ",".join(_decoded(item) for item in np.ravel(owner.attrs[name])).strip("\0 ")


def array_attribute(owner: h5py.HLObject, name: str, unit: str) -> Array | None:
    """Finite SI numbers in their stored shape, from numbers or from text with a unit."""
    if name not in owner.attrs:
        return None
    stored = np.asarray(owner.attrs[name])
    try:
        if stored.dtype.kind in "iuf":
            values = stored.astype(float)
        else:
            values = np.array(to_si_list([_decoded(item) for item in stored.ravel()], unit))
            values = values.reshape(stored.shape) if values.size == stored.size else values
    except InputError as error:
        raise InputError(f"attribute '{name}': {error}") from None
    if not values.size or not np.isfinite(values).all():
        raise InputError(f"attribute '{name}' is not a finite number; correct it.")
    return values


def number_attribute(owner: h5py.HLObject, name: str, unit: str) -> float | None:
    """One SI number, which may be stored as a 1×1 array."""
    values = array_attribute(owner, name, unit)
    if values is not None and values.size != 1:
        raise InputError(f"attribute '{name}' holds {values.size} numbers; give one.")
    return None if values is None else float(values.item())


def find_dataset(group: h5py.Group, name: str) -> h5py.Dataset | None:
    """The numeric dataset of that name, if there is one and its declared size is credible."""
    if name not in group:
        return None
    dataset = group[name]
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
        raise InputError(f"'{name}' is not an array; store it as a dataset.")
    if dataset.dtype.kind not in "biufc" and _complex_members(dataset.dtype) is None:
        raise InputError(f"'{name}' holds {dataset.dtype}, not numbers; store it as numbers.")
    declared = _bytes_of(dataset.shape, dataset.dtype)
    stored = dataset.id.get_storage_size()
    if declared > max(_LARGEST_UNWRITTEN_BYTES, _BEST_COMPRESSION * stored):
        raise InputError(
            f"'{name}' declares the size {dataset.shape} ({declared / 1e9:.3g} GB), but the file "
            f"stores only {stored} bytes of it; write the file again."
        )
    return dataset


def _bytes_of(shape: tuple[int, ...], dtype: np.dtype[Any]) -> float:
    return float(np.prod(shape, dtype=float)) * dtype.itemsize


def _complex_members(dtype: np.dtype[Any]) -> tuple[str, ...] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    pair = next((pair for pair in _COMPLEX_MEMBERS if set(pair) == set(names)), None)
    return None if pair is None else tuple(names[part] for part in pair)


def _native(stored: Array, factor: float) -> Array:
    """Native byte order, true complex numbers, and SI."""
    if members := _complex_members(stored.dtype):
        stored = stored[members[0]] + 1j * stored[members[1]]
    values = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    return values if factor == 1.0 else values * factor


@dataclass(frozen=True)
class LazyArray:
    """A dataset that is read only where indexed. It holds no open file, so it can be pickled."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    factor: float

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> Array:
        part = np.broadcast_to(np.empty((), bool), self.shape)[index].shape
        if _bytes_of(part, self.dtype) > MAX_READ_BYTES:
            raise InputError(
                f"{self.path}: '{self.name}' of size {self.shape} needs more than the limit of "
                f"{MAX_READ_BYTES // 2**30} GiB at once; split it into frames or slices."
            )
        with open_hdf5(self.path) as file:
            return _native(np.asarray(file[self.name][index]), self.factor)


def lazy_array(group: h5py.Group, name: str, unit: str | None = None) -> LazyArray | None:
    """A dataset to read frame by frame, converted to ``unit`` if one is named."""
    dataset = find_dataset(group, name)
    if dataset is None:
        return None
    try:
        factor = conversion_factor(text_attribute(dataset, "units") or "", unit) if unit else 1.0
    except InputError as error:
        raise InputError(f"units of '{name}': {error}") from None
    dtype = _native(np.empty(0, dataset.dtype), factor).dtype
    path = Path(dataset.file.filename).absolute()
    return LazyArray(path, dataset.name, dataset.shape, dtype, factor)


def read_array(group: h5py.Group, name: str, unit: str | None = None) -> Array | None:
    """A whole dataset, converted to ``unit`` if one is named."""
    array = lazy_array(group, name, unit)
    return None if array is None else array[...]
