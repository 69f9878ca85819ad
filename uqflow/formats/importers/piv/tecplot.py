"""Tecplot's ASCII format with ordered zones, which TSI Insight's .vec files also use.

A zone is a frame. One zone is held at a time.
"""

import math
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.disk.limits import MAX_TABLE_BYTES, MAX_VECTORS
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv import pivlab
from uqflow.formats.importers.piv.columns import Columns, to_fields
from uqflow.formats.importers.piv.field import COORDINATES, Field
from uqflow.formats.importers.piv.grid import Blame
from uqflow.formats.importers.piv.roles import role_of
from uqflow.formats.importers.piv.settings import PivImport
from uqflow.formats.importers.piv.stresses import stated_snapshots
from uqflow.formats.importers.piv.tables import DANTEC_GOOD, is_dantec
from uqflow.formats.importers.piv.tecplot_header import (
    as_written,
    number_of,
    variables,
    zone_record,
    zone_titles,
)
from uqflow.formats.text import cells
from uqflow.formats.text.decoding import Line, stream_lines
from uqflow.formats.text.table import parse_table

_DATA = re.compile(r"\s*(?:[-+−]?\.?\d|[-+]?(?:nan|inf)\b)", re.IGNORECASE)
_PROSE = re.compile(r"(?!nan|inf|ind|qnan)\b[^\W\d_]{2}|\d[-/.]\d\d?[-/.]\d|\d:\d", re.IGNORECASE)
"""A word, a date or a time of day: a header line may begin with a digit too."""
# Values may wrap anywhere. A comma parts them unless only decimal commas give the right count.
_SEPARATORS = (r"[\s,;]+", r",?[\s;]+")
_PIVVIEW_GOOD = (3, 4)  # valid, and another peak


class Zone(NamedTuple):
    """One zone, with its ``values`` ``(variable, node)``.

    ``number`` counts from 1, with the empty zones. ``time`` is its SOLUTIONTIME, and
    ``file_header`` the text above the file's first values.
    """

    number: int
    title: str
    time: float | None
    labels: list[str]
    values: Array
    blame: Blame
    file_header: str


def read(path: Path, settings: PivImport, notes: Notes) -> Iterator[Field]:
    """Yield each zone of a Tecplot ASCII file as a field, in the file's own units."""
    for zone in read_zones(path):
        header = zone.file_header
        is_insight = "micrometersperpixel" in header.lower() or path.suffix.lower() == ".vec"
        notes.facts["Format"] = "TSI Insight" if is_insight else "Tecplot"
        columns = Columns(
            origin=str(path) if zone.number == 1 else f"{path}, zone {zone.number}",
            labels=zone.labels,
            read=zone.values.__getitem__,
            blame=zone.blame,
            good_flags=_good_flags(header, zone.labels, zone.values),
        )
        for field in to_fields(columns, settings, notes):
            field.time = zone.time if field.time is None else field.time
            field.pulse_separation = (number_of(header, "microsecondsperdeltat") or 0) / 1e6 or None
            field.constants |= stated_snapshots(header)
            pivlab.apply_header(field, header)
            yield field


