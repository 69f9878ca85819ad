"""NumPy's .npy and .npz. Only the header is interpreted, so nothing is ever unpickled."""

import io
import warnings
import zipfile
from functools import cache
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from uqflow.core.errors import InputError
from uqflow.formats.disk.lazy import FileBytes, Lazy, Spool, raw_array, reversed_axes
from uqflow.formats.importers.parsing import parsing

_BLOCK_BYTES = 2**20
_HEADER_BYTES = 2**14


def read_npy(path: Path) -> dict[str, Lazy]:
    """The file's one array, named after the file."""
    with parsing(path, "a NumPy file"):
        array = _array(FileBytes(path))
    return {path.stem: array}


def read_npz(path: Path) -> dict[str, Lazy]:
    """The archive's numeric arrays by name. Each is unpacked to a scratch file when first read."""
    with parsing(path, "a NumPy archive"), zipfile.ZipFile(path) as archive:
        arrays = {}
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            if member.flag_bits & 1:
                raise InputError("it is encrypted; save it without a password.")
            with archive.open(member) as file:
                shape, _, dtype = _header(file)
            if dtype.kind in "biufc":
                if np.prod(shape, dtype=float) * dtype.itemsize > member.file_size:
                    raise InputError(
                        f"'{member.filename}' declares the size {shape}, but holds only "
                        f"{member.file_size} bytes; export it again."
                    )
                arrays[member.filename[:-4]] = _member(path, member.filename, shape, dtype)
        if not arrays:
            raise InputError(
                "it holds no array of numbers, and pickled objects are never loaded; save plain "
                "arrays with numpy.savez."
            )
    return arrays


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    first = npy.read_magic(file) == (1, 0)
    try:
        with warnings.catch_warnings(action="ignore"):  # about files of Python 2
            return (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    except TokenError as error:
        raise ValueError("unreadable header") from error


def _array(source: FileBytes | Spool) -> Lazy:
    file = io.BytesIO(source.read(0, _HEADER_BYTES))
    shape, column_major, dtype = _header(file)
    if dtype.kind not in "biufc":
        what = "pickled objects, which are never loaded" if dtype.hasobject else str(dtype)
        raise InputError(f"it holds {what}; save a plain array of numbers.")
    if column_major:
        return reversed_axes(raw_array(source, file.tell(), shape[::-1], dtype))
    return raw_array(source, file.tell(), shape, dtype)


def _member(path: Path, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Lazy:
    @cache
    def unpacked() -> Lazy:
        spool = Spool()
        with (
            parsing(path, "a NumPy archive"),
            zipfile.ZipFile(path) as archive,
            archive.open(name) as file,
        ):
            while block := file.read(_BLOCK_BYTES):
                spool.append(block)
            return _array(spool)

    return Lazy(shape, dtype.newbyteorder("="), lambda index: unpacked()[index])
