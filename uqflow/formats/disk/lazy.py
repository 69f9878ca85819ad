"""Arrays that are read only where indexed, so that a long recording never sits in memory."""

import math
import tempfile
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.compute.errors import ResourceError
from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.formats.disk.limits import check_size

Index = tuple[int | slice, ...]
_BLOCK_BYTES = 2**21


def full_index(index: Any, shape: tuple[int, ...]) -> Index:
    """Integers, slices and ``...`` as one non-negative integer or one slice per axis."""
    parts = list(index) if isinstance(index, tuple) else [index]
    gap = next((i for i, part in enumerate(parts) if part is Ellipsis), None)
    given = len(parts) - (gap is not None)
    gap = len(parts) if gap is None else gap
    parts[gap : gap + 1] = [slice(None)] * (len(shape) - given)
    return tuple(
        part if isinstance(part, slice) else range(size)[part]
        for part, size in zip(parts, shape, strict=True)
    )


def shape_of(index: Index, shape: tuple[int, ...]) -> tuple[int, ...]:
    pairs = zip(index, shape, strict=True)
    return tuple(len(range(size)[part]) for part, size in pairs if isinstance(part, slice))


@dataclass(frozen=True)
class Lazy:
    """An array whose parts come from ``read``, which is given a `full_index`."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Index], Array]

    def __getitem__(self, index: Any) -> Array:
        index = full_index(index, self.shape)
        check_size("An array", shape_of(index, self.shape), self.dtype.itemsize)
        return np.asarray(self.read(index), self.dtype)


def along(
    axis: int, shape: tuple[int, ...], dtype: Any, part: Callable[[int, Index], Array]
) -> Lazy:
    """A lazy array of ``shape`` that is stacked along ``axis`` from parts, such as one file a
    frame.

    ``part(i, rest)`` reads entry ``i`` of that axis, where ``rest`` indexes the other axes. Only
    the entries that an index asks for are read.
    """

    def read(index: Index) -> Array:
        chosen, rest = index[axis], index[:axis] + index[axis + 1 :]
        if not isinstance(chosen, slice):
            return part(chosen, rest)
        values = np.empty(shape_of(index, shape), dtype)
        entries = np.moveaxis(values, sum(isinstance(p, slice) for p in index[:axis]), 0)
        for slot, entry in enumerate(range(shape[axis])[chosen]):
            entries[slot] = part(entry, rest)
        return values

    return Lazy(shape, np.dtype(dtype), read)


def stacked(arrays: Sequence[Sliceable]) -> Lazy:
    """Arrays of one shape along a new first axis."""
    dtype = np.result_type(*{array.dtype for array in arrays})
    return along(0, (len(arrays), *arrays[0].shape), dtype, lambda i, rest: arrays[i][rest])


def taken(array: Sliceable, axis: int, entries: Sequence[int]) -> Lazy:
    shape = (*array.shape[:axis], len(entries), *array.shape[axis + 1 :])
    return along(
        axis, shape, array.dtype, lambda i, rest: array[(*rest[:axis], entries[i], *rest[axis:])]
    )


def reversed_axes(array: Sliceable) -> Lazy:
    """The transpose: a column-major array as its own program sees it."""
    return Lazy(array.shape[::-1], array.dtype, lambda index: np.asarray(array[index[::-1]]).T)


def without_axes(array: Sliceable, dropped: Sequence[int]) -> Lazy:
    """The first entry along each of the dropped axes."""
    axes = range(len(array.shape))

    def read(index: Index) -> Array:
        parts = iter(index)
        return np.asarray(array[tuple(0 if axis in dropped else next(parts) for axis in axes)])

    return Lazy(tuple(array.shape[a] for a in axes if a not in dropped), array.dtype, read)


def squeezed(array: Sliceable) -> Lazy:
    return without_axes(array, [axis for axis, size in enumerate(array.shape) if size == 1])


class Spool:
    """A nameless scratch file in TMPDIR for unpacked data. It goes when its last array goes."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.size = 0

    def append(self, data: bytes) -> None:
        self._file.seek(self.size)
        rest = memoryview(data)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            raise ResourceError(
                f"Cannot unpack into {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a "
                "folder with more room."
            ) from None
        self.size += len(data)

    def read(self, offset: int, count: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(count)


@dataclass(frozen=True)
class FileBytes:
    """A file that is read like a `Spool`, and held open only meanwhile."""

    path: Path

    @property
    def size(self) -> int:
        return self.path.stat().st_size

    def read(self, offset: int, count: int) -> bytes:
        with self.path.open("rb") as file:
            file.seek(offset)
            return file.read(count)


def raw_array(source: Spool | FileBytes, offset: int, shape: tuple[int, ...], dtype: Any) -> Lazy:
    """A lazy view of the row-major array of ``shape`` and ``dtype`` that starts ``offset`` bytes
    into ``source``.

    It is read in small blocks, so memory stays bounded whichever axis is indexed. A source that is
    too short is refused at once.
    """
    stored = np.dtype(dtype)
    needed = math.prod(shape) * stored.itemsize
    if min(shape, default=0) < 0 or offset + needed > source.size:
        raise InputError(
            f"it declares an array of size {shape} ({needed} bytes), but holds only "
            f"{max(0, source.size - offset)} bytes; it is cut off, so copy or export it again."
        )

    def read(start: int, sizes: tuple[int, ...], index: Index) -> Array:
        step = math.prod(sizes[1:]) * stored.itemsize
        if not sizes or 0 in sizes:
            data = source.read(start, math.prod(sizes) * stored.itemsize)
            return np.frombuffer(data, stored).reshape(sizes)[index]
        if not isinstance(index[0], slice):
            return read(start + index[0] * step, sizes[1:], index[1:])
        values = np.empty(shape_of(index, sizes), stored)
        rows = range(sizes[0])[index[0]]
        batch = _BLOCK_BYTES // step if rows.step == 1 else 0
        for slot in range(0, len(rows), max(1, batch)):
            if batch:
                data = source.read(start + rows[slot] * step, len(rows[slot : slot + batch]) * step)
                block = np.frombuffer(data, stored).reshape(-1, *sizes[1:])
                values[slot : slot + batch] = block[(slice(None), *index[1:])]
            else:
                values[slot] = read(start + rows[slot] * step, sizes[1:], index[1:])
        return values

    return Lazy(shape, stored.newbyteorder("="), lambda index: read(offset, shape, index))
