"""A quantity in a table, with its unit and its uncertainty, in the ways that people write them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.placeholders import missing_readings
from uqflow.formats.metrology.any_unit import proportional_factor, refuse_mixed_zeros
from uqflow.formats.text import cells
from uqflow.formats.text.headings import split_heading, unit_in
from uqflow.formats.text.table import Table

_STANDARD = ("std", "standard_uncertainty", "std_uncertainty", "uc", "u_c", "sigma", "sd", "stdev")
_EXPANDED = ("expanded", "expanded_uncertainty", "u95", "u_95")
_EITHER = ("u", "uncertainty", "unc")
_FACTOR = ("k", "coverage_factor")
_DOF = ("dof", "degrees_of_freedom")
_UNIT = ("unit", "units")
COMPANIONS = (*_STANDARD, *_EXPANDED, *_EITHER, *_FACTOR, *_DOF, *_UNIT)
"""The names of columns that say something about another column."""
_RELATIVE = {"%": 1e-2, "pct": 1e-2, "percent": 1e-2, "ppm": 1e-6}
SMALLEST, LARGEST = 1e-70, 1e70
"""Beyond these, a variance's square leaves the range of floating-point numbers."""
_TOO_LARGE = "{:g} is too large to be a measurement; correct it, or remove the row."


@dataclass(frozen=True)
class Quantity:
    """A column's numbers, each ``(row,)``, in the unit that its row states.

    ``std`` is NaN and ``dof`` infinite where none is given. ``units`` has one entry if all rows
    agree, else one for each row; ``""`` is no unit.
    """

    value: Array
    std: Array
    dof: Array
    units: list[str]

    def unit_of(self, row: int) -> str:
        return self.units[row if len(self.units) > 1 else 0]


