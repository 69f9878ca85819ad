"""Siemens raw data (twix, .dat), of the VB line and of VD, VE and XA.

Only the small header of each readout is read at first, and a cut-off file is refused.
"""

import re
import struct
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.mri.raw.readouts import (
    CALIBRATION,
    EPI_REFUSAL,
    IMAGE,
    NOISE,
    NON_CARTESIAN_REFUSAL,
    OTHER,
    READOUT,
    SIEMENS_FLOW_AXES,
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
_INTEGRATED_REFERENCE, _THREE_DIMENSIONS, _RETROSPECTIVE = 2, 4, 8
_BASELINE = "sProtConsistencyInfo.tBaselineString"
_LONGEST_PROTOCOL = 2**26


class _Version(NamedTuple):
    """The byte layout of a readout in one line of Siemens' software.

    ``scan_header`` bytes come before the readout's channels, and ``channel_header`` bytes before
    each channel's samples. ``fields`` unpacks the length, both time stamps, the flags, the numbers
    of samples and coils, 14 loop counters, the samples to discard at both ends, and the column,
    line and partition of k = 0. The slice's centre and orientation start at the byte ``pose``.
    """

    scan_header: int
    channel_header: int
    fields: struct.Struct
    pose: int


_VB = _Version(0, 128, struct.Struct("<I8x2IQ2H14H2HH10x2H"), 96)
_VD = _Version(192, 32, struct.Struct("<I8x2I20xQ2H14H2HH10x2H"), 100)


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
        return (self.parameters(name) or (default,))[0]

    def parameters(self, name: str) -> tuple[float, ...]:
        """All values of such an entry."""
        values = r"((?:-?\d[\d.]*(?:e[-+]?\d+)?\s+)++)"
        found = re.search(rf'<Param\w+\."{name}">\s*\{{\s*(?:<\w+>\s*\S+\s*)*+{values}', self.text)
        return tuple(map(float, found[1].split())) if found else ()

    def words(self, name: str) -> str:
        """The text of such an entry."""
        found = re.search(rf'<ParamString\."{name}">\s*\{{\s*"([^"]*)"', self.text)
        return found[1] if found else ""


def read_lines(path: Path, variable: str | None, notes: Notes) -> tuple[Lines, Lines]:
    """The scan, which is the file's last measurement, and its noise scan.

    The noise readouts may come from an earlier measurement. They join the scan's own table, so the
    same `Lines` are returned twice.
    """
    with parsing(path, "a Siemens twix file"), path.open("rb") as file:
        version, spans = _measurements(file, path.stat().st_size)
        protocol, readouts = _read_measurement(file, version, *spans[-1])
        for span in reversed(spans[:-1]):
            if NOISE not in readouts["role"]:
                earlier = _read_measurement(file, version, *span)[1]
                readouts = np.concatenate([earlier[earlier["role"] == NOISE], readouts])
        _refuse_other_trajectories(protocol, readouts)
        notes.facts["Format"] = f"Siemens twix ({'VB' if version is _VB else 'VD or later'})"
        oversampling = max(1.0, protocol.parameter("flReadoutOSFactor", 2))
        image = readouts[readouts["role"] == IMAGE]
        centre = image[["centre_partition", "centre_line"]][0].tolist() if len(image) else (0, 0)
        count = min(8, int(protocol.number("sAngio.sFlowArray.lSize")))
        flows = [f"sAngio.sFlowArray.asElm[{n}]" for n in range(count)]
        axes = [SIEMENS_FLOW_AXES.get(int(protocol.number(f"{flow}.nDir"))) for flow in flows]
        lines = Lines(
            readouts=readouts,
            read=lambda chosen: _read(path, version, chosen),
            matrix=_matrix(protocol, oversampling),
            centre=(centre[0] or None, centre[1] or None),
            oversampling=oversampling,
            field_of_view=_field_of_view(protocol, oversampling),
            venc=tuple(protocol.number(f"{flow}.nVelocity") / 100 for flow in flows),
            directions=tuple(axis for axis in axes if axis),
            vendor="siemens",
            is_retrospective=protocol.number("sPhysioImaging.lMethod1") == _RETROSPECTIVE,
            maxwell=protocol.parameters("aflMaxwellCoefficients"),
            poses=_poses(file, version, image),
            patient_position=protocol.words("tPatientPosition"),
        )
    if "pulseq" in protocol.entries.get("tSequenceFileName", "").lower():
        _trust_only_readouts(lines, notes)
    return lines, lines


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
) -> tuple[_Protocol, Array]:
    file.seek(start)
    (length,) = struct.unpack("<I", file.read(4))
    if length > min(_LONGEST_PROTOCOL, end - start):
        raise EOFError(f"its header declares {length} bytes")
    text = file.read(length).decode("latin-1")
    protocol = _Protocol(text)
    if "MeasYaps\0" in text:  # the listing as it was run; other sections hold drafts
        protocol.entries = _Protocol(text.partition("MeasYaps\0")[2]).entries
    rows = _readouts(file, version, start + length, end, protocol)
    return protocol, np.fromiter(rows, READOUT)


