"""Read ISMRMRD raw data (MRD version 1, in HDF5).

The ``ismrmrd`` package reads one acquisition per call, which is slow for a long scan. This reads
them in blocks with h5py.
"""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.containers import hdf5
from uqflow.formats.containers.recognise import mrd_groups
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

# Flags are numbered from 1.
_NOISE, _CALIBRATION, _CALIBRATION_AND_IMAGING, _REVERSE = 19, 20, 21, 22
# Navigator, phase correction, both feedbacks, dummy, surface coil, both phase stabilisations.
_NOT_IMAGE = (23, 24, 26, 27, 28, 29, 30, 31)
_COMPRESSED = (53, 54, 55, 56)
_FROM_HEAD = {
    "samples": "number_of_samples",
    "coils": "active_channels",
    "centre": "center_sample",
    "skip_first": "discard_pre",
    "skip_last": "discard_post",
    "dwell": "sample_time_us",
}
_FROM_COUNTERS = {
    "line": "kspace_encode_step_1",
    "partition": "kspace_encode_step_2",
    "echo": "contrast",
    **{name: name for name in ("average", "slice", "phase", "repetition", "set")},
}
_BLOCK_BYTES = 2**21


def read_lines(path: Path, variable: str | None, notes: Notes) -> Lines:
    with parsing(path, "an MRD file"), hdf5.open_hdf5(path) as file:
        group = _choose_group(file, variable)
        header = _parse_header(group["xml"])
        _refuse_other_trajectories(header)
        mode = header.findtext("encoding/parallelImaging/calibrationMode")
        readouts = _index(group["data"], mode in ("separate", "external"))
        name = group["data"].name
        matrix = [int(_number(header, f"encodedSpace/matrixSize/{axis}") or 1) for axis in "zyx"]
        z, y, x = (_number(header, f"encodedSpace/fieldOfView_mm/{axis}") or 0 for axis in "zyx")
        shown = _number(header, "reconSpace/fieldOfView_mm/x")
        columns = _number(header, "reconSpace/matrixSize/x") or matrix[2]
        centres = [_number(header, f"encodingLimits/kspace_encoding_step_{n}/center") for n in "21"]
        factor = header.findtext("acquisitionSystemInformation/relativeReceiverNoiseBandwidth")
        notes.facts["Format"] = f"MRD, group '{group.name[1:]}'"
        return Lines(
            readouts=readouts,
            read=lambda chosen: _read(path, name, chosen),
            matrix=(matrix[0], matrix[1], matrix[2]),
            centre=(int(centres[0] or 0) or None, int(centres[1] or 0) or None),
            oversampling=max(1.0, x / shown if x and shown else matrix[2] / columns),
            field_of_view=(z / 1e3, y / 1e3, x / 1e3),
            venc=_venc(header),
            bandwidth_factor=float(factor) if factor and float(factor) > 0 else None,
        )


def _choose_group(file: h5py.File, name: str | None) -> h5py.Group:
    groups = [group for group in mrd_groups(file) if "data" in file[group]]
    if not groups:
        raise InputError("it holds no acquisitions; export the raw data, not the images.")
    if name is None and len(groups) == 1:
        return file[groups[0]]
    if name not in groups:
        raise InputError(f"it holds the scans {', '.join(groups)}; name one with --variable.")
    return file[name]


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
    # Later encodings are those of calibration scans.
    for later in header.findall("encoding")[1:]:
        header.remove(later)
    return header


def _number(header: ElementTree.Element, place: str) -> float | None:
    text = header.findtext(f"encoding/{place}")
    if text and not 0 <= float(text) < 2**31:
        raise InputError(f"its header declares the size {text} for {place}; export it again.")
    return float(text) if text else None


def _refuse_other_trajectories(header: ElementTree.Element) -> None:
    trajectory = (header.findtext("encoding/trajectory") or "cartesian").lower()
    sequence = (header.findtext("sequenceParameters/sequence_type") or "").lower()
    if "epi" in (trajectory, sequence):
        raise InputError(EPI_REFUSAL)
    if trajectory != "cartesian":
        raise InputError(NON_CARTESIAN_REFUSAL.format(trajectory))


def _venc(header: ElementTree.Element) -> tuple[float, ...]:
    """The header's user parameters ``VENC_0``, ``VENC_1``, …, converted from cm/s to m/s."""
    stated = {
        item.findtext("name"): item.findtext("value") for item in header.findall("userParameters/*")
    }
    return tuple(float(text) / 100 for n in range(8) if (text := stated.get(f"VENC_{n}")))


def _has(flags: Array, *numbers: int) -> Array:
    """Whether each acquisition has any of the flags ``numbers``, which count from 1."""
    return np.asarray(flags & np.uint64(sum(1 << (number - 1) for number in numbers)) != 0)


def _index(data: h5py.Dataset, separate_calibration: bool) -> Array:
    hdf5.check_declared_size(data)
    readouts = np.zeros(len(data), READOUT)
    readouts["place"] = np.arange(len(data))
    start, count = 0, 8
    while start < len(data):
        records = data[start : start + count]
        head, part = records["head"], readouts[start : start + count]
        for ours, theirs in _FROM_HEAD.items():
            part[ours] = head[theirs]
        for ours, theirs in _FROM_COUNTERS.items():
            part[ours] = head["idx"][theirs]
        part["reversed"] = _has(head["flags"], _REVERSE)
        part["role"] = _roles(head, separate_calibration)
        lengths = np.array([len(samples) for samples in records["data"]])
        wrong = (lengths != 2 * part["samples"].astype(int) * part["coils"]) & (
            part["role"] != OTHER
        )
        if wrong.any():
            raise InputError(
                f"acquisition {start + wrong.argmax()} holds another number of samples than it "
                "declares; export it again, uncompressed."
            )
        start, count = start + count, max(8, _BLOCK_BYTES // (4 * int(lengths.max()) + 512))
    return readouts


def _roles(head: Array, separate_calibration: bool) -> Array:
    flags = head["flags"]
    if _has(flags, *_COMPRESSED).any():
        raise InputError("its acquisitions are compressed; export it again, uncompressed.")
    other = _has(flags, *_NOT_IMAGE) | (head["encoding_space_ref"] != 0)
    if separate_calibration:  # of another contrast or resolution
        other |= _has(flags, _CALIBRATION) & ~_has(flags, _CALIBRATION_AND_IMAGING)
    return np.where(_has(flags, _NOISE), NOISE, np.where(other, OTHER, IMAGE))


def _read(path: Path, name: str, readouts: Array) -> Iterator[Array]:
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
