"""Tells whether a file or folder holds tracks, and reads them as named columns."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from uqflow.core.errors import InputError
from uqflow.formats.importers import numbering
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv.columns import Columns
from uqflow.formats.importers.tracks import tables
from uqflow.formats.importers.tracks.programs import saved_tracks
from uqflow.formats.importers.tracks.roles import names_tracks

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tec", ".xlsx")
_OPENLPT_COLUMNS = ["TrackID", "FrameID", "WorldX", "WorldY", "WorldZ"]


class TrackRows(NamedTuple):
    """``usual_unit`` is that of the program's lengths, if the program is known."""

    columns: Columns
    usual_unit: str | None = None


def read_tracks(path: Path, names: Sequence[str] | None, notes: Notes) -> TrackRows | None:
    """The tracks at ``path``, or None if it holds something else. ``names`` are ``--columns``."""
    if (names is None or path.is_dir()) and (saved := saved_tracks(path)):
        notes.facts["Format"] = saved.program
        return TrackRows(saved.read(notes), "mm")
    files = _tables_in(path) if path.is_dir() else [path]
    first = tables.read_file(files[0], names, notes) if files else None
    if first is None or not (names or names_tracks(first.labels, len(files) > 1)):
        return None
    if second := numbering.second_recording(files):
        raise InputError(f"{second}; give each its own folder.")
    columns = tables.read_files(files, names, notes) if len(files) > 1 else first
    return TrackRows(columns, "mm" if list(first.labels[:5]) == _OPENLPT_COLUMNS else None)


def track_files(path: Path) -> list[Path]:
    """The files that the tracks at ``path`` are read from. For any other input, ``[path]``."""
    if path.is_file() and path.stem not in ("ptv_is", "config"):
        return [path]
    saved = saved_tracks(path)
    return (saved.files if saved else _tables_in(path) if path.is_dir() else []) or [path]


def _tables_in(folder: Path) -> list[Path]:
    """The folder's one table, or its one series of tables whose names differ only in numbers."""
    families: dict[str, list[Path]] = {}
    for path in folder.iterdir():
        if path.is_file() and path.suffix.lower() in _SUFFIXES and not path.name.startswith("."):
            families.setdefault(numbering.name_pattern(path), []).append(path)
    ranked = sorted(families.values(), key=len, reverse=True)
    if not ranked or (len(ranked) > 1 and (len(ranked[1]) > 1 or len(ranked[0]) == 1)):
        return []
    return numbering.in_order(ranked[0])
