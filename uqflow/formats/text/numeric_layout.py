"""Finds the rows of a table by their numbers, and then a header above them, if there is one."""

import re
from collections import Counter
from pathlib import Path

from uqflow.core.errors import InputError
from uqflow.formats.text import cells
from uqflow.formats.text.decoding import Line
from uqflow.formats.text.headings import is_unit
from uqflow.formats.text.table_layout import (
    SAMPLE_ROWS,
    Layout,
    header_cells,
    is_comment,
    too_many,
    with_units,
)


def numeric_layout(path: Path, lines: list[Line]) -> Layout:
    """Find the delimiter, header and data rows among the numbered ``lines`` of a table of numbers.

    A sample of the lines shows which cells of a usual row are numbers. The data begin at the first
    line of that pattern, and the header, if there is one, is sought above it.
    """
    body = [line for _, line in lines if not is_comment(line)]
    sample = body[:: -max(1, len(body) // SAMPLE_ROWS)]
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
        if not is_comment(line) and _is_row(cells.split_cells(line, delimiter), usual)
    )
    rows = [line for line in lines[start:] if not is_comment(line[1])]
    preamble = [line.strip("\n ") for _, line in lines[:start]]
    width = max(len(kind) for kind in kinds if kind[: len(usual)] == usual)
    header = _find_header(path, lines[:start], delimiter, width, min(map(len, sampled[:2])))
    if not header and preamble:
        header = _short_header(path, preamble[-1], rows, delimiter, width)
    return Layout(header, preamble, rows, delimiter, len(header) or len(usual))


def _short_header(path: Path, line: str, rows: list[Line], delimiter: str, width: int) -> list[str]:
    """A header with fewer names than the rows have columns, padded with empty names.

    The unnamed columns are the last ones, unless the first column numbers the rows, as R writes it.
    """
    names = header_cells(line, delimiter)
    if not 2 < len(names) < width or "=" in line or max(map(len, names)) > 24:
        return []
    if delimiter == "," and not any("." in text for _, text in rows[:SAMPLE_ROWS]):
        raise InputError(f"{path}, line {rows[0][0]}: {too_many(width, len(names), delimiter)}")
    first = [cells.split_cells(text, delimiter)[0] for _, text in rows]
    is_numbered = any(first == [str(start + n) for n in range(len(rows))] for start in (0, 1))
    return ([""] * is_numbered + names + [""] * width)[:width]


def _kinds(row: list[str]) -> tuple[bool, ...]:
    """Which cells are numbers, without the empty cells at the end."""
    last = max((index for index, cell in enumerate(row) if cell), default=-1)
    return tuple(not cell or cells.looks_like_data(cell) for cell in row[: last + 1])


def _is_row(row: list[str], usual: tuple[bool, ...]) -> bool:
    """A damaged first row must count as a row, so that it is refused and not taken for a title."""
    numeric = [cells.looks_like_data(cell) for cell in row if cell]
    if sum(numeric) < 2:
        return False
    mostly = sum(numeric) > len(numeric) / 2
    return _kinds(row) == usual or (mostly and (numeric[0] or len(row) == len(usual)))


def _find_header(
    path: Path, above: list[Line], delimiter: str, width: int, widest: int
) -> list[str]:
    """The last line above the rows with a name for each column; a row of units joins it."""
    header: list[str] = []
    for number, line in above:
        readings = [header_cells(line.strip("\n "), m) for m in (delimiter, *cells.DELIMITERS)]
        units = readings[0] if delimiter in line else max(readings, key=len)
        has_cells = len(units) > 1 or (delimiter != cells.WHITESPACE and delimiter in line)
        if header and has_cells and all(is_unit(cell) or cell == "1" for cell in units):
            header = with_units(path, number, header, units, delimiter)
        elif "=" not in line:
            # Names of several words, each closed by its unit: x [m] Vector type [-]
            readings.append(re.findall(r"[^\s#%][^\]]*\]|\w+(?=[\w\s]*$)", line))
            header = next(
                (row for row in readings if width <= len(row) <= max(width, widest)), header
            )
    return header
