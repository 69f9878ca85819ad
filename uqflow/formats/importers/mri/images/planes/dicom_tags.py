"""What the tags of one DICOM image say: the standard's first, and then the vendor's private ones.

docs/import-mri.md lists the tags, and what each was checked against.
"""

import re
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.values import convert_SQ

from uqflow.formats.importers.mri.images import philips
from uqflow.formats.importers.mri.images.cycle import commented_interval
from uqflow.formats.importers.mri.images.directions import Direction, from_siemens_label
from uqflow.formats.importers.mri.images.flow_images import VELOCITY_UNITS, Scale
from uqflow.formats.importers.mri.images.image_type import Kind, kind_from_words
from uqflow.formats.importers.mri.images.planes.plane import Plane

# Private tags, as (group, creator, element within the creator's block).
_SIEMENS_FLOW = ((0x0051, "SIEMENS MR HEADER", 0x14), (0x0021, "SIEMENS MR SDI 02", 0x29))
_SIEMENS_FRAME = (0x0021, "SIEMENS MR SDI 02", 0xFE)
_SIEMENS_TYPE = (0x0021, "SIEMENS MR SDI 02", 0x75)
_SIEMENS_IMAGE_HEADER = (0x0029, "SIEMENS CSA HEADER", 0x10)
_SIEMENS_SERIES_HEADER = (0x0029, "SIEMENS CSA HEADER", 0x20)
_PHILIPS_VENC = (0x2001, "Philips Imaging DD 001", 0x1A)
_PHILIPS_FRAMES = (0x2001, "Philips Imaging DD 001", 0x17)
_PHILIPS_FRAME = (0x2005, "Philips MR Imaging DD 005", 0x0F)
_GE_VENC, _GE_SCALE = (0x0019, "GEMS_ACQU_01", 0xCC), (0x0019, "GEMS_ACQU_01", 0xE2)
_GE_COMPONENT, _GE_ROLE, _GE_FLAGS = ((0x0043, "GEMS_PARM_01", n) for n in (0x2F, 0x30, 0x32))
_GE_DIRECTIONS = {3: "rl", 4: "ap", 5: "fh", 9: "rl", 10: "ap", 11: "fh"}
_GE_MAGNITUDES, _GE_WEIGHTED = (2, 8), 0b10
_PER_FRAME = "PerFrameFunctionalGroupsSequence"
_GROUPS = (
    *("MRImageFrameTypeSequence", "FrameContentSequence", "PixelMeasuresSequence"),
    *("PlanePositionSequence", "PlaneOrientationSequence", "PixelValueTransformationSequence"),
    *("CardiacSynchronizationSequence", "MRVelocityEncodingSequence"),
)


class Tags:
    """The tags of one image. Those of a frame come before those that its whole file shares."""

    def __init__(self, file: Dataset, index: int) -> None:
        own = file.get(_PER_FRAME) or ()
        shared = file.get("SharedFunctionalGroupsSequence") or ()
        groups = [*own[index : index + 1], *shared[:1]]
        self.layers = [item for g in groups for name in _GROUPS for item in (g.get(name) or ())[:1]]
        self.layers += [*groups, file]
        for tag in (_PHILIPS_FRAME, _SIEMENS_FRAME):
            items = self.private(tag) or ()
            if isinstance(items, bytes):  # the file does not state that this is a sequence
                items = convert_SQ(items, True, True)
            self.layers += items[:1]

    def get(self, *keywords: str) -> Any:
        """The value of the first of these standard tags that is present and not empty."""
        values = (layer.get(keyword) for keyword in keywords for layer in self.layers)
        return next((value for value in values if value not in (None, "", [])), None)

    def private(self, tag: tuple[int, str, int]) -> Any:
        """A private tag. Where its creator was stripped, the block that vendors use is tried."""
        group, creator, element = tag
        usual = 0x14 if tag == _PHILIPS_FRAME else 0x11 if group == 0x0021 else 0x10
        for layer in self.layers:
            for block in range(0x10, 0x18):
                if (group, block << 8 | element) in layer:
                    owner = layer.get((group, block))
                    if _text(owner.value).lower() == creator.lower() if owner else block == usual:
                        return layer[group, block << 8 | element].value
        return None

    def numbers(self, *keywords: str) -> tuple[float, ...]:
        return _numbers(self.get(*keywords))

    def number(self, *keywords: str) -> float | None:
        return next(iter(self.numbers(*keywords)), None)

    def private_number(self, tag: tuple[int, str, int], binary: str = "") -> float | None:
        return next(iter(_numbers(self.private(tag), binary)), None)


def _text(value: Any) -> str:
    text = value.decode("latin-1") if isinstance(value, bytes) else str(value or "")
    return text.strip("\0 ")


