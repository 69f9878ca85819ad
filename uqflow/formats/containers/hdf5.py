"""Reading measurement files, however h5py, MATLAB or another tool wrote them."""

import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError, naming
from uqflow.core.units import conversion_factor, to_si_list
from uqflow.formats.containers.axis_order import axis_order, has_reversed_cameras
from uqflow.formats.containers.links import check_links, stored_bytes
from uqflow.formats.containers.recognise import has_foreign_vectors, needs_import
from uqflow.formats.disk.lazy import full_index, shape_of
from uqflow.formats.disk.limits import check_size
from uqflow.formats.disk.output import writable_hdf5
from uqflow.formats.disk.reading import readable_hdf5

MEASUREMENT_VERSION = 2
_LARGEST_UNWRITTEN_BYTES = 2**26
_BEST_COMPRESSION = 2000  # deflate cannot pass 1032 : 1
_COMPLEX_MEMBERS = (("real", "imag"), ("r", "i"), ("re", "im"))
_LONGEST_ATTRIBUTE = 4096


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open for reading. Any `InputError` raised inside comes to name the file."""
    with _opened(path) as file:
        check_links(file, path.resolve().parent)
        yield file


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    if not path.is_file():
        raise needs_import(path) or InputError(f"{path} is not a file; check the path.")
    try:
        with naming(path), readable_hdf5(path.resolve()) as file:
            yield file
    except InputError:
        raise
    except OSError as error:
        raise InputError(_why_unreadable(path, error)) from None
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        # h5py reports a broken object as any of these; our own must not be blamed on the file.
        if "h5py" not in Path(traceback.extract_tb(error.__traceback__)[-1].filename).parts:
            raise
        raise InputError(_why_unreadable(path, error)) from None


def _why_unreadable(path: Path, error: Exception) -> str:
    if isinstance(error, PermissionError):
        return f"{path} may not be read; check its permissions."
    if "already open for write" in str(error):
        return f"{path} is open for writing in another program; close it there."
    if "truncated" in str(error):
        return f"{path} is cut off (truncated); copy or export it again."
    if not path.stat().st_size:
        return f"{path} is empty; copy or export it again."
    if "signature not found" in str(error):
        return str(needs_import(path) or f"{path} is not an HDF5 file; see 'uqflow import --help'.")
    if any(words in str(error) for words in ("not registered", "plugin")):
        return f"{path} is compressed by a plug-in filter; save it with gzip or uncompressed."
    return f"{path} is damaged ({error}); copy or export it again."


@contextmanager
def open_measurement(path: Path, kind: str | None = None) -> Iterator[h5py.File]:
    """`open_hdf5`, refusing results, other programs' files and the files of a later release.

    ``kind`` is the ``import`` subcommand to suggest for a format that several read.
    """
    if (conversion := needs_import(path, kind)) and not _has_our_layout(path):
        raise conversion
    with open_hdf5(path) as file:
        if "summary" in file.attrs:
            raise InputError("this is a result, not a measurement; give the file it was made from.")
        version = number_attribute(file, "format_version", "1") or MEASUREMENT_VERSION
        if version > MEASUREMENT_VERSION:
            raise InputError(f"format_version {version:g} is from a later uqflow; upgrade.")
        yield file


def kind_of(file: h5py.File) -> str | None:
    """The method whose measurement this is: "mri", "ptv", "piv" or "correlation"."""
    marks = {"kspace": "mri", "image": "mri", "cameras": "ptv", "u": "piv", "images": "correlation"}
    return next((kind for entry, kind in marks.items() if entry in file), None)


def _has_our_layout(path: Path) -> bool:
    if not path.is_file() or not h5py.is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        is_scan = kind_of(file) == "piv" and "x" not in file  # as 4DFlowNet keeps one
        return kind_of(file) is not None and not is_scan and not has_foreign_vectors(file)


def create_measurement(path: Path, warnings: Sequence[str] = ()) -> h5py.File:
    """A new, versioned measurement file."""
    file = writable_hdf5(path, "w")
    file.attrs["format_version"] = MEASUREMENT_VERSION
    write_warnings(file, warnings)
    return file


def write_lines(file: h5py.File, name: str, lines: Iterable[str]) -> None:
    text = "\n".join(" ".join(line.split()) for line in lines)
    file.attrs[name] = text.encode(errors="replace").decode()


def write_warnings(file: h5py.File, warnings: Sequence[str]) -> None:
    """Doubts about how the file was made, which every result from it repeats."""
    if warnings:
        write_lines(file, "import_warnings", warnings)


def read_warnings(file: h5py.File) -> tuple[str, ...]:
    return tuple((text_attribute(file, "import_warnings") or "").splitlines())


def _decoded(value: Any) -> str:
    return value.decode("utf-8", errors="replace") if isinstance(value, bytes) else str(value)


def matlab_text(dataset: h5py.Dataset) -> str:
    """A MATLAB character array, which is stored as UTF-16 code units."""
    check_declared_size(dataset)
    return str(np.asarray(dataset[...], "<u2").T.tobytes().decode("utf-16-le", errors="replace"))


def _attribute(owner: h5py.HLObject, name: str) -> Array | None:
    """An attribute or else a small dataset, since MATLAB's ``save`` writes no attributes."""
    if name in owner.attrs:
        value = owner.attrs[name]
        if isinstance(value, h5py.Empty):
            return None
        is_reversed = name == "volume" and has_reversed_cameras(owner)
        return np.asarray(value).T if is_reversed else np.asarray(value)
    dataset = owner.get(name) if isinstance(owner, h5py.Group) else None
    if not isinstance(dataset, h5py.Dataset) or "MATLAB_empty" in dataset.attrs:
        return None
    if dataset.shape is None or dataset.size > _LONGEST_ATTRIBUTE:
        raise InputError(f"'{name}' is not a few numbers or a text; correct it.")
    if text_attribute(dataset, "MATLAB_class") == "char":
        return np.asarray(matlab_text(dataset))
    values = np.asarray(dataset[...]).transpose(axis_order(owner.file, dataset.name, dataset))
    unit = text_attribute(dataset, "units")
    if unit and values.dtype.kind in "iuf":
        return np.reshape([f"{float(value)!r} {unit}" for value in values.ravel()], values.shape)
    return values


