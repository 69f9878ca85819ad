"""The header records of a Tecplot ASCII file. Lines of free text among them are passed over."""

import re
from collections.abc import Callable
from itertools import combinations, pairwise
from pathlib import Path

from uqflow.core.errors import InputError
from uqflow.formats.importers.labels import split_label
from uqflow.formats.importers.piv.roles import role_of
from uqflow.formats.text import cells
from uqflow.formats.text.decoding import Line

_QUOTED = re.compile(r'"[^"\n]*"')
# The keyword is followed by its first setting or stands alone, unlike the word in a sentence.
_ZONE = re.compile(r"\bzone\b(?=[\s,;]*\w+\s*=)|^\W*zone\W*$", re.MULTILINE)
_TITLE = re.compile(r'\bt\s*=\s*"([^"\n]*)"', re.IGNORECASE)
_NEXT_RECORD = (
    r"\bzone\b(?=[\s,;]*\w+\s*=)|^\W*zone\W*$|\b(?:title|filetype)\s*=|\b\w+auxdata\b"
    r"|^\s*(?:text|geometry)\s+\w+\s*="
)
_SPREADSHEET_CELL = re.compile(r'(?:^|(?<=[,;\t]))"((?:[^"\n]|"")*)"(?= *(?:[,;\t]|$))')
_MOST_DOUBTFUL_LINES = 8


def as_written(line: str) -> str:
    """A line without the quotes that a spreadsheet adds when it saves the file as CSV.

    It quotes whole cells, and doubles the quotes in them, so a quoted name gets two on each side.
    """
    if '"' not in line:
        return line
    if re.search(r'""[^"\s,;]|^\s*"[^"]*=|^"[-+.\d#]', line):
        return _SPREADSHEET_CELL.sub(lambda cell: cell[1].replace('""', '"'), line)
    return line


def _records(header: list[Line]) -> str:
    return "".join(line for _, line in header if not line.lstrip().startswith("#"))


def zone_record(header: list[Line]) -> str | None:
    """The header from the keyword ZONE on, in lower case with quoted text emptied. None if it has
    no ZONE.
    """
    text = _QUOTED.sub('""', _records(header).lower())
    starts = [found.start() for found in _ZONE.finditer(text)]
    return text[starts[-1] :] if starts else None


def zone_titles(header: list[Line]) -> list[str]:
    """The title of each zone that the header opens. All but the last of them are empty zones."""
    text = _records(header)
    masked = _QUOTED.sub(lambda quoted: '"' * len(quoted[0]), text).lower()
    starts = [found.start() for found in _ZONE.finditer(masked)]
    titles = (_TITLE.search(text, start, end) for start, end in pairwise([*starts, len(text)]))
    return [found[1] if found else "" for found in titles]


def number_of(text: str, name: str) -> float | None:
    """The value of ``name = number`` in a header, or None. Fortran's ``1.0D-03`` is understood."""
    number = r"[-+]?[\d.]+(?:,\d+)?(?:[ed][-+]?\d+)?"
    found = re.search(rf'\b{name}\s*=\s*"?({number})', text.lower().replace("−", "-"))
    return cells.to_number(found[1]) if found and cells.looks_numeric(found[1]) else None


def variables(path: Path, header: list[Line], fits: Callable[[int], bool]) -> list[str]:
    """The column labels that the record ``VARIABLES =`` lists, with units from the comments.

    The list may run over several lines, and need not be quoted, so a line of bare words after it
    may be more names or free text. ``fits`` tells whether the data hold that many variables. Of
    the readings that fit, the one with the most known names is taken.
    """
    found = re.search(
        rf'\bvariables\s*=((?:"[^"\n]*"|(?!{_NEXT_RECORD}).)*)',
        _records(header),
        re.IGNORECASE | re.MULTILINE | re.DOTALL,
    )
    lines = (found[1] if found else "").strip().splitlines()
    doubtful = [n for n, line in enumerate(lines) if n and _QUOTED.sub("", line).strip(" \t,;")]
    readings = [_names(lines)]
    if 0 < len(doubtful) <= _MOST_DOUBTFUL_LINES:
        readings += [
            _names([line for n, line in enumerate(lines) if n not in free])
            for count in range(1, len(doubtful) + 1)
            for free in combinations(doubtful, count)
        ]
        widths = set(filter(fits, set(map(len, readings))))
        readings = [names for names in readings if len(names) in widths] or readings[-1:]
    labels = max(readings, key=lambda names: len(set(map(role_of, names))))
    if not labels:
        raise InputError(f"{path}, line {header[-1][0]}: VARIABLES names no columns; check it.")
    return _with_units(labels, [line for _, line in header if line.lstrip().startswith("#")])


def _names(lines: list[str]) -> list[str]:
    """The names on the lines. A bare unit in brackets belongs to the name before it."""
    names: list[str] = []
    for quoted, bare in re.findall(r'"([^"]*)"|([^\s,;"]+)', "\n".join(lines)):
        if names and bare.startswith(("[", "(")):
            names[-1] += bare
        else:
            names.append(quoted or bare)
    return names


def _with_units(labels: list[str], comments: list[str]) -> list[str]:
    """Add the units that only comments state.

    PIVview writes ``# var 1: 'x' - physical coordinate X in [mm]``, and PIVlab
    ``# x [m] y [m] u [m/s] v [m/s]``.
    """
    text = "".join(comments)
    by_number = dict(re.findall(r"(?im)^#\s*var\s*(\d+):.*\[(.+)\]", text))
    by_name = dict(re.findall(r"(\w+) ?\[([^\[\]]+)\]", text.lower()))
    units = [
        by_number.get(str(n)) or by_name.get(label.lower()) for n, label in enumerate(labels, 1)
    ]
    return [
        f"{label} [{unit}]" if unit and not split_label(label)[1] else label
        for label, unit in zip(labels, units, strict=True)
    ]
