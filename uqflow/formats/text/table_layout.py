"""The parts of a table, and how the lines of its header are read."""

import re
from pathlib import Path
from typing import NamedTuple

from uqflow.core.errors import InputError
from uqflow.formats.text import cells
from uqflow.formats.text.decoding import Line
from uqflow.formats.text.headings import is_unit, split_heading, unit_in

# A spreadsheet's error value, such as #DIV/0! or #N/A, is not a comment.
_COMMENT = re.compile(r"\s*(?:%|//|#(?!N/A|[A-Z/0]+[!?]))")
SAMPLE_ROWS = 24


class Layout(NamedTuple):
    header: list[str]
    preamble: list[str]
    rows: list[Line]
    delimiter: str
    width: int
    warnings: tuple[str, ...] = ()


def too_many(count: int, width: int, delimiter: str) -> str:
    cure = "correct the row."
    if delimiter == ",":
        cure = "if commas are also decimal marks or part of a text, save it with semicolons."
    return f"{count} values stand where {width} belong; {cure}"


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def _open_brackets(text: str) -> int:
    return sum(map(text.count, "([")) - sum(map(text.count, ")]"))


def header_cells(line: str, delimiter: str) -> list[str]:
    """A line's headings, each with its unit even where the delimiter stands between them."""
    if delimiter == cells.WHITESPACE and not all(map(is_unit, line.lstrip("#%").split())):
        line = re.sub(r"(?<=\w)\s+(?=[\[(])", "", line)  # a unit belongs to the name before it
        if '"' not in line:
            line = re.sub(r"(?i)\s+((?:[mc]?m|px|pixels?)(?:/s|/frame)?)(?=\s|$)", r"[\1]", line)
    names: list[str] = []
    for name in cells.split_cells(line.lstrip("#%/ \ufeff"), delimiter):
        # A heading such as "U (L/min, k = 2)" is often typed without quotes.
        if names and _open_brackets(names[-1]) > 0 and _open_brackets(line) == 0:
            names[-1] += f"{delimiter.strip()} {name}"
        else:
            names.append(name)
    while names and not names[-1]:
        names.pop()
    return names


def with_units(
    path: Path, number: int, header: list[str], row: list[str], delimiter: str
) -> list[str]:
    """Join a ``row`` of units to the ``header`` above it, so that ``p`` over ``Pa`` gives ``p
    [Pa]``.

    ``number`` is the row's line, for messages. A heading that has another unit of its own is
    refused.
    """
    if delimiter == cells.WHITESPACE and len(row) != len(header):
        raise InputError(
            f"{path}, line {number}: {len(row)} units stand below {len(header)} names; write '-' "
            "for a column without one."
        )
    joined = []
    for name, cell in zip(header, row + [""] * len(header), strict=False):
        unit, own = unit_in(cell), split_heading(name).unit
        if unit and own and unit.lower() != own.lower():
            raise InputError(
                f"{path}, line {number}: the column '{name}' has the unit '{unit}' below it; keep "
                "one of the two."
            )
        joined.append(f"{name} [{unit}]" if unit and not own else name)
    return joined
