"""The top of a report: whether to trust the answer, what limits it, and what would improve it."""

from uqflow.core.result import Result
from uqflow.report.quoting import title_of

Remedies = dict[str, str]
"""For the key of an error source: what would shrink its line of the budget."""

_IN_VERSION_1 = {
    "mri-ut": "Its velocity map's std covers the receiver's noise alone. The reconstruction's own "
    "error is in no map, and background phase and partial volume are in no budget.",
    "ptv-uq": "Its stds cover image noise, disparity, the calibration's fit and the stated Type B "
    "terms. Ghosts, wrong links, streaks and misplaced target planes are in none.",
    "piv-pressure": "Its stds cover the velocity's noise and the stated Type B terms. The error of "
    "the finite differences, which can be larger, is in none.",
}


def verdict(result: Result, remedies: Remedies) -> list[tuple[str, str]]:
    """Questions that a reader asks of the result, each with its answer."""
    answers = [("Can it be trusted?", _trust(result))]
    if result.format_version == 1:
        earlier = f"This result is of format version 1. {_IN_VERSION_1[result.method]}"
        answers.append(("What its bars cover", f"{earlier} Analyse it again for the whole error."))
    if largest := _largest_line(result):
        key, label, share, subject = largest
        answers.append(("Largest error", f"{label}: {share:.0%} of the variance of {subject}."))
        if cure := remedies.get(key):
            answers.append(("To shrink it", cure))
    return answers


def _trust(result: Result) -> str:
    levels = [result.level_of(warning) for warning in result.warnings]
    omitted = any(measurand.not_covered for measurand in result.measurands.values())
    limits = " The budget lists what it does not cover." * omitted
    if "serious" in levels:
        return "Not yet: a value or its interval is probably wrong. Start with the first warning."
    if "caution" in levels:
        return f"Only if the warnings below do not apply to your experiment.{limits}"
    if result.format_version == 1:
        return "Only for the errors that its bars cover."
    return f"No check of the data spoke against it.{limits}"


def _largest_line(result: Result) -> tuple[str, str, float, str] | None:
    """The key and label of the largest error, its share of the variance, and whose that is.

    It is taken from the budget that the engine keeps for its field, or else the first measurand's.
    """
    if shares := result.findings.get("field_budget"):
        label = max(shares, key=shares.get)
        key = result.findings.get("field_budget_keys", {}).get(label, "")
        return key, label, shares[label], "the field"
    for name, measurand in result.measurands.items():
        if measurand.std > 0:
            line = max(measurand.budget, key=lambda line: line.contribution)
            share = (line.contribution / measurand.std) ** 2
            return line.key, line.source, share, f"“{title_of(name)}”"
    return None
