"""Tells which program wrote a file, and words the error that names the command to convert it."""

import re
import shlex
import struct
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from uqflow.core.errors import InputError
from uqflow.formats.containers.other_kinds import TRACKS_ADVICE, other_kind
from uqflow.formats.disk.reading import readable_hdf5
from uqflow.formats.text.decoding import encoding_of


class Format(NamedTuple):
    """A file format. ``kinds`` are the subcommands of ``uqflow import`` that read it."""

    name: str
    kinds: tuple[str, ...]


_MRI, _PTV, _PIV = ("mri",), ("ptv",), ("piv",)
_FILES_LOOKED_AT = 20
_MAY_HOLD_TRACKS = ("text table", "Excel workbook", "Tecplot", "folder")
_SCAN_FOLDERS = ("2dseq", "pdata/*/2dseq", "*.[rR][eE][cC]", "*.nii*")
_BY_SUFFIX = {
    ".cfl": Format("BART", _MRI),
    ".hdr": Format("BART", _MRI),
    ".npy": Format("NumPy", _MRI + _PIV),
    ".npz": Format("NumPy", _MRI + _PIV),
    ".mat": Format("MATLAB", _MRI + _PIV),
    ".dcm": Format("DICOM", _MRI),
    ".ima": Format("DICOM", _MRI),
    ".nii": Format("NIfTI", _MRI),
    ".xlsx": Format("Excel workbook", _PIV),
    ".vc7": Format("DaVis", _PIV),
    ".toml": Format("TOML", _PTV),
}
_BY_TEXT = (
    (r"\A\s*#\s*davis", Format("DaVis text", _PIV)),
    (r"\bvariables\s*=", Format("Tecplot", _PIV)),
    (r"\A\W*pivlab", Format("PIVlab text", _PIV)),
    (r"\n[\s\"]*[-+.]?\d.*[\s,;|\"][-+.]?\d", Format("text table", _PIV)),
)


def recognise(path: Path) -> Format | None:
    """The format of a file or folder, from its suffix or its first 16 KiB. None if it is
    unknown.
    """
    if path.is_dir():
        is_scan = _is_dicom(path) or any(any(path.glob(mark)) for mark in _SCAN_FOLDERS)
        return Format("folder", _MRI if is_scan else _MRI + _PTV + _PIV)
    if not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            start = file.read(16384)
        suffix = ".nii" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()
        if suffix in _BY_SUFFIX:
            return _BY_SUFFIX[suffix]
        if suffix in (".par", ".rec", ".zip") or path.name in ("2dseq", "visu_pars"):
            return _scanner_images(path)
        if h5py.is_hdf5(path):
            with readable_hdf5(path) as content:
                if mrd_groups(content):
                    return Format("MRD", _MRI)
                if "u" in content and "x" not in content and (scan := _scanner_images(path)):
                    return scan
                return Format("netCDF-4", _PIV) if has_foreign_vectors(content) else None
    except (OSError, KeyError, RuntimeError):
        return None
    if start.startswith((b"CDF\1", b"CDF\2")):
        return Format("netCDF", _PIV)
    if start[128:132] == b"DICM":
        return Format("DICOM", _MRI)
    if other_kind(path):
        return None
    if _is_twix(start):
        return Format("Siemens twix", _MRI)
    text = start.decode(encoding_of(start[:512]), errors="replace").lower().replace("\r", "\n")
    return next(
        (kind for mark, kind in _BY_TEXT if "\0" not in text and re.search(mark, text)), None
    )


def _scanner_images(path: Path) -> Format | None:
    # Imported here, since the MRI importers import this module and most files need none of them.
    from uqflow.formats.importers.mri.images.file_kinds import image_format

    return Format(name, _MRI) if (name := image_format(path)) else None


def _is_dicom(path: Path) -> bool:
    """Whether the file is DICOM or, in a folder, one of the first files down to two levels."""
    levels = (islice(path.glob(depth + "*"), _FILES_LOOKED_AT) for depth in ("", "*/", "*/*/"))
    files = filter(Path.is_file, chain.from_iterable(levels)) if path.is_dir() else [path]
    return any(found.name == "DICOM" for found in map(recognise, files) if found)


