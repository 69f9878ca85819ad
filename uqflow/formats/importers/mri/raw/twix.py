"""Siemens raw data (twix, .dat), of the VB line and of VD, VE and XA.

Only the small header of each readout is read at first, and a cut-off file is refused.
"""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.mri.raw.lines import (
    EPI_REFUSAL,
    IMAGE,
    NOISE,
    NON_CARTESIAN_REFUSAL,
    OTHER,
    READOUT,
    Lines,
)
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.parsing import parsing

# Bits of the evaluation mask.
_END, _SYNC, _REFERENCE, _REFERENCE_AND_IMAGE, _REFLECT, _NOISE = (
    1 << bit for bit in (0, 5, 22, 23, 24, 25)
)
# Both feedbacks, both phase stabilisations, phase correction, multi-band references, dummy scans.
_NOT_IMAGE = sum(1 << bit for bit in (1, 2, 14, 15, 21, 38, 39, 51, 60))
_TRAJECTORIES = {2: "radial", 4: "spiral", 8: "BLADE"}
_INTEGRATED_REFERENCE, _THREE_DIMENSIONS = 2, 4
_LONGEST_PROTOCOL = 2**26


class _Version(NamedTuple):
    """The byte layout of a readout in one line of Siemens' software.

    ``scan_header`` bytes come before the readout's channels, and ``channel_header`` bytes before
    each channel's samples. ``fields`` unpacks the length, the flags, the numbers of samples and
    coils, 8 loop counters, the samples to discard at both ends, and the column, line and partition
    of k = 0.
    """

    scan_header: int
    channel_header: int
    fields: struct.Struct


_VB = _Version(0, 128, struct.Struct("<I16xQ2H8H12x2HH10x2H"))
_VD = _Version(192, 32, struct.Struct("<I36xQ2H8H12x2HH10x2H"))


class _Protocol:
    """The numbers and texts of a measurement's header, by name."""

    def __init__(self, text: str) -> None:
        self.text = text
        listing = text.partition("### ASCCONV BEGIN")[2].partition("### ASCCONV END")[0]
        pairs = (line.partition("=") for line in listing.splitlines())
        self.entries = {name.strip(): value.strip(' \t"') for name, _, value in pairs}

    def number(self, name: str, default: float = 0) -> float:
        """An entry of the ASCCONV listing. The scanner leaves out entries that are 0."""
        word = (self.entries.get(name) or "").split()[:1]
        return default if not word else int(word[0], 16) if "x" in word[0] else float(word[0])

    def parameter(self, name: str, default: float) -> float:
        """The first value of a ``<Param...>`` entry, from the part of the header outside the
        listing.
        """
        pattern = rf'<Param\w+\."{name}">\s*\{{\s*(?:<\w+>\s*\S+\s*)*+(\d[\d.]*)\s'
        found = re.search(pattern, self.text)
        return float(found[1]) if found else default


def read_lines(path: Path, variable: str | None, notes: Notes) -> Lines:
    """The last measurement is the scan; an earlier one may bring the noise."""
    with parsing(path, "a Siemens twix file"), path.open("rb") as file:
        version, spans = _measurements(file, path.stat().st_size)
        protocol, readouts, centre = _read_measurement(file, version, *spans[-1])
        for span in reversed(spans[:-1]):
            if NOISE not in readouts["role"]:
                earlier = _read_measurement(file, version, *span)[1]
                readouts = np.concatenate([earlier[earlier["role"] == NOISE], readouts])
        _refuse_other_trajectories(protocol, readouts)
        notes.facts["Format"] = f"Siemens twix ({'VB' if version is _VB else 'VD or later'})"
        oversampling = max(1.0, protocol.parameter("flReadoutOSFactor", 2))
        lines = Lines(
            readouts=readouts,
            read=lambda chosen: _read(path, version, chosen),
            matrix=_matrix(protocol, oversampling),
            centre=(centre[0] or None, centre[1] or None),
            oversampling=oversampling,
            field_of_view=_field_of_view(protocol, oversampling),
            venc=tuple(
                protocol.number(f"sAngio.sFlowArray.asElm[{n}].nVelocity") / 100
                for n in range(min(8, int(protocol.number("sAngio.sFlowArray.lSize"))))
            ),
        )
    if "pulseq" in protocol.entries.get("tSequenceFileName", "").lower():
        _trust_only_readouts(lines, notes)
    return lines


def _measurements(file: IO[bytes], size: int) -> tuple[_Version, list[tuple[int, int]]]:
    """The file's software line, and the first and last byte of each measurement in it."""
    _, count = struct.unpack("<II", file.read(8))
    if file.read(6) == b"Config":
        return _VB, [(0, size)]
    spans = []
    for entry in range(count):
        file.seek(8 + 152 * entry + 8)
        offset, length = struct.unpack("<QQ", file.read(16))
        if offset + length > size:
            raise EOFError(f"it declares {offset + length} bytes and has {size}")
        spans.append((offset, offset + length if length else size))
    return _VD, spans


def _read_measurement(
    file: IO[bytes], version: _Version, start: int, end: int
) -> tuple[_Protocol, Array, tuple[int, int]]:
    file.seek(start)
    (length,) = struct.unpack("<I", file.read(4))
    if length > min(_LONGEST_PROTOCOL, end - start):
        raise EOFError(f"its header declares {length} bytes")
    text = file.read(length).decode("latin-1")
    protocol = _Protocol(text)
    if "MeasYaps\0" in text:  # the listing as it was run; other sections hold drafts
        protocol.entries = _Protocol(text.partition("MeasYaps\0")[2]).entries
    centres: list[tuple[int, int]] = []
    rows = _readouts(file, version, start + length, end, protocol, centres)
    return protocol, np.fromiter(rows, READOUT), centres[0] if centres else (0, 0)


