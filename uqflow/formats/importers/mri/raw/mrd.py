"""Read ISMRMRD raw data (MRD version 1, in HDF5).

The ``ismrmrd`` package reads one acquisition per call, which is slow for a long scan. This reads
them in blocks with h5py.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.containers import hdf5
from uqflow.formats.containers.recognise import mrd_groups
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
    is_another_scan,
)
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.numbering import natural_key
from uqflow.formats.importers.parsing import parsing

# Flags are numbered from 1.
_NOISE, _CALIBRATION, _CALIBRATION_AND_IMAGING, _REVERSE = 19, 20, 21, 22
# Navigator, phase correction, both feedbacks, dummy, both phase stabilisations.
_NOT_IMAGE = (23, 24, 26, 27, 28, 30, 31)
_SURFACE_COIL = 29
_COMPRESSED = (53, 54, 55, 56)
_FROM_HEAD = {
    "samples": "number_of_samples",
    "coils": "active_channels",
    "centre": "center_sample",
    "skip_first": "discard_pre",
    "skip_last": "discard_post",
    "dwell": "sample_time_us",
    "clock": "acquisition_time_stamp",
}
_FROM_COUNTERS = {
    "line": "kspace_encode_step_1",
    "partition": "kspace_encode_step_2",
    "echo": "contrast",
    **{name: name for name in ("average", "slice", "phase", "repetition", "set", "segment")},
}
# Siemens' converter keeps the line and partition of k = 0 in user counters.
_FROM_USER = {**{f"user{n}": n for n in range(5)}, "centre_line": 5, "centre_partition": 6}
_BLOCK_BYTES = 2**21


def read_lines(path: Path, variable: str | None, notes: Notes) -> tuple[Lines, Lines]:
    """The scan, and the measurement of the file that holds its noise scan.

    A file may hold several measurements as groups. ``variable`` names the scan; without it, the
    only group is taken that holds image lines and is not one of the scanner's adjustments.
    """
    with parsing(path, "an MRD file"), hdf5.open_hdf5(path) as file:
        names = [name for name in mrd_groups(file) if "data" in file[name]]
        names.sort(key=lambda name: natural_key(Path(name)))
        if not names:
            raise InputError("it holds no acquisitions; export the raw data, not the images.")
        headers = {name: _parse_header(file[name]["xml"]) for name in names}
        lines_of = cache(lambda name: _read_group(path, file[name], headers[name]))
        scans = [variable] if variable else names
        if len(scans) > 1:
            scans = [name for name in names if not _is_adjustment(headers[name])]
            scans = [name for name in scans if IMAGE in lines_of(name).readouts["role"]]
        if len(scans) != 1 or scans[0] not in names:
            raise InputError(f"it holds the scans {', '.join(names)}; name one with --variable.")
        name = scans[0]
        _refuse_other_trajectories(headers[name])
        notes.facts["Format"] = f"MRD, group '{name}'"
        lines = _with_true_centre(lines_of(name), notes)
        at = names.index(name)
        for other in (*names[at::-1], *names[at + 1 :]):
            if NOISE in lines_of(other).readouts["role"]:
                notes.facts["Format"] += f", noise from '{other}'" * (other != name)
                return lines, lines_of(other)
        return lines, lines


def _is_adjustment(header: ElementTree.Element) -> bool:
    return (header.findtext("measurementInformation/protocolName") or "").startswith("Adj")


def _read_group(path: Path, group: h5py.Group, header: ElementTree.Element) -> Lines:
    """List the acquisitions of one measurement, and take its geometry, vencs and Maxwell terms from
    its XML ``header``.
    """
    readouts, poses = _index(group["data"], header)
    name = group["data"].name
    matrix = [int(_number(header, f"encodedSpace/matrixSize/{axis}") or 1) for axis in "zyx"]
    z, y, x = (_number(header, f"encodedSpace/fieldOfView_mm/{axis}") or 0 for axis in "zyx")
    shown = _number(header, "reconSpace/fieldOfView_mm/x")
    columns = _number(header, "reconSpace/matrixSize/x") or matrix[2]
    centres = [_number(header, f"encodingLimits/kspace_encoding_step_{n}/center") for n in "21"]
    factor = header.findtext("acquisitionSystemInformation/relativeReceiverNoiseBandwidth")
    vendor = (header.findtext("acquisitionSystemInformation/systemVendor") or "").lower()
    user = {
        item.findtext("name"): item.findtext("value") for item in header.findall("userParameters/*")
    }
    axis = SIEMENS_FLOW_AXES.get(int(float(user.get("Flow_Dir") or 0)))
    return Lines(
        readouts=readouts,
        read=lambda chosen: _read(path, name, chosen),
        matrix=(matrix[0], matrix[1], matrix[2]),
        centre=(int(centres[0] or 0) or None, int(centres[1] or 0) or None),
        oversampling=max(1.0, x / shown if x and shown else matrix[2] / columns),
        field_of_view=(z / 1e3, y / 1e3, x / 1e3),
        venc=tuple(float(cm_s) / 100 for n in range(8) if (cm_s := user.get(f"VENC_{n}"))),
        directions=(axis,) if axis else (),
        vendor="siemens" if "siemens" in vendor else vendor,
        is_retrospective=float(user.get("RetroGatedImages") or 0) > 0,
        bandwidth_factor=float(factor) if factor and float(factor) > 0 else None,
        maxwell=tuple(float(user.get(f"MaxwellCoefficient_{n}") or 0) for n in range(16)),
        poses=poses,
        patient_position=header.findtext("measurementInformation/patientPosition") or "",
    )


def _with_true_centre(lines: Lines, notes: Notes) -> Lines:
    """Settle the line and the partition of k = 0 where the header and the readouts disagree.

    With partial Fourier, the header of Siemens' converter may be wrong, and the truth is then in
    the readouts' user counters. Other programs use those counters freely. So of the two candidates,
    the one with the stronger signal is taken.
    """
    image = lines.readouts[lines.readouts["role"] == IMAGE]
    centre = list(lines.centre)
    for axis, counter in enumerate(("partition", "line")):
        own = np.unique(image[f"centre_{counter}"]).tolist()
        stated = centre[axis] or lines.matrix[axis] // 2
        if len(own) != 1 or own[0] in (0, stated) or own[0] > image[counter].max():
            continue
        if _peak_near(lines, image, counter, own[0]) > _peak_near(lines, image, counter, stated):
            centre[axis] = own[0]
            notes.facts[f"Centre {counter}"] = f"{own[0]}, as the readouts say; header: {stated}"
    return replace(lines, centre=(centre[0], centre[1]))


def _peak_near(lines: Lines, image: Array, counter: str, value: int) -> float:
    """The largest sample of the first image, in the readouts whose counter is nearest to value."""
    for name in ("slice", "echo", "set", "average", "repetition", "phase"):
        image = image[image[name] == image[name][0]]
    distance = np.abs(image[counter].astype(int) - value)
    return max(
        float(np.abs(x).max(initial=0)) for x in lines.read(image[distance == distance.min()])
    )


def _parse_header(dataset: h5py.Dataset) -> ElementTree.Element:
    hdf5.check_declared_size(dataset)
    text = np.ravel(dataset[()])[0]
    if b"<!ENTITY" in text:
        raise InputError(
            "its XML header defines entities, which MRD does not use; export it again."
        )
    header = ElementTree.fromstring(text)
    for element in header.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.text = (element.text or "").strip()
    return header


def _number(header: ElementTree.Element, place: str, space: int = 1) -> float | None:
    """A size in the ``space``-th encoding, counted from 1. Later ones are calibration scans'."""
    text = header.findtext(f"encoding[{space}]/{place}")
    if text and not 0 <= float(text) < 2**31:
        raise InputError(f"its header declares the size {text} for {place}; export it again.")
    return float(text) if text else None


