"""The particles and tracks that OpenPTV saved, one file for each frame."""

import re
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.ptv.source import Particles
from uqflow.formats.text.decoding import read_lines
from uqflow.formats.text.table import parse_table


def result_files(folder: Path, kind: str) -> dict[int, Path]:
    """By frame number, the files ``ptv_is.N`` or ``rt_is.N``."""
    return {int(p.suffix[1:]): p for p in folder.glob(f"{kind}.*") if p.suffix[1:].isdecimal()}


def read_particles(folder: Path, numbers: list[int], notes: Notes) -> Particles:
    """OpenPTV's particles in the frames ``numbers``. The files ``ptv_is.N`` link each particle to
    its row in the frame before, which gives the tracks; ``rt_is.N`` have positions only.
    """
    found = {kind: result_files(folder, kind) for kind in ("ptv_is", "rt_is")}
    kind = "ptv_is" if found["ptv_is"].keys() & set(numbers) else "rt_is"
    frames, positions, tracks = [], [], []
    previous, count = np.zeros(0, int), 0
    for frame, number in enumerate(numbers):
        rows = np.zeros((0, 5))
        if number in found[kind]:
            rows = _read_rows(
                found[kind][number], range(5) if kind == "ptv_is" else (0, 0, 1, 2, 3)
            )
        before = rows[:, 0].astype(int)
        linked = (before >= 0) & (before < len(previous))
        track = count + np.arange(len(rows))
        track[linked] = previous[before[linked]]
        previous, count = track, count + len(rows)
        frames.append(np.full(len(rows), frame))
        positions.append(rows[:, 2:])
        tracks.append(track)
    if not count:
        raise InputError(f"{folder} has no ptv_is or rt_is of these frames; leave out --particles.")
    notes.facts["Particle source"] = f"{folder / kind}.*"
    track = np.concatenate(tracks)
    track = np.where(np.bincount(track)[track] > 1, track, -1)
    return Particles(
        np.concatenate(frames), np.concatenate(positions), track if kind == "ptv_is" else None
    )


def _read_rows(path: Path, columns: range | tuple[int, ...]) -> Array:
    """The given columns of a result file, whose first line is its number of rows."""
    lines = [line for line in read_lines(path) if line[1].strip()]
    start = next(
        (i for i, (_, t) in enumerate(lines) if re.fullmatch(r"\s*-?\d{1,9}[\s;]*", t)), None
    )
    if start is None:
        raise InputError(f"{path}, line 1: the number of particles is absent; check the file.")
    count = max(0, int(lines[start][1].strip("; \t\n")))
    if count != len(lines) - start - 1:
        raise InputError(
            f"{path}, line {lines[-1][0]}: {len(lines) - start - 1} rows follow where {count} are "
            "declared; the file is cut off or damaged, so copy it again."
        )
    return parse_table(path, lines[start + 1 :]).matrix(columns) if count else np.zeros((0, 5))
