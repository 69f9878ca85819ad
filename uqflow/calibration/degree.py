"""The choice of the polynomial's degree, by the Bayesian information criterion (BIC)."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from uqflow.calibration.linearised import Problem
from uqflow.calibration.outcome import Candidate
from uqflow.calibration.points import Points
from uqflow.calibration.regression import NoSolution, Solution
from uqflow.core.errors import InputError

_HIGHEST_AUTOMATIC_DEGREE = 6
# A smaller difference of the BIC is no real evidence, so the simpler curve is kept.
_BIC_MARGIN = 2.0


def choose_degree(
    points: Points, coverage: float, fit: Callable[[Problem], Solution]
) -> tuple[Solution, Solution | None, list[Candidate]]:
    """The lowest degree whose BIC = χ² + size·ln n is within 2 of the least, and the next degree.

    The search ends when two degrees in a row bring no gain, before a high one can bend to meet an
    outlier. ``fit`` solves the problem of each degree.

    If no degree is consistent, χ² is first divided by the least χ²/ν among them. Otherwise,
    uncertainties that are too small would always choose the highest degree.
    """
    distinct = points.distinct(_HIGHEST_AUTOMATIC_DEGREE + 1)
    if len(points) < 4 or distinct < 3:
        raise InputError(
            "too few points: --degree auto needs four, at three different indications or more."
        )
    solutions = [fit(Problem.of(points, 1))]
    with suppress(NoSolution):
        for degree in range(2, min(distinct, len(points) - 1 - (not points.has_stds))):
            solutions.append(fit(Problem.of(points, degree)))
            criteria = [_bic(solution) for solution in solutions]
            if np.argmin(criteria) < len(criteria) - 2:
                break
    tests = [solution.test if points.has_stds else None for solution in solutions]
    failing = [test.birge_ratio**2 for test in tests if test and not test.passes(coverage)]
    scale = min(failing) if len(failing) == len(tests) else 1.0
    candidates = [
        Candidate(solution.problem.basis.degree, test, _bic(solution, scale))
        for solution, test in zip(solutions, tests, strict=True)
    ]
    least = min(candidate.bic for candidate in candidates)
    chosen = next(i for i, each in enumerate(candidates) if each.bic <= least + _BIC_MARGIN)
    return solutions[chosen], next(iter(solutions[chosen + 1 :]), None), candidates


def _bic(solution: Solution, scale: float = 1.0) -> float:
    """Without stds, n·ln(Σ residual²/n) stands for χ², and the penalty has the usual correction
    n/(n − size − 1) for a scatter that is estimated from few points.
    """
    count, size = len(solution.true), solution.problem.basis.size
    if solution.problem.points.has_stds:
        return solution.chi_squared / scale + size * math.log(count)
    misfit = count * math.log(solution.problem.tau**2 * solution.dof / count)
    return misfit + size * math.log(count) * count / (count - size - 1)
