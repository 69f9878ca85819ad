"""An unknown scatter τ beyond the stated uncertainties, estimated by Bayes' theorem.

Each reference value gets one more independent error, of standard deviation τ·cᵢ, where cᵢ is 1 or
the value itself. With the coefficients and the shared errors integrated out of the linear model,

    p(τ | data) ∝ p(τ) · |V|^(−1/2) · |RᵀR|^(−1/2) · exp(−χ²/2).

The prior is Jeffreys', p(τ) ∝ τ·√Σ(cᵢ²/Vᵢᵢ)². Where τ dwarfs the stated uncertainties, this gives
the classical result: τ² = (sum of squared residuals)/(n − size), and Student's intervals.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import minimize_scalar

from uqflow.calibration.curve import Excess
from uqflow.calibration.linearised import Problem
from uqflow.calibration.regression import Solution, reduce_equations, solve
from uqflow.core.arrays import Array

_GRID_POINTS = 33
# The grid ends where the posterior has fallen to e⁻¹⁰ of its peak.
_DROP = 10.0


def solve_with_excess(stated: Solution, relative: bool, coverage: float) -> tuple[Solution, Excess]:
    """Refit the ``stated`` solution with an excess scatter, and estimate that scatter.

    The posterior of the curve is a mixture of Gaussians, one for each τ. It is summed up as the
    Student distribution with the same mean and variance of the precision 1/(u² + τ²), where u is a
    typical point's stated uncertainty. ``coverage`` is the probability of τ's interval.
    """
    solution = replace(stated, problem=replace(stated.problem, relative=relative))
    for _ in range(2):  # the first round finds the curve about which the model is made linear
        excess = _posterior(solution, coverage)
        solution = solve(replace(solution.problem, tau=excess.std), solution)
    return solution, excess


def _posterior(solution: Solution, coverage: float) -> Excess:
    precisions = [block.excess_scale**2 / block.stated_variance for block in solution.blocks()]
    typical = 1 / float(np.median(np.concatenate(precisions)))
    log_density = cache(partial(_log_density, solution))
    guess = math.log(solution.problem.tau or math.sqrt(typical))
    grid = _grid(log_density, guess, len(solution.true))
    logs = np.array([log_density(each) for each in grid])
    density = np.exp(logs - logs.max())
    weights, variance = density / density.sum(), np.exp(2 * grid)
    precision = 1 / (typical + variance)
    mean = weights @ precision
    tau_squared = weights @ (precision * variance) / mean
    total_dof = 2 * mean**2 / (weights @ (precision - mean) ** 2)
    # All doubt about u² + τ² is doubt about τ², so by Welch and Satterthwaite that has fewer.
    dof = max(total_dof * (tau_squared * mean) ** 2, 1.0)
    below = cumulative_trapezoid(density, initial=0)
    low, high = np.exp(np.interp([(1 - coverage) / 2, (1 + coverage) / 2], below / below[-1], grid))
    return Excess(math.sqrt(tau_squared), (low, high), float(dof), solution.problem.relative)


def _grid(log_density: Callable[[float], float], guess: float, count: int) -> Array:
    """Values of log τ that span the posterior, whose std with ``count`` points is over 1/√(2n)."""
    search = minimize_scalar(
        lambda at: -log_density(at), (guess, guess + 0.3), options={"maxiter": 10}
    )
    peak, ends = float(search.x), []
    for reach in (-3 / math.sqrt(count), 3 / math.sqrt(count)):
        while log_density(peak + reach) > log_density(peak) - _DROP and abs(reach) < 20:
            reach *= 1.5
        ends.append(peak + reach)
    return np.linspace(ends[0], ends[1], _GRID_POINTS)


def _log_density(solution: Solution, log_tau: float) -> float:
    """The logarithm of p(log τ | data), but for a constant."""
    problem: Problem = replace(solution.problem, tau=math.exp(log_tau))
    log_root, information = 0.0, 0.0

    def equations() -> Iterator[Array]:
        nonlocal log_root, information
        for block in solution.blocks(problem):
            log_root += np.log(block.root if block.root.ndim == 1 else np.diag(block.root)).sum()
            information += np.sum(((problem.tau * block.excess_scale) ** 2 / block.variance) ** 2)
            yield block.equations()

    *pivots, misfit = np.abs(np.diag(reduce_equations(problem, solution.coefficients, equations())))
    return float(math.log(information) / 2 - log_root - np.log(pivots).sum() - misfit**2 / 2)
