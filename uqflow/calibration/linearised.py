"""The errors-in-variables model, made linear about the current estimate.

The model of point i is

    xᵢ = ξᵢ + (Fₓ·s)ᵢ + eᵢ,    yᵢ = f(ξᵢ; a) + (Fᵧ·s)ᵢ + εᵢ,

where ξᵢ is the true indication, a the coefficients, and s the shared errors, each of unit variance.
With g = f′(ξ), the unknown ξ drop out of the misfit w = y − f(ξ) − g·(x − ξ):

    w = B·δa + (Fᵧ − g·Fₓ)·s + (ε − g·e).

That is an ordinary regression for δa and s, whose noise has the covariance V = Vᵧ + G·Vₓ·G − 2·G·K,
where the diagonal K holds each point's cov(e, ε). Where the points are independent V is diagonal,
so they can be taken a block at a time. B is ∂f/∂a.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from uqflow.calibration.basis import BASES, Basis, Form
from uqflow.calibration.curve import Curve
from uqflow.calibration.points import Points, Side, of_rows
from uqflow.core.arrays import Array
from uqflow.core.errors import InputError

# A block's arrays fit in the processor's cache.
_BLOCK_POINTS = 8192
# The prior std of a shared error that the fit must leave alone. That of the others is 1.
_PINNED = 1e-6


@dataclass(frozen=True)
class Problem:
    """What is fitted. ``prior`` is an earlier curve of the same degree.

    ``tau`` is a scatter added to each reference value, as a share of it if ``relative``.
    """

    points: Points
    basis: Basis
    prior: Curve | None = None
    tau: float = 0.0
    relative: bool = False

    @classmethod
    def of(
        cls, points: Points, degree: int, prior: Curve | None = None, form: Form = "polynomial"
    ) -> "Problem":
        """With a basis that spans the indications, and the prior's range too."""
        low, high = float(points.indication.value.min()), float(points.indication.value.max())
        if prior is not None:
            low, high = min(low, prior.basis.domain[0]), max(high, prior.basis.domain[1])
        elif (distinct := points.distinct(degree + 1)) <= degree:
            raise InputError(
                f"too few points: a curve of degree {degree} needs {degree + 1} different "
                f"indications, and one more to test it, but the table has {distinct}. Add points"
                + (", or lower --degree." if degree > 1 else ".")
            )
        return cls(points, BASES[form]((low, high), degree), prior)

    @cached_property
    def sources(self) -> list[str]:
        """The names of the shared errors s. One that the prior also names is the same error."""
        earlier = [c.source for c in self.prior.components if c.shared] if self.prior else []
        return list(dict.fromkeys([error.source for error in self.points.shared] + earlier))

    @cached_property
    def shared_weights(self) -> Array:
        """One over the prior standard deviation of each of s."""
        pinned = {error.source for error in self.points.shared if not error.certain}
        return np.array([1 / _PINNED if source in pinned else 1.0 for source in self.sources])

    @property
    def unknowns(self) -> int:
        return self.basis.size + len(self.sources)

    @cached_property
    def prior_equations(self) -> Array:
        """The prior as ``size`` observations of a and s with unit noise: ``(size, unknowns + 1)``.

        The earlier coefficients are a + Σ (effect of sⱼ)·sⱼ + the rest of their error. They stand
        in the last column.
        """
        size = self.basis.size
        if self.prior is None:
            return np.zeros((0, self.unknowns + 1))
        rows = np.zeros((size, self.unknowns + 1))
        rows[:, :size] = self.basis.conversion(self.prior.basis.domain)
        rows[:, -1] = self.prior.coefficients
        for part in self.prior.components:
            if part.shared:
                rows[:, size + self.sources.index(part.source)] = part.factor[:, 0]
        own = np.hstack([part.factor for part in self.prior.components if not part.shared])
        return solve_triangular(np.linalg.qr(own.T, mode="r"), rows, trans="T")

    def blocks(self) -> Iterator[slice]:
        step = len(self.points) if self.points.correlated else _BLOCK_POINTS
        return (slice(start, start + step) for start in range(0, len(self.points), step))


