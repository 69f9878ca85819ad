"""Ordinary regression, for points without stds: their scatter tells their error (GUM H.3).

The indications count as exact. Each reference value has an independent error τ·cᵢ, where cᵢ is 1
or the value itself, and τ² = Σ (residualᵢ/cᵢ)² / (n − size) has n − size degrees of freedom.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtri, ndtri, stdtr

from uqflow.calibration.curve import Excess
from uqflow.calibration.linearised import Problem
from uqflow.calibration.propagation import Residuals
from uqflow.calibration.regression import Solution, solve
from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Level

_MOST_ROUNDS = 20
_ROUNDING = 1e-11
"""A scatter below this share of the values is that of the arithmetic."""
_RARE = 0.01
"""The level of the tests of the residuals, low enough that a warning is seldom a false alarm."""


def solve_ordinary(problem: Problem, relative: bool) -> Solution:
    """Fit the curve with the τ for which χ² equals its degrees of freedom.

    τ comes from the points alone, without a prior. It takes several rounds only where a shared
    error competes with the scatter.
    """
    points, size = problem.points, problem.basis.size
    if len(points) <= size or points.distinct(size) < size:
        raise InputError(
            f"too few points: without stds, the scatter of at least {size + 1} must tell their "
            "error; add points, or their stds."
        )
    scale = 1.0 if relative else float(np.abs(points.reference.value).max())
    solution = solve(replace(problem, prior=None, tau=scale / 100 or 1.0, relative=relative))
    for _ in range(_MOST_ROUNDS):
        ratio = math.sqrt(solution.chi_squared / solution.dof)
        if not ratio * solution.problem.tau > _ROUNDING * scale:
            raise InputError(
                "the points lie exactly on the curve, so their scatter tells nothing of their "
                "error; add the columns indication_std and reference_std."
            )
        solution = solve(replace(solution.problem, tau=ratio * solution.problem.tau), solution)
        if math.isclose(solution.chi_squared, solution.dof, rel_tol=1e-6):
            break
    if problem.prior is None:
        return solution
    return solve(replace(solution.problem, prior=problem.prior))


def scatter_of(solution: Solution, coverage: float) -> Excess:
    """τ with its interval of probability ``coverage``, from the χ² distribution."""
    problem = solution.problem
    dof = len(problem.points) - problem.basis.size
    low, high = problem.tau * np.sqrt(dof / chdtri(dof, [(1 - coverage) / 2, (1 + coverage) / 2]))
    return Excess(problem.tau, (low, high), dof, problem.relative, is_whole=True)


def studentised(residuals: Residuals, dof: float) -> Residuals:
    """The ``residuals`` with scores that are standard normal again.

    A wrong point inflates τ, which caps its score r at √ν. Against the τ of the other points it is
    r·√((ν − 1)/(ν − r²)), which has Student's distribution with ν − 1 degrees of freedom.
    """
    if dof < 2:
        return residuals
    squares = np.minimum(residuals.score**2, dof * (1 - 1e-12))
    tail = stdtr(dof - 1, -np.sqrt(squares * (dof - 1) / (dof - squares)))
    return replace(residuals, score=-np.sign(residuals.score) * ndtri(np.maximum(tail, 1e-300)))


def residual_warnings(solution: Solution, residuals: Residuals) -> Iterator[tuple[str, Level]]:
    """What the residuals say against the two assumptions that no χ² can test here: the curve's
    form, and the scatter's.
    """
    problem, indication = solution.problem, solution.problem.points.indication.value
    value, _, columns = problem.basis.linearised(indication, solution.coefficients)
    normalised, is_power = residuals.value / residuals.std, problem.basis.form == "power"
    higher = replace(problem.basis, degree=problem.basis.degree + 2).at(indication)
    for term in (higher * (value[:, None] if is_power else 1)).T[-2:]:
        if _follows(normalised, term / residuals.std, columns / residuals.std[:, None]) < _RARE / 2:
            cure = "a polynomial" if is_power else "a higher --degree, or --curve power"
            yield (
                "The residuals bend: the points follow another curve, so the values are off by "
                f"more than their intervals allow. Try {cure}.",
                "serious",
            )
            break
    if _follows(np.abs(residuals.score), np.abs(value), np.ones((len(value), 1))) < _RARE:
        yield (
            "The scatter changes along the curve, so the intervals are too narrow at one end. Try "
            f"--excess {'absolute' if problem.relative else 'relative'}, or give each point a std.",
            "caution",
        )


def _follows(values: Array, term: Array, others: Array) -> float:
    """Student's p-value for ``values`` not depending on ``term``, beside ``others``."""
    both = np.column_stack([values, term])
    first, second = (both - others @ np.linalg.lstsq(others, both)[0]).T
    dof = len(values) - others.shape[1] - 1
    if dof < 1 or not first.any() or np.linalg.norm(second) <= 1e-8 * np.linalg.norm(term):
        return 1.0
    explained = (first @ second) ** 2 / (first @ first) / (second @ second)
    return float(2 * stdtr(dof, -math.sqrt(dof * explained / max(1 - explained, 1e-15))))
