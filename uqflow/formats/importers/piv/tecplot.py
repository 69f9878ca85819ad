"""Tecplot's ASCII format with ordered zones, which TSI Insight's .vec files also use.

A zone is a frame. One zone is held at a time.
"""

import math
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.disk.limits import MAX_TABLE_BYTES, MAX_VECTORS
from uqflow.formats.importers.labels import split_label
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv.columns import Columns, role_of, to_fields
from uqflow.formats.importers.piv.field import Field
from uqflow.formats.importers.piv.settings import PivImport
from uqflow.formats.text import cells
from uqflow.formats.text.decoding import Line, stream_lines
from uqflow.formats.text.table import parse_table

_DATA = re.compile(r"\s*(?:[-+−]?\.?\d|[-+]?(?:nan|inf)\b)", re.IGNORECASE)
_KEYWORD = r"zone|title|filetype|datasetauxdata|varauxdata"
_PIVVIEW_GOOD = (3, 4)  # valid, and another peak


def read(path: Path, settings: PivImport, notes: Notes) -> Iterator[Field]:
    labels: list[str] = []
    file_header, previous = "", None
    for number, (header, rows) in enumerate(_zones(path), 1):
        text = "".join(line for _, line in header if not line.lstrip().startswith("#"))
        if not labels:
            file_header = "".join(line for _, line in header)
            labels = _variables(path, header[-1][0], text, file_header)
        zone = _zone_record(text)
        if zone is None and number > 1:
            if re.match(r"\s*(text|geometry)\b", text, re.IGNORECASE):
                continue
            raise InputError(f"{path}, line {header[0][0]}: this is not a number; correct it.")
        if not rows:
            raise InputError(f"{path}, line {header[-1][0]}: no values follow; it is cut off.")
        previous, lines = _values(path, zone or "", rows, len(labels), previous)
        is_insight = "micrometersperpixel" in file_header.lower() or path.suffix.lower() == ".vec"
        notes.facts["Format"] = "TSI Insight" if is_insight else "Tecplot"
        columns = Columns(
            origin=str(path) if number == 1 else f"{path}, zone {number}",
            labels=labels,
            read=previous.__getitem__,
            blame=partial(_blame, path, lines),
            good_flags=_good_flags(file_header, labels, previous),
        )
        for field in to_fields(columns, settings, notes):
            field.time = _number(zone or "", "solutiontime") if field.time is None else field.time
            field.pulse_separation = (
                _number(file_header, "microsecondsperdeltat") or 0
            ) / 1e6 or None
            yield field


def _blame(path: Path, lines: Array, row: int, problem: str) -> InputError:
    return InputError(f"{path}, line {lines[row]}: {problem}")


def _zones(path: Path) -> Iterator[tuple[list[Line], list[Line]]]:
    """Split the file into zones: yield the header lines of each, and the lines of numbers after
    them.
    """
    header: list[Line] = []
    rows: list[Line] = []
    started, size = False, 0
    for line in stream_lines(path):
        if (size := size + len(line[1])) > MAX_TABLE_BYTES:
            raise InputError(
                f"{path}, line {line[0]}: the zone is above the limit of "
                f"{MAX_TABLE_BYTES // 2**20} MiB; export a smaller region."
            )
        if started and _DATA.match(line[1]):
            rows.append(line)
        elif line[1].strip(" \t\n,;\x1a") and not (rows and line[1].lstrip().startswith("#")):
            if rows:
                yield header, rows
                header, rows, size = [], [], 0
            header.append(line)
            started = started or re.search(r"variables\s*=", line[1], re.IGNORECASE) is not None
    yield header, rows


def _variables(path: Path, line: int, text: str, with_comments: str) -> list[str]:
    """The column labels that the record ``VARIABLES =`` lists."""
    found = re.search(
        rf'\bvariables\s*=((?:"[^"]*"|(?!\b(?:{_KEYWORD})\b)[^"])*)', text, re.IGNORECASE
    )
    words = re.findall(r'"([^"]*)"|([^\s,;"]+)', found[1] if found else "")
    labels: list[str] = []
    for quoted, bare in words:
        if labels and bare.startswith(("[", "(")):
            labels[-1] += bare
        else:
            labels.append(quoted or bare)
    if not labels:
        raise InputError(f"{path}, line {line}: VARIABLES names no columns; check the file.")
    # PIVview states the units in comments: "# var 1: 'x' - physical coordinate X in [mm]".
    units = dict(re.findall(r"(?im)^#\s*var\s*(\d+):.*\[(.+)\]", with_comments))
    return [
        f"{label} [{units[str(n)]}]" if str(n) in units and not split_label(label)[1] else label
        for n, label in enumerate(labels, 1)
    ]


def _zone_record(text: str) -> str | None:
    """The header from the keyword ZONE on, in lower case with quoted text emptied. None if it has
    no ZONE.
    """
    found = re.search(r"\bzone\b.*", re.sub(r'"[^"]*"', '""', text.lower()), re.DOTALL)
    return found[0] if found else None


def _number(text: str, name: str) -> float | None:
    """The value of ``name = number`` in a header, or None."""
    found = re.search(rf'\b{name}\s*=\s*"?([-+]?[\d.]+(?:,\d+)?(?:e[-+]?\d+)?)', text.lower())
    return cells.to_number(found[1]) if found and cells.looks_numeric(found[1]) else None