class Block:
    """The linear model of the points ``rows``, about coefficients a and true indications ξ.

    Attributes
    ----------
    basis : B, ``(point, size)``.
    value, slope, misfit : f(ξ), g and w, each ``(point,)``.
    indication_shifts, shifts : Fₓ and Fᵧ − g·Fₓ, each ``(point, shared error)``.
    cross : the diagonal of K.
    stated_variance, variance : the diagonal of V without and with the excess scatter.
    """

    def __init__(self, problem: Problem, rows: slice, coefficients: Array, true: Array) -> None:
        self.problem, self.rows = problem, rows
        x, y = problem.points.indication, problem.points.reference
        self.true = true
        self.value, self.slope, self.basis = problem.basis.linearised(true, coefficients)
        self.misfit = y.value[rows] - self.value - self.slope * (x.value[rows] - true)
        self.indication_shifts = self._shifts(x, true)
        self.shifts = self._shifts(y, self.value) - self.slope[:, None] * self.indication_shifts
        self.stated_variance = y.std[rows] ** 2 + (self.slope * x.std[rows]) ** 2
        self.cross: Array | float = 0.0
        if np.any(correlation := of_rows(problem.points.correlation, rows)):
            self.cross = correlation * x.std[rows] * y.std[rows]
            self.stated_variance -= 2 * self.slope * self.cross
        self.excess_scale = np.abs(self.value) if problem.relative else np.ones(len(true))
        self.variance = self.stated_variance + (problem.tau * self.excess_scale) ** 2
        if not self.variance.all():
            raise InputError(
                f"{problem.points.place(rows.start + int(self.variance.argmin()))}: the curve is "
                "flat here and the reference's std is zero; give the reference a std."
            )

    def _shifts(self, side: Side, true: Array) -> Array:
        shifts = np.zeros((len(true), len(self.problem.sources)), order="F")
        for error in side.shared:
            shifts[:, self.problem.sources.index(error.source)] = error.shift(true, self.rows)
        return shifts

    @cached_property
    def root(self) -> Array:
        """L with V = L·Lᵀ: a lower triangle or, for independent points, just its diagonal."""
        points = self.problem.points
        if not points.correlated:
            return np.sqrt(self.variance)
        x, y = points.indication.covariance, points.reference.covariance
        matrix = np.outer(self.slope, self.slope) * (0 if x is None else x) + (
            0 if y is None else y
        )
        np.fill_diagonal(matrix, self.variance)
        return cholesky(matrix, lower=True)

    def whiten(self, columns: Array, transposed: bool = False) -> Array:
        """L⁻¹ or L⁻ᵀ times ``columns``, which is ``(point,)`` or ``(point, any)``."""
        if self.root.ndim == 1:
            return (columns.T / self.root).T
        return solve_triangular(self.root, columns, lower=True, trans=int(transposed))

    def equations(self) -> Array:
        """L⁻¹·[B, Fᵧ − g·Fₓ, w]: equations for δa and s with noise of unit variance."""
        return self.whiten(np.vstack([self.basis.T, self.shifts.T, self.misfit]).T)

    def column_slopes(self, coefficients: Array) -> tuple[Array, Array]:
        """The derivative of [B, Fᵧ − g·Fₓ] with respect to ξ, and f″ ``(point,)``."""
        x, y = self.problem.points.indication, self.problem.points.reference
        curvature, slopes = self.problem.basis.bends(self.true, coefficients)
        one = np.ones(len(slopes))  # a shift is linear in the true value
        x_gain, y_gain = (self._shifts(side, one) - self._shifts(side, 0 * one) for side in (x, y))
        shifts = (
            self.slope[:, None] * (y_gain - x_gain) - curvature[:, None] * self.indication_shifts
        )
        return np.hstack([slopes, shifts]), curvature

    def nearest_true(self, shared: Array) -> Array:
        """The likeliest ξ for this curve and shared errors s: x − Fₓs + (VₓG − K)V⁻¹(w − Hs)."""
        x = self.problem.points.indication
        pull = self.whiten(self.whiten(self.misfit - self.shifts @ shared), True)
        if x.covariance is None:
            moved = (x.std[self.rows] ** 2 * self.slope - self.cross) * pull
        else:
            moved = x.covariance @ (self.slope * pull)
        wanted = x.value[self.rows] - self.indication_shifts @ shared + moved
        return self.problem.basis.within_reach(wanted, self.true)
