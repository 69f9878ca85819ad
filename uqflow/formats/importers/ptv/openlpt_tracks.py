"""The tracks that OpenLPT saved."""

from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.labels import split_label
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.numbering import natural_key
from uqflow.formats.importers.ptv.points import read_particles
from uqflow.formats.importers.ptv.source import Particles
from uqflow.formats.text.decoding import read_lines
from uqflow.formats.text.table import read_table

_COLUMNS = ("TrackID", "FrameID", "WorldX", "WorldY", "WorldZ")
# Where OpenLPT's versions put them below the output folder, the latest first.
_PLACES = ("ConvergeTrack", "Tracer_*/ConvergeTrack", "Tracer_*", ".", "*/ConvergeTrack")


def read_tracks(results: Path, first: int, rate: float, notes: Notes) -> Particles:
    """The long tracks in the output folder ``results``, with frames counted from ``first``.

    Older versions write the time in seconds in the column FrameID, which the frame ``rate`` in Hz
    turns back into frames.
    """
    files = track_files(results, notes)
    if not files:
        points = sorted(results.glob("pt3d*.csv"))
        if len(points) != 1:
            raise InputError(f"{results} has no tracks; name a table with --particle-file.")
        notes.facts["Particle source"] = str(points[0])
        return read_particles(points[0], notes)[0]
    found = read_saved(files, notes)
    frames = found.frame
    if (frames != np.rint(frames)).any():
        frames = np.rint(frames * rate)
        if np.abs(frames - found.frame * rate).max() > 0.05:
            raise InputError(
                f"{files[0]}: FrameID holds neither frames nor their times at {rate:g} Hz; give "
                "the project's config.txt with its frame rate."
            )
    return Particles(frames - first, found.position, found.track)


def read_saved(files: list[Path], notes: Notes) -> Particles:
    """The tracks of all ``files``. Each file numbers its own from 0, so they are renumbered."""
    notes.facts["Particle source"] = f"{len(files)} track file(s) in {files[0].parent}"
    tables, tracks = [], 0.0
    for file in files:
        rows = _read_rows(file)
        rows[:, 0] += tracks
        tracks = rows[:, 0].max() + 1
        tables.append(rows)
    rows = _without_repeats(np.concatenate(tables))
    return Particles(rows[:, 1], rows[:, 2:], rows[:, 0])


def _read_rows(path: Path) -> Array:
    """``(n, 5)``: track, frame, x, y and z."""
    table = read_table(path)
    names = [split_label(label)[0] for label in table.header]
    if absent := [name for name in _COLUMNS if name.lower() not in names]:
        raise table.error(0, f"the header has no column '{absent[0]}'; check the file.")
    return table.matrix([names.index(name.lower()) for name in _COLUMNS])


def track_files(results: Path, notes: Notes) -> list[Path]:
    """The files that hold rows. Every save writes all active tracks again, so of those only the
    last is taken.
    """
    for place in _PLACES:
        found = sorted(results.glob(f"{place}/LongTrack*.csv"), key=natural_key)
        if found := found or sorted(results.glob(f"{place}/ExitTrack*.csv")):
            folder = found[0].parent
            if found[-1].parent != folder:
                notes.warn(f"Only the tracks in {folder} were taken, not {found[-1].parent}.")
            files = sorted(folder.glob("LongTrackActive*.csv"), key=natural_key)[-1:]
            files += sorted(
                [*folder.glob("LongTrackInactive*.csv"), *folder.glob("ExitTrack*.csv")]
            )
            return [f for f in files if sum(bool(text.strip()) for _, text in read_lines(f)) > 1]
    return []


def _without_repeats(rows: Array) -> Array:
    """Keep the longest of tracks that begin with the same particle, as when one was saved while
    active and again when it had ended. ``rows`` hold track, frame, x, y and z.
    """
    tracks, starts, lengths = np.unique(rows[:, 0], return_index=True, return_counts=True)
    by_length = np.argsort(-lengths, kind="stable")
    kept = np.unique(rows[starts[by_length], 1:], axis=0, return_index=True)[1]
    return np.asarray(rows[np.isin(rows[:, 0], tracks[by_length][kept])])
