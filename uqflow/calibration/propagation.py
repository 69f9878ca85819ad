"""The coefficients' covariance, split by source, and the points' residuals.

To first order the coefficients' error is K·(the points' errors), with the gain K = C·Aᵀ·V⁻¹, where
A holds the linear model's columns and C = (RᵀR)⁻¹. A source that gives the points the covariance W
thus gives the coefficients K·W·Kᵀ. These parts add up to the covariance of ISO/TS 28037.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.linalg import cholesky, eigh, solve_triangular

from uqflow.calibration.curve import Component, Excess
from uqflow.calibration.linearised import Block
from uqflow.calibration.points import SharedError, Side, of_rows
from uqflow.calibration.regression import NoSolution, Solution, stacked
from uqflow.core.arrays import Array
from uqflow.uncertainty.measurand import effective_dof

SECOND_ORDER = "Second order in the indications' errors"
# As in GUM 5.1.2, second-order terms are added where they are significant: above this share of
# the variance anywhere on the curve. Below it, they would change a std by less than 5%.
_SIGNIFICANT = 0.1


@dataclass(frozen=True)
class Residuals:
    """Each ``(point,)``.

    Attributes
    ----------
    value : reference − f(indication).
    std : of that difference, from the point's own errors on both sides and any excess scatter.
    score : the residual over its standard deviation, which allows for the point's pull on the
        curve and for shared errors. It is standard normal if all is well.
    """

    value: Array
    std: Array
    score: Array


@dataclass
class _Source:
    """The sums over all points for one source of independent errors."""

    triangle: Array
    influence: float = 0.0
    inverse_dof: float = 0.0
    fewest_dof: float = math.inf

    def add(
        self, effects: Array, influence: Array | None = None, dof: Array | float = math.inf
    ) -> None:
        """``effects`` are ``(point, size)``; ``influence`` is each point's share of the curve."""
        self.triangle = stacked(self.triangle, effects)
        if influence is not None:
            self.influence += influence.sum()
            self.inverse_dof += np.sum(influence**2 / dof)
            self.fewest_dof = min(self.fewest_dof, float(np.min(dof)))

    @property
    def dof(self) -> float:
        """By Welch and Satterthwaite. A place on the curve rests on 1/size of the points."""
        if not self.inverse_dof:
            return math.inf
        return float(
            max(self.influence**2 / self.inverse_dof / len(self.triangle), self.fewest_dof)
        )


def propagate(solution: Solution, excess: Excess | None) -> tuple[tuple[Component, ...], Residuals]:
    """Split the covariance of the ``solution``'s coefficients by source, and find its residuals.

    The sources are the references' own errors, the indications', the ``excess`` scatter, each
    shared error, the prior and, where they matter, second-order terms. Each gives one `Component`,
    K·W·Kᵀ. The points are read once, a block at a time.
    """
    problem = solution.problem
    size, x, y = problem.basis.size, problem.points.indication, problem.points.reference
    inverse = solve_triangular(solution.triangle, np.eye(problem.unknowns))
    reference, indication, scatter = (_Source(np.zeros((size, size))) for _ in range(3))
    residuals = Residuals(*np.empty((3, len(problem.points))))
    bias, blur = np.zeros(size), np.zeros_like(inverse)
    spare = solution.dof / len(problem.points)
    for block in solution.blocks():
        rows, variance = block.rows, block.variance
        orthonormal = block.equations()[:, :-1] @ inverse
        leverage = np.einsum("ij,ij->i", orthonormal, orthonormal)
        weighted = block.whiten(orthonormal, transposed=True)
        gain = weighted @ inverse[:size].T
        effects: list[tuple[Any, ...]] = []
        for side, slope in ((y, np.ones(len(gain))), (x, block.slope)):
            share, dof = (slope * side.std[rows]) ** 2 / variance, of_rows(side.dof, rows)
            # Weights from few readings favour the points whose std came out too small. That adds
            # 4/ν of the variance, times the share of points that are spare (Meier 1953). With
            # ν − 2 for ν it also holds for small ν.
            widening = np.sqrt(1 + 4 * spare * np.minimum(share, 1) / np.maximum(dof - 2, 1))
            own = _effects(side, rows, (slope * widening)[:, None] * gain)
            effects.append((own, leverage * share, dof))
        if np.any(correlation := of_rows(problem.points.correlation, rows)):
            # The part of a reference's error that goes with the indication's counts with that.
            r, (of_y, *y_rest), (of_x, *x_rest) = np.reshape(correlation, (-1, 1)), *effects
            effects = [(np.sqrt(1 - r**2) * of_y, *y_rest), (of_x - r * of_y, *x_rest)]
        reference.add(*effects[0])
        indication.add(*effects[1])
        if excess is not None:
            scatter.add(problem.tau * block.excess_scale[:, None] * gain)
        block_bias, block_blur = _second_order_sums(solution, block, gain)
        bias, blur = bias + block_bias, blur + block_blur
        _fill_residuals(residuals, solution, block, weighted)
    linked = ", with the references' correlated part" * bool(np.any(problem.points.correlation))
    components = [
        Component(label, _type_of(side), source.triangle.T, source.dof, key="points")
        for label, side, source in (
            ("Reference values", y, reference),
            (f"Indications{linked}", x, indication),
        )
    ]
    if excess is not None:
        components.append(
            Component(excess.label, "A", scatter.triangle.T, excess.dof, key="scatter")
        )
    components += _from_priors(solution, inverse)
    components += _second_order(components, inverse, bias, blur)
    return tuple(part for part in components if part.factor.any()), residuals


