"""Open a NIfTI file with nibabel, so that its values are read only where they are indexed."""

import gzip
import logging
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.formats.disk.lazy import FileBytes, Lazy, Spool, raw_array, reversed_axes
from uqflow.formats.importers.parsing import parsing

_BLOCK_BYTES = 2**20
_METRES = {"meter": 1.0, "mm": 1e-3, "micron": 1e-6}
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


@dataclass(frozen=True)
class Nifti:
    """A file's rescaled values ``(x, y, z, …)``, with at least three axes.

    ``pixel_size`` is in m, as ``(z, y, x)``, and ``step`` is that of the fourth axis in s.
    ``affine`` takes indices to coordinates in mm. Each is None where the header does not state it.
    Lengths are taken to be in mm unless the header ``states_length`` with a unit. ``intercept``
    is the value that a stored 0 stands for.
    """

    array: Sliceable
    pixel_size: tuple[float, ...] | None
    step: float | None
    affine: Array | None
    states_length: bool
    intercept: float


def read_nifti(path: Path) -> Nifti:
    """Read the header of a ``.nii`` or ``.nii.gz`` file. The values get its slope and intercept as
    they are indexed.
    """
    import nibabel
    from nibabel.filebasedimages import ImageFileError
    from nibabel.spatialimages import HeaderDataError

    with parsing(path, "a NIfTI file"), warnings.catch_warnings(action="ignore"):
        logging.getLogger("nibabel.global").disabled = True  # it prints what it mends
        try:
            image: Any = nibabel.load(path)
        except (ImageFileError, HeaderDataError) as error:
            raise ValueError("no valid header") from error
        header, proxy = image.header, image.dataobj
        if proxy.dtype.kind not in "biufc":
            raise InputError("it holds colours; export the images' own values.")
        shape = (*proxy.shape, 1, 1)[: max(3, len(proxy.shape))]
        stored = reversed_axes(raw_array(_unpacked(path), proxy.offset, shape[::-1], proxy.dtype))
        length, time = header.get_xyzt_units()
        with image.file_map["image"].get_prepare_fileobj() as file:
            # On loading, nibabel turns a missing size into 1.
            sizes = type(header).from_fileobj(file, check=False)["pixdim"][1:5]
    dtype = np.dtype(np.complex64 if proxy.dtype.kind == "c" else np.float32)
    array = Lazy(shape, dtype, lambda index: stored[index] * float(proxy.slope) + proxy.inter)
    edges = [float(f"{edge:.6g}") for edge in np.abs(sizes)]
    is_placed = header["qform_code"] or header["sform_code"]
    return Nifti(
        array,
        tuple(edge * _METRES.get(length, 1e-3) for edge in edges[2::-1])
        if min(edges[:2]) > 0 and (length in _METRES or edges[:3] != [1, 1, 1])
        else None,
        edges[3] * _SECONDS[time] if time in _SECONDS and edges[3] > 0 else None,
        np.asarray(image.affine) if is_placed else None,
        states_length=length in _METRES,
        intercept=float(proxy.inter),
    )


def _unpacked(path: Path) -> FileBytes | Spool:
    """A compressed file is unpacked once, since it could only be read from its start."""
    if path.suffix.lower() != ".gz":
        return FileBytes(path)
    spool = Spool()
    with gzip.open(path) as file:
        while block := file.read(_BLOCK_BYTES):
            spool.append(block)
    return spool
