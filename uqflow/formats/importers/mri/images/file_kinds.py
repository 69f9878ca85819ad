"""Tell the formats of a scanner's images without importing their libraries, which takes a while."""

import zipfile
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path, PurePath

import h5py

from uqflow.formats.disk.reading import readable_hdf5
from uqflow.formats.importers.numbering import natural_key

DICOM, NIFTI, PAR_REC, BRUKER = "DICOM", "NIfTI", "PAR/REC", "Bruker 2dseq"
HDF5, ZIP = "4DFlowNet HDF5", "ZIP archive"
_DICOM_SUFFIXES = (".dcm", ".ima", ".dicom")
_FILES_LOOKED_AT = 200


def is_nifti(path: PurePath) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz"))


def is_dicom(path: Path) -> bool:
    """Whether a file has DICOM's mark or, as some old exports that lack it, its first tag."""
    try:
        with path.open("rb") as file:
            start = file.read(132)
    except OSError:
        return path.suffix.lower() in _DICOM_SUFFIXES
    is_bare = start[:2] == b"\x08\0" and start[2:4] in (b"\0\0", b"\x05\0", b"\x08\0")
    return start[128:] == b"DICM" or is_bare or path.suffix.lower() in _DICOM_SUFFIXES


def files_in(sources: Sequence[Path]) -> list[Path]:
    """The files named, in that order, and those in the folders at any depth, by their names."""
    found = (
        path
        for source in sources
        for path in (source, *sorted(source.rglob("*"), key=natural_key))
        if path.is_file() and not path.name.startswith("._")  # macOS leaves these beside each file
    )
    return list(dict.fromkeys(found))


def image_format(path: Path, limit: int | None = _FILES_LOOKED_AT) -> str | None:
    """The format of a scanner's images in a file or a folder, of whose entries up to ``limit``
    are looked at. None for anything else."""
    if path.is_dir():
        return _fullest(map(_of_file, filter(Path.is_file, islice(path.rglob("*"), limit))))
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        return ZIP if _holds_images(path) else None
    return _of_file(path) or (HDF5 if _has_components(path) else None)


def _fullest(formats: Iterable[str | None]) -> str | None:
    """Of a scan that a folder holds in several formats, the one whose header says most."""
    found = set(formats)
    return next((name for name in (BRUKER, DICOM, PAR_REC, NIFTI) if name in found), None)


def _by_name(path: PurePath) -> str | None:
    if path.name in ("2dseq", "visu_pars"):
        return BRUKER
    if path.name.upper() == "DICOMDIR" or path.suffix.lower() in _DICOM_SUFFIXES:
        return DICOM
    return PAR_REC if path.suffix.lower() in (".par", ".rec") else NIFTI if is_nifti(path) else None


def _of_file(path: Path) -> str | None:
    name = _by_name(path)
    if name == PAR_REC:  # OpenPTV's parameter files end in .par too
        ends = (".rec", ".REC") if path.suffix.lower() == ".par" else (".par", ".PAR")
        with path.open("rb") as file:
            is_header = file.read(15) == b"# === DATA DESC"
        return name if is_header or any(path.with_suffix(end).is_file() for end in ends) else None
    return name or (DICOM if is_dicom(path) else None)


def _holds_images(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            if any(_by_name(PurePath(name)) for name in archive.namelist()):
                return True
            for entry in archive.infolist()[:_FILES_LOOKED_AT]:
                with archive.open(entry) as file:
                    if file.read(132)[128:] == b"DICM":
                        return True
    except (OSError, RuntimeError, zipfile.BadZipFile):
        return True  # the import then says what is wrong with it
    return False


def _has_components(path: Path) -> bool:
    """Whether this is HDF5 with ``u``, ``v`` and ``w``, and with a scan's magnitudes or vencs."""
    try:
        if not path.is_file() or not h5py.is_hdf5(path):
            return False
        with readable_hdf5(path) as file:
            names = set(file)
    except (OSError, KeyError, RuntimeError):
        return False
    return {"u", "v", "w"} <= names and bool(names & {"venc_u", "mag_u", "u_max"})
