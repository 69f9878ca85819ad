"""A reference instrument's readings, from a text table."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.metrology.any_unit import proportional_factor
from uqflow.formats.text.table import Table, read_table
from uqflow.validation.signal import Signal

_NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:[\[(]\s*(.*?)\s*[\])])?", re.DOTALL)
_AXES: dict[str, Literal["frame", "t"]] = {"frame": "frame", "t": "t", "time": "t"}
_BESIDE_READINGS = (*_AXES, "label", "unit", "dof", "std")
_MOST_NAMES = 12


@dataclass(frozen=True)
class _Column:
    position: int
    unit: str


def read_reference(
    path: Path, units: Mapping[str, str], asked: str | None, default: str | None
) -> Signal:
    """Readings of one of the quantities that ``units`` lists.

    That is the one ``asked`` for, else the one that the header names, else ``default``.
    """
    table = _open(path, ["value", *([asked] if asked else []), *list(units)[:_MOST_NAMES]])
    columns = _columns(table)
    heading = _reading_column(table, columns, [*([asked] if asked else []), "value", *units])
    name = asked or (heading if heading in units else default)
    if name is None or name not in units:
        problem = f"has no quantity '{name}'" if name else "has several quantities"
        listed = ", ".join(list(units)[:_MOST_NAMES]) + ", …" * (len(units) > _MOST_NAMES)
        raise InputError(f"The result {problem}; give --measurand one of {listed}.")
    factors = _factors(table, columns[heading], units[name])
    value = table.numbers(columns[heading].position) * factors
    if not np.isfinite(value).any():
        raise table.error(0, f"column '{heading}' holds no number; fill it in.")
    value[np.isinf(value)] = np.nan
    std = np.zeros(len(table))
    if column := columns.get(f"{heading}_std", columns.get("std")):
        own = _factors(table, column, units[name]) if column.unit else factors
        std = table.numbers(column.position) * own
        if (bad := np.isfinite(value) & ~((std >= 0) & (std < np.inf))).any():
            raise table.error(int(bad.argmax()), "the std is empty or negative; correct it.")
    axis = next((key for key in _AXES if key in columns), None)
    dof = _fewest_dof(table, columns.get("dof"))
    if axis is None:
        return Signal(name, value, std, dof=dof)
    at, order = _rising(table, axis, columns[axis])
    return Signal(name, value[order], std[order], _AXES[axis], at, dof)


def _fewest_dof(table: Table, column: _Column | None) -> float:
    """An empty cell is infinite."""
    if column is None:
        return np.inf
    dof = table.numbers(column.position)
    if (bad := dof < 1).any():
        raise table.error(int(bad.argmax()), "the dof is below 1; correct it, or leave it empty.")
    return float(dof[np.isfinite(dof)].min(initial=np.inf))


def _open(path: Path, names: list[str]) -> Table:
    """Columns may hold text if a known name marks the header; otherwise the rows are numbers."""
    for name in names:
        try:
            return read_table(path, required=(name,))
        except InputError as error:
            if "the header has no column" not in str(error):
                raise
    return read_table(path)


def _columns(table: Table) -> dict[str, _Column]:
    if not table.header:
        raise table.error(0, "the columns have no names; add a header such as 't,value,std'.")
    columns = {}
    for position, heading in enumerate(table.header):
        match = _NAME_AND_UNIT.fullmatch(heading.strip())
        assert match is not None
        name = re.sub(r"[\s_-]+", "_", match[1].lower())
        if name in columns:
            raise InputError(f"{table.path} has two columns named '{name}'; keep one.")
        columns[name] = _Column(position, match[2] or "")
    return columns


def _reading_column(table: Table, columns: dict[str, _Column], known: list[str]) -> str:
    others = [name for name in columns if name not in _BESIDE_READINGS]
    others = [name for name in others if not (name.endswith("_std") and name[:-4] in others)]
    chosen = next((name for name in known if name in others), others[0] if others else "")
    # An unknown column may be the time or the uncertainty, so it is not passed over.
    if not chosen or (len(others) > 1 and not set(others) <= set(known)):
        raise InputError(
            f"{table.path}: cannot tell what the columns {', '.join(table.header)} are; keep the "
            "readings ('value'), and optionally 't' or 'frame', 'std' and 'unit'."
        )
    return chosen


def _factors(table: Table, column: _Column, target: str) -> Array:
    """Each row's factor to SI, from the column 'unit' or the brackets in the heading."""
    written = table.text("unit") if "unit" in table else [""] * len(table)
    units = [column.unit or unit.strip() for unit in written]
    if any(units) and not all(units):
        raise table.error(units.index(""), "this reading has no unit, but others do; fill it in.")
    factors = {unit: _factor(table, units.index(unit), unit, target) for unit in set(units)}
    return np.array([factors[unit] for unit in units])


def _factor(table: Table, row: int, unit: str, target: str) -> float:
    try:
        return proportional_factor(unit, target)
    except InputError as error:
        raise table.error(row, str(error)) from None


def _rising(table: Table, axis: str, column: _Column) -> tuple[Array, Array]:
    """The frames or times in order, and the rows in that order."""
    at = table.numbers(column.position, finite=True)
    if axis != "frame":
        at = at * _factor(table, 0, column.unit, "s")
    elif (fractional := at % 1 != 0).any():
        raise table.error(int(fractional.argmax()), "a frame is a whole number, from 0.")
    order = np.argsort(at, kind="stable")
    if (repeated := np.diff(at[order]) == 0).any():
        raise table.error(int(order[repeated.argmax() + 1]), f"this {axis} came before; keep one.")
    return at[order], order