def text_attribute(owner: h5py.HLObject, name: str) -> str | None:
    """Text, whether stored as str, bytes, single letters, or a list (joined by commas)."""
    stored = _attribute(owner, name)
    if stored is None:
        return None
    items = [_decoded(item) for item in stored.ravel()]
    letters = all(len(item) <= 1 for item in items)
    return ("".join(items) if letters else ",".join(items)).strip("\0 ")


def array_attribute(
    owner: h5py.HLObject, name: str, unit: str, counted: bool = False
) -> Array | None:
    """Finite SI numbers in their stored shape, from numbers or from text with a unit."""
    stored = _attribute(owner, name)
    if stored is None:
        return None
    try:
        if stored.dtype.kind in "iuf":
            values = stored.astype(float)
        else:
            values = np.array(
                to_si_list([_decoded(item) for item in stored.ravel()], unit, counted)
            )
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
    dataset = group.get(name)
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
        raise InputError(f"'{name}' is not an array; store it as a dataset.")
    if "MATLAB_empty" in dataset.attrs:
        return None
    if not holds_numbers(dataset):
        raise InputError(f"'{name}' holds {dataset.dtype}, not numbers; store it as numbers.")
    check_declared_size(dataset)
    return dataset


def holds_numbers(dataset: h5py.Dataset) -> bool:
    # MATLAB's strings, tables and other objects are stored as numbers that refer elsewhere.
    if "MATLAB_object_decode" in dataset.attrs or text_attribute(dataset, "MATLAB_class") == "char":
        return False
    numeric = dataset.dtype.kind in "biufc" or _complex_members(dataset.dtype) is not None
    return numeric and dataset.shape is not None