def _good_flags(header: str, labels: list[str], values: Array) -> tuple[int, ...] | None:
    """The flag values that mark a valid vector, if the header or the data show them."""
    if "3=validdata" in header.lower():
        return _PIVVIEW_GOOD
    roles = [role_of(label) for label in labels]
    if "flag" in roles and "u" in roles:
        flag, u = values[roles.index("flag")], np.nan_to_num(values[roles.index("u")])
        # In these exports 1 is a good vector, unless most of the vectors speak against it.
        if np.isin(flag, (0, 1)).all() and flag[u != 0].sum() > np.count_nonzero(u) / 2:
            return (1,)
    return None


def _values(
    path: Path, zone: str, rows: list[Line], width: int, previous: Array | None
) -> tuple[Array, Array]:
    """A zone's values as ``(variable, node)``, and for messages the line number of each node.

    ``width`` is the number of variables. ``previous`` holds the zone before, from which shared
    variables are copied.
    """
    where = f"{path}, line {rows[0][0]}"
    if re.search(r"cellcentered|passivevarlist|\b(f|zonetype)\s*=\s*fe", zone):
        raise InputError(
            f"{where}: the zone has finite elements, cell-centred or passive variables; export an "
            "ordered zone with all values at the nodes."
        )
    shared = _shared(where, zone, width, previous)
    own = [variable for variable in range(width) if variable not in shared]
    sizes = [_number(zone, name) for name in "ijk"]
    in_blocks = re.search(r"\b(f|datapacking)\s*=\s*block", zone) is not None
    nodes = math.prod(int(min(size or 1, 1e18)) for size in sizes) if any(sizes) else None
    if nodes is not None and not 0 < nodes <= MAX_VECTORS:
        raise InputError(
            f"{where}: the zone declares {nodes} vectors, outside the limit of {MAX_VECTORS}; "
            "check I, J and K."
        )
    if nodes is None and not in_blocks:
        nodes = len(rows)
    numbers, ends = _numbers(path, rows, nodes, len(own))
    nodes = len(numbers) // len(own)
    values = np.empty((width, nodes))
    values[own] = numbers.reshape(len(own), -1) if in_blocks else numbers.reshape(-1, len(own)).T
    if shared and previous is not None:
        if previous.shape != values.shape:
            raise InputError(f"{where}: the zone shares variables with one of another size.")
        values[shared] = previous[shared]
    places = np.arange(nodes) * (1 if in_blocks else len(own))
    return values, np.array([number for number, _ in rows])[np.searchsorted(ends, places, "right")]


def _shared(where: str, zone: str, width: int, previous: Array | None) -> list[int]:
    """The variables that ``VARSHARELIST=([1-3]=1)`` takes from an earlier zone."""
    found = re.search(r"varsharelist\s*=\s*\(([^)]*)\)", zone)
    lists = ",".join(re.findall(r"\[([^\]]*)\]", found[1])) if found else ""
    spans = [(int(a), int(b or a)) for a, b in re.findall(r"(\d{1,6})(?:\s*-\s*(\d{1,6}))?", lists)]
    shared = [n for n in range(width) if any(first <= n + 1 <= last for first, last in spans)]
    if shared and (previous is None or len(shared) == width):
        raise InputError(f"{where}: VARSHARELIST leaves nothing to read or to share; check it.")
    return shared


def _numbers(path: Path, rows: list[Line], nodes: int | None, width: int) -> tuple[Array, Array]:
    """A zone's numbers as one flat array, and their running count at the end of each line."""
    delimiter = cells.find_delimiter([rows[0][1], rows[len(rows) // 2][1]])
    first = cells.split_cells(rows[0][1].rstrip(",; \t\n"), delimiter)
    if len(rows) == nodes and len(first) == width and "*" not in rows[0][1]:
        table = parse_table(path, rows)
        if len(table) == nodes and table.width == width:
            values = np.column_stack([table.numbers(column) for column in range(width)])
            return values.ravel(), width * np.arange(1, nodes + 1)
    # Values may wrap anywhere. A comma parts them unless only decimal commas give the right count.
    for separator in (r"[\s,;]+", r",?[\s;]+"):
        words = [re.split(separator, line.strip(" \t\n,;")) for _, line in rows]
        ends = np.cumsum([sum(map(_repeats, line)) for line in words])
        if ends[-1] == width * (nodes or ends[-1] // width):
            return np.concatenate(
                [_parse(path, row[0], line) for row, line in zip(rows, words, strict=True)]
            ), ends
    counts = np.diff(ends, prepend=0)
    odd = int(np.argmax(counts != counts[0])) if counts[0] == width and np.ptp(counts) else -1
    raise InputError(
        f"{path}, line {rows[odd][0]}: the zone has {ends[-1]} values where {nodes or 'all'} nodes "
        f"of {width} variables belong; the file is cut off or damaged, so export it again."
    )


def _repeats(word: str) -> int:
    """How many values a word stands for: Tecplot writes three times 0.5 as ``3*0.5``."""
    count, star, _ = word.partition("*")
    return int(count) if star and count.isdecimal() and len(count) < 10 else 1


def _parse(path: Path, line: int, words: list[str]) -> Array:
    try:
        return np.array(words, float)
    except ValueError:
        pass
    try:
        values = [cells.to_number(word.partition("*")[2] or word) for word in words]
    except ValueError as error:
        raise InputError(f"{path}, line {line}: {error}.") from None
    return np.repeat(values, [_repeats(word) for word in words])
