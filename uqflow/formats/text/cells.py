"""Splits a table's line into cells, and reads a cell as a number."""

import csv
import re
from collections.abc import Sequence

WHITESPACE = " "
DELIMITERS = ("\t", ";", "|", ", ", ",", WHITESPACE)
"""In order of preference. With ``", "`` the numbers themselves may hold decimal commas."""

NOT_COMPUTED = "#FORMULA!"
"""Stands for a workbook's formula that was saved without its value."""

_NUMBER = re.compile(r"[-+]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][-+]?\d+)?|inf|infinity)", re.ASCII)
# One mark between the thousands, and perhaps another before the decimals.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_WITH_UNIT = re.compile(
    r"([-+−]?[\d.,]+(?:[eE][-+]?\d+)?)\s*((?![eEdD][-+\d]|[eEdD]$)[^\W\d_].*|[%°].*)"
)
# The units that may stand in the cells of a table of positions or vectors.
_CELL_UNIT = r"(?:[mcµμun]?m|px|in)(?:/[mµμu]?s)?|[mµμu]?s"
_QUANTITY = re.compile(rf"(.*\d)\s*(?:{_CELL_UNIT})")
_GAP_BEFORE_UNIT = re.compile(rf"(?<=\d) (?=(?:{_CELL_UNIT})(?!\S))")
# Spreadsheets, R and the Windows C library each have their own spelling of NaN.
_MISSING = re.compile(r"|[-+]?nan(?:\(ind\))?|#?n/?a|null|-?1[.,]#(?:ind|qnan)0*")
_TYPOGRAPHY = str.maketrans(
    "−–\xa0\u202f\u2009’０１２３４５６７８９．，＋－", "--   '0123456789.,+-", "\ufeff\u200b\x1a"
)


def split_cells(line: str, delimiter: str) -> list[str]:
    """The stripped cells of a line, with the quoting of CSV."""
    if delimiter == WHITESPACE:
        if '"' not in line:
            return _GAP_BEFORE_UNIT.sub("", line).split()
        return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line.strip("\n")], delimiter=delimiter[0], skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def plain(cell: str) -> str:
    """Lower case, with ASCII in place of a word processor's minus signs and spaces."""
    return cell.translate(_TYPOGRAPHY).strip().lower()


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(plain(cell)) is not None


def looks_numeric(cell: str, grouped: bool = False) -> bool:
    """A number or a NaN, whichever the decimal mark. An empty cell is neither."""
    text = plain(cell)
    patterns = (_NUMBER, _MISSING, _GROUPED) if grouped else (_NUMBER, _MISSING)
    return bool(text) and any(pattern.fullmatch(text) for pattern in patterns)


def looks_like_data(cell: str) -> bool:
    """A number in any spelling, perhaps with a unit of length, time or speed: ``5.7 mm``."""
    found = _QUANTITY.fullmatch(plain(cell))
    return looks_numeric(found[1] if found else cell, grouped=True)


def to_number(cell: str) -> float:
    """A cell's value, with a comma as a decimal mark. Raises ValueError with the cause and cure."""
    text = plain(cell)
    if _NUMBER.fullmatch(text):
        return float(text.replace(",", ".").replace("d", "e"))
    if _MISSING.fullmatch(text):
        return float("nan")
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    if text.endswith("-") and text[0].isdigit() and _NUMBER.fullmatch(text[:-1]):
        return -to_number(text[:-1])
    if _NUMBER.fullmatch(text.strip("()")):
        raise ValueError(f"the brackets of '{cell}' may or may not mean a minus; leave them out")
    if cell == NOT_COMPUTED:
        raise ValueError("a formula has no stored value; open the workbook and save it again")
    if "±" in cell:
        raise ValueError(f"'{cell[:40]}' is two numbers; give the uncertainty its own column")
    raise ValueError(f"'{cell[:40]}' is not a number; correct it")


def split_unit(cell: str) -> tuple[str, str]:
    """``"2.5 L/min"`` as its number and its unit. Any other cell comes back whole, with ``""``."""
    found = _WITH_UNIT.fullmatch(cell)
    return (found[1], found[2]) if found else (cell, "")


def groups_thousands(cell: str, mark: str) -> bool:
    """Whether ``mark`` can only be a thousands separator, as the comma in ``1,234.5``."""
    found = _GROUPED.fullmatch(plain(cell))
    return found is not None and found[1] == mark and not might_be_thousands(cell, mark)


def might_be_thousands(cell: str, mark: str) -> bool:
    """Whether ``1,234`` could as well be 1234."""
    return re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}{re.escape(mark)}\d{{3}}", plain(cell)) is not None


def find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter of sample ``lines``: the one with which most of their cells are numbers."""

    def share(delimiter: str) -> float:
        used = (line for line in lines if delimiter == WHITESPACE or delimiter in line)
        rows = [split_cells(line, delimiter) for line in used]
        shares = [
            sum(map(looks_like_data, row)) / max(1, sum(map(bool, row)))
            for row in rows
            if len(row) > 1
        ]
        return sum(shares)

    # A semicolon or bar in most lines is the delimiter, even if some columns hold text.
    for mark in (";", "|"):
        if sum(mark in line for line in lines) > len(lines) / 2 and share(mark):
            return mark
    best = max(DELIMITERS, key=share)
    return best if share(best) else WHITESPACE
