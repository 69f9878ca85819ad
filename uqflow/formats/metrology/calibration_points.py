"""A calibration's points, from a table whose cells hold numbers or the names of result files."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np

from uqflow.calibration.points import Points, SharedError, Side, check_covariance
from uqflow.core.arrays import Array
from uqflow.core.errors import InputError, naming
from uqflow.core.result import Result
from uqflow.core.type_b import TypeB
from uqflow.formats.metrology.any_unit import Unit, flag_value, si_unit_of
from uqflow.formats.metrology.columns import Columns, Quantity
from uqflow.formats.metrology.results import (
    RESULT_SUFFIXES,
    choose_measurand,
    from_same_data,
    read_result,
)
from uqflow.formats.metrology.shared_terms import split_budgets
from uqflow.formats.metrology.side_names import ALL_NAMES, SIDES, as_sides
from uqflow.formats.text.table import Table, read_table, read_table_parts

_CORRELATIONS = ("correlation", "correlation_coefficient", "corr", "r_xy", "rxy", "rho_xy")
# A std in the table may be the covariance's, rounded to two digits.
_ROUNDING = 0.05

Place = Callable[[int], str]
"""Names a row in a message."""


@dataclass(frozen=True)
class Correlation:
    """What the user states of one side beyond the table: common terms, and a covariance's file."""

    common: Sequence[TypeB] = ()
    covariance: Path | None = None


@dataclass(frozen=True)
class PointsFile:
    """The points in SI, with each one's line in the table, and the files that were read.

    ``notes`` say how the table was understood.
    """

    points: Points
    lines: Array
    written_in: tuple[Unit | None, Unit | None]
    inputs: list[Path]
    warnings: list[str]
    notes: list[str]


@dataclass
class _Column:
    """One side of the table, gathered part by part. ``files`` are the results, by row."""

    name: str
    parts: list[Quantity] = field(default_factory=list)
    files: dict[int, Path] = field(default_factory=dict)
    unit: str = ""
    sizes: dict[str, float] = field(default_factory=dict)

    def add(self, columns: Columns) -> None:
        table, start = columns.table, sum(len(part.value) for part in self.parts)
        position = columns.find([self.name])
        assert position is not None
        cells = [] if table.all_numbers else table.text(position)
        named = [row for row, cell in enumerate(cells) if cell.lower().endswith(RESULT_SUFFIXES)]
        self.files |= {start + row: table.path.parent / cells[row] for row in named}
        stated = columns.quantity(self.name, alone=False, skipped=named)
        first = next(filter(None, stated.units), "")
        if self.parts and bool(first) != bool(self.unit):
            raise table.error(0, f"some {self.name}s have a unit and others none; fill them in.")
        if first and not self.unit:
            # pint would turn revolutions into radians, so only hertz are converted to hertz.
            self.unit = si_unit_of(first, ("A", "V", "Hz")[: 2 + first.endswith("Hz")])
        self.parts.append(columns.converted(stated, self.unit))
        for unit in dict.fromkeys(filter(None, stated.units)):
            self.sizes[unit] = columns.factor(0, unit, self.unit)

    @property
    def written_in(self) -> Unit | None:
        return next(iter(self.sizes.items()), None)

    def side(self) -> Side:
        value, std, dof = (
            np.concatenate([getattr(part, key) for part in self.parts])
            for key in ("value", "std", "dof")
        )
        self.parts.clear()
        return Side(value, std, self.unit or "1", dof if np.isfinite(dof).any() else math.inf)


