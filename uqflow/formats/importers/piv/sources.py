"""Which files make up a recording, and which reader each needs."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import h5py

from uqflow.core.errors import InputError
from uqflow.formats.containers.other_kinds import other_kind
from uqflow.formats.containers.recognise import recognise, wrong_kind
from uqflow.formats.importers import numbering
from uqflow.formats.importers.arrays.any_file import read_arrays, read_variables
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv import (
    hdf5_arrays,
    named_arrays,
    netcdf,
    pivlab,
    tables,
    tecplot,
    vc7,
)
from uqflow.formats.importers.piv.field import Field
from uqflow.formats.importers.piv.roles import role_of
from uqflow.formats.importers.piv.settings import PivImport

_SUFFIXES = (
    ".vc7",
    ".vec",
    ".v3d",
    ".dat",
    ".plt",
    ".tec",
    ".txt",
    ".csv",
    ".tsv",
    ".nc",
    ".nc4",
    ".h5",
    ".hdf5",
    ".hdf",
    ".xlsx",
    ".mat",
    ".npy",
    ".npz",
)
_FILES_LOOKED_AT = 20
_NOT_DATA = re.compile(r"\.|readme|licen[sc]e|provenance|notes", re.IGNORECASE)
_READERS = {"DaVis": vc7.read, "netCDF": netcdf.read, "Tecplot": tecplot.read}
_READABLE = "text tables, Tecplot, DaVis .vc7, netCDF, HDF5, MATLAB and NumPy files"


def list_files(sources: Sequence[Path], notes: Notes) -> list[Path]:
    """Expand folders and wildcards to the recording's files. Files of one naming pattern are sorted
    by their numbers; others keep the order given.
    """
    files = []
    for source in sources:
        found = numbering.matching(source)
        if not found:
            raise wrong_kind(source, "piv", _READABLE)
        for path in found:
            files += _recording_in(path, notes) if path.is_dir() else [path]
    if len(set(files)) < len(files):
        twice = next(file for file in files if files.count(file) > 1)
        raise InputError(f"{twice} is given twice; give each frame once.")
    if len(set(map(numbering.name_pattern, files))) == 1:
        return numbering.in_order(files)
    return files


def _recording_in(folder: Path, notes: Notes) -> list[Path]:
    """The largest group of vector files in the folder whose names differ only in their numbers."""
    families: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir(), key=numbering.natural_key):
        if path.is_file() and path.suffix.lower() in _SUFFIXES and not _NOT_DATA.match(path.name):
            family = "arrays" if _is_one_array(path) else numbering.name_pattern(path)
            families.setdefault(family, []).append(path)
    # An earlier import or result beside the vectors is no rival recording.
    others_only = [
        own for own in families.values() if recognise(own[0]) or not h5py.is_hdf5(own[0])
    ]
    ranked = sorted(others_only or families.values(), key=len, reverse=True)
    if not ranked:
        for path in islice(sorted(folder.iterdir()), _FILES_LOOKED_AT):
            if other_kind(path):
                raise wrong_kind(path, "piv", _READABLE)
        raise InputError(f"{folder} holds no vector files; 'import piv' reads {_READABLE}.")
    if len(ranked) > 1:
        others = ", ".join(family[0].name for family in ranked[1:4])
        if len(ranked[0]) == len(ranked[1]):
            raise InputError(
                f"{folder} holds several recordings ({ranked[0][0].name}, {others}); name the "
                "files of one."
            )
        notes.warn(f"Only the files named like {ranked[0][0].name} were taken, not {others}.")
    if second := numbering.second_recording(ranked[0]):
        raise InputError(
            f"{second}; name the files of one with a wildcard. Independent snapshots of one flow "
            "may all be named, without --dt."
        )
    return ranked[0]


def _is_one_array(path: Path) -> bool:
    """Whether the file is one quantity of a recording, such as ``u.npy`` or ``rho.npy``."""
    known = role_of(path.stem) or named_arrays.constant_of(path.stem)
    return path.suffix.lower() == ".npy" and known is not None


def read_fields(files: list[Path], settings: PivImport, notes: Notes) -> Iterator[Field]:
    """Yield every frame of the ``files`` in turn, in each file's own units.

    A file's format is told from its content, and it goes to that format's reader; anything not
    recognised is tried as a table. Several NumPy files of one array each make one recording. A
    valid file of another kind is refused by name.
    """
    if len(files) > 1 and all(map(_is_one_array, files)):
        notes.facts["Format"] = "NumPy, one file per array"
        arrays = {name: array for file in files for name, array in read_arrays(file).items()}
        yield from named_arrays.to_fields(files[0].parent, arrays, settings, notes)
        return
    for path in files:
        found = recognise(path)
        name = found.name if found else ""
        if name in _READERS:
            yield from _READERS[name](path, settings, notes)
        elif name in ("MATLAB", "NumPy"):
            yield from _read_arrays(path, name, settings, notes)
        elif found and "piv" not in found.kinds:
            raise wrong_kind(path, "piv", _READABLE)
        elif h5py.is_hdf5(path):
            yield from hdf5_arrays.read(path, settings, notes)
        elif other_kind(path) or path.suffix.lower() in (".h5", ".nc"):
            raise wrong_kind(path, "piv", _READABLE)
        else:
            yield from tables.read(path, settings, notes)


def _read_arrays(path: Path, program: str, settings: PivImport, notes: Notes) -> Iterator[Field]:
    variables = read_variables(path)
    if pivlab.is_pivlab(variables):
        return pivlab.read(path, variables, settings, notes)
    notes.facts["Format"] = f"{program} arrays"
    arrays = {name: item for name, item in variables.items() if not isinstance(item, str)}
    return named_arrays.to_fields(path, arrays, settings, notes)