def _words(value: Any) -> set[str]:
    """A tag's texts in upper case. One of unknown type comes as bytes."""
    parts = _text(value).split("\\") if isinstance(value, str | bytes) else value or ()
    return {_text(part).upper() for part in parts}


def _numbers(value: Any, binary: str = "") -> tuple[float, ...]:
    """A tag's finite numbers. One of unknown type comes as bytes: text, or the `struct` type
    ``binary``."""
    if isinstance(value, bytes):
        is_binary = binary and len(value) % struct.calcsize(binary) == 0
        value = np.frombuffer(value, f"<{binary}") if is_binary else _text(value).split("\\")
    if value is None:
        return ()
    with suppress(ValueError):
        many = not isinstance(value, str | int | float)
        numbers = tuple(float(item) for item in (value if many else [value]))
        if np.isfinite(numbers).all():
            return numbers
    return ()


def read_plane(path: Path, file: Dataset, index: int) -> Plane:
    """Describe the frame ``index`` of a file whose header is ``file``; a classic file has only 0.

    Geometry and timing come from the standard's tags, with milliseconds turned into seconds. For a
    phase image, venc, direction and scale are sought there first and then in the vendors' private
    tags. What none of them states stays None.
    """
    tags = Tags(file, index)
    vendor = _text(file.get("Manufacturer")).lower()
    kind = _kind(tags)
    slope = 1.0 if tags.get("RescaleSlope") is None else tags.number("RescaleSlope") or 0.0
    intercept = tags.number("RescaleIntercept") or 0.0
    frames = tags.number("CardiacNumberOfImages") or tags.private_number(_PHILIPS_FRAMES, "i")
    flow: dict[str, Any] = {"slope": slope, "intercept": intercept}
    if kind in ("phase", None):
        venc, direction = _encoding(tags)
        flow |= {"venc": venc, "direction": direction}
        flow |= _scaling(tags, vendor, venc, slope, intercept)
    time = tags.number("NominalCardiacTriggerDelayTime", "TriggerTime")
    intervals = ("RRIntervalTimeNominal", "CardiacRRIntervalSpecified", "NominalInterval")
    interval = next(filter(None, map(tags.number, intervals)), 0) / 1e3
    return Plane(
        path=path,
        index=index,
        series=int(tags.number("SeriesNumber") or 0),
        kind=kind or "magnitude",
        shape=(int(file.Rows), int(file.Columns)),
        spacing=tuple(round(edge, 5) for edge in tags.numbers("PixelSpacing")),
        orientation=tags.numbers("ImageOrientationPatient"),
        position=tags.numbers("ImagePositionPatient"),
        is_volume=tags.get("MRAcquisitionType") == "3D",
        acquired=_text(tags.get("AcquisitionDateTime", "AcquisitionTime"))[:14].partition(".")[0],
        time=None if time is None else time / 1e3,
        rank=(
            tags.number("TemporalPositionIndex", "TemporalPositionIdentifier") or 0,
            tags.number("InstanceNumber") or 0,
        ),
        interval=interval or commented_interval(_text(tags.get("ImageComments", "FrameComments"))),
        frames=int(frames) if frames else None,
        heart_rate=tags.number("HeartRate"),
        **flow,
    )


def _kind(tags: Tags) -> Kind | None:
    """Whether the image is a phase or a magnitude, by GE's private tags or by its Image Type. None
    if neither tells.
    """
    if tags.get("SamplesPerPixel") not in (None, 1):
        return "other"
    role = tags.private_number(_GE_ROLE, "h")
    if role:
        return (
            "phase"
            if role in _GE_DIRECTIONS
            else "magnitude"
            if role in _GE_MAGNITUDES
            else "other"
        )
    # An enhanced file's own Image Type sums up all its frames.
    types = [layer.get("ImageType") for layer in tags.layers if _PER_FRAME not in layer]
    types += [tags.private(_SIEMENS_TYPE), tags.get("FrameType"), tags.get("ComplexImageComponent")]
    kind = kind_from_words(set().union(*map(_words, types)))
    kind = kind or kind_from_words(_words(tags.get("ImageType")))
    if kind is None and (component := tags.private_number(_GE_COMPONENT, "h")):
        return "phase" if component == 1 else "other"
    return kind


def _encoding(tags: Tags) -> tuple[float | None, Direction | None]:
    """The venc in m/s and the direction, each from the first source that states it."""
    limits = tags.numbers("VelocityEncodingMaximumValue") + tags.numbers(
        "VelocityEncodingMinimumValue"
    )
    venc = max(map(abs, limits), default=0) / 100 or None
    vector = tags.numbers("VelocityEncodingDirection")
    direction = None
    if len(vector) == 3 and any(vector):
        direction = Direction(tuple(round(cosine, 3) for cosine in vector), is_exact=True)
    for source in (_philips_encoding, _ge_encoding, _siemens_encoding):
        if venc is None or direction is None:
            other_venc, other_direction = source(tags, direction)
            venc, direction = venc or other_venc, direction or other_direction
    return venc, direction