def _readouts(
    file: IO[bytes],
    version: _Version,
    place: int,
    end: int,
    protocol: _Protocol,
    centres: list[tuple[int, int]],
) -> Iterator[tuple[float, ...]]:
    """Rows of `READOUT`. The first image line's centre partition and line go to ``centres``."""
    dwell = protocol.number("sRXSPEC.alDwellTime[0]") / 1000
    integrated = protocol.number("sPat.ucRefScanMode") == _INTEGRATED_REFERENCE
    while place + version.fields.size <= end:
        file.seek(place)
        length, mask, samples, coils, *rest = version.fields.unpack(file.read(version.fields.size))
        line, average, slice_, partition, echo, phase, repetition, set_ = rest[:8]
        skip_first, skip_last, column, centre_line, centre_partition = rest[8:]
        if mask & _END:
            return
        size = version.scan_header + coils * (version.channel_header + 8 * samples)
        size = length % 2**25 if mask & _SYNC else size
        if size < 128 or place + size > end:
            break
        if not mask & _SYNC:
            separate = mask & _REFERENCE and not mask & _REFERENCE_AND_IMAGE and not integrated
            role = NOISE if mask & _NOISE else OTHER if mask & _NOT_IMAGE or separate else IMAGE
            if role == IMAGE and not centres:
                centres.append((centre_partition, centre_line))
            yield (
                *(place, role, bool(mask & _REFLECT)),
                _noise_dwell(protocol, version, samples) if role == NOISE else dwell,
                *(samples, coils, column, skip_first, skip_last),
                *(line, partition, average, slice_, echo, phase, repetition, set_),
            )
        place += size
    raise EOFError(f"the readouts stop at byte {place} without their end mark")


def _noise_dwell(protocol: _Protocol, version: _Version, samples: int) -> float:
    """In µs. The file does not hold it; these are the values that siemens_to_ismrmrd uses."""
    name = protocol.entries.get("tProtocolName", "")
    if name in ("AdjCoilSens", "AdjQuietCoilSens"):
        return 5.0 if name == "AdjCoilSens" else 4.0
    return 1e6 / 130 / max(1, samples) if version is _VB else 76800 // max(1, samples) / 10


def _refuse_other_trajectories(protocol: _Protocol, readouts: Array) -> None:
    trajectory = int(protocol.number("sKSpace.ucTrajectory", 1))
    if trajectory != 1:
        raise InputError(NON_CARTESIAN_REFUSAL.format(_TRAJECTORIES.get(trajectory, "unknown")))
    image = readouts[readouts["role"] == IMAGE]
    first_echo = image["reversed"][image["echo"] == 0]
    alternates = first_echo.any() and not first_echo.all()
    is_pulseq = "pulseq" in protocol.entries.get("tSequenceFileName", "").lower()
    in_trains = is_pulseq or protocol.number("sFastImaging.lEPIFactor") > 1
    if (alternates and in_trains) or protocol.parameter("alRegridMode", 1) > 1:
        raise InputError(EPI_REFUSAL)


def _matrix(protocol: _Protocol, oversampling: float) -> tuple[int, int, int]:
    is_volume = protocol.number("sKSpace.ucDimension") == _THREE_DIMENSIONS
    return (
        int(protocol.number("sKSpace.lPartitions", 1)) if is_volume else 1,
        int(protocol.number("sKSpace.lPhaseEncodingLines", 1)),
        round(protocol.number("sKSpace.lBaseResolution", 1) * oversampling),
    )


def _field_of_view(protocol: _Protocol, oversampling: float) -> tuple[float, float, float]:
    z, y, x = (
        protocol.number(f"sSliceArray.asSlice[0].{name}") / 1000
        for name in ("dThickness", "dPhaseFOV", "dReadoutFOV")
    )
    return (
        z * (1 + protocol.number("sKSpace.dSliceOversamplingForDialog")),
        y * (1 + protocol.number("sKSpace.dPhaseOversamplingForDialog")),
        x * oversampling,
    )


def _trust_only_readouts(lines: Lines, notes: Notes) -> None:
    """Take the matrix from the readouts, since a Pulseq scan's header does not describe its
    sequence.
    """
    readouts = lines.readouts
    image = readouts["role"] == IMAGE
    if not image.any():
        return
    order = ""
    if not readouts["line"][image].any():
        readouts["line"][image] = np.arange(np.count_nonzero(image))
        order = " Its line counters are empty, so the lines were taken in their order."
    counts = (readouts[image][name].max() for name in ("partition", "line", "samples"))
    partitions, rows, columns = (int(count) for count in counts)
    lines.matrix, lines.centre = (partitions + 1, rows + 1, columns), (None, None)
    readouts["dwell"] = 0
    if lines.field_of_view is not None:
        z, y, x = lines.field_of_view
        square = np.isclose(y / (rows + 1), x / lines.oversampling / columns, rtol=0.01)
        lines.field_of_view = (z, y, x / lines.oversampling) if square else None
    lines.oversampling = 1
    notes.warn(
        "Pulseq's header does not describe the sequence, which was taken to be Cartesian. Check "
        "that, and the pixel size, against the .seq file." + order
    )


def _read(path: Path, version: _Version, readouts: Array) -> Iterator[Array]:
    with parsing(path, "a Siemens twix file"), path.open("rb") as file:
        for place, samples, coils in readouts[["place", "samples", "coils"]].tolist():
            file.seek(place + version.scan_header)
            channels = np.frombuffer(
                file.read(coils * (version.channel_header + 8 * samples)), "<c8"
            )
            yield channels.reshape(coils, -1)[:, version.channel_header // 8 :]