def read_zones(path: Path) -> Iterator[Zone]:
    """Yield each zone that has values.

    The first header names the variables for all zones, and a zone may share variables with the one
    before. Text and drawings between zones are skipped. Raises `InputError`, with the line's
    number, for a row that is not numbers or a zone that is cut off.
    """
    labels: list[str] = []
    file_header, previous, was_counted, count = "", None, False, 0
    for number, (header, rows) in enumerate(_zones(path), 1):
        zone = zone_record(header)
        if number == 1:
            file_header = "".join(line for _, line in header)
            labels = variables(path, header, partial(_fits, rows, _declared(zone or "")))
        elif zone is None:
            # Text and drawings may follow a zone, but a row of numbers must not be lost as one.
            is_record = re.match(
                r"\W*(text|geometry|\w*auxdata|customlabels)\b", header[0][1], re.I
            )
            if is_record or (was_counted and not rows):
                continue
            raise InputError(f"{path}, line {header[0][0]}: this is not a number; correct it.")
        if not rows:
            if number > 1 and number_of(zone or "", "i") == 0:  # a time step without particles
                continue
            if len(spoilt := [n for n, text in header if _DATA.match(text)]) > 1:
                raise InputError(
                    f"{path}, line {spoilt[-1]}: the rows hold text, and Tecplot's only numbers; "
                    "remove it."
                )
            raise InputError(f"{path}, line {header[-1][0]}: no values follow; it is cut off.")
        was_counted = _declared(zone or "") is not None
        previous, lines = _values(path, zone or "", rows, labels, previous)
        time, titles = number_of(zone or "", "solutiontime"), zone_titles(header) or [""]
        count += len(titles)
        # In a zone with its own time, a bare "T" is a temperature.
        own = ["" if label == "T" and time is not None else label for label in labels]
        blame = partial(_blame, path, lines)
        yield Zone(count, titles[-1], time, own, previous, blame, file_header)


def _declared(zone: str) -> int | None:
    """The number of nodes, I · J · K, if the zone states any of them."""
    sizes = [number_of(zone, name) for name in "ijk"]
    return math.prod(int(min(size or 1, 1e18)) for size in sizes) if any(sizes) else None


def _fits(rows: list[Line], nodes: int | None, width: int) -> bool:
    """Whether the zone's rows could hold ``width`` variables."""
    counted = rows if nodes and len(rows) != nodes else rows[:1]
    return any(
        sum(_repeats(word) for _, line in counted for word in _words(line, separator))
        == width * (nodes if nodes and counted is rows else 1)
        for separator in _SEPARATORS
    )


def _words(line: str, separator: str) -> list[str]:
    return re.split(separator, line.strip(" \t\n,;"))


def _blame(path: Path, lines: Array, row: int, problem: str) -> InputError:
    return InputError(f"{path}, line {lines[row]}: {problem}")


def _zones(path: Path) -> Iterator[tuple[list[Line], list[Line]]]:
    """Split the file into zones: yield the header lines of each, and the lines of numbers after
    them.
    """
    header: list[Line] = []
    rows: list[Line] = []
    started, size = False, 0
    for number, text in stream_lines(path):
        line = number, as_written(text)
        if (size := size + len(line[1])) > MAX_TABLE_BYTES:
            raise InputError(
                f"{path}, line {line[0]}: the zone is above the limit of "
                f"{MAX_TABLE_BYTES // 2**20} MiB; export a smaller region."
            )
        if started and _DATA.match(line[1]) and (rows or not _PROSE.search(line[1])):
            rows.append(line)
        elif line[1].strip(" \t\n,;\x1a") and not (rows and line[1].lstrip().startswith("#")):
            if rows:
                yield header, rows
                header, rows, size = [], [], 0
            header.append(line)
            started = started or re.search(r"variables\s*=", line[1], re.IGNORECASE) is not None
    yield header, rows


def _good_flags(header: str, labels: list[str], values: Array) -> tuple[int, ...] | None:
    """The flag values that mark a valid vector, if the header or the data show them."""
    if "3=validdata" in header.lower():
        return _PIVVIEW_GOOD
    roles = [role_of(label) for label in labels]
    if is_dantec(header) and "status" in roles:
        return DANTEC_GOOD
    if "flag" in roles and "u" in roles:
        flag, u = values[roles.index("flag")], np.nan_to_num(values[roles.index("u")])
        # In these exports 1 is a good vector, unless most of the vectors speak against it.
        if np.isin(flag, (0, 1)).all() and flag[u != 0].sum() > np.count_nonzero(u) / 2:
            return (1,)
    return None


