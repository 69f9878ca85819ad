"""A validation as JSON and as tables."""

from dataclasses import asdict
from typing import Any

from uqflow.core.summary import FORMAT_VERSION, strict
from uqflow.report.quoting import customary_unit, quote, round_together, title_of
from uqflow.uncertainty.consensus import normalised_error
from uqflow.uncertainty.tally import LEVELS, ONE_SIGMA, Coverage, Tally
from uqflow.validation.outcome import ScalarCheck, Validation, factor, verdict

ASSUMPTION = (
    "'The bars need' is the factor with which both their 68% and 95% intervals would just hold. "
    "The interval score is the 95% interval's width plus 40 times any miss, over that of one right "
    "bar for all: lower is better, and bars twice too wide score 1.7. "
    "A coverage's 95% confidence interval counts independent trials, not points: errors are "
    "taken as Gaussian, with a correlation that depends on distance alone and is estimated from "
    "them. It takes the stated uncertainties as they are, and speaks of this one experiment."
)
Table = tuple[tuple[str, ...], list[tuple[str, ...]]]


def summarise_validation(validation: Validation) -> dict[str, Any]:
    """The content of the JSON file, in SI."""
    summary = {
        "format_version": FORMAT_VERSION,
        "method": "validate",
        "quantities": {name: _describe(tally) for name, tally in validation.quantities.items()},
        "measurands": {name: _describe_scalar(each) for name, each in validation.scalars.items()},
        "matching": validation.matching,
        "notes": notes(validation),
        "warnings": validation.warnings,
    }
    return dict(strict(summary))


def notes(validation: Validation) -> list[str]:
    return validation.notes + ([ASSUMPTION] if validation.quantities else [])


def _describe(tally: Tally) -> dict[str, Any]:
    return {
        "unit": tally.unit,
        "count": tally.count,
        "missing": tally.missing,
        "effective_count": tally.independent,
        "mean_error": tally.mean_error,
        "rms_error": tally.rms_error,
        "rms_uncertainty": tally.rms_uncertainty,
        "rms_noise_uncertainty": tally.rms_noise_uncertainty,
        "ratio": tally.ratio,
        "factor": factor(tally),
        "interval_score": tally.interval_score,
        "relative_interval_score": tally.relative_interval_score,
        "coverage_68": asdict(tally.coverage(ONE_SIGMA)),
        "coverage_95": asdict(tally.coverage(0.95)),
        "verdict": verdict(tally),
        "curve": {"stated": LEVELS, "achieved": tally.hits / tally.count},
    }


def _describe_scalar(check: ScalarCheck) -> dict[str, Any]:
    return {
        "unit": check.measurand.unit,
        "value": check.measurand.value,
        "std": check.measurand.std,
        "reference": check.reference,
        "reference_std": check.reference_std,
        "error": check.error.value,
        "en": normalised_error(check.error) if check.error.std else None,
        "coverage": check.measurand.coverage,
        "covered": check.covered,
        "interval_score": check.interval_score,
    }


def tables(validation: Validation) -> list[Table]:
    """Headers and rows: of the fields, the scalars and the matching, where there are any."""
    fields = ("Quantity", "Points (trials)", "RMS error", "RMS std", "Ratio")
    coverages = ("In 68% interval", "In 95% interval", "Verdict", "The bars need", "Score")
    candidates: list[Table] = [
        ((*fields, *coverages), [_row(*item) for item in validation.quantities.items()]),
        (
            ("Quantity", "Value ± expanded", "Reference", "Eₙ", "In its interval"),
            [_scalar_row(*item) for item in validation.scalars.items()],
        ),
        (
            ("Matching", "True", "Found", "Matched", "Of the true", "Found but unmatched"),
            [_matching_row(*item) for item in validation.matching.items() if item[0] != "radius"],
        ),
    ]
    return [table for table in candidates if table[1]]


def _row(name: str, tally: Tally) -> tuple[str, ...]:
    unit, scale = customary_unit(tally.unit, tally.rms_uncertainty)
    return (
        title_of(name),
        f"{tally.count} ({tally.independent:.0f})",
        f"{_three_digits(tally.rms_error / scale)} {unit}",
        f"{_three_digits(tally.rms_uncertainty / scale)} {unit}",
        f"{tally.ratio:.2f}",
        _coverage(tally.coverage(ONE_SIGMA)),
        _coverage(tally.coverage(0.95)),
        verdict(tally),
        "–" if verdict(tally) == "undecided" else f"× {factor(tally):.2f}",
        f"{tally.relative_interval_score:.2f}",
    )


def verdict_in_words(tally: Tally) -> str:
    """The verdict with its size, such as "too small by a factor of 1.8"."""
    found, needed = verdict(tally), factor(tally)
    if found.startswith("too"):
        return f"{found} by a factor of {needed if found == 'too small' else 1 / needed:.3g}"
    if found == "undecided":
        return "undecided, as there are too few independent errors"
    return f"consistent; {needed:.2f} times these bars would just hold"


def _three_digits(number: float) -> str:
    return f"{number:#.3g}".removesuffix(".")


def _coverage(coverage: Coverage) -> str:
    low, high = coverage.interval
    return f"{coverage.achieved:.1%} ({100 * low:.1f}–{100 * high:.1f})"


def _scalar_row(name: str, check: ScalarCheck) -> tuple[str, ...]:
    quoted, error = quote(check.measurand), check.error
    expanded = check.measurand.coverage_factor * check.measurand.std / quoted.scale
    return (
        title_of(name),
        quoted.statement,
        f"{round_together(check.reference / quoted.scale, expanded)[0]} {quoted.unit}",
        f"{normalised_error(error):+.2f}" if error.std else "–",
        "yes" if check.covered else "NO",
    )


def _matching_row(group: str, counts: dict[str, int]) -> tuple[str, ...]:
    true, found, matched = counts["true"], counts["found"], counts["matched"]
    shares = matched / max(true, 1), (found - matched) / max(found, 1)
    return (title_of(group), str(true), str(found), str(matched), *(f"{s:.1%}" for s in shares))
