"""Tells which program wrote a file, and words the error that names the command to convert it."""

import re
import shlex
import struct
from pathlib import Path
from typing import NamedTuple

import h5py

from uqflow.core.errors import InputError
from uqflow.formats.text.decoding import encoding_of


class Format(NamedTuple):
    """A file format. ``kinds`` are the subcommands of ``uqflow import`` that read it."""

    name: str
    kinds: tuple[str, ...]


_MRI, _PTV, _PIV = ("mri",), ("ptv",), ("piv",)
_BY_SUFFIX = {
    ".cfl": Format("BART", _MRI),
    ".hdr": Format("BART", _MRI),
    ".npy": Format("NumPy", _MRI + _PIV),
    ".npz": Format("NumPy", _MRI + _PIV),
    ".mat": Format("MATLAB", _MRI + _PIV),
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
        return Format("folder", _PTV + _PIV)
    if not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            start = file.read(16384)
        if path.suffix.lower() in _BY_SUFFIX:
            return _BY_SUFFIX[path.suffix.lower()]
        if h5py.is_hdf5(path):
            with h5py.File(path, "r", locking=False) as content:
                return Format("MRD", _MRI) if mrd_groups(content) else None
    except (OSError, KeyError, RuntimeError):
        return None
    if start.startswith((b"CDF\1", b"CDF\2")):
        return Format("netCDF", _PIV)
    if _is_twix(start):
        return Format("Siemens twix", _MRI)
    text = start.decode(encoding_of(start[:512]), errors="replace").lower().replace("\r", "\n")
    return next(
        (kind for mark, kind in _BY_TEXT if "\0" not in text and re.search(mark, text)), None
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
    output = f"{stem}.imported.h5" if path.suffix == ".h5" else f"{stem}.h5"
    return f"uqflow import {kind} {shlex.quote(str(path))} -o {output}"


def needs_import(path: Path, kind: str | None = None) -> InputError | None:
    """The error for a file that was given as a measurement but must be imported first.

    ``kind`` is the method that was asked for (mri, ptv or piv). None if no importer reads the file.
    """
    found = recognise(path)
    if found is None:
        return None
    kinds = (kind,) if kind in found.kinds else found.kinds
    what = "a folder" if path.is_dir() else f"a file of the kind '{found.name}'"
    lines = "".join(f"\n  {import_line(path, kind)}" for kind in kinds)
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
        return InputError(f"{path} is of another kind, or cut off or damaged; {problem}.")
    return InputError(
        f"{path} is of the kind '{found.name}', but {problem}. Try:\n  "
        + import_line(path, found.kinds[0])
    )
