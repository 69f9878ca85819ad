"""Generalised distance regression, by Gauss–Newton steps with the true indications eliminated."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dgeqrf
from scipy.special import chdtrc, fdtrc

from uqflow.calibration.linearised import Block, Problem
from uqflow.calibration.points import of_rows
from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.uncertainty.consensus import Consistency

_MOST_STEPS = 300
# Steps are measured in standard uncertainties. Rounding may keep them above the first limit.
_CONVERGED, _ROUNDING = 1e-7, 1e-3


class NoSolution(InputError):
    """The points do not determine a curve of this degree."""


@dataclass(frozen=True)
class Solution:
    """The estimate that minimises χ².

    Attributes
    ----------
    coefficients, shared, true : a ``(size,)``, s ``(shared error,)`` and ξ ``(point,)``.
    triangle : R, for which the covariance of a and s together is (RᵀR)⁻¹.
    """

    problem: Problem
    coefficients: Array
    shared: Array
    true: Array
    triangle: Array
    chi_squared: float

    @property
    def dof(self) -> int:
        """Of χ². A prior adds as many observations as there are coefficients."""
        problem = self.problem
        return len(problem.points) - (0 if problem.prior else problem.basis.size)

    @cached_property
    def test(self) -> Consistency:
        """The χ² test. Where the stds are estimates themselves, p comes from Fisher's F."""
        x, y = self.problem.points.indication, self.problem.points.reference
        if np.isinf(x.dof).all() and np.isinf(y.dof).all():
            return Consistency(
                self.chi_squared, self.dof, float(chdtrc(self.dof, self.chi_squared))
            )
        inverse_dof = 0.0
        for block in self.blocks():
            own, rows = y.std[block.rows] ** 2, block.rows
            share = own / (own + (block.slope * x.std[rows]) ** 2)
            inverse_dof += np.sum(
                share**2 / of_rows(y.dof, rows) + (1 - share) ** 2 / of_rows(x.dof, rows)
            )
        dof = len(self.true) / max(inverse_dof, 1e-9 * len(self.true))
        chance = fdtrc(self.dof, dof, self.chi_squared / self.dof)
        return Consistency(self.chi_squared, self.dof, float(chance))

    def blocks(self, problem: Problem | None = None) -> Iterator[Block]:
        """The model about this estimate. ``problem`` may have another excess scatter."""
        for rows in self.problem.blocks():
            yield Block(problem or self.problem, rows, self.coefficients, self.true[rows])


def stacked(triangle: Array, rows: Array) -> Array:
    """The square R of a QR decomposition of ``triangle`` with ``rows`` below it.

    RᵀR sums the rows' products as normal equations would, without squaring the condition number.
    """
    size = len(triangle)
    both = np.empty((size + len(rows), size), order="F")
    both[:size], both[size:] = triangle, rows
    return np.triu(dgeqrf(both, overwrite_a=True)[0][:size])


def reduce_equations(problem: Problem, coefficients: Array, equations: Iterable[Array]) -> Array:
    """Reduce the points' ``equations`` and the priors to a triangle ``(unknowns + 1,) * 2``.

    Its last column is the right-hand side, and its last entry squared is the least χ².
    """
    triangle = np.diag([*np.zeros(problem.basis.size), *problem.shared_weights, 0.0])
    if len(prior := problem.prior_equations.copy()):
        prior[:, -1] -= prior[:, : len(coefficients)] @ coefficients
        triangle = stacked(triangle, prior)
    for rows in equations:
        triangle = stacked(triangle, rows)
    return triangle


def solve(problem: Problem, start: Solution | None = None) -> Solution:
    """Minimise χ² = eᵀVₓ⁻¹e + εᵀVᵧ⁻¹ε + sᵀs over a, s and ξ (ISO/TS 28037, clauses 7 and 10).

    Each step moves ξ to the point of the curve that is nearest in that measure, and then solves
    the linear model for a and s. Time and memory are linear in the number of independent points.
    ``start`` is the solution of a similar problem.
    """
    size, x = problem.basis.size, problem.points.indication
    coefficients = start.coefficients if start else _first_guess(problem)
    shared = start.shared if start else np.zeros(len(problem.sources))
    true = np.array(start.true if start else x.value, np.float64)
    damping, last_step = 1.0, np.inf

    def moved_equations() -> Iterator[Array]:
        for rows in problem.blocks():
            nearest = Block(problem, rows, coefficients, true[rows]).nearest_true(shared)
            true[rows] += damping * (nearest - true[rows])
            yield Block(problem, rows, coefficients, true[rows]).equations()

    for count in range(_MOST_STEPS):
        reduced = reduce_equations(problem, coefficients, moved_equations())
        triangle, chi_squared = reduced[:-1, :-1], float(reduced[-1, -1] ** 2)
        if not (np.isfinite(reduced).all() and np.diag(triangle).all()):
            break
        change = solve_triangular(triangle, reduced[:-1, -1])
        change[size:] -= shared
        step = float(np.linalg.norm(triangle @ change))
        coefficients, shared = (
            coefficients + damping * change[:size],
            shared + damping * change[size:],
        )
        if count and (step < _CONVERGED or last_step <= step < _ROUNDING):
            return Solution(problem, coefficients, shared, true, triangle, chi_squared)
        if step >= last_step:  # it overshoots, where the curve bends within an indication's error
            damping = max(damping / 2, 0.1)
        last_step = step
    form = "a power law" if problem.basis.form == "power" else f"degree {problem.basis.degree}"
    raise NoSolution(
        f"the fit of {form} does not converge. The indications' "
        "uncertainties may be as large as their range, or the points may follow no such curve; "
        "check the stds, or lower --degree."
    )


def _first_guess(problem: Problem) -> Array:
    """The prior's curve, or a fit with the indications taken as exact and the slope as constant."""
    if problem.prior is not None:
        return problem.prior.basis.conversion(problem.basis.domain) @ problem.prior.coefficients
    x, y = problem.points.indication, problem.points.reference
    slope = (np.ptp(y.value) or 1.0) / np.ptp(x.value)
    triangle = np.zeros((problem.basis.size + 1,) * 2)
    for rows in problem.blocks():
        value, weight = y.value[rows], 1 / np.hypot(y.std[rows], slope * x.std[rows] + problem.tau)
        if problem.basis.form == "power":  # a straight line through the logarithms
            weight, value = weight * np.maximum(value, 0), np.log(np.where(value > 0, value, 1))
        columns = np.vstack([problem.basis.at(x.value[rows]).T, value])
        triangle = stacked(triangle, (columns * weight).T)
    if not np.diag(triangle)[:-1].all():
        raise NoSolution("a power law needs positive references; check their sign.")
    return solve_triangular(triangle[:-1, :-1], triangle[:-1, -1])
