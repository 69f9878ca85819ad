"""What ``compare`` reads: result files, their JSON summaries, and tables of values."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from uqflow.core.errors import InputError
from uqflow.formats.metrology.any_unit import proportional_factor, refuse_mixed_zeros, si_unit_of
from uqflow.formats.metrology.columns import LARGEST, SMALLEST, Columns
from uqflow.formats.metrology.results import (
    choose_measurand,
    from_same_data,
    holds_result,
    read_result,
)
from uqflow.formats.text.table import read_table
from uqflow.uncertainty.measurand import BudgetLine, Measurand, evaluate
from uqflow.uncertainty.type_a import TypeAForm, evaluate_readings

_LABELS = ("label", "name", "lab", "laboratory", "participant", "instrument", "meter", "method")


@dataclass(frozen=True)
class _Entry:
    """A result or a row as written. A single reading has no budget."""

    label: str
    value: float
    unit: str
    budget: tuple[BudgetLine, ...]
    path: Path
    place: str


@dataclass
class Comparands:
    """Results by label, in one unit. ``written_in`` is the name and size of the first table's."""

    results: dict[str, Measurand] = field(default_factory=dict)
    written_in: tuple[str, float] | None = None
    warnings: list[str] = field(default_factory=list)


def read_comparands(
    paths: Sequence[Path], measurand: str | None, coverage: float, type_a: TypeAForm
) -> Comparands:
    """Read result files and tables into results with intervals of probability ``coverage``.

    ``measurand`` is the name to take from result files. A table's rows that share a label and have
    no uncertainty are repeated readings of one result, evaluated in the form ``type_a``.
    """
    found = Comparands()
    _refuse_repeats(paths)
    results = {path: read_result(path) for path in paths if holds_result(path)}
    name = choose_measurand(results, measurand) if results else ""
    entries: list[_Entry] = []
    for path in paths:
        if path in results:
            entries.append(_result_entry(path, results[path].measurands[name], found.warnings))
        else:
            entries += _table_entries(path, found.warnings)
    found.warnings += [
        f"{names} come from the same data. They are not independent, so the consensus's "
        "uncertainty is too small and their agreement proves little."
        for names in from_same_data(results)
    ]
    refuse_mixed_zeros((entry.unit for entry in entries), "The comparison")
    unit = _common_unit(entries, found)
    entries = _merge_readings([_converted(entry, unit) for entry in entries], type_a)
    for label, entry in zip(_distinct_labels(entries), entries, strict=True):
        std = math.hypot(*(line.contribution for line in entry.budget))
        if not (SMALLEST < std < LARGEST and abs(entry.value) < LARGEST):
            raise InputError(
                f"{entry.place}: '{entry.label}' is {entry.value:g} with a standard uncertainty "
                f"of {std:g}; a comparison needs a finite value and a positive uncertainty."
            )
        found.results[label] = evaluate(entry.value, unit, entry.budget, coverage)
    return found


def _refuse_repeats(paths: Sequence[Path]) -> None:
    for path, count in Counter(path.resolve() for path in paths).items():
        if count > 1:
            raise InputError(f"{path.name} is given twice, and would count twice; give it once.")


def _result_entry(path: Path, measurand: Measurand, warnings: list[str]) -> _Entry:
    label = path.stem.removesuffix(".result")
    warnings += [f"{path.name}: {warning}" for warning in measurand.warnings]
    whole = BudgetLine(label, "B", measurand.std, measurand.unit, dof=measurand.dof)
    budget = measurand.budget or (whole,)
    return _Entry(label, measurand.value, measurand.unit, budget, path, str(path))


def _table_entries(path: Path, warnings: list[str]) -> list[_Entry]:
    table = read_table(path, required=("value",), expected=_LABELS)
    columns = Columns(table)
    if (labels := columns.find(_LABELS)) is None:
        raise InputError(f"{path}: the header has no column 'label'; add one that names each row.")
    stated = columns.quantity("value")
    columns.refuse(~np.isfinite(stated.value), "column 'value' has no finite number; fill it in.")
    columns.refuse(stated.std == 0, "std is 0; give a positive standard uncertainty.")
    warnings += table.warnings
    if unread := columns.unread():
        if any(name.strip().lower().startswith("unit") for name in unread):
            raise InputError(f"{path}: name the column of units 'unit'.")
        warnings.append(f"{path}: these columns are not read: {', '.join(unread)}.")
    entries = []
    for row, label in enumerate(table.text(labels)):
        place, unit, std = f"line {table.rows[row][0]}", stated.unit_of(row), float(stated.std[row])
        line = BudgetLine("Stated uncertainty", "B", std, unit, dof=float(stated.dof[row]))
        budget = () if math.isnan(std) else (line,)
        value = float(stated.value[row])
        entries.append(_Entry(label or place, value, unit, budget, path, f"{path}, {place}"))
    return entries


def _common_unit(entries: list[_Entry], found: Comparands) -> str:
    """The SI unit of the first entry that names one. A bare number is SI if all the others are."""
    named = [entry for entry in entries if entry.unit]
    if not named:
        return "1"
    unit = si_unit_of(named[0].unit)
    sizes = ((entry.unit, _factor(entry, unit)) for entry in named)
    found.written_in = next((size for size in sizes if size[1] != 1), None)
    if bare := next((entry for entry in entries if not entry.unit), None):
        if found.written_in:
            raise InputError(
                f"{bare.place}: '{bare.label}' has no unit, while others are in "
                f"{found.written_in[0]}; give it one in the column 'unit'."
            )
        if unit != "1":
            found.warnings.append(f"{bare.path}: values without a unit are taken to be in {unit}.")
    return unit


def _factor(entry: _Entry, unit: str) -> float:
    try:
        return proportional_factor(entry.unit, unit)
    except InputError as error:
        raise InputError(f"{entry.place}: {error}") from None


def _converted(entry: _Entry, unit: str) -> _Entry:
    factor = _factor(entry, unit)
    budget = tuple(
        replace(line, standard_uncertainty=line.standard_uncertainty * factor, unit=unit)
        if line.unit == entry.unit
        else replace(line, sensitivity=line.sensitivity * factor)
        for line in entry.budget
    )
    return replace(entry, value=entry.value * factor, unit=unit, budget=budget)


def _merge_readings(entries: list[_Entry], form: TypeAForm) -> list[_Entry]:
    groups: dict[object, list[_Entry]] = {}
    for index, entry in enumerate(entries):
        groups.setdefault(index if entry.budget else (entry.path, entry.label), []).append(entry)
    merged = []
    for first, *others in groups.values():
        if not first.budget:
            if not others:
                raise InputError(
                    f"{first.place}: '{first.label}' has no std; give its standard uncertainty, "
                    "or two or more readings with that label."
                )
            readings = [entry.value for entry in (first, *others)]
            value, line = evaluate_readings(readings, first.unit, form)
            first = replace(first, value=value, budget=(line,))
        merged.append(first)
    return merged


def _distinct_labels(entries: list[_Entry]) -> list[str]:
    counts = Counter(entry.label for entry in entries)
    return [
        entry.label if counts[entry.label] == 1 else f"{entry.label} ({entry.place})"
        for entry in entries
    ]
