"""Tracks in a text table, a workbook or Tecplot zones, in one file or in one for each frame."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.containers.recognise import recognise
from uqflow.formats.importers import numbering
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.number_table import read_number_table
from uqflow.formats.importers.piv import tecplot
from uqflow.formats.importers.piv.columns import Columns
from uqflow.formats.importers.tracks.roles import clock_column, names_tracks
from uqflow.formats.text.headings import split_heading

_TABLES = ("text table", "Excel workbook")


def read_file(path: Path, names: Sequence[str] | None, notes: Notes) -> Columns | None:
    """The columns of a table or Tecplot file; None for another kind. ``names`` replace its own."""
    kind = recognise(path)
    if kind is not None and kind.name == "Tecplot":
        notes.facts["Format"] = "Tecplot"
        return _read_zones(path, names)
    if kind is None or kind.name not in _TABLES:
        return None
    notes.facts["Format"] = kind.name
    table = read_number_table(path, notes, lambda own: _renamed(path, own, names))
    return Columns(str(path), table.header, table.numbers, table.error, text=table.text)


def _renamed(path: Path, labels: Sequence[str], names: Sequence[str] | None) -> list[str]:
    """The ``labels`` after ``--columns``. A name without a unit keeps that of its column."""
    if names is None:
        return list(labels)
    if len(names) > len(labels):
        raise InputError(f"--columns names {len(names)} columns, but {path} has {len(labels)}.")
    units = [split_heading(label).unit for label in labels]
    renamed = [
        f"{name} [{unit}]" if unit and not split_heading(name).unit else name
        for name, unit in zip(names, units, strict=False)
    ]
    return renamed + ["-"] * (len(labels) - len(names))


def _read_zones(path: Path, names: Sequence[str] | None) -> Columns:
    """All zones as one table. A zone is a time step or, without a column of tracks, a track.

    A time step is known by its SOLUTIONTIME, else by the number in its title, else by its place.
    """
    remaining = tecplot.read_zones(path)
    first = next(remaining)
    labels = _renamed(path, first.labels, names)
    clock = clock_column(labels)
    is_track = clock is not None and (np.diff(first.values[clock]) > 0).all()
    is_track = is_track and not names_tracks(labels)
    zones = list(chain([first], remaining if is_track or names_tracks(labels, True) else ()))
    parts = [Columns(str(path), labels, zone.values.__getitem__, zone.blame) for zone in zones]
    times, numbers = [zone.time for zone in zones], [zone.number for zone in zones]
    if is_track:
        return joined(parts, "track", numbers)
    if clock is not None:
        return joined(parts)
    if None not in times and (len(set(times)) > 1 or len(zones) == 1):
        # Tecplot states no unit. Its times are seconds, unless they are whole and so count frames.
        return joined(parts, "time", times)
    titled = [re.findall(r"\d+", zone.title)[-1:] for zone in zones]
    if all(titled) and (np.diff([int(own[0]) for own in titled]) > 0).all():
        numbers = [int(own[0]) for own in titled]
    return joined(parts, "frame", numbers) if len(zones) > 1 else parts[0]


def read_files(files: list[Path], names: Sequence[str] | None, notes: Notes) -> Columns:
    """Files with the same columns as one table. Without frames or times, each file is a frame."""
    parts = [part for file in files if (part := read_file(file, names, notes))]
    if len(parts) < len(files) or any(part.labels != parts[0].labels for part in parts):
        raise InputError(f"{files[0].parent}: its tables differ in their columns; name one file.")
    if (clock := clock_column(parts[0].labels)) is not None:
        if len({part.read(clock)[0] for part in parts}) == len(parts):
            return joined(parts)
        if any(np.ptp(part.read(clock)) for part in parts):
            raise InputError(
                f"{files[0].parent}: several of its tables begin at one time, as separate "
                "recordings do; name one file."
            )
        parts = [replace(p, labels=[*p.labels[:clock], "-", *p.labels[clock + 1 :]]) for p in parts]
    numbers = numbering.frame_numbers(files)
    if numbers is None and (gap := numbering.first_gap(files)):
        raise InputError(f"{gap}; restore it, or move the later files away.")
    step = numbering.frame_step(files)
    return joined(parts, "frame", [number // step for number in numbers or range(len(files))])


def joined(parts: list[Columns], label: str = "", values: Sequence[float | None] = ()) -> Columns:
    """The rows of all ``parts``. A last column ``label`` holds one of ``values`` for each part."""
    labels = parts[0].labels
    sizes = [len(part.read(0) if part.text is None else part.text(0)) for part in parts]
    starts = np.cumsum([0, *sizes])

    def read(position: int) -> Array:
        if position == len(labels):
            return np.repeat(np.array(values, float), sizes)
        return np.concatenate([part.read(position) for part in parts])

    def blame(row: int, problem: str) -> InputError:
        number = int(np.searchsorted(starts, row, "right")) - 1
        return parts[number].blame(int(row - starts[number]), problem)

    def text(position: int) -> list[str]:
        return [cell for part in parts if part.text for cell in part.text(position)]

    return Columns(parts[0].origin, [*labels, *[label] * bool(label)], read, blame, text=text)
