"""Decodes the two kinds of camera file whose counts Pillow would change or refuse."""

import re
import zlib
from typing import Any

import numpy as np

from uqflow.core.arrays import Array

_GAP = rb"(?:\s|#[^\n\r]*[\n\r])+"
_NETPBM = re.compile(rb"P([2356])" + (_GAP + rb"(\d{1,9})") * 3 + rb"\s")


def is_netpbm(start: bytes) -> bool:
    return start[:2] in (b"P2", b"P3", b"P5", b"P6")


def read_netpbm(content: bytes) -> Array:
    """A PGM as ``(row, col)`` or a PPM as ``(row, col, 3)``, with the counts as stored.

    Pillow stretches them so that the stated maximum, such as 4095, becomes 65535.
    """
    header = _NETPBM.match(content)
    if header is None:
        raise ValueError("its header is incomplete")
    kind, width, height, largest = map(int, header.groups())
    shape = (height, width, 3) if kind in (3, 6) else (height, width)
    dtype, data = np.dtype("u1" if largest < 256 else ">u2"), content[header.end() :]
    if kind < 4:  # the counts are written as text
        return np.array(data.split(), dtype).reshape(shape)
    return np.frombuffer(data, dtype, int(np.prod(shape))).reshape(shape)


def read_packed_tiff(file: Any, page: Any) -> Array:
    """A grey TIFF page of 9 to 15 bits per pixel, in plain or deflated strips, as ``(row, col)``.

    ``file`` and ``page`` are tifffile's. Whatever the file's byte order, the bits run from the
    most significant on, and each row begins on a new byte.
    """
    height, width, bits = page.imagelength, page.imagewidth, page.bitspersample
    row_bytes = -(-width * bits // 8)
    strip_bytes = min(page.rowsperstrip, height) * row_bytes
    data = bytearray()
    for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True):
        if len(data) < height * row_bytes:
            file.filehandle.seek(offset)
            strip = file.filehandle.read(count)
            is_plain = page.compression == 1
            data += (strip if is_plain else zlib.decompressobj().decompress(strip, strip_bytes))[
                :strip_bytes
            ]
    rows = np.frombuffer(data, np.uint8, height * row_bytes).reshape(height, row_bytes)
    # A pixel's bits lie within three bytes.
    first, skipped = np.divmod(np.arange(width) * bits, 8)
    padded = np.pad(rows, ((0, 0), (0, 2))).astype(np.uint32)
    window = padded[:, first] << 16 | padded[:, first + 1] << 8 | padded[:, first + 2]
    return np.asarray(window >> (24 - bits - skipped).astype(np.uint32) & 2**bits - 1, np.uint16)
