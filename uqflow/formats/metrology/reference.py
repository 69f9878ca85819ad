"""A reference instrument's readings, from a table."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.metrology.columns import COMPANIONS, Columns
from uqflow.formats.text.headings import Heading, name_key
from uqflow.formats.text.table import read_table
from uqflow.validation.signal import Signal

_AXES: dict[str, Literal["frame", "t"]] = {"frame": "frame", "t": "t", "time": "t"}
_TEXT = ("label", "remark", "remarks", "comment", "comments", "note", "notes")
# Names that cannot be hiding a unit, as 'p_inches' may.
_SYMBOLS = ("value", "reading", "p", "dp", "q", "flow", "u", "v", "w")
_MOST_NAMES = 12


def read_reference(
    path: Path, units: Mapping[str, str], asked: str | None, default: str | None
) -> Signal:
    """Readings of one of the quantities that ``units`` lists with their SI units.

    That is the one ``asked`` for, else the one that the header names, else ``default``.
    """
    known = [*([name_key(asked)] if asked else []), "value", *units]
    columns = Columns(read_table(path, expected=[*known, *_AXES, *_SYMBOLS]))
    for index, split in enumerate(columns.headings):
        whole = name_key(columns.table.header[index])
        if whole in (f"{split.key}_in", f"{split.key}_min") and split.key not in _AXES:
            columns.headings[index] = Heading(whole)  # an inlet or a minimum, and not a unit
    heading = _reading_column(columns, known)
    name = asked or (heading if heading in units else default)
    if name is None or name not in units:
        problem = f"has no quantity '{name}'" if name else "has several quantities"
        listed = ", ".join(list(units)[:_MOST_NAMES]) + ", …" * (len(units) > _MOST_NAMES)
        raise InputError(f"The result {problem}; give --measurand one of {listed}.")
    written = columns.quantity(heading)
    warnings = columns.table.warnings
    if not any(written.units) and heading not in (*known, *_SYMBOLS):
        warnings += (
            f"{path.name}: the column '{heading}' states no unit that is known, so it is taken in "
            f"{units[name]}. If that is wrong, put its unit in brackets after its name.",
        )
    readings = columns.converted(written, units[name])
    value = np.where(np.isinf(readings.value), np.nan, readings.value)
    if np.isnan(value).all():
        raise columns.table.error(0, f"column '{heading}' holds no number; fill it in.")
    if np.isfinite(readings.std).any():
        columns.refuse(np.isfinite(value) & np.isnan(readings.std), "the std is empty; fill it in.")
    std, dof = np.nan_to_num(readings.std), float(readings.dof.min())
    if (position := columns.find(list(_AXES))) is None:
        return Signal(name, value, std, dof=dof, warnings=warnings)
    axis = _AXES[columns.headings[position].key]
    at, order = _rising(columns, position, axis)
    return Signal(name, value[order], std[order], axis, at, dof, warnings)


def _reading_column(columns: Columns, known: list[str]) -> str:
    """The name of the one column that is neither the time nor says something about another."""
    names = [heading.key for heading in columns.headings]
    others = [name for name in names if name and name not in (*_AXES, *_TEXT)]
    attached = {
        form
        for name in others
        for word in COMPANIONS
        for form in (f"{name}_{word}", f"{word}_{name}")
    }
    others = [name for name in others if name not in (*attached, *COMPANIONS)]
    if "u" in names and set(others) <= {"v", "w"}:  # then it is a velocity, not an uncertainty
        others.insert(0, "u")
    chosen = next((name for name in known if name in others), others[0] if others else "")
    # An unknown column may be the time or the uncertainty, so it is not passed over.
    if not chosen or (len(others) > 1 and not set(others) <= set(known)):
        raise InputError(
            f"{columns.table.path}: cannot tell what the columns {', '.join(columns.table.header)} "
            "are; keep the readings ('value'), and optionally 't' or 'frame', 'std' and 'unit'."
        )
    return chosen


def _rising(columns: Columns, position: int, axis: str) -> tuple[Array, Array]:
    """The frames or the times in seconds in rising order, and the rows in that order."""
    at = columns.in_unit(position, "1" if axis == "frame" else "s")
    columns.refuse(~np.isfinite(at), f"the {axis} is no finite number; fill it in.")
    if axis == "frame":
        columns.refuse(at % 1 != 0, "a frame is a whole number, from 0.")
    order = np.argsort(at, kind="stable")
    if (repeated := np.diff(at[order]) == 0).any():
        row = int(order[repeated.argmax() + 1])
        raise columns.table.error(row, f"this {axis} came before; keep one.")
    return at[order], order
