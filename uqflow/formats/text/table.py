"""Tables in text files and workbooks, however a program or a person saved them."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.text import cells
from uqflow.formats.text.decoding import Line, read_lines, stream_blocks
from uqflow.formats.text.headings import name_key
from uqflow.formats.text.named_layout import data_rows, named_layout, names_in
from uqflow.formats.text.numeric_layout import numeric_layout
from uqflow.formats.text.table_layout import too_many
from uqflow.formats.text.workbook import is_workbook, read_sheets

_BLANK = ' \t\n,;|"\xa0\x1a\ufeff'
# A code fence, or the rule below the header of a table copied from Markdown.
_MARKUP = re.compile(r"\s*(?:```\w*|[|:+\s]*[-=]{3}[-=|:+\s]*)\s*")
_ROWS_COMPARED = 24


@dataclass
class Table:
    """Rows of equal length.

    Attributes
    ----------
    header : the column names as written, with the units from a row of units added in brackets;
        empty if the file has none.
    preamble : the titles and comments above the rows, the header included.
    warnings : what the user should be told, such as a row of totals that was left out.
    """

    path: Path
    header: list[str]
    preamble: list[str]
    rows: list[Line]
    delimiter: str
    width: int
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name_key(name) in names_in(self.header)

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
        plain = self._plain
        values = self.parse(self.text(position)) if plain is None else plain[:, position]
        if finite and not np.isfinite(values).all():
            name = f"'{self.header[position]}'" if self.header else position + 1
            row = int(np.argmin(np.isfinite(values)))
            raise self.error(row, f"column {name} has no finite number; fill it in.")
        return values

    def matrix(self, columns: Sequence[str | int]) -> Array:
        """Several columns of finite numbers, as ``(row, column)``."""
        return np.column_stack([self.numbers(column, finite=True) for column in columns])

    @property
    def all_numbers(self) -> bool:
        """Whether every cell is a plain number, so that no column needs reading as text."""
        return self._plain is not None

    def _position(self, column: str | int) -> int:
        if isinstance(column, int):
            if not -self.width <= column < self.width:
                raise self.error(0, f"{self.width} columns are too few; check the kind of file.")
            return column % self.width
        found = [i for i, name in enumerate(self.header) if name_key(column) in names_in([name])]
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

    def parse(self, column: Sequence[str]) -> Array:
        """One cell of each row as floats, with the decimal mark that the table uses."""
        for mark, other in (",.", ".,"):
            column = self._without_separator(column, mark, other)
        values = np.empty(len(self))
        for index, cell in enumerate(column):
            try:
                values[index] = cells.to_number(cell)
            except ValueError as error:
                raise self.error(index, f"{error}.") from None
        return values

    def _without_separator(self, column: Sequence[str], mark: str, other: str) -> Sequence[str]:
        """Settle whether ``mark`` in cells such as ``1,234`` separates thousands, or refuse."""
        marked = [index for index, cell in enumerate(column) if mark in cell]
        doubtful = [index for index in marked if cells.might_be_thousands(column[index], mark)]
        if not doubtful:
            return column
        grouping = sum(cells.groups_thousands(column[index], mark) for index in marked)
        decimal = len(doubtful) + grouping < len(marked) or self._is_decimal(mark)
        if grouping and not decimal:
            return [cell.replace(mark, "") for cell in column]
        usual = "," if self.delimiter == ";" else "."
        ragged = len(marked) < sum(not cells.is_missing(cell) for cell in column)
        unusual = mark != usual or (ragged and self.delimiter == ";")
        if grouping or (not decimal and (unusual or self._is_decimal(other))):
            raise self.error(
                doubtful[0],
                f"in '{column[doubtful[0]]}' the '{mark}' may be a decimal mark or a thousands "
                "separator; save the table with decimal points and no thousands separators.",
            )
        return column

    def _is_decimal(self, mark: str) -> bool:
        return any(
            mark in cell and cells.looks_numeric(cell) and not cells.might_be_thousands(cell, mark)
            for row in self._cells
            for cell in row
        )


def read_table(path: Path, required: Sequence[str] = (), expected: Sequence[str] = ()) -> Table:
    """A table from a text file or an ``.xlsx`` workbook.

    It may have any delimiter, decimal mark and encoding, titles, comments, blank rows and a row of
    units. With ``required`` names, the header is the line that holds them all, and columns may
    hold text. The same goes if it holds one of the ``expected`` names. Otherwise the rows are
    mostly numbers, and the header is optional. Names are matched without their units.
    """
    if not is_workbook(path):
        return parse_table(path, read_lines(path), required, expected)
    tables, errors = {}, []
    for name, lines in read_sheets(path).items():
        try:
            tables[name] = parse_table(path, lines, required, expected)
        except InputError as error:
            errors.append((len(lines), f"{error} (Sheet '{name}')"))
    if len(tables) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(map(repr, tables))} each hold a table; hide all but "
            "one, or save that one as CSV."
        )
    if not tables:
        raise InputError(max(errors)[1] if errors else f"{path} has no visible sheet; show one.")
    return tables.popitem()[1]


def read_table_parts(
    path: Path, required: Sequence[str], expected: Sequence[str] = ()
) -> Iterator[Table]:
    """`read_table` in consecutive parts with one header, for a table too long to hold as text."""
    if is_workbook(path):
        yield read_table(path, required, expected)
        return
    blocks = stream_blocks(path)
    first = parse_table(path, next(blocks, []), required, expected)
    yield first
    for lines in blocks:
        part = replace(first, rows=lines, warnings=())
        if not (lines and lines[0][1].strip() and part.all_numbers):
            part = replace(part, rows=data_rows(_filled(lines), part.delimiter))
        if part.rows:
            _refuse_cut_number(part)
            yield part


def _filled(lines: Sequence[Line]) -> list[Line]:
    return [line for line in lines if line[1].strip(_BLANK) and not _MARKUP.fullmatch(line[1])]


def parse_table(
    path: Path, lines: Sequence[Line], required: Sequence[str] = (), expected: Sequence[str] = ()
) -> Table:
    """`read_table` for lines that are already read."""
    filled = _filled(lines)
    if not filled:
        raise InputError(f"{path}, line 1: the file is empty; export it again.")
    layout = named_layout(path, filled, required, expected) if required or expected else None
    table = Table(path, *(layout or numeric_layout(path, filled)))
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
