"""Finds a table's header, its rows and its delimiter among the lines of a file."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from uqflow.core.errors import InputError
from uqflow.formats.text import cells
from uqflow.formats.text.decoding import Line

# A spreadsheet's error value, such as #DIV/0! or #N/A, is not a comment.
_COMMENT = re.compile(r"\s*(?:%|//|#(?!N/A|[A-Z/0]+[!?]))")
_SAMPLE_ROWS = 24
_HEADER_WITHIN = 200
_UNIT = re.compile(r"[\[(].*[\])]|-?|[mcµu]?m?(/?[mµu]?s)?|px(/frame)?|pixels?", re.IGNORECASE)
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


class Layout(NamedTuple):
    header: list[str]
    preamble: list[str]
    rows: list[Line]
    delimiter: str
    width: int


def name_key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", cells.plain(name))


def too_many(count: int, width: int, delimiter: str) -> str:
    cure = "correct the row."
    if delimiter == ",":
        cure = "if commas are also decimal marks or part of a text, save it with semicolons."
    return f"{count} values stand where {width} belong; {cure}"


def _is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def _header_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == cells.WHITESPACE:  # a unit belongs to the name before it
        line = re.sub(r"(?<=\w)\s+(?=[\[(])", "", line)
        if '"' not in line and not _UNIT.fullmatch(line.split()[0] if line.split() else ""):
            line = re.sub(r"(?i)\s+((?:[mc]?m|px|pixels?)(?:/s|/frame)?)(?=\s|$)", r"[\1]", line)
    names = cells.split_cells(line.lstrip("#%/ \ufeff"), delimiter)
    while names and not names[-1]:
        names.pop()
    return names


def named_layout(path: Path, lines: list[Line], required: Sequence[str]) -> Layout:
    """The layout of a table whose header holds the ``required`` names. Columns may be text."""
    wanted = set(map(name_key, required))
    readings = (
        (index, delimiter, _header_cells(line, delimiter))
        for index, (_, line) in enumerate(lines[:_HEADER_WITHIN])
        for delimiter in ("\t", ";", "|", ",", cells.WHITESPACE)
    )
    index, delimiter, header = max(readings, key=lambda r: len(wanted & set(map(name_key, r[2]))))
    if absent := [name for name in required if name_key(name) not in map(name_key, header)]:
        raise InputError(
            f"{path}, line {lines[index][0]}: the header has no column '{absent[0]}'; name the "
            f"columns {', '.join(required)}."
        )
    # A label may begin with '#', so such a line is a comment only if it holds no number.
    rows = [
        (number, line)
        for number, line in _join_quoted(lines[index + 1 :])
        if not _is_comment(line)
        or any(re.match(r"[-+]?\.?\d", cell) for cell in cells.split_cells(line, delimiter)[1:])
    ]
    if len(rows) > 2 and name_key(cells.split_cells(rows[-1][1], delimiter)[0]) in _SUMMARIES:
        raise InputError(
            f"{path}, line {rows[-1][0]}: the last row seems to sum up the others; remove it, or "
            "give it another label."
        )
    preamble = [line.strip() for _, line in lines[: index + 1]]
    return Layout(header, preamble, rows, delimiter, len(header))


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


def numeric_layout(path: Path, lines: list[Line]) -> Layout:
    """The layout of a table whose rows are mostly numbers. It need not have a header."""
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
    if not header and preamble:
        header = _short_header(path, preamble[-1], rows, delimiter, width)
    return Layout(header, preamble, rows, delimiter, len(header) or len(usual))


def _short_header(path: Path, line: str, rows: list[Line], delimiter: str, width: int) -> list[str]:
    """A header with fewer names than the rows have columns, padded with empty names.

    The unnamed columns are the last ones, unless the first column numbers the rows, as R writes it.
    """
    names = _header_cells(line, delimiter)
    if not 2 < len(names) < width or "=" in line or max(map(len, names)) > 24:
        return []
    if delimiter == "," and not any("." in text for _, text in rows[:_SAMPLE_ROWS]):
        raise InputError(f"{path}, line {rows[0][0]}: {too_many(width, len(names), delimiter)}")
    first = [cells.split_cells(text, delimiter)[0] for _, text in rows]
    is_numbered = any(first == [str(start + n) for n in range(len(rows))] for start in (0, 1))
    return ([""] * is_numbered + names + [""] * width)[:width]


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
