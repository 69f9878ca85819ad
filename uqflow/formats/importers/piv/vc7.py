"""DaVis' binary vector files (.vc7).

The header, the vectors, the attributes and the mask follow LaVision's published ReadIM7 library.
That library skips the further scalar fields, which hold the uncertainty; their layout is that of
the files, and was checked against LaVision's lvpyio.
"""

import io
import math
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.units import to_si
from uqflow.formats.disk.limits import MAX_VECTORS, check_size
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.parsing import parsing
from uqflow.formats.importers.piv.field import COMPONENTS, COORDINATES, Field
from uqflow.formats.importers.piv.settings import PivImport

_HEADER = struct.Struct("<4h4i3h")
_HEADER_BYTES = _TAIL_BYTES = 256
_RAW, _ZLIB = 0, 2
# By buffer format: the components of a vector, and all planes. The longer ones have the chosen
# vector's number, four candidates and perhaps a peak ratio.
_LAYOUTS = {1: (2, 9), 2: (2, 2), 3: (2, 10), 4: (3, 3), 5: (3, 14)}
_SCALAR_TYPES = {-2: "u1", -3: "<f4", -4: "<u2", -5: "<f8"}
_SCALES = {1: "x", 2: "y", 3: "z", 4: "vector"}
_TEXT_ATTRIBUTE = 6


class _Scale(NamedTuple):
    """DaVis' linear scale: the physical value is ``slope * stored + offset``, in ``unit``."""

    slope: float
    offset: float
    unit: str

    @classmethod
    def parse(cls, data: bytes) -> "_Scale":
        numbers, unit, *_ = re.split(r"[\0\n]", data.decode("cp1252", "replace"))
        slope, offset = numbers.replace(",", ".").split()
        return cls(float(slope), float(offset), unit.strip("[] "))


class _Reader(io.BytesIO):
    """A file's bytes, read in order. Reading past the end raises ``EOFError``."""

    def take(self, count: int) -> bytes:
        data = self.read(count)
        if len(data) != count:
            raise EOFError(f"{count} bytes are declared where {len(data)} are left")
        return data

    def integer(self) -> int:
        return int(struct.unpack("<i", self.take(4))[0])

    def text(self) -> bytes:
        """A string, stored as its length, its bytes and a closing byte."""
        return self.take(self.integer() + 1)[:-1]

    def array(self, packing: int, shape: tuple[int, ...], dtype: str) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if packing == _RAW:
            data = self.take(size)
        elif packing == _ZLIB:
            data = zlib.decompressobj().decompress(self.take(self.integer()), max(1, size))
        else:
            raise InputError(f"its packing {packing} is not supported; export it as text or zlib.")
        return np.frombuffer(data, dtype).reshape(shape)


def read(path: Path, settings: PivImport, notes: Notes) -> Iterator[Field]:
    with parsing(path, "a DaVis .vc7 file"):
        check_size("The file", [path.stat().st_size], 1)
        field = _read_field(path, _Reader(path.read_bytes()), notes)
    notes.facts["Format"] = "DaVis .vc7"
    yield field