def _type_of(side: Side) -> Literal["A", "B"]:
    return "A" if np.isfinite(side.dof).all() else "B"


def _effects(side: Side, rows: slice, gain: Array) -> Array:
    """Rows whose products sum to K·W·Kᵀ, for the side's own errors and ``gain`` = Kᵀ."""
    if side.covariance is None:
        return side.std[rows, None] * gain
    return cholesky(side.covariance) @ gain


def _fill_residuals(
    residuals: Residuals, solution: Solution, block: Block, weighted: Array
) -> None:
    """``weighted`` is V⁻¹·A·R⁻¹. The score is (V⁻¹·r)ᵢ over its std, r being the misfit left."""
    points, rows = solution.problem.points, block.rows
    basis, indication = solution.problem.basis, points.indication.value[rows]
    fitted = basis.linearised(indication, solution.coefficients)[0]
    residuals.value[rows] = points.reference.value[rows] - fitted
    residuals.std[rows] = np.sqrt(block.variance)
    pull = block.whiten(block.whiten(block.misfit - block.shifts @ solution.shared), True)
    precision = _precision(block)
    spread = precision - np.einsum("ij,ij->i", weighted, weighted)
    # A point that alone fixes a coefficient has no residual.
    residuals.score[rows] = pull / np.sqrt(np.where(spread > 1e-9 * precision, spread, np.inf))


def _precision(block: Block) -> Array:
    """The diagonal of V⁻¹."""
    if block.root.ndim == 1:
        return 1 / block.variance
    return np.sum(block.whiten(np.eye(len(block.root))) ** 2, axis=0)


def _from_priors(solution: Solution, inverse: Array) -> Iterator[Component]:
    """The shared errors, each of which moves a by −C[a, s]/var(s), and the earlier calibration."""
    problem, size = solution.problem, solution.problem.basis.size
    covariance = inverse[:size] @ inverse.T
    earlier = problem.prior.components if problem.prior else ()
    described: dict[str, Component | SharedError] = {part.source: part for part in earlier}
    described |= {error.source: error for error in problem.points.shared}
    effects = -covariance[:, size:] * problem.shared_weights**2
    for source, effect in zip(problem.sources, effects.T, strict=True):
        error = described[source]
        yield Component(source, "B", effect[:, None], error.dof, error.distribution, True, "shared")
    if problem.prior is not None:
        own = replace(
            problem.prior, components=tuple(c for c in earlier if not c.shared), rival=None
        )
        dof = effective_dof(own.budget_at(float(np.mean(own.basis.domain))))
        factor = inverse[:size] @ (problem.prior_equations[:, :-1] @ inverse).T
        yield Component("Earlier calibration", "B", factor, dof, key="prior")


def _second_order_sums(solution: Solution, block: Block, gain: Array) -> tuple[Array, Array]:
    """What the error of the fitted ξ, of variance σ², does to the coefficients.

    On a bent curve it shifts each misfit by −½·f″·σ², a bias that more points do not reduce. It
    also spreads the ξ, which makes RᵀR too large by E = Σ σ²·A′ᵀ·V⁻¹·A′. Returns that bias and E.
    """
    x = solution.problem.points.indication
    slopes, curvature = block.column_slopes(solution.coefficients)
    if x.covariance is None:
        own, precision = x.std[block.rows] ** 2, _precision(block)
        spread = own - (own * block.slope - block.cross) ** 2 * precision
        blur = slopes.T @ ((spread * precision)[:, None] * slopes)
    else:
        whitener = block.whiten(np.eye(len(slopes)))
        explained = whitener @ (block.slope[:, None] * x.covariance)
        remaining = x.covariance - explained.T @ explained
        spread, blur = np.diag(remaining), slopes.T @ (whitener.T @ whitener * remaining) @ slopes
    return -0.5 * (curvature * spread) @ gain, blur


def _second_order(
    first_order: list[Component], root: Array, bias: Array, blur: Array
) -> list[Component]:
    """The second-order terms, if they are significant. ``root @ root.T`` is C.

    The true covariance is (N − E)⁻¹·N·(N − E)⁻¹ with N = C⁻¹, and the squared bias is added to it.
    """
    shares, directions = eigh(root.T @ blur @ root)
    if shares.max() >= 1:
        raise NoSolution(
            "the indications' uncertainties are too large, beside their range or the curve's "
            "bends, to determine a curve of this degree; widen the range, or lower --degree."
        )
    growth = np.sqrt(np.maximum((1 - shares) ** -2 - 1, 0))
    factor = np.column_stack([root[: len(bias)] @ directions * growth, bias])
    total = stacked(np.zeros((len(bias),) * 2), np.hstack([part.factor for part in first_order]).T)
    largest = np.linalg.norm(solve_triangular(total, factor, trans="T"), 2) ** 2
    return (
        [Component(SECOND_ORDER, "B", factor, key="second_order")] if largest > _SIGNIFICANT else []
    )
