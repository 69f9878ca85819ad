"""Find the DICOM images under some paths, and read their headers and pixels with pydicom.

pydicom's errors may quote a header and a path may hold the patient's name, so neither is shown.
"""

import logging
import struct
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pydicom
from pydicom.errors import BytesLengthException, InvalidDicomError
from pydicom.pixels import get_decoder, iter_pixels
from pydicom.uid import ImplicitVRLittleEndian

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.disk.lazy import Spool
from uqflow.formats.disk.limits import check_size
from uqflow.formats.importers.mri.images.file_kinds import files_in, is_dicom
from uqflow.formats.importers.mri.images.planes.dicom_tags import read_plane
from uqflow.formats.importers.mri.images.planes.plane import Plane, Planes
from uqflow.formats.importers.mri.images.privacy import IDENTIFYING, Identifiers
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.numbering import natural_key

_MR_IMAGE_CLASS = "1.2.840.10008.5.1.4.1.1.4"
_FAILURES = (
    *(ArithmeticError, AttributeError, EOFError, LookupError, OSError, RuntimeError, TypeError),
    *(ValueError, InvalidDicomError, BytesLengthException, struct.error, zlib.error),
)


@dataclass
class Folder:
    """All MR images found, by the UID of their series.

    ``descriptions`` are by series UID too. ``files`` are all that were looked at, in order.
    """

    files: list[Path]
    series: dict[str, list[Plane]] = field(default_factory=dict)
    descriptions: dict[str, str] = field(default_factory=dict)
    studies: set[tuple[str, str]] = field(default_factory=set)
    damaged: list[Path] = field(default_factory=list)
    identifiers: Identifiers = field(default_factory=Identifiers)
    _unpacked: dict[Path, int] = field(default_factory=dict)
    _spool: Spool = field(default_factory=Spool)

    def label(self, path: Path) -> str:
        number = self.files.index(path) + 1
        # With no header read, nothing tells whether the file's name is the patient's.
        return self.identifiers.label(path, number) if self.studies else f"file {number}"

    def stored(self, plane: Plane) -> Array:
        """An image's stored numbers ``(y, x)``. A file of many is unpacked once, to scratch."""
        try:
            with _quietly():
                return self._stored(plane)
        except InputError:
            raise
        except _FAILURES:
            raise InputError(
                f"The pixels of {self.label(plane.path)}, in series {plane.series}, are cut off or "
                "damaged; copy or export the series again."
            ) from None

    def _stored(self, plane: Plane) -> Array:
        if plane.path not in self._unpacked:
            file = _read(plane.path, pixels=True)
            _check_decodable(file, plane.series)
            if int(file.get("NumberOfFrames") or 1) == 1:
                return np.asarray(file.pixel_array).reshape(plane.shape)
            start = self._spool.size
            for image in iter_pixels(file):
                self._spool.append(image.astype(np.float32).tobytes())
            self._unpacked[plane.path] = start
        size = 4 * plane.shape[0] * plane.shape[1]
        data = self._spool.read(self._unpacked[plane.path] + plane.index * size, size)
        return np.frombuffer(data, np.float32).reshape(plane.shape)


@contextmanager
def _quietly() -> Iterator[None]:
    """pydicom warns of a malformed value by quoting it, even if it is the patient's name."""
    logger = logging.getLogger("pydicom")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.disabled = was_disabled


def _read(path: Path, pixels: bool) -> pydicom.Dataset:
    file = pydicom.dcmread(path, stop_before_pixels=not pixels, force=True)
    if "TransferSyntaxUID" not in file.file_meta:
        file.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    return file


def _check_decodable(file: pydicom.Dataset, series: int) -> None:
    syntax = file.file_meta.TransferSyntaxUID
    if file.get("LossyImageCompression") == "01":
        raise InputError(
            f"Series {series} was compressed with loss, which changes its phase and its noise; "
            "export it again, uncompressed."
        )
    if syntax.is_compressed and not get_decoder(syntax).is_available:
        raise InputError(
            f"Series {series} is compressed ({syntax.name}); export it uncompressed, or add a "
            "decoder with: pip install pylibjpeg pylibjpeg-libjpeg"
        )


def read_planes(sources: Sequence[Path], notes: Notes) -> Planes:
    """Read the header of every DICOM file among ``sources``, and in their folders at any depth.

    A DICOMDIR stands for its folder. Files of other kinds and DICOM objects that are no MR images
    are passed over, as is a second copy of an image.
    """
    places = [path.parent if path.name.upper() == "DICOMDIR" else path for path in sources]
    folder = Folder(sorted(filter(is_dicom, files_in(places)), key=natural_key))
    seen: set[str] = set()
    with _quietly():
        for path in folder.files:
            try:
                _add(folder, path, seen)
            except _FAILURES:
                folder.damaged.append(path)
    _check(folder, notes)
    descriptions = {
        series: "".join(filter(str.isprintable, folder.identifiers.screened(text)))
        for series, text in folder.descriptions.items()
    }
    return Planes("DICOM", folder.series, folder.stored, descriptions)


def _check(folder: Folder, notes: Notes) -> None:
    """Refuse damaged headers, a folder without MR images, and one of several patients."""
    if folder.damaged:
        more = f", like {len(folder.damaged) - 1} more" * (len(folder.damaged) > 1)
        raise InputError(
            f"The DICOM header of {folder.label(folder.damaged[0])} is cut off or damaged{more}; "
            "copy or export it again, or remove it if it is of another scan."
        )
    if not folder.series:
        raise InputError(
            "The source holds no DICOM MR images; give their folder, or name the files of another "
            "format one by one."
        )
    if len({patient for patient, _ in folder.studies}) > 1:
        raise InputError("The DICOM files are of several patients; give the folder of one scan.")
    if len(folder.studies) > 1:
        notes.warn("The DICOM files are of several examinations; check the series that were taken.")


def _add(folder: Folder, path: Path, seen: set[str]) -> None:
    """Add the images of one file to ``folder``. ``seen`` identifies the files that are in it
    already.
    """
    file = _read(path, pixels=False)
    kind = str(file.get("SOPClassUID") or file.file_meta.get("MediaStorageSOPClassUID") or "")
    is_mr = kind == _MR_IMAGE_CLASS or kind in (f"{_MR_IMAGE_CLASS}.{n}" for n in (1, 4))
    # Programs that remove names sometimes change the class, but leave the modality.
    if kind and not is_mr and not (file.get("Modality") == "MR" and "PixelSpacing" in file):
        return
    study = (str(file.get("PatientID")), str(file.get("StudyInstanceUID")))
    count = int(file.get("NumberOfFrames") or 1)
    check_size("An image", (count, file.Rows, file.Columns), 4)
    if study not in folder.studies:
        folder.studies.add(study)
        for keyword in IDENTIFYING:
            folder.identifiers.add(file.get(keyword))
    if count > max(1, len(file.get("PerFrameFunctionalGroupsSequence") or ())):
        raise ValueError("frames without a description")
    series = f"{file.get('SeriesInstanceUID')} {file.get('SeriesNumber')}"
    planes = [read_plane(path, file, index) for index in range(count)]
    identity = f"{file.get('SOPInstanceUID') or path} {series} {planes[0].rank}"
    if identity not in seen:
        seen.add(identity)
        folder.series.setdefault(series, []).extend(planes)
        folder.descriptions[series] = str(file.get("SeriesDescription") or "")