def _read_field(path: Path, file: _Reader, notes: Notes) -> Field:
    """The file's one field in its own units, with u and v along rising x and y.

    The file holds a header, the planes of vectors, the attributes with the scales, and then perhaps
    a mask and scalar fields. A vector lies at the centre of its ``step`` × ``step`` pixels.
    """
    _, packing, layout, sparse, nx, ny, nz, frames, _, step, extras = _HEADER.unpack_from(
        file.take(_HEADER_BYTES)
    )
    if layout not in _LAYOUTS or sparse or frames != 1:
        raise InputError("it holds no single vector field; export one field per file.")
    if min(nx, ny, nz) < 1 or nx * ny * nz > MAX_VECTORS:
        raise InputError(f"it declares {nx} × {ny} × {nz} vectors; the limit is {MAX_VECTORS}.")
    count, planes = _LAYOUTS[layout]
    stored = file.array(packing, (planes, nz, ny, nx), "<f4")
    scales, attributes = _attributes(file)
    seen, scalars = _extras(file, (nz, ny, nx)) if extras & 1 else (True, {})
    vectors, enabled = _chosen(stored, count)
    scale = scales["vector"]
    field = Field(str(path), {}, {}, zeros_are_missing=planes == count)
    for name, size in zip(COORDINATES, (nx, ny, nz), strict=True):
        if name != "z" or nz > 1:
            own = scales[name]
            field.axes[name] = (np.arange(size) + 0.5) * step * own.slope + own.offset
            field.units[name] = own.unit
    for x, u, values in zip(COORDINATES, COMPONENTS, vectors, strict=False):
        # Stored vectors point along the pixel axes, and the scale of y usually falls.
        sign = np.sign(scales[x].slope) if x in scales else 1
        velocity = np.where(enabled & seen, (values * scale.slope + scale.offset) * sign, np.nan)
        field.values[u], field.units[u] = velocity.astype(np.float32), scale.unit
        if f"Uncertainty V{x}" in scalars:
            std, own = scalars[f"Uncertainty V{x}"]
            field.values[f"{u}_std"] = (std * abs(own.slope)).astype(np.float32)
            field.units[f"{u}_std"] = own.unit
    if any("stress" in name.lower() for name in scalars):
        notes.warn(
            "The Reynolds stresses of a .vc7 file are not read, as it does not say along which "
            "direction of y they are taken. For the mean pressure, export it as CSV or Tecplot."
        )
    field.values = {name: array if nz > 1 else array[0] for name, array in field.values.items()}
    field.pulse_separation = _seconds(attributes.get("FrameDt0"))
    field.time = _seconds(attributes.get("AcqTimeSeries0"))
    if window := float(attributes.get("InterrogationWindowSize0", "0").split()[0]):
        field.constants["window_overlap"] = max(0.0, 1 - step / window)
    return field


def _chosen(planes: Array, count: int) -> tuple[Array, Array]:
    """The vectors that DaVis chose, ``(count, z, y, x)``, and where they are enabled.

    A file may keep four candidates for each vector, after a first plane that holds the choice: 0 is
    disabled, and 1 to 4 name a candidate. A filled-in or smoothed vector has a higher number and is
    stored as the fourth.
    """
    if len(planes) == count:
        return planes, np.ones(planes.shape[1:], bool)
    choice = np.nan_to_num(planes[0])
    candidates = planes[1 : 1 + 4 * count].reshape(4, count, *choice.shape)
    index = np.clip(choice, 1, 4).astype(int) - 1
    return np.take_along_axis(candidates, index[None, None], axis=0)[0], choice > 0


def _attributes(file: _Reader) -> tuple[dict[str, _Scale], dict[str, str]]:
    scales, attributes = {}, {}
    while file.tell() < len(file.getbuffer()) and (kind := file.integer()):
        data = file.take(file.integer())
        if kind in _SCALES:
            scales[_SCALES[kind]] = _Scale.parse(data)
        elif kind == _TEXT_ATTRIBUTE:
            name, _, value = data.decode("cp1252", "replace").replace("Âµ", "µ").partition("=")
            attributes[name] = value.strip("\0")
    return scales, attributes


def _extras(
    file: _Reader, shape: tuple[int, ...]
) -> tuple[Array | bool, dict[str, tuple[Array, _Scale]]]:
    """Where the mask lets vectors through, and the scalar fields with their scales. A table of
    offsets at the file's end locates both.
    """
    file.seek(-_TAIL_BYTES, io.SEEK_END)
    end = file.tell()
    attributes, _, mask, scalars, packed_scalars, packed_mask = struct.unpack("<6Q", file.take(48))
    if (
        not _HEADER_BYTES < attributes < end
        or max(mask, scalars, packed_scalars, packed_mask) > end
    ):
        raise EOFError("its closing table of offsets is absent")
    seen: Array | bool = True
    if mask or packed_mask:
        file.seek(mask or packed_mask)
        seen = file.array(_RAW if mask else file.integer(), shape, "u1") != 0
    fields = {}
    file.seek(scalars or packed_scalars)
    for _ in range(file.integer() if scalars or packed_scalars else 0):
        nx, ny, nz, frames, _, kind = struct.unpack("<6i", file.take(24))
        name = file.text().decode("cp1252", "replace")
        scale = _Scale.parse([file.text() for _ in range(5)][-1])
        if (nz * frames, ny, nx) != shape:
            raise ValueError(f"its field '{name}' is not of the vectors' size")
        values = file.array(_RAW if scalars else file.integer(), shape, _SCALAR_TYPES[kind])
        fields[name] = values, scale
    return seen, fields


def _seconds(text: str | None) -> float | None:
    if text is None or not re.fullmatch(r"[\d.,]+\s*[mµun]?s", text.strip()):
        return None
    return to_si(text.replace(",", "."), "s")
