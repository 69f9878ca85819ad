"""A Phantom camera's ``.cine`` recording, read a frame at a time.

The file holds a header, a Windows bitmap header, the camera's setup, tagged blocks such as the
frames' times, and a table of where each frame begins. All numbers are little-endian.
"""

import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.arrays.packed_pixels import check_pixels, unpack_rows

MARK = b"CI\x2c\0"
_JPEG, _UNINTERPOLATED = 1, 2
_PACKED_BITS = {256: 10, 1024: 12}
"""By the bitmap's compression code."""
# Byte offsets in the setup.
_LENGTH, _FLIP_COLUMNS, _FLIP_ROWS, _RATE, _COLOUR_FILTER, _ROTATION = 142, 756, 760, 768, 808, 884
_TIMES_BLOCK = 1002


class Cine:
    """The frames as the camera's software shows them: flipped and turned as the setup says.

    ``times`` are the frames' in seconds, or None if the file tells nothing of them.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            kind, version, count, bitmap, setup, table = struct.unpack("<4x2H12x4I", file.read(36))
            file.seek(bitmap)
            width, height, bits, packing = struct.unpack("<4x2i2xHI", file.read(20))
            file.seek(setup)
            self._setup = file.read(max(0, min(_ROTATION + 4, table - setup)))
            entry = np.dtype("<u8" if version else "<u4")
            if not 0 < count * entry.itemsize <= path.stat().st_size - table:
                raise EOFError(f"it declares {count} frames")
            file.seek(table)
            self._starts = np.fromfile(file, entry, count)
            self.times = self._read_times(file, setup + self._field(_LENGTH, "<H"), table)
        if kind == _JPEG or (kind == _UNINTERPOLATED and self._field(_COLOUR_FILTER)):
            raise InputError(
                "its frames are compressed, or are a colour sensor's raw mosaic; save them as "
                "16-bit TIFF."
            )
        if bits not in (8, 16, 24, 48) or packing not in (0, *_PACKED_BITS):
            raise ValueError(f"{bits} bits per pixel with the compression {packing}")
        check_pixels(width, height)
        self._width, self._height, self._bits = width, height, _PACKED_BITS.get(packing, bits)
        self.read(count - 1)  # a recording that is cut off is refused at once

    def __len__(self) -> int:
        return len(self._starts)

    def _field(self, offset: int, form: str = "<i") -> int:
        """A number of the setup. Older cameras wrote a shorter one, and what it lacks is 0."""
        is_there = offset + struct.calcsize(form) <= len(self._setup)
        return int(struct.unpack_from(form, self._setup, offset)[0]) if is_there else 0

    def _read_times(self, file: BinaryIO, block: int, end: int) -> Array | None:
        """From the frames' time stamps, which also hold under an external clock or if only every
        nth frame was saved; else from the nominal rate. The blocks lie from ``block`` to ``end``.
        """
        while block + 8 <= end:
            file.seek(block)
            size, kind = struct.unpack("<IH2x", file.read(8))
            if kind == _TIMES_BLOCK and size - 8 == 8 * len(self):
                stamps = np.frombuffer(file.read(size - 8), "<i8")  # in units of 2⁻³² s
                return np.asarray((stamps - stamps[0]) / 2**32)
            block += size if size >= 8 else end
        rate = self._field(_RATE)
        return np.arange(len(self)) / rate if rate > 0 else None

    def read(self, frame: int) -> Array:
        """``(row, col)``, or ``(row, col, 3)`` in colour."""
        with self._path.open("rb") as file:
            file.seek(start := int(self._starts[frame]))
            (annotation,) = struct.unpack("<I", file.read(4))  # its last word is the frame's size
            file.seek(start + annotation - 4)
            (size,) = struct.unpack("<I", file.read(4))
            if not 0 <= size // self._height - self._width * self._bits // 8 < 4:
                raise ValueError(f"frame {frame} has {size} bytes")
            data = file.read(size)
        if len(data) < size:
            raise EOFError(f"frame {frame} runs past the end")
        rows = np.frombuffer(data, np.uint8).reshape(self._height, -1)
        image = unpack_rows(rows, self._width, self._bits)
        if self._bits == 10:
            image = _LINEAR[image]
        # As in a Windows bitmap, the bottom row comes first, but not in packed frames.
        if (self._bits % 8 == 0) != bool(self._field(_FLIP_ROWS)):
            image = image[::-1]
        if self._field(_FLIP_COLUMNS):
            image = image[:, ::-1]
        return np.rot90(image, self._field(_ROTATION) // 90)


def _linear_counts() -> Array:
    """The 12-bit count of each 10-bit code.

    The camera packs its counts by the transfer curve of ITU-R BT.709. Black is 64 in both, and
    white is the count 4064 and the code 1014. This is within two counts of the maker's table.
    """
    signal = (np.arange(1024) - 64) / (1014 - 64)
    light = np.where(signal < 0.081, signal / 4.5, ((abs(signal) + 0.099) / 1.099) ** (1 / 0.45))
    return np.where(signal > 1, 4095, np.rint(64 + (4064 - 64) * light)).astype(np.uint16)


_LINEAR = _linear_counts()
