"""Text tables, however a program or a spreadsheet saved them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.text import cells
from uqflow.formats.text.decoding import Line, read_lines
from uqflow.formats.text.table_layout import name_key, named_layout, numeric_layout, too_many

_BLANK = ' \t\n,;|"\xa0\x1a\ufeff'
_ROWS_COMPARED = 24


@dataclass
class Table:
    """Rows of equal length.

    Attributes
    ----------
    header : the column names as written; empty if the file has none.
    preamble : the titles and comments above the rows, the header included.
    """

    path: Path
    header: list[str]
    preamble: list[str]
    rows: list[Line]
    delimiter: str
    width: int

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.header)

    def error(self, row: int, problem: str) -> InputError:
        """An error that names the file and the line of a row."""
        return InputError(f"{self.path}, line {self.rows[row][0]}: {problem}")

    def text(self, column: str | int) -> list[str]:
        """A column, by its position or by its name in any letter case."""
        position = self._position(column)
        return [unicodedata.normalize("NFC", row[position]) for row in self._cells]

    def numbers(self, column: str | int, finite: bool = False) -> Array:
        """A column as floats. An empty cell or a NaN is NaN or, with ``finite``, an error."""
        position = self._position(column)
        values = self._parse(position) if self._plain is None else self._plain[:, position]
        if finite and not np.isfinite(values).all():
            name = f"'{self.header[position]}'" if self.header else position + 1
            row = int(np.argmin(np.isfinite(values)))
            raise self.error(row, f"column {name} has no finite number; fill it in.")
        return values

    def matrix(self, columns: Sequence[str | int]) -> Array:
        """Several columns of finite numbers, as ``(row, column)``."""
        return np.column_stack([self.numbers(column, finite=True) for column in columns])

    def _position(self, column: str | int) -> int:
        if isinstance(column, int):
            if not -self.width <= column < self.width:
                raise self.error(0, f"{self.width} columns are too few; check the kind of file.")
            return column % self.width
        found = [i for i, name in enumerate(self.header) if name_key(name) == name_key(column)]
        if len(found) != 1:
            raise InputError(
                f"{self.path} has {len(found) or 'no'} columns named '{column}' among "
                f"{', '.join(self.header) or 'its unnamed ones'}; give it one."
            )
        return found[0]

    @cached_property
    def _plain(self) -> Array | None:
        """All columns, parsed quickly by NumPy; None if there is text or a doubtful
        decimal mark.
        """
        text = "".join(line for _, line in self.rows)
        if self.delimiter != ",":
            text = text.replace(self.delimiter, "\t") if self.delimiter == ", " else text
            if "," in text:
                if "." in text or not re.search(r",(?!\d{3}(?![\deE]))|(?<!\d)0,", text):
                    return None
                text = text.replace(",", ".")
            elif self.delimiter == ";" and not re.search(r"\.(?!\d{3}(?![\deE]))|(?<!\d)0\.", text):
                return None
        delimiter = {cells.WHITESPACE: None, ", ": "\t"}.get(self.delimiter, self.delimiter)
        try:
            values = np.loadtxt(text.split("\n"), delimiter=delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        return values if values.shape == (len(self), self.width) else None

    @cached_property
    def _cells(self) -> list[list[str]]:
        rows = [cells.split_cells(line, self.delimiter) for _, line in self.rows]
        for index, row in enumerate(rows):
            if len(row) < self.width:
                raise self.error(
                    index,
                    f"{len(row)} values stand where {self.width} belong; the file is cut off or "
                    "the row is incomplete, so export it again.",
                )
            if any(row[self.width :]):
                raise self.error(index, too_many(len(row), self.width, self.delimiter))
        return rows

    def _parse(self, position: int) -> Array:
        values = np.empty(len(self))
        for index, row in enumerate(self._cells):
            try:
                values[index] = cells.to_number(row[position])
            except ValueError as error:
                raise self.error(index, f"{error}.") from None
        self._check_marks(position)
        return values

    def _check_marks(self, position: int) -> None:
        """Refuse a column in which a comma or a point might be a thousands separator."""
        column = self.text(position)
        for mark, other in (",.", ".,"):
            marked = [index for index, cell in enumerate(column) if mark in cell]
            if not marked or not all(cells.might_be_thousands(column[i], mark) for i in marked):
                continue
            if self._is_decimal(mark):
                continue
            usual = "," if self.delimiter == ";" else "."
            ragged = len(marked) < sum(not cells.is_missing(cell) for cell in column)
            if mark != usual or self._is_decimal(other) or (ragged and self.delimiter == ";"):
                raise self.error(
                    marked[0],
                    f"in '{column[marked[0]]}' the '{mark}' may be a decimal mark or a thousands "
                    "separator; save the table with decimal points and no thousands separators.",
                )

    def _is_decimal(self, mark: str) -> bool:
        return any(
            mark in cell and cells.looks_numeric(cell) and not cells.might_be_thousands(cell, mark)
            for row in self._cells
            for cell in row
        )


def read_table(path: Path, required: Sequence[str] = ()) -> Table:
    """A table with any delimiter, decimal mark, encoding, titles, comments and blank rows.

    With ``required`` names, the header is the first line that holds them all, and columns may
    hold text. Without, the rows are mostly numbers and the header is optional.
    """
    return parse_table(path, read_lines(path), required)


def parse_table(path: Path, lines: Sequence[Line], required: Sequence[str] = ()) -> Table:
    """`read_table` for lines that are already read."""
    filled = [line for line in lines if line[1].strip(_BLANK)]
    if not filled:
        raise InputError(f"{path}, line 1: the file is empty; export it again.")
    layout = named_layout(path, filled, required) if required else numeric_layout(path, filled)
    table = Table(path, *layout)
    if not table.rows:
        raise InputError(f"{path}, line {filled[-1][0]}: no row follows the header; add the rows.")
    _refuse_cut_number(table)
    return table


def _refuse_cut_number(table: Table) -> None:
    """Refuse a file that ends in the middle of a number.

    The sign is a last line without a line end, whose last number has fewer decimals than the same
    column has in every row before it.
    """
    if table.rows[-1][1].endswith("\n") or len(table) < _ROWS_COMPARED:
        return
    endings = [
        re.sub(
            r"\d", "0", re.sub(r"^[-+]?\d*|[-+]", "", cells.split_cells(line, table.delimiter)[-1])
        )
        for _, line in table.rows[-_ROWS_COMPARED:]
    ]
    usual, last = endings[0], endings.pop()
    if set(endings) == {usual} and last != usual and usual.startswith(last) and "00" in usual:
        raise table.error(-1, "the last number is cut off; copy or export the file again.")
