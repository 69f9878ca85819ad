"""Decodes the pixels of camera files whose counts Pillow would change or refuse."""

import re
import zlib
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.disk.limits import MAX_IMAGE_PIXELS

_GAP = rb"(?:\s|#[^\n\r]*[\n\r])+"
_NETPBM = re.compile(rb"P([2356])" + (_GAP + rb"(\d{1,9})") * 3 + rb"\s")


def check_pixels(width: int, height: int) -> None:
    if min(width, height) < 1:
        raise ValueError(f"an image of {width} × {height} pixels")
    if width * height > MAX_IMAGE_PIXELS:
        raise too_large()


def too_large() -> InputError:
    return InputError(
        f"it declares more than the limit of {MAX_IMAGE_PIXELS} pixels; check that it is the "
        "right file, or crop it."
    )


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

    ``file`` and ``page`` are tifffile's. The file's byte order does not apply to packed pixels.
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
    return unpack_rows(rows, width, bits)


def unpack_rows(rows: Array, width: int, bits: int) -> Array:
    """The counts ``(row, col)`` in the bytes ``rows``; ``(row, col, 3)`` for 24 and 48 ``bits``.

    Whole bytes are little-endian. Packed pixels run from the most significant bit on.
    """
    if bits % 8 == 0:
        dtype = "u1" if bits in (8, 24) else "<u2"
        counts = np.ascontiguousarray(rows[:, : width * bits // 8]).view(dtype)
        return counts if bits <= 16 else counts.reshape(len(rows), width, 3)
    # A pixel's bits lie within three bytes.
    first, skipped = np.divmod(np.arange(width) * bits, 8)
    padded = np.pad(rows, ((0, 0), (0, 2))).astype(np.uint32)
    window = padded[:, first] << 16 | padded[:, first + 1] << 8 | padded[:, first + 2]
    return np.asarray(window >> (24 - bits - skipped).astype(np.uint32) & 2**bits - 1, np.uint16)
