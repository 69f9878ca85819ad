"""The tracks that OpenPTV, MyPTV and OpenLPT save. All three usually work in millimetres."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.containers.hdf5 import open_hdf5, text_attribute
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.number_table import read_number_table
from uqflow.formats.importers.piv.columns import Columns
from uqflow.formats.importers.ptv import myptv, openlpt, openlpt_tracks, openptv_tracks
from uqflow.formats.importers.ptv.source import Particles

_MYPTV_SMOOTHED_WIDTH = 11


class Saved(NamedTuple):
    """A ``program``'s tracks, which ``read`` takes from the ``files``."""

    program: str
    files: list[Path]
    read: Callable[[Notes], Columns]


def saved_tracks(path: Path) -> Saved | None:
    """The tracks in a program's working folder or folder of results, or of one of its files."""
    return _openptv(path) or _myptv(path) or _openlpt(path)


def _as_columns(path: Path, found: Particles, clock: str = "frame") -> Columns:
    values = [found.track, found.frame, *found.position.T]
    return Columns(
        str(path),
        ["track", clock, "x", "y", "z"],
        lambda position: np.asarray(values[position], float),
        lambda row, problem: InputError(f"{path}: {problem}"),
    )


def _openptv(path: Path) -> Saved | None:
    """One ``ptv_is`` file stands for all in its folder."""
    folders = [path, path / "res"] if path.is_dir() else [path.parent] * (path.stem == "ptv_is")
    files = next(filter(None, (openptv_tracks.result_files(f, "ptv_is") for f in folders)), None)
    if files is None:
        return None

    def read(notes: Notes) -> Columns:
        first, last, folder = min(files), max(files), files[min(files)].parent
        numbers = range(first, last + 1, int(np.diff(sorted(files)).min(initial=last - first + 1)))
        if len(numbers) > 2 * len(files):
            raise InputError(
                f"{folder} holds ptv_is files from {first} to {last} with most of them missing, as "
                "two recordings would; give each its own folder."
            )
        if absent := [number for number in numbers if number not in files]:
            notes.warn(f"There is no ptv_is.{absent[0]}, so all tracks are cut at that frame.")
        return _as_columns(folder, openptv_tracks.read_particles(folder, list(numbers), notes))

    return Saved("OpenPTV", [files[number] for number in sorted(files)], read)


def _myptv(path: Path) -> Saved | None:
    file = myptv.trajectory_file(path) if path.is_dir() else path
    if file is None or not (_is_myptv_hdf5(file) or _is_myptv_text(file, path.is_dir())):
        return None

    def read(notes: Notes) -> Columns:
        if h5py.is_hdf5(file):
            with open_hdf5(file) as content:
                rows = np.asarray(content["dataset"][...], float)
        else:
            table = read_number_table(file, notes)
            rows = table.matrix(range(table.width))
        if _is_whole(blobs := rows[:, 4:-2]):
            rows = rows[(blobs >= 0).any(axis=1)]  # the others fill gaps in a track
        else:
            notes.warn(
                "These are MyPTV's smoothed trajectories. Smoothing hides the positions' noise, so "
                "the uncertainty comes out too small; give the file that the tracking wrote."
            )
        return _as_columns(file, Particles(rows[:, -1], rows[:, 1:4], rows[:, 0]))

    return Saved("MyPTV", [file], read)


def _is_whole(values: Array) -> bool:
    return bool(np.array_equal(values, np.rint(values)))


def _is_myptv_hdf5(path: Path) -> bool:
    if path.suffix != ".hdf5" or not path.is_file() or not h5py.is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        rows = file.get("dataset")
        is_table = isinstance(rows, h5py.Dataset) and rows.ndim == 2 and rows.shape[1] > 6
        return is_table and "trajectories" in (text_attribute(rows, "dataset type") or "")


def _is_myptv_text(path: Path, is_named: bool) -> bool:
    """Whether a file that is named for trajectories has MyPTV's columns, and no header.

    They are the track, x, y and z; a blob number for each camera and an error, or else three
    velocities and three accelerations; and the frame.
    """
    if not path.is_file() or not (is_named or "traj" in path.name.lower()):
        return False
    try:
        table = read_number_table(path, Notes())
        rows = table.matrix(range(table.width))
    except InputError:
        return False
    if any(re.fullmatch("[xyz]", label.lower()[:1]) for label in table.header) or table.width < 8:
        return False
    has_blobs = _is_whole(rows[:, 4:-2])
    is_smoothed = table.width == _MYPTV_SMOOTHED_WIDTH
    return _is_whole(rows[:, [0, -1]]) and not _is_whole(rows[:, 1]) and (has_blobs or is_smoothed)


def _openlpt(path: Path) -> Saved | None:
    """The project's ``config.txt`` names the folder of results, and may state the frame rate."""
    if not path.is_dir() and path.name.lower() != "config.txt":
        return None
    results, rate = openlpt.results_of(path)
    if not (files := openlpt_tracks.track_files(results, Notes())):
        return None

    def read(notes: Notes) -> Columns:
        found = openlpt_tracks.read_saved(openlpt_tracks.track_files(results, notes), notes)
        if not _is_whole(found.frame):  # older versions write seconds
            return _as_columns(path, found, "time [s]")
        if rate is None:
            return _as_columns(path, found)
        return _as_columns(path, Particles(found.frame / rate, found.position, found.track), "t[s]")

    return Saved("OpenLPT", files, read)