def _values(
    path: Path, zone: str, rows: list[Line], labels: list[str], previous: Array | None
) -> tuple[Array, Array]:
    """A zone's values as ``(variable, node)``, and for messages the line number of each node.

    ``labels`` name the variables. ``previous`` holds the zone before, from which shared
    variables are copied.
    """
    where, width = f"{path}, line {rows[0][0]}", len(labels)
    if re.search(r"cellcentered|passivevarlist|\b(f|zonetype)\s*=\s*fe", zone):
        raise InputError(
            f"{where}: the zone has finite elements, cell-centred or passive variables; export an "
            "ordered zone with all values at the nodes."
        )
    shared = _shared(where, zone, width, previous)
    own = [variable for variable in range(width) if variable not in shared]
    packing = re.search(r"\b(?:f|datapacking)\s*=\s*(block|point)", zone)
    in_blocks = packing is not None and packing[1] == "block"
    nodes = _declared(zone)
    if nodes is not None and not 0 < nodes <= MAX_VECTORS:
        raise InputError(
            f"{where}: the zone declares {nodes} vectors, outside the limit of {MAX_VECTORS}; "
            "check I, J and K."
        )
    if nodes is None and not in_blocks:
        nodes = len(rows)
    numbers, ends = _numbers(path, rows, nodes, len(own))
    nodes = len(numbers) // len(own)
    if packing is None:
        in_blocks = _seems_in_blocks(numbers, [labels[variable] for variable in own], rows)
    values = np.empty((width, nodes))
    values[own] = numbers.reshape(len(own), -1) if in_blocks else numbers.reshape(-1, len(own)).T
    if shared and previous is not None:
        if previous.shape != values.shape:
            raise InputError(f"{where}: the zone shares variables with one of another size.")
        values[shared] = previous[shared]
    places = np.arange(nodes) * (1 if in_blocks else len(own))
    return values, np.array([number for number, _ in rows])[np.searchsorted(ends, places, "right")]


def _seems_in_blocks(numbers: Array, labels: list[str], rows: list[Line]) -> bool:
    """Whether a zone that does not state its packing lists one variable after another.

    The default was POINT in old versions of Tecplot and is BLOCK in Tecplot 360. Read in the
    right way, the coordinates take far fewer distinct values. A zone without coordinates of its
    own, or with scattered ones, is in points if it has a line for each node.
    """
    coordinates = [n for n, label in enumerate(labels) if role_of(label) in COORDINATES]
    has_line_per_node = len(rows) * len(labels) == len(numbers)
    if not coordinates and any(map(role_of, labels)):
        return not has_line_per_node
    as_blocks, as_points = (
        sum(len(np.unique(reading[n])) for n in coordinates or range(min(2, len(labels))))
        for reading in (numbers.reshape(len(labels), -1), numbers.reshape(-1, len(labels)).T)
    )
    is_scattered = min(as_blocks, as_points) > len(numbers) / len(labels)
    return not has_line_per_node if is_scattered else as_blocks < as_points


def _shared(where: str, zone: str, width: int, previous: Array | None) -> list[int]:
    """The variables that ``VARSHARELIST=([1-3]=1)``, or the older ``D=(1,2)``, takes from an
    earlier zone.
    """
    found = re.search(r"varsharelist\s*=\s*\(([^)]*)\)", zone)
    lists = ",".join(re.findall(r"\[([^\]]*)\]", found[1])) if found else ""
    if found := re.search(r"\bd\s*=\s*\(([^)]*)\)", zone):
        lists = found[1]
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
        if rows[0][1].rstrip().endswith(",") and delimiter != ",":
            rows = [(number, text.rstrip(", \t\n") + "\n") for number, text in rows]
        table = parse_table(path, rows)
        if len(table) == nodes and table.width == width:
            values = np.column_stack([table.numbers(column) for column in range(width)])
            return values.ravel(), width * np.arange(1, nodes + 1)
    for separator in _SEPARATORS:
        words = [_words(line, separator) for _, line in rows]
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
