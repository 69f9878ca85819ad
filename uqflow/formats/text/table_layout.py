"""Finds a table's header, its rows and its delimiter among the lines of a file."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from uqflow.core.errors import InputError
from uqflow.formats.text import cells
from uqflow.formats.text.decoding import Line
from uqflow.formats.text.headings import is_unit, name_key, split_heading, unit_in

# A spreadsheet's error value, such as #DIV/0! or #N/A, is not a comment.
_COMMENT = re.compile(r"\s*(?:%|//|#(?!N/A|[A-Z/0]+[!?]))")
_SAMPLE_ROWS = 24
_HEADER_WITHIN = 200
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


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


def _is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def _open_brackets(text: str) -> int:
    return sum(map(text.count, "([")) - sum(map(text.count, ")]"))


def _header_cells(line: str, delimiter: str) -> list[str]:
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
        header = _header_cells(lines[index][1], delimiter)
        names = names_in(header)
        below = lines[index + 1 : index + _SAMPLE_ROWS]
        fits = bool(wanted & names) and _heads_rows(header, below, delimiter, wanted)
        return len(needed & names), fits, len(wanted & names)

    lines = _join_quoted(lines)
    delimiters = ("\t", ";", "|", ",", cells.WHITESPACE)
    worded = [i for i, line in enumerate(lines[:_HEADER_WITHIN]) if re.search("[A-Za-z]", line[1])]
    index, delimiter = max(((i, d) for i in worded or [0] for d in delimiters), key=merit)
    header = _header_cells(lines[index][1], delimiter)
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
        header = _with_units(path, below[0][0], header, _row_cells(below[0], delimiter), delimiter)
        preamble.append(below.pop(0)[1].strip())
    rows = data_rows(below, delimiter)
    warnings = _drop_summary(path, rows, delimiter)
    return Layout(header, preamble, rows, delimiter, len(header), warnings)


def data_rows(lines: list[Line], delimiter: str) -> list[Line]:
    """Without the comments. A label may begin with '#', so such a line stays if it has numbers."""
    return [
        (number, line)
        for number, line in lines
        if not _is_comment(line)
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


def _with_units(
    path: Path, number: int, header: list[str], row: list[str], delimiter: str
) -> list[str]:
    """The header with each unit of ``row`` in brackets after its name."""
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
    header = _find_header(path, lines[:start], delimiter, width, min(map(len, sampled[:2])))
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


def _find_header(
    path: Path, above: list[Line], delimiter: str, width: int, widest: int
) -> list[str]:
    """The last line above the rows with a name for each column; a row of units joins it."""
    header: list[str] = []
    for number, line in above:
        readings = [_header_cells(line.strip("\n "), m) for m in (delimiter, *cells.DELIMITERS)]
        units = readings[0] if delimiter in line else max(readings, key=len)
        has_cells = len(units) > 1 or (delimiter != cells.WHITESPACE and delimiter in line)
        if header and has_cells and all(is_unit(cell) or cell == "1" for cell in units):
            header = _with_units(path, number, header, units, delimiter)
        elif "=" not in line:
            # Names of several words, each closed by its unit: x [m] Vector type [-]
            readings.append(re.findall(r"[^\s#%][^\]]*\]|\w+(?=[\w\s]*$)", line))
            header = next(
                (row for row in readings if width <= len(row) <= max(width, widest)), header
            )
    return header
