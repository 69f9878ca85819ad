"""What speaks against a fitted curve, as warnings with their levels."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtri

from uqflow.calibration.curve import Curve
from uqflow.calibration.ordinary import residual_warnings
from uqflow.calibration.outcome import Calibration
from uqflow.calibration.points import Points
from uqflow.calibration.propagation import SECOND_ORDER, Residuals
from uqflow.calibration.regression import NoSolution, Solution, solve
from uqflow.core.result import Level
from uqflow.uncertainty.consensus import Consistency

_RARE = 0.001
_MOST_NAMED = 5

_UNTESTED = (
    "The curve has as many coefficients as there are points, so nothing tests its shape or the "
    "stated uncertainties."
)
_ORDINARY = (
    "The table has no stds, so this is ordinary regression: the indications count as exact, and "
    "the references' error is estimated from their scatter about the curve."
)
_HIGHEST = (
    "The chosen degree is the highest that could be tried, so the curve may bend more than it "
    "shows. Add points, or narrow the range."
)
_EXCESS_DROPPED = "The earlier calibration allowed for excess scatter; give --excess here too."
_CHANGED = (
    "The points contradict the earlier calibration: the instrument has changed, or an uncertainty "
    "is too small. The curve lies between the two; fit again without --prior."
)
_TOO_GOOD = (
    "The points scatter far less than their uncertainties allow. If part of those is common to all "
    "points, it does not average out: give it as --reference-common or --indication-common."
)
_POOLED = (
    "Stds from few readings make poor weights, so those with under 30 degrees of freedom are drawn "
    "toward their common trend."
)
_TWO_READINGS = (
    "A std from two readings says almost nothing of its point. Unless the points are about equally "
    "precise, the intervals are too narrow; take three readings or more."
)
_NONLINEAR = (
    "The indications' errors are large enough for second-order terms to matter. The budget "
    "includes them, so it exceeds the linear estimate of ISO/TS 28037."
)


def find_outliers(residuals: Residuals, coverage: float) -> list[int]:
    """The points too far off for chance, allowing for how many there are (Bonferroni)."""
    sizes = np.abs(residuals.score)
    beyond = np.flatnonzero(sizes > -ndtri((1 - coverage) / (2 * len(sizes))))
    return beyond[np.argsort(-sizes[beyond])].tolist()


def omissions(points: Points, prior: Curve | None) -> Iterator[str]:
    """The errors that the budget does not cover."""
    if not (points.reference.shared or points.reference.covariance is not None):
        yield "an error that all reference values share (give --reference-common)"
    yield from dict.fromkeys(points.indication.not_covered + points.reference.not_covered)
    if prior is not None:
        yield "drift of the instrument between the two calibrations"


def curve_warnings(found: Calibration, solution: Solution) -> Iterator[tuple[str, Level]]:
    """Warnings, each with its level, that hold for every later use of the curve: an untested or
    inconsistent fit, a degree that may be too low, or points that contradict the prior. They are
    saved with the curve and repeated wherever it is applied.
    """
    prior = solution.problem.prior
    if not found.points.has_stds:
        yield _ORDINARY, "note"
        yield from residual_warnings(solution, found.residuals)
    elif found.test is None:
        yield _UNTESTED, "caution"
    elif found.verdict == "inconsistent":
        yield _inconsistency(found, found.test), "caution" if found.curve.excess else "serious"
    if found.candidates and found.curve.rival is None:
        yield _HIGHEST, "caution"
    if prior is not None and prior.excess and not (prior.excess.is_whole or found.curve.excess):
        yield _EXCESS_DROPPED, "serious"
    if prior is not None and _contradicts_prior(solution, found.coverage):
        yield _CHANGED, "serious"


def _inconsistency(found: Calibration, test: Consistency) -> str:
    warning = (
        "The fit is inconsistent: the points scatter about the curve more than their stated "
        f"uncertainties allow (χ² = {test.chi_squared:.4g} for {test.dof} degrees of freedom, "
        f"p = {test.p_value:.2g}). "
    )
    if found.curve.excess is not None:
        warning += "The excess scatter accounts for that, provided that it is random."
    else:
        can_bend = not found.candidates and found.curve.basis.form == "polynomial"
        warning += (
            "The uncertainties are not rescaled, so they are too small. Look at the residuals, "
            f"then try {'--degree auto, or ' * can_bend}--excess absolute or "
            "relative."
        )
    return warning


def _contradicts_prior(solution: Solution, coverage: float) -> bool:
    """Whether χ² falls significantly when the prior is left out."""
    problem, size = solution.problem, solution.problem.basis.size
    if problem.points.distinct(size) < size:
        return not solution.test.passes(coverage)
    try:
        alone = solve(replace(problem, prior=None))
    except NoSolution:
        return False
    return bool(chdtrc(size, max(solution.chi_squared - alone.chi_squared, 0)) < 1 - coverage)


def fit_warnings(found: Calibration, given: Points) -> Iterator[tuple[str, Level]]:
    """Warnings about the points, for whoever made the table. ``given`` is before any pooling."""
    fitted = found.points
    if fitted.indication is not given.indication or fitted.reference is not given.reference:
        yield _POOLED, "note"
    if min(np.min(side.dof) for side in (given.indication, given.reference)) < 2:
        yield _TWO_READINGS, "caution"
    if found.outliers:
        named = "; ".join(
            f"{found.points.place(index)} ({found.residuals.score[index]:+.1f} std)"
            for index in found.outliers[:_MOST_NAMED]
        )
        if (more := len(found.outliers) - _MOST_NAMED) > 0:
            named += f"; {more} more"
        advice = " Check the first, as one wrong point pulls the curve from the others." * (
            len(found.outliers) > 1
        )
        yield f"Far from the curve, and kept in the fit: {named}.{advice}", "caution"
    if found.test is not None and found.test.p_value > 1 - _RARE:
        yield _TOO_GOOD, "caution"
    if any(part.source == SECOND_ORDER for part in found.curve.components):
        yield _NONLINEAR, "note"