def _refuse_other_trajectories(header: ElementTree.Element) -> None:
    trajectory = (header.findtext("encoding[1]/trajectory") or "cartesian").lower()
    sequence = (header.findtext("sequenceParameters/sequence_type") or "").lower()
    if "epi" in (trajectory, sequence):
        raise InputError(EPI_REFUSAL)
    if trajectory != "cartesian":
        raise InputError(NON_CARTESIAN_REFUSAL.format(trajectory))


def _has(flags: Array, *numbers: int) -> Array:
    """Whether each acquisition has any of the flags ``numbers``, which count from 1."""
    return np.asarray(flags & np.uint64(sum(1 << (number - 1) for number in numbers)) != 0)


def _index(data: h5py.Dataset, header: ElementTree.Element) -> tuple[Array, dict[int, Array]]:
    """The table of readouts, and each slice's pose as `Lines` defines it."""
    hdf5.check_declared_size(data)
    readouts = np.zeros(len(data), READOUT)
    readouts["place"] = np.arange(len(data))
    flags, spaces = np.zeros(len(data), np.uint64), np.zeros(len(data), np.uint16)
    poses: dict[int, Array] = {}
    start, count = 0, 8
    while start < len(data):
        block = slice(start, start + count)
        records = data[block]
        head, part = records["head"], readouts[block]
        flags[block], spaces[block] = head["flags"], head["encoding_space_ref"]
        if _has(head["flags"], *_COMPRESSED).any():
            raise InputError("its acquisitions are compressed; export it again, uncompressed.")
        for ours, theirs in _FROM_HEAD.items():
            part[ours] = head[theirs]
        for ours, theirs in _FROM_COUNTERS.items():
            part[ours] = head["idx"][theirs]
        for ours, number in _FROM_USER.items():
            part[ours] = head["idx"]["user"][:, number]
        part["since_trigger"] = head["physiology_time_stamp"][:, 0]
        imaging = head[~_has(head["flags"], _NOISE, _CALIBRATION, *_NOT_IMAGE)]
        for first in imaging[np.unique(imaging["idx"]["slice"], return_index=True)[1]]:
            directions = [first[f"{axis}_dir"] for axis in ("read", "phase", "slice")]
            poses[int(first["idx"]["slice"])] = np.array([first["position"] / 1e3, *directions])
        lengths = np.array([len(samples) for samples in records["data"]])
        wrong = lengths != 2 * part["samples"].astype(int) * part["coils"]
        wrong &= ~_has(head["flags"], *_NOT_IMAGE)
        if wrong.any():
            raise InputError(
                f"acquisition {start + wrong.argmax()} holds another number of samples than it "
                "declares; export it again, uncompressed."
            )
        start, count = start + count, max(8, _BLOCK_BYTES // (4 * int(lengths.max()) + 512))
    readouts["reversed"] = _has(flags, _REVERSE)
    readouts["role"] = _roles(readouts, flags, spaces, header)
    return readouts, poses


def _roles(readouts: Array, flags: Array, spaces: Array, header: ElementTree.Element) -> Array:
    """What each acquisition is for, from its flags and the number of its encoding space."""
    noise, unused = _has(flags, _NOISE), _has(flags, *_NOT_IMAGE)
    image = ~noise & ~unused & (spaces == 0)
    calibration = _has(flags, _CALIBRATION) & ~_has(flags, _CALIBRATION_AND_IMAGING) & ~unused
    # Siemens' converter sets the surface-coil flag on ordinary lines too.
    flagged = _has(flags, _SURFACE_COIL)
    plain = image & ~calibration
    if is_another_scan(readouts[plain & ~flagged], readouts[plain & flagged]):
        image &= ~flagged
    mode = header.findtext("encoding[1]/parallelImaging/calibrationMode")
    if mode in ("separate", "external") or (
        mode != "embedded"
        and is_another_scan(readouts[image & ~calibration], readouts[image & calibration])
    ):
        image &= ~calibration
    # Lines of another encoding space give the image's coil maps only if they see the same field.
    fields = [
        [_number(header, f"encodedSpace/fieldOfView_mm/{axis}", n + 1) or 0 for axis in "xy"]
        for n in range(len(header.findall("encoding")))
    ]
    alike = [n for n, field in enumerate(fields) if np.allclose(field, fields[0], rtol=0.02)]
    calibration &= np.isin(spaces, [0, *alike])
    return np.select([noise, image, calibration], [NOISE, IMAGE, CALIBRATION], OTHER)


def _read(path: Path, name: str, readouts: Array) -> Iterator[Array]:
    """The samples ``(coil, n)`` of each readout of the dataset ``name``, read in blocks."""
    if not len(readouts):
        return
    count = max(
        1, _BLOCK_BYTES // max(1, 8 * int(readouts["samples"].max()) * int(readouts["coils"].max()))
    )
    with parsing(path, "an MRD file"), hdf5.open_hdf5(path) as file:
        data = file[name]
        for start in range(0, len(readouts), count):
            part = readouts[start : start + count]
            places = part["place"]
            in_a_row = places[-1] - places[0] == len(part) - 1
            records = data[places[0] : places[-1] + 1] if in_a_row else data[places]
            for coils, samples in zip(part["coils"], records["data"], strict=True):
                yield samples.astype(np.float32, copy=False).view(np.complex64).reshape(coils, -1)