def read_points(
    path: Path,
    measurand: str | None,
    stated: Sequence[Correlation],
    names: Sequence[str] | None = None,
) -> PointsFile:
    """Read the columns ``indication`` and ``reference``, each with its uncertainty.

    A cell may name a result file, relative to the table, which gives its ``measurand``. ``stated``
    adds the correlated errors of the indications and of the references. ``names`` replace the
    table's header. A long table is read in parts, so that only its numbers are held.
    """
    gathered, numbers = [_Column(name) for name in SIDES], []
    warnings: list[str] = []
    correlations: list[Array] = []
    for table in _parts(path):
        table.header = table.header or [""] * table.width
        columns = Columns(table)
        written = columns.headings
        with naming(path):
            columns.headings = as_sides(written, names)
        correlations.append(_correlation(columns))
        for column in gathered:
            column.add(columns)
        numbers.append(np.array([number for number, _ in table.rows]))
        warnings += table.warnings
    columns.find(["label"])
    meanings = [
        f"'{old.name}' as the {new.name}"
        for old, new in zip(written, columns.headings, strict=True)
        if not names and old != new and new.name in (*SIDES, "correlation")
    ]
    notes = [f"The columns were read so: {', '.join(meanings)}."] * bool(meanings)
    if unread := columns.unread():
        warnings.append(f"{path}: these columns are not read: {', '.join(unread)}.")
    lines = np.concatenate(numbers)

    def place(row: int) -> str:
        return f"{path}, line {lines[row]}"

    results = _read_results(gathered, place, warnings)
    sides = []
    for column, correlation in zip(gathered, stated, strict=True):
        side = column.side()
        if column.files:
            side = _with_results(side, column, results, measurand, place, warnings)
        if correlation.covariance:
            side = _with_covariance(side, column, correlation.covariance, place)
        common = _common_errors(correlation.common, column, side.unit, warnings)
        sides.append(replace(side, shared=side.shared + common))
    if len(bare := [c.name for c in gathered if not (c.unit or c.files)]) == 1:
        warnings.append(f"{path}: the {bare[0]} states no unit, so it is taken as a plain number.")
    first, second = (column.written_in for column in gathered)
    inputs = [path, *results, *(each.covariance for each in stated if each.covariance)]
    # A side without any std is exact; with none on either side, the scatter tells the error.
    unstated = [bool(np.isnan(side.std).all()) for side in sides]
    for index in np.flatnonzero(unstated):
        sides[index] = replace(sides[index], std=np.zeros(len(lines)))
        if not unstated[1 - index] and sides[1 - index].std.any():
            warnings.append(f"{path}: the {SIDES[index]} has no std, so it is taken as exact.")
    has_stds = not any(unstated) or any(side.std.any() for side in sides)
    within = np.concatenate(correlations) if any(map(np.any, correlations)) else 0.0
    with naming(path):
        points = Points(sides[0], sides[1], place, within, has_stds)
    return PointsFile(points, lines, (first, second), inputs, warnings, notes)


def _parts(path: Path) -> Iterator[Table]:
    """The table in parts. Its header is sought by the usual names, and failing that by any."""
    parts = read_table_parts(path, SIDES)
    try:
        return chain([next(parts)], parts)
    except InputError as error:
        if "the header has no column" not in str(error):
            raise
    return read_table_parts(path, (), ALL_NAMES)


def _correlation(columns: Columns) -> Array:
    """Each row's correlation of its two errors, or zeros.

    A column ``r`` or ``rho`` is one only if it has no unit and could be, unlike a density.
    """
    table = columns.table
    for position, heading in enumerate(columns.headings):
        is_bare = heading.key in ("r", "rho") and not heading.unit
        if is_bare and not (np.abs(table.numbers(position)) > 1).any():
            columns.headings[position] = replace(heading, name="correlation")
    found = columns.find(_CORRELATIONS)
    return np.zeros(len(table)) if found is None else table.numbers(found)


def _read_results(columns: list[_Column], place: Place, warnings: list[str]) -> dict[Path, Result]:
    results: dict[Path, Result] = {}
    for row, path in (item for column in columns for item in column.files.items()):
        if not path.is_file():
            raise InputError(f"{place(row)}: {path} does not exist; name it relative to the table.")
        if any(path.samefile(earlier) for earlier in results):
            raise InputError(f"{place(row)}: {path.name} came before, and would count twice.")
        results[path] = read_result(path)
    warnings += [
        f"{names} come from the same data. They are not independent, so the curve's uncertainty "
        "is too small."
        for names in from_same_data(results)
    ]
    return results


