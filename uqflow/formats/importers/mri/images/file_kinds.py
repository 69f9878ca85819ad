"""Tell DICOM and NIfTI files without importing their libraries, which takes a while."""

from pathlib import Path

_DICOM_SUFFIXES = (".dcm", ".ima", ".dicom")


def is_nifti(path: Path) -> bool:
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