class Columns:
    """A table's columns by name. It remembers which were read, so that none is lost in silence."""

    def __init__(self, table: Table) -> None:
        if not table.header:
            raise table.error(0, "the columns have no names; add a header such as 'value,std'.")
        self.table = table
        self.headings = [split_heading(text) for text in table.header]
        self._read = {index for index, text in enumerate(table.header) if not text}

    def find(self, names: Sequence[str]) -> int | None:
        """The position of the column with the first of ``names`` that the table has."""
        for name in names:
            found = [i for i, heading in enumerate(self.headings) if heading.key == name]
            if len(found) > 1 and "u" in name.split("_"):  # of u and U, the first says all
                found = [i for i in found if "u" in self.headings[i].name.split("_")] or found
            if len(found) > 1:
                raise InputError(f"{self.table.path} has two columns named '{name}'; keep one.")
            if found:
                self._read.add(found[0])
                return found[0]
        return None

    def unread(self) -> list[str]:
        """The headings of the columns that `find` has not returned."""
        return [
            text
            for index, text in enumerate(self.table.header)
            if index not in self._read and self.headings[index].name
        ]

    def quantity(self, name: str, alone: bool = True, skipped: Sequence[int] = ()) -> Quantity:
        """The column ``name``, with the columns of its uncertainty, unit and degrees of freedom.

        Those are called ``NAME_std``, ``u(NAME)`` and so on or, if the quantity is ``alone`` in the
        table, just ``std``. The cells of ``skipped`` rows hold no number, and give NaN.
        """
        position = self.find([name])
        assert position is not None
        value, units = self._numbers(position, skipped)
        self.refuse(
            missing_readings(value),
            "{:g} seems to stand for a missing value; remove the row, or empty the cell.",
            value,
        )
        self.refuse(np.isfinite(value) & (np.abs(value) > LARGEST), _TOO_LARGE, value)
        if (listed := self._companion(name, _UNIT, True)) is not None:
            units = self._merged(units, [unit_in(cell) for cell in self.table.text(listed)])
        dof = np.full(len(value), math.inf)
        if (column := self._companion(name, _DOF, alone)) is not None:
            dof = np.nan_to_num(
                self.table.parse(self._dof_cells(column)), nan=math.inf, posinf=math.inf
            )
            self.refuse(dof < 1, "dof is {:g}; give 1 or more, or leave it empty.", dof)
        bare = Quantity(value, np.full(len(value), math.nan), dof, units)
        return replace(bare, std=self._standard_uncertainty(name, alone, bare))

    def in_unit(self, position: int, target: str) -> Array:
        """A column that has no uncertainty, such as the times, in the unit ``target``."""
        value, units = self._numbers(position)
        return self.converted(Quantity(value, value, value, units), target).value

    def converted(self, quantity: Quantity, target: str) -> Quantity:
        """In the unit ``target``. If no row states a unit, the numbers are in that unit already."""
        units = quantity.units
        if any(units):
            bare = np.isfinite(quantity.value) & (np.array(units) == "")
            self.refuse(bare, "this row has no unit, but others do; fill it in.")
        refuse_mixed_zeros(units, str(self.table.path))
        factors = self._factors(units, [target])
        return Quantity(quantity.value * factors, quantity.std * factors, quantity.dof, [target])

    def refuse(self, bad: Array, problem: str, shown: Array | None = None) -> None:
        """Raise for the first ``bad`` row, with its entry of ``shown`` put into ``problem``."""
        if bad.any():
            row = int(bad.argmax())
            raise self.table.error(row, problem if shown is None else problem.format(shown[row]))

    def _companion(self, name: str, words: Sequence[str], bare: bool) -> int | None:
        forms = [form for word in words for form in (f"{name}_{word}", f"{word}_{name}")]
        return self.find([*forms, *(word for word in words if bare and word != name)])

    def _dof_cells(self, column: int) -> list[str]:
        return [cell.replace("∞", "inf") for cell in self.table.text(column)]

    def _numbers(self, position: int, skipped: Sequence[int] = ()) -> tuple[Array, list[str]]:
        """A column and its units, which stand in its heading or after each number."""
        units = [self.headings[position].unit]
        if self.table.all_numbers:
            return self.table.numbers(position), units
        text = self.table.text(position)
        for row in skipped:
            text[row] = ""
        numbers, own = zip(*(cells.split_unit(cell.lstrip("± ")) for cell in text), strict=True)
        return self.table.parse(numbers), self._merged(units, list(own))

    def _merged(self, first: list[str], second: list[str]) -> list[str]:
        """Each row's unit from two places that may state it."""
        first = first * len(second) if len(first) == 1 else first
        for row, (one, other) in enumerate(zip(first, second, strict=True)):
            if one and other and not math.isclose(self.factor(row, other, one), 1):
                raise self.table.error(row, f"'{one}' and '{other}' are mixed; keep one unit.")
        units = [one or other for one, other in zip(first, second, strict=True)]
        return units if len(set(units)) > 1 else units[:1]

    def _standard_uncertainty(self, name: str, alone: bool, of: Quantity) -> Array:
        """In each row's unit, from a standard or expanded uncertainty, absolute or relative."""
        position, factor = self._companion(name, _STANDARD, alone), None
        if position is None or self.headings[position].coverage_factor:
            position = self._companion(name, (*_STANDARD, *_EITHER, *_EXPANDED), alone)
            if position is None:
                return of.std
            factor = self._coverage_factor(name, position)
        stated, units = self._numbers(position)
        bad = (stated < 0) | np.isinf(stated)
        label = self.headings[position].name.replace("{", "").replace("}", "")
        self.refuse(bad, f"{label} is {{:g}}; an uncertainty is finite and not negative.", stated)
        self.refuse(stated > LARGEST, _TOO_LARGE, stated)
        if factor is not None:
            bad = np.isfinite(stated) & ~((factor >= 1) & np.isfinite(factor))
            self.refuse(bad, "the coverage factor k is {:g}; give 1 or more.", factor)
            stated = stated / factor
        return stated * self._to_unit_of(of, units)

    def _to_unit_of(self, of: Quantity, units: list[str]) -> Array:
        """What turns uncertainties in ``units`` into the quantity's unit, for each row."""
        own, given = np.broadcast_arrays(np.array(of.units), np.array(units))
        share = np.array([_RELATIVE.get(unit.lower(), 0) for unit in given]) * (given != own)
        absolute = [str(unit) for unit in np.where(share > 0, "", given)]
        self.refuse(
            (np.array(absolute) != "") & (own == "") & np.isfinite(of.value),
            "the uncertainty has a unit and the value has none; give the value's unit too.",
        )
        factors = self._factors(absolute, [str(unit) or "1" for unit in own])
        return np.where(share > 0, share * np.abs(np.nan_to_num(of.value)), factors)

    def _coverage_factor(self, name: str, position: int) -> Array | None:
        """The k of the uncertainties in a column; None if they are standard ones."""
        heading, table = self.headings[position], self.table
        if heading.coverage_factor is not None:
            return np.full(len(table), heading.coverage_factor)
        column = self._companion(name, _FACTOR, True)
        is_standard = heading.key in ("u", f"u_{name}", f"{name}_u") and "u" in heading.name.split(
            "_"
        )
        # A column k then belongs to that other uncertainty.
        beside_expanded = any(
            "U" in other.name.split("_") or "expanded" in other.key for other in self.headings
        )
        if is_standard and (column is None or beside_expanded):
            return None
        if is_standard or column is None:
            raise InputError(
                f"{table.path}: cannot tell whether '{table.header[position]}' is a standard or an "
                "expanded uncertainty; call it 'std', or call it 'U' and add a column 'k'."
            )
        return table.numbers(column)

    def _factors(self, units: list[str], targets: list[str]) -> Array:
        pairs = list(
            zip(units, targets * len(units) if len(targets) == 1 else targets, strict=True)
        )
        known = {pair: self.factor(pairs.index(pair), *pair) for pair in dict.fromkeys(pairs)}
        return np.array([known[pair] for pair in pairs])

    def factor(self, row: int, unit: str, target: str) -> float:
        """What turns a number in ``unit`` into one in ``target``. An error names the ``row``."""
        try:
            return proportional_factor(unit, target)
        except InputError as error:
            raise self.table.error(row, str(error)) from None