def _with_results(
    side: Side,
    column: _Column,
    results: dict[Path, Result],
    asked: str | None,
    place: Place,
    warnings: list[str],
) -> Side:
    """Fill in the rows that name results. Their common Type B terms become shared errors."""
    name = choose_measurand({path: results[path] for path in column.files.values()}, asked)
    found = {row: results[path].measurands[name] for row, path in column.files.items()}
    unit = column.unit or next(iter(found.values())).unit
    if not column.unit and len(found) < len(side.value):
        row = min(set(range(len(side.value))) - set(found))
        raise InputError(f"{place(row)}: the {column.name} has no unit, but the results have one.")
    dof = np.array(np.broadcast_to(side.dof, len(side.value)))
    own, shared = split_budgets(found, len(side.value), f"of the {column.name}s")
    for row, measurand in found.items():
        if measurand.unit != unit:
            raise InputError(
                f"{place(row)}: the result's {name} is in {measurand.unit}, which cannot be mixed "
                f"with {unit}; check --measurand and the units."
            )
        if side.std[row] > 0:
            raise InputError(f"{place(row)}: a result brings its own std; leave that cell empty.")
        side.value[row], (side.std[row], dof[row]) = measurand.value, own[row]
        warnings += [f"{column.files[row].name}: {warning}" for warning in measurand.warnings]
    omitted = tuple(dict.fromkeys(item for each in found.values() for item in each.not_covered))
    return replace(side, unit=unit, dof=dof, shared=shared, not_covered=omitted)


def _with_covariance(side: Side, column: _Column, path: Path, place: Place) -> Side:
    """The side's whole covariance, which is written in the square of the column's unit."""
    if column.files or len(column.sizes) > 1:
        raise InputError(
            f"{path}: a covariance is for {column.name}s that are numbers in one unit; for results "
            f"or mixed units, give --{column.name}-common."
        )
    table, count = read_table(path), len(side.value)
    if len(table) != count or table.width not in (count, count + 1):  # rows may have labels
        raise InputError(
            f"{path} has {len(table)} rows of {table.width} columns, but there are {count} points; "
            "give a row and a column for each."
        )
    matrix = table.matrix(range(-count, 0)) * next(iter(column.sizes.values()), 1.0) ** 2
    check_covariance(matrix, lambda row: f"{path}, line {table.rows[row][0]}")
    std = np.sqrt(np.diag(matrix))
    if (differs := np.abs(side.std / std - 1) > _ROUNDING).any():
        raise InputError(
            f"{place(int(differs.argmax()))}: the {column.name}'s std is not the root of the "
            f"diagonal of {path.name}. That must be the whole covariance, in the square of the "
            "column's unit; correct it, or leave the stds out."
        )
    return replace(side, std=std, covariance=(matrix + matrix.T) / 2)


def _common_errors(
    terms: Sequence[TypeB], column: _Column, unit: str, warnings: list[str]
) -> tuple[SharedError, ...]:
    """Each term as an error of gain, if it is relative, or else of offset.

    Its size is part of its name, so that a prior takes only an equal term for the same error.
    """
    errors: list[SharedError] = []
    flag = f"--{column.name}-common"
    for term in terms:
        size = next(s for s in (term.std, term.half_width, term.expanded) if s is not None)
        wanted = ("1", None) if term.relative else (unit, column.written_in)
        if flag_value(flag, size, *wanted, warnings) < 0:
            raise InputError(f"{flag} {size} is negative; give it without a sign.")
        std = term.standard_uncertainty(1.0, unit)
        kind, shown = (
            ("gain", f"{100 * std:.3g}%") if term.relative else ("offset", f"{std:.3g} {unit}")
        )
        source = f"Common {kind} of the {column.name}s ({shown.removesuffix(' 1')})"
        if count := sum(error.source.startswith(source) for error in errors):
            source += f", no. {count + 1}"
        offset, scale = (0.0, std) if term.relative else (std, 0.0)
        errors.append(SharedError(source, offset, scale, term.distribution, term.dof or math.inf))
    return tuple(errors)