def check_declared_size(dataset: h5py.Dataset) -> None:
    """Refuse a dataset that declares far more than the file can hold."""
    declared, stored = _bytes_of(dataset.shape, dataset.dtype), stored_bytes(dataset)
    if declared > max(_LARGEST_UNWRITTEN_BYTES, _BEST_COMPRESSION * stored):
        raise InputError(
            f"'{dataset.name[1:]}' declares the size {dataset.shape} ({declared / 1e9:.3g} GB), "
            f"but the file stores only {stored} bytes of it; write the file again."
        )


def _bytes_of(shape: tuple[int, ...], dtype: np.dtype[Any]) -> float:
    return float(np.prod(shape, dtype=float)) * dtype.itemsize


def _complex_members(dtype: np.dtype[Any]) -> tuple[str, ...] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    if any(dtype[name].kind not in "iuf" for name in names.values()):
        return None
    pair = next((pair for pair in _COMPLEX_MEMBERS if set(pair) == set(names)), None)
    return None if pair is None else tuple(names[part] for part in pair)


def _native(stored: Array, factor: float) -> Array:
    """``stored`` in this machine's byte order, with pairs of real and imaginary parts as complex
    numbers, and multiplied by the ``factor`` that gives SI.
    """
    if members := _complex_members(stored.dtype):
        real, imaginary = (stored[member] for member in members)
        stored = real.astype(np.result_type(real.dtype, imaginary.dtype, np.complex64))
        stored.imag = imaginary
    values = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    return values if factor == 1.0 else values * factor


@dataclass(frozen=True)
class LazyArray:
    """A dataset that is read only where indexed. It holds no open file, so it can be pickled.

    ``order`` lists the stored axes in the order in which they are shown.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    factor: float
    order: tuple[int, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def transposed(self, order: tuple[int, ...] | None = None) -> "LazyArray":
        order = tuple(range(self.ndim))[::-1] if order is None else order
        shape, stored = (tuple(sizes[axis] for axis in order) for sizes in (self.shape, self.order))
        return replace(self, shape=shape, order=stored)

    def __getitem__(self, index: Any) -> Array:
        index = full_index(index, self.shape)
        with _opened(self.path) as file:
            check_size(f"'{self.name[1:]}'", shape_of(index, self.shape), self.dtype.itemsize)
            stored = file[self.name][tuple(index[axis] for axis in np.argsort(self.order))]
        kept = [axis for axis, i in zip(self.order, index, strict=True) if isinstance(i, slice)]
        values = _native(np.asarray(stored), self.factor)
        return values.transpose([sorted(kept).index(axis) for axis in kept])


def stored_array(dataset: h5py.Dataset, factor: float = 1.0) -> LazyArray:
    """A dataset of numbers with its axes as stored."""
    check_declared_size(dataset)
    dtype = _native(np.empty(0, dataset.dtype), factor).dtype
    path = Path(dataset.file.filename).absolute()
    return LazyArray(path, dataset.name, dataset.shape, dtype, factor, tuple(range(dataset.ndim)))


def lazy_array(group: h5py.Group, name: str, unit: str | None = None) -> LazyArray | None:
    """A dataset to read frame by frame, converted to ``unit`` if one is named.

    Axes that MATLAB reversed are put back.
    """
    dataset = find_dataset(group, name)
    if dataset is None:
        return None
    try:
        factor = conversion_factor(text_attribute(dataset, "units") or "", unit) if unit else 1.0
    except InputError as error:
        raise InputError(f"units of '{name}': {error}") from None
    order = axis_order(group.file, f"{group.name.rstrip('/')}/{name}", dataset)
    return stored_array(dataset, factor).transposed(order)


def read_array(group: h5py.Group, name: str, unit: str | None = None) -> Array | None:
    """A whole dataset, converted to ``unit`` if one is named."""
    array = lazy_array(group, name, unit)
    return None if array is None else array[...]
