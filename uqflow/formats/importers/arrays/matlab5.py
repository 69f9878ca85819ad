"""MATLAB's level 5 MAT-files (``save -v6`` and ``-v7``), after MathWorks' "MAT-File Format".

SciPy's reader holds a whole variable in memory, twice if it is complex. This one finds where each
numeric array lies, and reads the part that is asked for.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from uqflow.core.errors import InputError
from uqflow.formats.disk.lazy import FileBytes, Lazy, Spool, raw_array, reversed_axes

_HEADER_BYTES = 128
_BLOCK_BYTES = 2**20
_DEEPEST = 8
_MATRIX, _COMPRESSED = 14, 15
_STORED = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CELL, _STRUCT, _CHAR = 1, 2, 4
_NUMERIC = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_COMPLEX, _LOGICAL = 0x800, 0x200


@dataclass(frozen=True)
class _Element:
    """One data element of the file: its type code ``kind``, and where its bytes lie in ``source``.
    ``order`` is the byte order, as `struct` writes it.
    """

    source: FileBytes | Spool
    order: str
    kind: int
    offset: int
    size: int

    def data(self) -> bytes:
        return self.source.read(self.offset, min(self.size, _BLOCK_BYTES))

    def integers(self) -> list[int]:
        return list(np.frombuffer(self.data(), self.order + "i4").tolist())

    def children(self) -> Iterator["_Element"]:
        position, end = self.offset, self.offset + self.size
        while position < end:
            kind, size = struct.unpack(self.order + "II", self.source.read(position, 8))
            if kind >> 16:  # up to four bytes share the tag
                yield _Element(self.source, self.order, kind & 0xFFFF, position + 4, kind >> 16)
                position += 8
                continue
            if position + 8 + size > end:
                raise EOFError(f"a variable of {size} bytes runs past the end")
            yield _Element(self.source, self.order, kind, position + 8, size)
            position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def read_variables(path: Path) -> dict[str, Lazy | str]:
    """Numeric arrays and texts, named as in MATLAB: ``k``, ``scan.k``, ``u{3}``."""
    source = FileBytes(path)
    order = {b"IM": "<", b"MI": ">"}.get(source.read(_HEADER_BYTES - 2, 2))
    if order is None:
        raise InputError("it is not a MAT-file of version 5 to 7.3; save it with 'save -v7'.")
    variables: dict[str, Lazy | str] = {}
    spool = Spool()
    for element in _Element(
        source, order, 0, _HEADER_BYTES, source.size - _HEADER_BYTES
    ).children():
        matrix = _inflate(element, spool) if element.kind == _COMPRESSED else element
        variables.update(_variables(matrix, None, 0))
    return variables


def _inflate(element: _Element, spool: Spool) -> _Element:
    """Decompress an element into the scratch file ``spool``, and return the matrix inside it."""
    start, end = spool.size, element.offset + element.size
    inflater = zlib.decompressobj()
    for position in range(element.offset, end, _BLOCK_BYTES):
        packed = element.source.read(position, min(_BLOCK_BYTES, end - position))
        while not inflater.eof and (block := inflater.decompress(packed, _BLOCK_BYTES)):
            spool.append(block)
            packed = inflater.unconsumed_tail
            (declared,) = struct.unpack(element.order + "I", spool.read(start + 4, 4))
            if spool.size - start > declared + 16:
                raise ValueError("a variable is longer than it declares")
    if spool.size == start:
        raise EOFError("an empty variable")
    return next(_Element(spool, element.order, 0, start, spool.size - start).children())


def _variables(matrix: _Element, name: str | None, depth: int) -> Iterator[tuple[str, Lazy | str]]:
    """The arrays and texts in one matrix element, by name. Cells and structs are searched
    through.
    """
    parts = matrix.children()
    if matrix.kind != _MATRIX or not matrix.size or depth > _DEEPEST:
        return
    flags, sizes, own_name = islice(parts, 3)
    word = flags.integers()[0]
    kind = word & 0xFF
    if kind not in (_CELL, _STRUCT, _CHAR, *_NUMERIC):
        return
    shape = tuple(sizes.integers())
    name = name or own_name.data().decode("latin-1")
    if kind == _CELL:
        for number, cell in enumerate(parts):
            yield from _variables(cell, name + cell_subscript(number, shape), depth + 1)
    elif kind == _STRUCT:
        length, packed = islice(parts, 2)
        text, step = packed.data().decode("latin-1"), length.integers()[0]
        fields = [text[i : i + step].split("\0")[0] for i in range(0, len(text), max(1, step))]
        for number, field in enumerate(parts):
            entry, which = divmod(number, len(fields))
            owner = name if math.prod(shape) == 1 else f"{name}({entry + 1})"
            yield from _variables(field, f"{owner}.{fields[which]}", depth + 1)
    elif kind == _CHAR:
        (letters,) = parts
        wide = "utf-16-le" if matrix.order == "<" else "utf-16-be"
        yield name, letters.data().decode(wide if letters.kind in (4, 17) else "utf-8", "replace")
    elif name and 0 not in shape:  # the nameless array is MATLAB's own store of objects
        yield name, _numeric(list(islice(parts, 2)), shape, word)


def cell_subscript(number: int, shape: tuple[int, ...]) -> str:
    """MATLAB's subscript of the cell at the flat index ``number`` (from 0, column by column):
    ``{3}`` in a row or column of cells, ``{3,2}`` in a table.
    """
    if max(shape, default=1) == math.prod(shape):
        return f"{{{number + 1}}}"
    return f"{{{number % shape[0] + 1},{number // shape[0] + 1}}}"


def _numeric(parts: list[_Element], shape: tuple[int, ...], word: int) -> Lazy:
    """A lazy array from its real part and, if it has one, its imaginary part.

    ``word`` holds the array's class and flags. MATLAB may store each part in a smaller type than
    that class, so the values are converted as they are read.
    """
    halves = []
    for part in parts:
        stored = np.dtype(part.order + _STORED[part.kind])
        if math.prod(shape) * stored.itemsize != part.size:
            raise ValueError(f"an array declares the size {shape}, but has {part.size} bytes")
        halves.append(reversed_axes(raw_array(part.source, part.offset, shape[::-1], stored)))
    dtype = np.dtype(bool if word & _LOGICAL else _NUMERIC[word & 0xFF])
    if not word & _COMPLEX:
        return Lazy(shape, dtype, halves[0].read)
    real, imaginary = halves

    def read(index: tuple[int | slice, ...]) -> np.ndarray:
        values = real[index].astype(np.result_type(dtype, np.complex64))
        values.imag = imaginary[index]
        return values

    return Lazy(shape, np.result_type(dtype, np.complex64), read)
