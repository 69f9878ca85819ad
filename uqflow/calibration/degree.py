"""The choice of the polynomial's degree, by the Bayesian information criterion (BIC)."""

import math
from contextlib import suppress

import numpy as np

from uqflow.calibration.linearised import Problem
from uqflow.calibration.outcome import Candidate
from uqflow.calibration.points import Points
from uqflow.calibration.regression import NoSolution, Solution, solve
from uqflow.core.errors import InputError

_HIGHEST_AUTOMATIC_DEGREE = 6
# A smaller difference of the BIC is no real evidence, so the simpler curve is kept.
_BIC_MARGIN = 2.0


def choose_degree(
    points: Points, coverage: float
) -> tuple[Solution, Solution | None, list[Candidate]]:
    """The lowest degree whose BIC = χ² + size·ln n is within 2 of the least, and the next degree.

    The search ends when two degrees in a row bring no gain, before a high one can bend to meet an
    outlier.

    If no degree is consistent, χ² is first divided by the least χ²/ν among them. Otherwise,
    uncertainties that are too small would always choose the highest degree.
    """
    distinct = points.distinct(_HIGHEST_AUTOMATIC_DEGREE + 1)
    if len(points) < 4 or distinct < 3:
        raise InputError(
            "too few points: --degree auto needs four, at three different indications or more."
        )
    solutions = [solve(Problem.of(points, 1))]
    with suppress(NoSolution):
        for degree in range(2, min(distinct, len(points) - 1)):
            solutions.append(solve(Problem.of(points, degree)))
            criteria = [_bic(solution) for solution in solutions]
            if np.argmin(criteria) < len(criteria) - 2:
                break
    tests = [solution.test for solution in solutions]
    fitting = any(test.passes(coverage) for test in tests)
    scale = 1.0 if fitting else min(test.birge_ratio for test in tests) ** 2
    candidates = [Candidate(s.problem.basis.degree, s.test, _bic(s, scale)) for s in solutions]
    least = min(candidate.bic for candidate in candidates)
    chosen = next(i for i, each in enumerate(candidates) if each.bic <= least + _BIC_MARGIN)
    return solutions[chosen], next(iter(solutions[chosen + 1 :]), None), candidates


def _bic(solution: Solution, scale: float = 1.0) -> float:
    return solution.chi_squared / scale + solution.problem.basis.size * math.log(len(solution.true))