def _readouts(
    file: IO[bytes], version: _Version, place: int, end: int, protocol: _Protocol
) -> Iterator[tuple[float, ...]]:
    """Rows of `READOUT`, from the byte ``place`` to the measurement's end mark."""
    noise_dwell = cache(partial(_noise_dwell, protocol, version))
    dwell = protocol.number("sRXSPEC.alDwellTime[0]") / 1000
    integrated = protocol.number("sPat.ucRefScanMode") == _INTEGRATED_REFERENCE
    while place + version.fields.size <= end:
        file.seek(place)
        fields = version.fields.unpack(file.read(version.fields.size))
        length, clock, since_trigger, mask, samples, coils, *rest = fields
        line, average, slice_, partition, *later_counters = rest[:14]
        skip_first, skip_last, column, *centres = rest[14:]
        if mask & _END:
            return
        size = version.scan_header + coils * (version.channel_header + 8 * samples)
        size = length % 2**25 if mask & _SYNC else size
        if size < 128 or place + size > end:
            break
        if not mask & _SYNC:
            separate = mask & _REFERENCE and not mask & _REFERENCE_AND_IMAGE and not integrated
            role = OTHER if mask & _NOT_IMAGE else CALIBRATION if separate else IMAGE
            yield (
                *(place, NOISE if mask & _NOISE else role, bool(mask & _REFLECT)),
                noise_dwell(samples) if mask & _NOISE else dwell,
                *(clock, since_trigger, samples, coils, column, skip_first, skip_last, *centres),
                *(line, partition, average, slice_, *later_counters),
            )
        place += size
    raise EOFError(f"the readouts stop at byte {place} without their end mark")


def _noise_dwell(protocol: _Protocol, version: _Version, samples: int) -> float:
    """The noise scan's dwell time in µs, which the file does not hold.

    The values are those of ``siemens_to_ismrmrd``. Up to VE the noise readout has a fixed duration,
    so its dwell time follows from its ``samples``; from XA on the dwell time is fixed.
    """
    name = protocol.entries.get("tProtocolName", "")
    if name in ("AdjCoilSens", "AdjQuietCoilSens"):
        return 5.0 if name == "AdjCoilSens" else 4.0
    software = protocol.words("SoftwareVersions") + protocol.entries.get(_BASELINE, "")
    if re.search(r"XA\d|NXVA", software):
        return 5.0
    return 1e6 / 130 / max(1, samples) if version is _VB else 76800 // max(1, samples) / 10


def _poses(file: IO[bytes], version: _Version, image: Array) -> dict[int, Array]:
    """Each slice's pose, as `Lines` defines it, from the header of its first readout."""
    poses = {}
    for row in np.unique(image["slice"], return_index=True)[1]:
        file.seek(int(image["place"][row]) + version.pose)
        *centre, w, x, y, z = struct.unpack("<7f", file.read(28))
        if abs(w * w + x * x + y * y + z * z - 1) < 0.01:
            # The unit quaternion (w, x, y, z) turns the axes into the phase, read and slice ones.
            cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
            phase, read, slice_ = (np.eye(3) + 2 * w * cross + 2 * cross @ cross).T
            poses[int(image["slice"][row])] = np.array(
                [np.divide(centre, 1e3), read, phase, slice_]
            )
    return poses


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
    """The encoded matrix ``(z, y, x)``, with the readout oversampling."""
    is_volume = protocol.number("sKSpace.ucDimension") == _THREE_DIMENSIONS
    return (
        int(protocol.number("sKSpace.lPartitions", 1)) if is_volume else 1,
        int(protocol.number("sKSpace.lPhaseEncodingLines", 1)),
        round(protocol.number("sKSpace.lBaseResolution", 1) * oversampling),
    )


def _field_of_view(protocol: _Protocol, oversampling: float) -> tuple[float, float, float]:
    """The encoded field of view ``(z, y, x)`` in m, with the oversampling along all three axes."""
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
