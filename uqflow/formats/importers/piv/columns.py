"""Turns a table with one row per vector into fields on a grid."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.labels import split_label
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv import roles, validity
from uqflow.formats.importers.piv.field import COORDINATES, QUANTITIES, Field
from uqflow.formats.importers.piv.grid import Blame, is_constant, place_on_grid
from uqflow.formats.importers.piv.settings import PivImport
from uqflow.formats.importers.piv.units import set_time, stated_unit
from uqflow.formats.text.cells import looks_numeric


@dataclass
class Columns:
    """A table of vectors, whichever format it came from.

    Attributes
    ----------
    origin : the file, for messages.
    labels : the columns' names, with their units if they state any.
    read : gives the column at a position, as ``(row,)``.
    blame : makes the error that points to a row.
    good_flags : the values of the flag column that mark a valid vector, if the file defines them.
    text : gives a column's cells as written, in a format that can hold words.
    """

    origin: str
    labels: Sequence[str]
    read: Callable[[int], Array]
    blame: Blame
    good_flags: tuple[int, ...] | None = None
    text: Callable[[int], list[str]] | None = None


def to_fields(columns: Columns, settings: PivImport, notes: Notes) -> Iterator[Field]:
    """Place the rows on their grid. A column of times or frame numbers gives one field for each of
    its values, in rising order. Invalid vectors and nodes without a row are NaN.
    """
    data, units, good_flags = _read_roles(columns, settings, notes)
    invalid, body = validity.read_flags(data, good_flags, columns.blame, notes)
    key = _frame_key(data, columns.blame, notes)
    order = np.argsort(key, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
        blame = partial(_blame_row, columns.blame, rows)
        axes, flat = place_on_grid({x: data[x][rows] for x in COORDINATES if x in data}, blame)
        shape = tuple(
            len(axis) for name, axis in reversed(axes.items()) if name != "z" or len(axis) > 1
        )
        if absent := int(np.prod(shape)) - len(rows):
            notes.facts.setdefault("Absent rows", f"{absent} nodes of the first such field")
            notes.warn(
                "Some nodes of the grid have no row, and count as missing vectors. If whole lines "
                "of it lack them, check that the coordinates are printed with enough digits."
            )
        values = {
            name: _scatter(np.where(invalid[rows], np.nan, data[name][rows]), flat, shape, np.nan)
            for name in QUANTITIES
            if name in data
        }
        field = Field(columns.origin, axes, values, dict(units))
        if body is not None:
            field.body = _scatter(body[rows], flat, shape, False)
        if "t" in data or "frame" in data:
            set_time(field, float(key[rows[0]]), units.get("t", "") if "t" in data else "frame")
        yield field


def _blame_row(blame: Blame, rows: Array, row: int, problem: str) -> InputError:
    return blame(int(rows[row]), problem)


def _scatter(values: Array, flat: Array, shape: tuple[int, ...], fill: float) -> Array:
    grid = np.full(shape, fill, values.dtype)
    grid.ravel()[flat] = values
    return grid


def _read_roles(
    columns: Columns, settings: PivImport, notes: Notes
) -> tuple[dict[str, Array], dict[str, str], tuple[int, ...] | None]:
    """By role, each column's numbers and stated unit; and the flags of a valid vector, if known."""
    labels = settings.columns or columns.labels
    if len(labels) > len(columns.labels):
        raise columns.blame(0, f"--columns names {len(labels)} columns of {len(columns.labels)}.")
    try:
        labels = roles.renamed(labels, settings.names)
        positions = roles.assign(labels, notes)
    except InputError as error:
        raise columns.blame(0, str(error)) from None
    named = (f"{role} = {position + 1}" for role, position in positions.items())
    notes.facts.setdefault("Columns", f"{', '.join(named)}, of {len(columns.labels)}")
    data, units, good_flags = {}, {}, settings.valid_flags or columns.good_flags
    for role, position in positions.items():
        try:
            data[role] = columns.read(position)
        except InputError:
            words = columns.text(position) if columns.text else []
            if role not in (*roles.FLAGS, "mask") or not words or any(map(looks_numeric, words)):
                raise
            meaning, flags = validity.flags_from_words(role, words, columns.blame)
            data[meaning], good_flags = flags, (1,) if meaning == "valid" else good_flags
        own = split_label(labels[position])[1]
        if unit := own or stated_unit(columns.labels[position]):
            units[role] = unit
    varying = [x for x in COORDINATES if x in data and not is_constant(data[x])]
    new = roles.plane_names(data, varying, notes)
    data = {new.get(role, role): values for role, values in data.items()}
    units = {new.get(role, role): unit for role, unit in units.items()}
    if absent := [role for role in "xyuv" if role not in data]:
        raise columns.blame(
            0,
            f"none of the columns {', '.join(labels)[:200]} is {absent[0]}; name them with "
            "--columns, such as x,y,u,v.",
        )
    return data, units, good_flags


def _frame_key(data: dict[str, Array], blame: Blame, notes: Notes) -> Array:
    """Each row's time or frame number, or zeros if the table is one frame.

    A column "T" that varies while no position occurs twice is something else, such as a
    temperature, and is removed from ``data``.
    """
    if "t" in data and not is_constant(data["t"]):
        points = np.column_stack([data[x] for x in COORDINATES if x in data])
        if np.count_nonzero((points == points[0]).all(axis=1)) == 1 and len(
            np.unique(points, axis=0)
        ) == len(points):
            del data["t"]
            notes.facts["Times"] = "not from the column 't', which varies within the one field"
    key = data.get("t", data.get("frame", np.zeros(len(data["u"]))))
    if not np.isfinite(key).all():
        raise blame(int(np.argmin(np.isfinite(key))), "the time or frame is not a number.")
    return key
