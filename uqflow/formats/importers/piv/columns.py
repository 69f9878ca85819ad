"""Turns a table with one row per vector into fields on a grid. The labels tell the
columns apart.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.units import conversion_factor
from uqflow.formats.importers.labels import split_label
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv.field import COMPONENTS, COORDINATES, STDS, Field
from uqflow.formats.importers.piv.grid import Blame, place_on_grid
from uqflow.formats.importers.piv.settings import PivImport

FLAGS = ("chc", "isvalid", "invalid", "flags", "flag", "vectortype", "status", "valid")
"""The names of columns that mark valid vectors. Of several in one file, the first here is used."""


def _patterns() -> dict[str, str]:
    """For each role, a regular expression for the names that programs give that column."""
    patterns = {
        "t": "t|time|solutiontime",
        "frame": "frame|frameid|snapshot",
        "mask": "mask|masked",
    }
    for number, (x, u) in enumerate(zip(COORDINATES, COMPONENTS, strict=True)):
        patterns[x] = (
            f"(pos|position|coord|coordinate)?{x}|{x}(pos|position|coord|coordinate)|points:{number}"
        )
        speed = "(vel|velocity|disp|displacement)"
        patterns[u] = f"{u}|[uv]{x}|{speed}(v?{x}|{u})|({x}|{u}|v{x}){speed}|(u|velocity):{number}"
        spread = "(std|sigma|unc|uncertainty)"
        patterns[f"{u}_std"] = f"({u}|v{x}){spread}|(sigma|unc|uncertainty)({u}|v{x})"
    return patterns | {name: name for name in FLAGS} | {"vectortype": "vectortype|typevector"}


_PATTERNS = _patterns()


def role_of(label: str) -> str | None:
    """What a column holds (``x``, ``u``, ``u_std``, ``t``, ``mask``, a flag…), or None if its label
    is unknown.
    """
    name = split_label(label)[0]
    return next((role for role, pattern in _PATTERNS.items() if re.fullmatch(pattern, name)), None)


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
    """

    origin: str
    labels: Sequence[str]
    read: Callable[[int], Array]
    blame: Blame
    good_flags: tuple[int, ...] | None = None


