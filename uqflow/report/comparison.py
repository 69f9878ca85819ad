"""A comparison as JSON and as tables."""

import math
from dataclasses import asdict
from typing import Any

from uqflow.core.summary import FORMAT_VERSION, describe_measurand, strict
from uqflow.report.quoting import Unit, plain, printable, quote, quote_uncertainty
from uqflow.uncertainty.comparison import NO_LIMITS, Comparison
from uqflow.uncertainty.consensus import consistency, normalised_error
from uqflow.uncertainty.measurand import Measurand

Rows = list[tuple[str, ...]]

METHOD_NAMES = {
    "weighted-mean": "Weighted mean",
    "birge": "Birge",
    "mandel-paule": "Mandel–Paule",
    "dersimonian-laird": "DerSimonian–Laird",
    "largest-consistent-subset": "Largest consistent subset",
}


def summarise_comparison(comparison: Comparison, warnings: list[str]) -> dict[str, Any]:
    """The content of the JSON file, in SI."""
    test = comparison.consistency
    summary = {
        "format_version": FORMAT_VERSION,
        "method": "compare",
        "consensus": {
            "method": comparison.method,
            "tau": comparison.tau,
            "excluded": comparison.excluded,
        }
        | describe_measurand(comparison.consensus)
        | {"conformance_probability": comparison.conformance(comparison.consensus)},
        "consistency": test
        and {
            "chi_squared": test.chi_squared,
            "dof": test.dof,
            "p_value": test.p_value,
            "birge_ratio": test.birge_ratio,
            "consistent": comparison.consistent,
        },
        "outliers": comparison.outliers,
        "largest_consistent_subset": _describe_subset(comparison),
        "results": [_describe_result(comparison, label) for label in comparison.results],
        "alternatives": {
            method: {"value": each.measurand.value, "std": each.measurand.std, "tau": each.tau}
            for method, each in comparison.alternatives.items()
        },
        "limits": dict(zip(("lower", "upper"), comparison.limits, strict=True)),
        "warnings": warnings,
    }
    return dict(strict(summary))


def _describe_subset(comparison: Comparison) -> dict[str, Any] | None:
    if not comparison.subsets:
        return None
    labels, *rivals = comparison.subsets
    test = consistency({label: comparison.results[label] for label in labels})
    return {"labels": labels, "rivals": rivals} | asdict(test)


def _describe_result(comparison: Comparison, label: str) -> dict[str, Any]:
    result, difference = comparison.results[label], comparison.equivalence.get(label)
    return {
        "label": label,
        "value": result.value,
        "std": result.std,
        "unit": result.unit,
        "dof": result.dof,
        "interval": result.interval,
        "degree_of_equivalence": difference
        and {"value": difference.value, "std": difference.std, "expanded": _expanded(difference)},
        "en": difference and normalised_error(difference),
        "outlier": label in comparison.outliers,
        "excluded": label in comparison.excluded,
        "conformance_probability": comparison.conformance(result),
    }


def _expanded(measurand: Measurand) -> float:
    return measurand.coverage_factor * measurand.std


def results_table(comparison: Comparison, unit: Unit) -> tuple[tuple[str, ...], Rows]:
    """A header, and a row for each result."""
    coverage = f"{100 * comparison.consensus.coverage:g}%"
    columns = {
        "Result": [printable(label) for label in comparison.results],
        f"Value ± expanded ({coverage})": [
            quote(each, unit).statement for each in comparison.results.values()
        ],
    }
    if differences := comparison.equivalence.values():
        columns["From the consensus"] = [quote(each, unit).statement for each in differences]
        columns["Eₙ"] = [_flagged(normalised_error(each)) for each in differences]
    if comparison.outliers or comparison.excluded:
        marks = {"outlier": comparison.outliers, "excluded": comparison.excluded}
        columns["Note"] = [
            ", ".join(word for word, labels in marks.items() if label in labels)
            for label in comparison.results
        ]
    if comparison.limits != NO_LIMITS:
        columns["Within limits"] = [
            _probability(comparison.conformance(each) or 0) for each in comparison.results.values()
        ]
    return tuple(columns), list(zip(*columns.values(), strict=True))


def methods_table(comparison: Comparison, unit: Unit) -> tuple[tuple[str, ...], Rows]:
    """A header, and a row for each consensus method."""
    rows: Rows = []
    for method, each in comparison.alternatives.items():
        quoted = quote(each.measurand, unit)
        tau = quote_uncertainty(each.tau, unit)
        rows.append((METHOD_NAMES[method], quoted.statement, quoted.coverage, quoted.std, tau))
    return ("Method", "Value ± expanded", "Coverage", "Standard", "τ"), rows


def headlines(comparison: Comparison, unit: Unit) -> list[tuple[str, str, str]]:
    """The conclusions, each as a name, a statement and a detail."""
    quoted = quote(comparison.consensus, unit)
    test = comparison.consistency
    name = f"Consensus ({METHOD_NAMES[comparison.method]})" if test else "Result"
    lines = [(name, quoted.statement, f"{quoted.coverage}; standard uncertainty {quoted.std}")]
    if test:
        detail = (
            f"χ² = {test.chi_squared:.4g}, ν = {test.dof}, p = {test.p_value:.2g}; "
            f"Birge ratio {test.birge_ratio:.2f}"
        )
        name = "Agreement of all results" if comparison.excluded else "Agreement"
        lines.append((name, "consistent" if comparison.consistent else "inconsistent", detail))
    if (probability := comparison.conformance(comparison.consensus)) is not None:
        limits = [
            f"{word} {plain(limit / unit[1])} {unit[0]}".strip()
            for word, limit in zip(("above", "below"), comparison.limits, strict=True)
            if math.isfinite(limit)
        ]
        lines.append(("Probability of conformity", _probability(probability), " and ".join(limits)))
    return lines


def _flagged(en: float) -> str:
    return f"{en:+.2f}" + (" (beyond 1)" if abs(en) > 1 else "")


def _probability(probability: float) -> str:
    """A probability as a percentage, which is never rounded to 0% or 100%."""
    if probability > 0.999:
        return "> 99.9%"
    return "< 0.1%" if probability < 0.001 else f"{probability:.1%}"
