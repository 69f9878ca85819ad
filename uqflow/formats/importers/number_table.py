"""Reads a table of vectors or points, also after a spreadsheet has dressed up its numbers."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path

from uqflow.core.errors import InputError
from uqflow.formats.importers.labels import split_label
from uqflow.formats.importers.notes import Notes
from uqflow.formats.text import cells
from uqflow.formats.text.decoding import read_lines
from uqflow.formats.text.table import Table, parse_table, read_table

_NEGATIVE = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")
_QUOTED_LINE = re.compile(r'^"([^"]*)"$')


@dataclass
class _NumberTable(Table):
    """A table in which ``(1.5)`` and ``1.5-`` are -1.5, and whose cells lose their unit.

    The columns ``as_written`` are left alone, since their cells do not share one unit.
    """

    as_written: frozenset[int] = frozenset()

    def text(self, column: str | int) -> list[str]:
        written = super().text(column)
        if self._position(column) in self.as_written:
            return written
        return [_bare(cell)[0] for cell in written]


def _bare(cell: str) -> tuple[str, str]:
    """A cell's number and unit."""
    cell = cell.rstrip(",")
    if found := _NEGATIVE.fullmatch(cell):
        return "-" + (found[1] or found[2]), ""
    return cells.split_unit(cell)


def read_number_table(
    path: Path, notes: Notes, rename: Callable[[list[str]], list[str]] | None = None
) -> Table:
    """`read_table`, with a unit that stands in a column's cells moved to its name.

    A spreadsheet may also have put each line of a file with spaces into one quoted cell.
    ``rename`` takes the header, which has empty names if the file has none, and gives another.
    """
    try:
        table = read_table(path)
    except InputError as error:
        table = _unquoted(path, error)
    for warning in table.warnings:
        notes.warn(warning)
    if rename is not None:
        table.header = rename(table.header or [""] * table.width)
    if table.all_numbers:
        return table
    header, as_written = list(table.header), set()
    for position in range(table.width):
        column = [_bare(cell) for cell in table.text(position) if not cells.is_missing(cell)]
        units = {unit for _, unit in column}
        if units <= {""}:
            continue
        stated = split_label(header[position])[1] if header else None
        if not header or len({unit.lower() for unit in units} | {stated} - {None}) > 1:
            as_written.add(position)  # a cell is then refused, with its line, if it is needed
        elif not stated:
            header[position] += f" [{units.pop()}]"
    parts = {field.name: getattr(table, field.name) for field in fields(table)}
    return replace(_NumberTable(**parts), header=header, as_written=frozenset(as_written))


def _unquoted(path: Path, error: InputError) -> Table:
    """The table without the quotes around whole lines, or ``error`` if that is no cure."""
    with suppress(InputError):
        lines = read_lines(path)
        bare = [(number, _QUOTED_LINE.sub(r"\1", text)) for number, text in lines]
        if bare != lines:
            return parse_table(path, bare)
    raise error