def _philips_encoding(tags: Tags, known: Direction | None) -> tuple[float | None, Direction | None]:
    venc, direction = philips.encoding(_numbers(tags.private(_PHILIPS_VENC), "f"), known)
    if "VELOCITY MAP" in _words(tags.get("ImageType")):  # programs that remove names drop the tag
        venc = venc or philips.venc_from_intercept(tags.number("RescaleIntercept") or 0)
    return venc, direction


def _ge_encoding(tags: Tags, _: Direction | None) -> tuple[float | None, Direction | None]:
    """The venc is in mm/s."""
    venc = abs(tags.private_number(_GE_VENC, "h") or 0) / 1e3
    name = _GE_DIRECTIONS.get(int(tags.private_number(_GE_ROLE, "h") or 0))
    return venc or None, Direction.named(name) if name else None


def _siemens_encoding(tags: Tags, _: Direction | None) -> tuple[float | None, Direction | None]:
    """From a label such as ``v150_through``, or else from the binary (CSA) headers."""
    labels = [*map(tags.private, _SIEMENS_FLOW), tags.get("SequenceName", "PulseSequenceName")]
    for label in labels:
        if found := from_siemens_label(_text(label)):
            return found
    entries = _csa_entries(tags.private(_SIEMENS_IMAGE_HEADER))
    if found := from_siemens_label(_text(entries.get("FlowEncodingDirectionString"))):
        return found
    protocol = _text(tags.private(_SIEMENS_SERIES_HEADER))
    vencs = _numbers(entries.get("FlowVenc")) or set(
        re.findall(r"sFlowArray\.asElm\[\d+\]\.nVelocity\s*=\s*(\d+)", protocol)
    )
    return float(next(iter(vencs))) / 100 or None if len(vencs) == 1 else None, None


def _csa_entries(header: bytes | None) -> dict[str, Any]:
    """The first value of each entry. The header is optional, so a damaged one counts as empty."""
    if not header:
        return {}
    from nibabel.nicom import csareader

    with suppress(csareader.CSAError, struct.error, ValueError, AssertionError):
        tags = csareader.read(header)["tags"]
        return {name: tag["items"][0] for name, tag in tags.items() if tag["items"]}
    return {}


def _scaling(
    tags: Tags, vendor: str, venc: float | None, slope: float, intercept: float
) -> dict[str, Any]:
    """The fields of `Plane` that say what a phase image's values mean; none if that is unknown."""
    for mapping in tags.get("RealWorldValueMappingSequence") or ():
        codes = mapping.get("MeasurementUnitsCodeSequence") or ()
        unit = VELOCITY_UNITS.get(_text(codes[0].get("CodeValue")).lower()) if codes else None
        if unit and "RealWorldValueSlope" in mapping:
            return {
                "slope": float(mapping.RealWorldValueSlope),
                "intercept": float(mapping.get("RealWorldValueIntercept") or 0),
                "scale": Scale.of_velocity(unit),
            }
    if unit := VELOCITY_UNITS.get(_text(tags.get("RescaleType")).lower()):
        return {"scale": Scale.of_velocity(unit)}
    if tags.private(_GE_VENC) is not None:
        per_radian = tags.private_number(_GE_SCALE)
        if not int(tags.private_number(_GE_FLAGS, "h") or 0) & _GE_WEIGHTED:
            return {"scale": Scale.of_velocity("mm/s")}
        words = f"phase times {per_radian or 1:g} times the magnitude"
        scale = Scale(1 / per_radian, 0.0, False, words) if per_radian else None
        return {"scale": scale, "is_weighted": True}
    if venc is not None and np.isclose(intercept, -100 * venc, rtol=0.01):
        return {"scale": Scale.of_velocity("cm/s")}
    # Scanners spread the phase over all the levels that they store, so that the lowest is −π.
    levels = 2 ** int(tags.number("BitsStored") or 16)
    is_unsigned = not tags.number("PixelRepresentation")
    is_centred = is_unsigned and np.isclose(slope * levels, -2 * intercept, rtol=0.01)
    if is_centred or np.isclose(-intercept, (4096, np.pi, 1e3 * np.pi), rtol=1e-3).any():
        return {"scale": Scale.of_phase(intercept, -intercept)}
    if "siemens" in vendor and (slope, intercept, levels, is_unsigned) == (1, 0, 4096, True):
        return {"scale": Scale.of_phase(0, 4096)}
    return {}
