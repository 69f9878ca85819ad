"""Finds the header of a table by the names that it must hold, and the rows below it."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from uqflow.core.errors import InputError
from uqflow.formats.text import cells
from uqflow.formats.text.decoding import Line
from uqflow.formats.text.headings import is_unit, name_key, split_heading
from uqflow.formats.text.table_layout import (
    SAMPLE_ROWS,
    Layout,
    header_cells,
    is_comment,
    with_units,
)

_HEADER_WITHIN = 200
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


def names_in(header: Sequence[str]) -> set[str]:
    """The keys by which the columns may be asked for: with their units and without."""
    return {key for name in header for key in (name_key(name), split_heading(name).key)}


def named_layout(
    path: Path, lines: list[Line], required: Sequence[str], expected: Sequence[str]
) -> Layout | None:
    """The layout of a table whose header is known by its names. Its columns may hold text.

    The header must hold all ``required`` names, and may hold ``expected`` ones. If none is
    required and none is found, the result is None.
    """
    needed, wanted = set(map(name_key, required)), set(map(name_key, [*required, *expected]))

    def merit(candidate: tuple[int, str]) -> tuple[int, bool, int]:
        index, delimiter = candidate
        header = header_cells(lines[index][1], delimiter)
        names = names_in(header)
        below = lines[index + 1 : index + SAMPLE_ROWS]
        fits = bool(wanted & names) and _heads_rows(header, below, delimiter, wanted)
        return len(needed & names), fits, len(wanted & names)

    lines = _join_quoted(lines)
    delimiters = ("\t", ";", "|", ",", cells.WHITESPACE)
    worded = [i for i, line in enumerate(lines[:_HEADER_WITHIN]) if re.search("[A-Za-z]", line[1])]
    index, delimiter = max(((i, d) for i in worded or [0] for d in delimiters), key=merit)
    header = header_cells(lines[index][1], delimiter)
    if absent := [name for name in required if name_key(name) not in names_in(header)]:
        raise InputError(
            f"{path}, line {lines[index][0]}: the header has no column '{absent[0]}'; name the "
            f"columns {', '.join(required)}."
        )
    if not required and not merit((index, delimiter))[1]:
        return None
    preamble = [line.strip() for _, line in lines[: index + 1]]
    below = lines[index + 1 :]
    if len(below) > 1 and _is_unit_row(*(_row_cells(line, delimiter) for line in below[:2])):
        header = with_units(path, below[0][0], header, _row_cells(below[0], delimiter), delimiter)
        preamble.append(below.pop(0)[1].strip())
    rows = data_rows(below, delimiter)
    warnings = _drop_summary(path, rows, delimiter)
    return Layout(header, preamble, rows, delimiter, len(header), warnings)


def data_rows(lines: list[Line], delimiter: str) -> list[Line]:
    """Without the comments. A label may begin with '#', so such a line stays if it has numbers."""
    return [
        (number, line)
        for number, line in lines
        if not is_comment(line)
        or any(re.match(r"[-+]?\.?\d", cell) for cell in cells.split_cells(line, delimiter)[1:])
    ]


def _row_cells(line: Line, delimiter: str) -> list[str]:
    return cells.split_cells(line[1].lstrip("# "), delimiter)


def _has_number(row: list[str]) -> bool:
    return any(cells.looks_numeric(cells.split_unit(cell)[0], grouped=True) for cell in row)


def _heads_rows(header: list[str], below: list[Line], delimiter: str, wanted: set[str]) -> bool:
    """Whether rows of this width follow. That tells a header from a title with the same words."""
    if any(map(cells.looks_numeric, header)):
        return False
    for line in data_rows(below, delimiter)[:2]:
        row = cells.split_cells(line[1], delimiter)
        if _has_number(row):
            return len(row) >= len(header) and not any(row[len(header) :])
        if wanted & names_in(row) - {"unit"}:
            break
    return False


def _is_unit_row(row: list[str], following: list[str]) -> bool:
    """Whether a row has words above the numbers of the ``following`` one, and no label."""
    pairs = [(cell, _has_number([below])) for cell, below in zip(row, following, strict=False)]
    return (
        not _has_number(row)
        and any(cell and numeric for cell, numeric in pairs)
        and all(is_unit(cell) or (numeric and cell[0] != "#") for cell, numeric in pairs)
    )


def _drop_summary(path: Path, rows: list[Line], delimiter: str) -> tuple[str, ...]:
    """Remove a last row that is labelled as a total or mean and is one. Returns the warning."""
    last = cells.split_cells(rows[-1][1], delimiter) if len(rows) > 2 else []
    if not any(name_key(cell) in _SUMMARIES for cell in last[:1] + last[-1:]):
        return ()
    where = f"{path}, line {rows[-1][0]}"
    for *above, stated in zip(*(cells.split_cells(r[1], delimiter) for r in rows), strict=False):
        if all(cells.looks_numeric(cell, grouped=True) for cell in (*above, stated)):
            total, value = sum(map(cells.to_number, above)), cells.to_number(stated)
            if any(math.isclose(value, total / n, rel_tol=1e-6) for n in (1, len(above))):
                rows.pop()
                return (f"{where}: this row sums up the others, and is left out.",)
            break
    raise InputError(
        f"{where}: the last row seems to sum up the others; remove it, or give it another label."
    )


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
