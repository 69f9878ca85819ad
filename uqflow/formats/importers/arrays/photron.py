"""A Photron camera's ``.mraw`` recording, read a frame at a time.

It holds nothing but the frames, top row first. Their layout is in a header of the same name: lines
of ``key : value`` in a ``.cih`` file, or XML within a ``.cihx`` file.
"""

import re
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.disk.limits import MAX_SETTINGS_BYTES
from uqflow.formats.importers.arrays.packed_pixels import check_pixels, unpack_rows

HEADERS = (".cihx", ".cih")
# Each entry's key in a .cih file, and its path of tags in a .cihx file.
_ENTRIES = {
    "width": ("Image Width", "imageDataInfo resolution width"),
    "height": ("Image Height", "imageDataInfo resolution height"),
    "bits": ("Color Bit", "imageDataInfo colorInfo bit"),
    "frames": ("Total Frame", "frameInfo totalFrame"),
    "recorded": ("Original Total Frame", "frameInfo recordedFrame"),
    "step": ("Save Step", "frameInfo skipFrame"),
    "rate": ("Record Rate(fps)", "recordInfo recordRate"),
}


class Mraw:
    """The frames of the recording, of which ``path`` is either file.

    ``times`` are the frames' in seconds, or None if the header does not tell them.
    """

    def __init__(self, path: Path) -> None:
        self._path = _beside(path, (".mraw",))
        header = _beside(path, HEADERS)
        entries = _read_header(header)
        if absent := [key for key in ("width", "height", "bits", "frames") if key not in entries]:
            raise InputError(f"{header} states no '{_ENTRIES[absent[0]][0]}'; copy it again.")
        self._width, self._height = int(entries["width"]), int(entries["height"])
        self._bits, self._count = int(entries["bits"]), int(entries["frames"])
        check_pixels(self._width, self._height)
        if self._bits not in (8, 10, 12, 16, 24, 48) or self._width * self._bits % 8:
            raise InputError(f"{self._bits} bits per pixel are not read; save it with 16 bits.")
        self._frame_bytes = self._height * self._width * self._bits // 8
        if (size := self._path.stat().st_size) != self._count * self._frame_bytes or not size:
            raise InputError(
                f"{self._path} holds {size / self._frame_bytes:g} frames where {header.name} "
                f"declares {self._count}; it is cut off or belongs to another, so copy both again."
            )
        # Without a word on the step, it is known to be 1 only if every frame was saved.
        step = entries.get("step") or float(entries.get("recorded", self._count) == self._count)
        rate = entries.get("rate")
        self.times = np.arange(self._count) * step / rate if rate and step else None

    def __len__(self) -> int:
        return self._count

    def read(self, frame: int) -> Array:
        """``(row, col)``, or ``(row, col, 3)`` in colour."""
        data = np.fromfile(
            self._path, np.uint8, self._frame_bytes, offset=frame * self._frame_bytes
        )
        return unpack_rows(data.reshape(self._height, -1), self._width, self._bits)


def _beside(path: Path, suffixes: tuple[str, ...]) -> Path:
    """``path`` if it has one of the ``suffixes``, or else the file of its name that has."""
    others = (path.with_suffix(end) for suffix in suffixes for end in (suffix, suffix.upper()))
    found = path if path.suffix.lower() in suffixes else next(filter(Path.is_file, others), None)
    if found is None:
        raise InputError(
            f"there is no {path.stem}{' or '.join(suffixes)} beside it; copy that too."
        )
    return found


def _read_header(path: Path) -> dict[str, float]:
    """The `_ENTRIES` that the header states. In a ``.cihx`` file binary data surround the XML."""
    with path.open("rb") as file:
        text = file.read(MAX_SETTINGS_BYTES).decode("latin-1")
    entries = {}
    for name, (key, tags) in _ENTRIES.items():
        value = text
        for tag in tags.split():
            value = value.partition(f"<{tag}>")[2].partition(f"</{tag}>")[0]
        if line := re.search(rf"(?m)^{re.escape(key)} *:(.*)$", text):
            value = line[1]
        if re.fullmatch(r"\d+(\.\d*)?", value.strip()):
            entries[name] = float(value)
    return entries