def to_fields(columns: Columns, settings: PivImport, notes: Notes) -> Iterator[Field]:
    """Place the rows on their grid. A column of times or frame numbers gives one field for each of
    its values, in rising order. Invalid vectors and nodes without a row are NaN.
    """
    positions, units = _roles(columns, settings)
    data = {role: columns.read(position) for role, position in positions.items()}
    named = (f"{role} = {position + 1}" for role, position in positions.items())
    notes.facts.setdefault("Columns", f"{', '.join(named)}, of {len(columns.labels)}")
    invalid, body = _flags(data, columns, settings, notes)
    key = data.get("t", data.get("frame", np.zeros(len(invalid))))
    if not np.isfinite(key).all():
        raise columns.blame(int(np.argmin(np.isfinite(key))), "the time or frame is not a number.")
    order = np.argsort(key, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
        blame = partial(_blame_row, columns.blame, rows)
        axes, flat = place_on_grid({x: data[x][rows] for x in COORDINATES if x in data}, blame)
        shape = tuple(
            len(axis) for name, axis in reversed(axes.items()) if name != "z" or len(axis) > 1
        )
        if absent := int(np.prod(shape)) - len(rows):
            notes.facts.setdefault("Absent rows", f"{absent} nodes of the first such field")
            notes.warn("Some nodes of the grid have no row, and count as missing vectors.")
        values = {
            name: _scatter(np.where(invalid[rows], np.nan, data[name][rows]), flat, shape, np.nan)
            for name in (*COMPONENTS, *STDS)
            if name in data
        }
        field = Field(columns.origin, axes, values, dict(units))
        if body is not None:
            field.body = _scatter(body[rows], flat, shape, False)
        if "t" in data:
            field.time = key[rows[0]] * conversion_factor(units.get("t", "s"), "s")
        elif "frame" in data:
            field.number = float(key[rows[0]])
        yield field


def _blame_row(blame: Blame, rows: Array, row: int, problem: str) -> InputError:
    return blame(int(rows[row]), problem)


def _scatter(values: Array, flat: Array, shape: tuple[int, ...], fill: float) -> Array:
    grid = np.full(shape, fill, values.dtype)
    grid.ravel()[flat] = values
    return grid


def _roles(columns: Columns, settings: PivImport) -> tuple[dict[str, int], dict[str, str]]:
    """By role, the position of its column and the unit that the column states."""
    labels = settings.columns or columns.labels
    if len(labels) > len(columns.labels):
        raise columns.blame(0, f"--columns names {len(labels)} columns of {len(columns.labels)}.")
    found: dict[str, list[tuple[int, str | None]]] = {}
    for position, label in enumerate(labels):
        if role := role_of(label):
            unit = split_label(label)[1] or split_label(columns.labels[position])[1]
            found.setdefault(role, []).append((position, unit))
    for role, candidates in found.items():
        # Some programs write each quantity both in pixels and in metres.
        metric = [entry for entry in candidates if entry[1] and not entry[1].startswith("p")]
        if len(candidates) > 1 and len(metric) != 1:
            twice = " and ".join(f"'{labels[position]}'" for position, _ in candidates)
            raise columns.blame(
                0, f"{twice} could each be {role}; name the columns with --columns."
            )
        found[role] = metric if len(candidates) > 1 else candidates
    if absent := [role for role in "xyuv" if role not in found]:
        raise columns.blame(
            0,
            f"none of the columns {', '.join(labels)[:200]} is {absent[0]}; name them with "
            "--columns, such as x,y,u,v.",
        )
    flags = [name for name in FLAGS if name in found][1:]
    chosen = {role: entries[0] for role, entries in found.items() if role not in flags}
    units = {role: unit for role, (_, unit) in chosen.items() if unit}
    return {role: position for role, (position, _) in chosen.items()}, units


def _flags(
    data: dict[str, Array], columns: Columns, settings: PivImport, notes: Notes
) -> tuple[Array, Array | None]:
    """Two boolean arrays over the rows: the vector is invalid; it lies in a body (None if the file
    marks no body).
    """
    name = next((name for name in FLAGS if name in data), None)
    body = np.nan_to_num(data["mask"]) != 0 if "mask" in data else None
    if name is None:
        return np.zeros(len(data["u"]), bool), body
    flag, stated = data[name], settings.valid_flags or columns.good_flags
    if name == "vectortype":
        body = flag == 0
    if stated is not None:
        good, rule = np.isin(flag, stated), f"is {' or '.join(map(str, stated))}"
    elif name == "vectortype":  # PIVlab: 2 is interpolated, 3 a second peak
        good, rule = np.isin(flag, (1, 3)), "is 1 or 3"
    elif name in ("chc", "isvalid", "valid"):
        good, rule = flag > 0, "is positive"
    elif name == "invalid" or (name == "flags" and "mask" in data):  # OpenPIV: 2 is interpolated
        good, rule = flag == 0, "is 0"
    else:
        good, rule = _by_evidence(name, data, columns), "is not that of the blanked vectors"
    notes.facts.setdefault("Valid vectors", f"where '{name}' {rule} (see --valid-flags)")
    return ~good, body


def _by_evidence(name: str, data: dict[str, Array], columns: Columns) -> Array:
    """Which rows are valid, for a flag column whose meaning the file does not state.

    Programs disagree on whether 0 or 1 is good, but most write a bad vector as zero or NaN. If all
    other vectors share one flag value, that value means valid. Otherwise the user must say.
    """
    flag = np.nan_to_num(data[name], nan=-1)
    blank = (data["u"] == 0) & (data["v"] == 0) | np.isnan(data["u"] + data["v"])
    in_use = np.unique(flag[~blank])
    if len(in_use) > 1:
        shown = ", ".join(f"{value:g}" for value in in_use[:8])
        raise columns.blame(
            int(np.argmax(~blank & (flag != flag[~blank][0]))),
            f"'{name}' takes the values {shown}, and the file does not say which mark a good "
            "vector; give them with --valid-flags.",
        )
    return np.isin(flag, in_use)