def has_foreign_vectors(file: h5py.File) -> bool:
    """Whether this is a netCDF-4 file whose vectors would be misread as a measurement's.

    That is so if it has validity flags, packed or filled values, or x before y.
    """
    if "_NCProperties" not in file.attrs or {"format_version", "summary"} & set(file.attrs):
        return False
    if not isinstance(file.get("u", getlink=True), h5py.HardLink):
        return False
    u = file["u"]
    fills = [u.attrs[name] for name in ("_FillValue", "missing_value") if name in u.attrs]
    names = [axis[0].name for axis in getattr(u, "dims", ()) if len(axis)]
    order = [name for name in names if name in ("/z", "/y", "/x")]
    return bool(
        {"chc", "flags", "flag", "valid"} & set(file)
        or {"scale_factor", "add_offset"} & set(u.attrs)
        or any(np.any(fill == fill) for fill in fills)  # other than NaN
        or order != sorted(order, reverse=True)
    )


def mrd_groups(file: h5py.File) -> list[str]:
    """The groups that hold an MRD header. No link to another file is followed."""
    own = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
    return [
        name for name in own if isinstance(file[name], h5py.Group) and "xml" in list(file[name])
    ]


def _is_twix(start: bytes) -> bool:
    """VB files open with their header's length and its first section; later ones with a table of
    up to 64 measurements, the first of which lies at 10240 or beyond."""
    if len(start) < 32:
        return False
    first, count, _, _, offset = struct.unpack_from("<IIIIQ", start)
    return 0 < count <= 64 and (
        start[8:14] == b"Config" or (first < 100 and 10000 < offset < 2**16)
    )


def import_line(path: Path, kind: str) -> str:
    """The command that imports ``path``, ready to paste into a shell."""
    stem = re.sub(r"[^\w.]", "_", path.resolve().stem) or "measurement"
    if kind == "mri" and (_is_dicom(path) or path.suffix.lower() in (".par", ".rec", ".zip")):
        stem = "scan"  # such names are often the patient's
    output = f"{stem}.imported.h5" if path.suffix == ".h5" else f"{stem}.h5"
    return f"uqflow import {kind} {shlex.quote(str(path))} -o {output}"


def needs_import(path: Path, kind: str | None = None) -> InputError | None:
    """The error for a file that was given as a measurement but must be imported first.

    ``kind`` is the method that was asked for (mri, ptv or piv). None if the kind of the file.
    """
    found = recognise(path)
    if found is None:
        other = other_kind(path)
        return InputError(f"{path} is {other.what}; {other.advice}.") if other else None
    kinds = (kind,) if kind in found.kinds else found.kinds
    what = "a folder" if path.is_dir() else f"a file of the kind '{found.name}'"
    lines = "".join(f"\n  {import_line(path, kind)}" for kind in kinds)
    if found.name in _MAY_HOLD_TRACKS and "piv" in kinds:
        lines += f"\n{TRACKS_ADVICE}"
    return InputError(f"{path} is {what}, not a measurement; convert it first:{lines}")


def wrong_kind(path: Path, kind: str, readable: str) -> InputError:
    """The error of ``import KIND`` for a source that it does not read. ``readable`` lists what it
    does read.
    """
    if not path.exists():
        return InputError(f"{path} does not exist; check the path.")
    if path.is_file() and not path.stat().st_size:
        return InputError(f"{path}, line 1: the file is empty; copy or export it again.")
    found = recognise(path)
    problem = f"'import {kind}' reads {readable}"
    if found is None or path.is_dir() or kind in found.kinds:
        if other := other_kind(path):
            return InputError(f"{path} is {other.what}; {other.advice}.")
        if path.is_dir():
            return InputError(f"{path} is a folder with nothing to import; {problem}.")
        what = "an HDF5 file of another layout" if h5py.is_hdf5(path) else "of an unknown kind"
        return InputError(f"{path} is {what}; {problem}.")
    return InputError(
        f"{path} is of the kind '{found.name}', but {problem}. Try:\n  "
        + import_line(path, found.kinds[0])
        + f"\n{TRACKS_ADVICE}" * (kind == "ptv" and found.name in _MAY_HOLD_TRACKS)
    )
