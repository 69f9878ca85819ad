"""Text tables, however a program or a spreadsheet saved them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats import cells
from uqflow.formats.text import Line, read_lines

_COMMENT = ("#", "%", "//")
_BLANK = ' \t\n,;|"\xa0\x1a\ufeff'
_SAMPLE_ROWS = 24
_HEADER_WITHIN = 200
_UNIT = re.compile(r"[\[(].*[\])]|-?|[mcµu]?m?(/?[mµu]?s)?|px(/frame)?|pixels?", re.IGNORECASE)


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
        return _key(name) in map(_key, self.header)

    def error(self, row: int, problem: str) -> InputError:
        """An error that names the file and the line of a row."""
        return InputError(f"{self.path}, line {self.rows[row][0]}: {problem}")

    def text(self, column: str | int) -> list[str]:
        """A column, by its position or by its name in any letter case."""
        position = self._position(column)
        return [row[position] for row in self._cells]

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
        found = [i for i, name in enumerate(self.header) if _key(name) == _key(column)]
        if len(found) != 1:
            raise InputError(
                f"{self.path} has {len(found) or 'no'} columns named '{column}' among "
                f"{', '.join(self.header) or 'its unnamed ones'}; give it one."
            )
        return found[0]

    @cached_property
    def _plain(self) -> Array | None:
        """All columns at the speed of NumPy's parser, if nothing in the table needs care."""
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
                raise self.error(index, _too_many(len(row), self.width, self.delimiter))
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
        """Refuse a column in which a comma or a point might part thousands."""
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


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", cells.plain(name))


def _too_many(count: int, width: int, delimiter: str) -> str:
    cure = "correct the row."
    if delimiter == ",":
        cure = "if commas are also decimal marks or part of a text, save it with semicolons."
    return f"{count} values stand where {width} belong; {cure}"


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
    table = _named_table(path, filled, required) if required else _numeric_table(path, filled)
    if not table.rows:
        raise InputError(f"{path}, line {filled[-1][0]}: no row follows the header; add the rows.")
    _refuse_cut_number(table)
    return table


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT)


def _header_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == cells.WHITESPACE:  # a unit belongs to the name before it
        line = re.sub(r"(?<=\w)\s+(?=[\[(])", "", line)
        if '"' not in line and not _UNIT.fullmatch(line.split()[0] if line.split() else ""):
            line = re.sub(r"(?i)\s+((?:[mc]?m|px|pixels?)(?:/s|/frame)?)(?=\s|$)", r"[\1]", line)
    names = cells.split_cells(line.lstrip("#%/ \ufeff"), delimiter)
    while names and not names[-1]:
        names.pop()
    return names


def _named_table(path: Path, lines: list[Line], required: Sequence[str]) -> Table:
    wanted = set(map(_key, required))
    readings = (
        (index, delimiter, _header_cells(line, delimiter))
        for index, (_, line) in enumerate(lines[:_HEADER_WITHIN])
        for delimiter in ("\t", ";", "|", ",", cells.WHITESPACE)
    )
    index, delimiter, header = max(readings, key=lambda r: len(wanted & set(map(_key, r[2]))))
    if absent := [name for name in required if _key(name) not in map(_key, header)]:
        raise InputError(
            f"{path}, line {lines[index][0]}: the header has no column '{absent[0]}'; name the "
            f"columns {', '.join(required)}."
        )
    # A label may well begin with '#', so a comment is a line that is no row.
    rows = [
        (number, line)
        for number, line in _join_quoted(lines[index + 1 :])
        if not _is_comment(line)
        or any(map(cells.looks_numeric, cells.split_cells(line, delimiter)[1:]))
    ]
    preamble = [line.strip() for _, line in lines[: index + 1]]
    return Table(path, header, preamble, rows, delimiter, len(header))


def _join_quoted(lines: list[Line]) -> list[Line]:
    """A quoted cell may run over several lines."""
    joined: list[Line] = []
    unclosed = False
    for number, line in lines:
        if unclosed:
            joined[-1] = (joined[-1][0], joined[-1][1] + line)
            unclosed = line.count('"') % 2 == 0
        else:
            joined.append((number, line))
            unclosed = line.count('"') % 2 == 1 and bool(re.search(r'(^|[,;\t])"[^"]*$', line))
    return joined


