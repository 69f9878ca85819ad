"""A result without its fields, as strict JSON and back."""

import json
import math
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from uqflow.core.errors import InputError
from uqflow.core.result import FORMAT_VERSION, Result
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.measurand import BudgetLine, Measurand


def strict(value: Any) -> Any:
    """Plain Python values for JSON, with None for NaN and infinity."""
    if isinstance(value, dict):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return strict(value.tolist())
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def summarise(result: Result) -> dict[str, Any]:
    """The content of ``RESULT.json``: everything in a result but its fields, as plain values.

    Strict JSON has no NaN or infinity, so these become null. For degrees of freedom, null means
    infinitely many.
    """
    summary: dict[str, Any] = {
        "format_version": result.format_version,
        "method": result.method,
        "measurands": {name: describe_measurand(item) for name, item in result.measurands.items()},
        "warnings": result.warnings,
        "warning_levels": [result.level_of(warning) for warning in result.warnings],
        "findings": result.findings,
        "settings": result.settings,
        "provenance": result.provenance,
    }
    if result.errors:
        summary["error_sources"] = [describe_error(error) for error in result.errors]
    return dict(strict(summary))


def restore(summary: dict[str, Any]) -> Result:
    """A result without fields, from a ``summary`` that `summarise` gave in this or an earlier
    format version. Warnings that have no level there count as cautions.
    """
    return Result(
        method=summary["method"],
        measurands={name: _unflatten(item) for name, item in summary["measurands"].items()},
        warnings=summary["warnings"],
        warning_levels=dict(
            zip(summary["warnings"], summary.get("warning_levels", ()), strict=False)
        ),
        format_version=summary["format_version"],
        findings=summary["findings"],
        settings=summary["settings"],
        provenance=summary["provenance"],
    )


def parse_summary(text: str, if_damaged: str) -> Result:
    """A result without fields from its JSON. Migrations of earlier versions belong here."""
    try:
        summary = json.loads(text)
        if summary["format_version"] <= FORMAT_VERSION:
            return restore(summary)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(if_damaged) from None
    raise InputError(f"format_version {summary['format_version']} is from a later uqflow; upgrade.")


def describe_error(error: FieldError) -> dict[str, Any]:
    """Its entry in the JSON: the source, and the recipe for its realisations."""
    form: Any = error.form
    recipe = {item.name: getattr(form, item.name) for item in fields(form) if item.init}
    return asdict(error.source) | {
        "form": {"kind": form.kind} | recipe,
        "assumption": error.assumption,
    }


def describe_measurand(measurand: Measurand) -> dict[str, Any]:
    """Its entry in the JSON, with each line's contribution and share."""
    entry = asdict(measurand)
    for row, line in zip(entry["budget"], measurand.budget, strict=True):
        if not line.key:  # as in the files of earlier format versions
            del row["key"]
        row["contribution"] = line.contribution
        row["share"] = (line.contribution / measurand.std) ** 2 if measurand.std > 0 else 0.0
    details = entry.pop("details")
    return entry | details


def _unflatten(entry: dict[str, Any]) -> Measurand:
    own = _own_fields(Measurand, entry)
    own["interval"] = tuple(math.nan if end is None else end for end in own["interval"])
    own["budget"] = tuple(BudgetLine(**_own_fields(BudgetLine, row)) for row in own["budget"])
    own["not_covered"], own["warnings"] = tuple(own["not_covered"]), tuple(own["warnings"])
    return Measurand(**own, details={key: entry[key] for key in entry if key not in own})


def _own_fields(kind: type, entry: dict[str, Any]) -> dict[str, Any]:
    present = {item.name: entry[item.name] for item in fields(kind) if item.name in entry}
    return {
        name: (math.inf if name == "dof" else math.nan) if value is None else value
        for name, value in present.items()
    }