def _numeric_table(path: Path, lines: list[Line]) -> Table:
    body = [line for _, line in lines if not _is_comment(line)]
    sample = body[:: -max(1, len(body) // _SAMPLE_ROWS)]
    delimiter = cells.find_delimiter(sample)
    sampled = [cells.split_cells(line, delimiter) for line in sample]
    kinds = Counter(_kinds(row) for row in sampled if _is_row(row, ()))
    usual = max(kinds, key=lambda kind: (kinds[kind], len(kind)), default=())
    if not usual:  # text columns come first, or there are no rows
        kinds = Counter(kind for kind in map(_kinds, sampled) if sum(kind) > 2)
        usual = max(kinds, key=kinds.__getitem__, default=())
    if not usual:
        raise InputError(
            f"{path}, line {lines[0][0]}: '{lines[0][1].strip()[:40]}' is followed by no rows of "
            "numbers; check that it is the right file, and whole."
        )
    start = next(
        index
        for index, (_, line) in enumerate(lines)
        if not _is_comment(line) and _is_row(cells.split_cells(line, delimiter), usual)
    )
    rows = [line for line in lines[start:] if not _is_comment(line[1])]
    preamble = [line.strip("\n ") for _, line in lines[:start]]
    width = max(len(kind) for kind in kinds if kind[: len(usual)] == usual)
    header = _find_header(preamble, delimiter, width, min(map(len, sampled[:2])))
    table = Table(path, header, preamble, rows, delimiter, len(header) or len(usual))
    if not header and preamble and delimiter == ",":
        names = _header_cells(preamble[-1], delimiter)
        if 2 < len(names) < width and "=" not in preamble[-1] and max(map(len, names)) < 12:
            raise table.error(0, _too_many(width, len(names), delimiter))
    return table


def _kinds(row: list[str]) -> tuple[bool, ...]:
    """Which cells are numbers, without the empty cells at the end."""
    last = max((index for index, cell in enumerate(row) if cell), default=-1)
    return tuple(not cell or cells.looks_numeric(cell, grouped=True) for cell in row[: last + 1])


def _is_row(row: list[str], usual: tuple[bool, ...]) -> bool:
    """A damaged first row must count as a row, so that it is refused and not taken for a title."""
    numeric = [cells.looks_numeric(cell, grouped=True) for cell in row if cell]
    if sum(numeric) < 2:
        return False
    mostly = sum(numeric) > len(numeric) / 2
    return _kinds(row) == usual or (mostly and (numeric[0] or len(row) == len(usual)))


def _find_header(preamble: list[str], delimiter: str, width: int, widest: int) -> list[str]:
    """The last line above the rows with a name for each column; a row of units joins it."""
    found: list[list[str]] = []
    for line in preamble:
        for mark in (delimiter, *cells.DELIMITERS):
            names = _header_cells(line, mark)
            if width <= len(names) <= max(width, widest) and "=" not in line:
                found.append(names)
                break
    if not found:
        return []
    if len(found) > 1 and len(found[-2]) == len(found[-1]) and all(map(_UNIT.fullmatch, found[-1])):
        pairs = zip(found[-2], found[-1], strict=True)
        return [f"{name} [{unit.strip('[]()')}]" for name, unit in pairs]
    return found[-1]


def _refuse_cut_number(table: Table) -> None:
    """A last line without a line end is whole, unless its number lacks the others' digits."""
    if table.rows[-1][1].endswith("\n") or len(table) < _SAMPLE_ROWS:
        return
    endings = [
        re.sub(
            r"\d", "0", re.sub(r"^[-+]?\d*|[-+]", "", cells.split_cells(line, table.delimiter)[-1])
        )
        for _, line in table.rows[-_SAMPLE_ROWS:]
    ]
    usual, last = endings[0], endings.pop()
    if set(endings) == {usual} and last != usual and usual.startswith(last) and "00" in usual:
        raise table.error(-1, "the last number is cut off; copy or export the file again.")
