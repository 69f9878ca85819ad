"""A calibration curve with its uncertainty, and its use on a new indication."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from uqflow.core.arrays import Array
from uqflow.core.result import Level
from uqflow.uncertainty.measurand import BudgetLine, Measurand, evaluate

EXCESS = "Excess scatter"


@dataclass(frozen=True)
class Basis:
    """The Chebyshev polynomials up to ``degree``, with ``domain`` mapped onto −1 to 1.

    Unlike the powers of x, they stay far from parallel at any degree and offset (ISO/TS 28038).
    """

    domain: tuple[float, float]
    degree: int

    @property
    def size(self) -> int:
        return self.degree + 1

    def at(self, indication: Array) -> Array:
        """Each polynomial at each indication: ``(point, size)``."""
        low, high = self.domain
        return chebyshev.chebvander((2 * indication - low - high) / (high - low), self.degree)

    @cached_property
    def derivative(self) -> Array:
        """The ``(size, size)`` matrix that turns a curve's coefficients into its derivative's."""
        lowered = chebyshev.chebder(np.eye(self.size), scl=2 / (self.domain[1] - self.domain[0]))
        return np.vstack([lowered, np.zeros(self.size)])

    def conversion(self, domain: tuple[float, float] | None) -> Array:
        """The matrix that turns coefficients into those for another domain, or of powers of x."""
        return _conversion(self, domain)


@lru_cache
def _conversion(basis: Basis, domain: tuple[float, float] | None) -> Array:
    matrix = np.zeros((basis.size, basis.size))
    for order in range(basis.size):
        term = Chebyshev.basis(order, basis.domain)
        converted = term.convert(domain) if domain else term.convert(kind=Polynomial)
        matrix[: len(converted.coef), order] = converted.coef
    return matrix


@dataclass(frozen=True)
class Component:
    """One source's part of the coefficients' covariance, which is ``factor @ factor.T``.

    ``factor`` is ``(size, rank)``. That of a ``shared`` error has one column: the coefficients'
    change for one standard deviation of the error.
    """

    source: str
    type: Literal["A", "B"]
    factor: Array
    dof: float = math.inf
    distribution: str = "normal"
    shared: bool = False


@dataclass(frozen=True)
class Excess:
    """Scatter about the curve beyond the stated uncertainties, and its degrees of freedom.

    ``std`` and its ``interval`` are in the reference's unit, or ``relative`` to the value.
    """

    std: float
    interval: tuple[float, float]
    dof: float
    relative: bool

    def at(self, value: Array) -> Array:
        return self.std * (np.abs(value) if self.relative else np.ones_like(value))


@dataclass(frozen=True)
class Curve:
    """reference = f(indication), with everything that a later use of it needs.

    Attributes
    ----------
    coefficients : ``(basis.size,)``, in the reference's unit.
    components : the independent sources of their uncertainty.
    units : of the indication and the reference.
    rival : the coefficients of the next higher degree, if the data chose the degree.
    doubts : warnings that hold for every value taken from the curve.
    """

    basis: Basis
    coefficients: Array
    components: tuple[Component, ...]
    units: tuple[str, str]
    excess: Excess | None = None
    rival: Array | None = None
    doubts: dict[str, Level] = field(default_factory=dict)
    not_covered: tuple[str, ...] = ()

    def __call__(self, indication: Array) -> Array:
        return self.basis.at(indication) @ self.coefficients

    def slope(self, indication: Array) -> Array:
        return self.basis.at(indication) @ self.basis.derivative @ self.coefficients

    def covers(self, indication: float) -> bool:
        """Whether an indication lies in the calibrated range, but for rounding."""
        low, high = self.basis.domain
        return low - 1e-9 * (high - low) <= indication <= high + 1e-9 * (high - low)

    def power_covariance(self) -> Array:
        """The covariance of the cₙ in reference = Σ cₙ · indicationⁿ."""
        factor = self.basis.conversion(None) @ np.hstack([c.factor for c in self.components])
        return factor @ factor.T

    def power_coefficients(self, coverage: float) -> list[Measurand]:
        """Each cₙ of reference = Σ cₙ · indicationⁿ, with its budget."""
        coefficients, omitted = [], self.not_covered
        if self.rival is not None:
            omitted += ("the choice of degree, on which each coefficient's meaning depends",)
        for power, weights in enumerate(self.basis.conversion(None)):
            unit = coefficient_unit(*self.units, power)
            value, budget = weights @ self.coefficients, self._budget(weights, unit)
            coefficients.append(evaluate(value, unit, budget, coverage, not_covered=omitted))
        return coefficients

    def budget_at(self, indication: float) -> list[BudgetLine]:
        """The uncertainty of the curve itself at an exact indication."""
        at, unit = np.array([indication]), self.units[1]
        budget = self._budget(self.basis.at(at)[0], unit)
        if self.rival is not None:
            higher = replace(self.basis, degree=self.basis.degree + 1).at(at) @ self.rival
            change = float(abs(higher - self(at))[0])
            budget.append(BudgetLine("Choice of degree", "B", change, unit))
        return budget

    def apply(self, indication: float, std: float, coverage: float) -> Measurand:
        """The value y = f(x) for a new ``indication`` x whose standard uncertainty is ``std``.

        u²(y) = bᵀ·C·b + f′²·u²(x) + ½·f″²·u⁴(x) + τ², where b is the basis at x, C the
        coefficients' covariance and τ the excess scatter, which a new reading has too. The new
        indication's error is taken as independent of the calibration's.
        """
        at, unit, derivative = np.array([indication]), self.units[1], self.basis.derivative
        value, budget = float(self(at)[0]), self.budget_at(indication)
        if self.excess is not None:
            # One line for the curve's share and the reading's, as both rest on one estimate of τ.
            own = float(self.excess.at(self(at))[0])
            budget = [
                replace(line, standard_uncertainty=math.hypot(line.standard_uncertainty, own))
                if line.source == EXCESS
                else line
                for line in budget
            ]
        budget.append(BudgetLine("New indication", "B", std, self.units[0], self.slope(at).item()))
        curvature = (self.basis.at(at) @ derivative @ derivative @ self.coefficients).item()
        if second_order := abs(curvature) * std**2 / math.sqrt(2):
            budget.append(BudgetLine("New indication, second order", "B", second_order, unit))
        outside = not self.covers(indication)
        return evaluate(
            value,
            unit,
            budget,
            coverage,
            not_covered=[
                *self.not_covered,
                "drift since the calibration, and conditions of use that differ from it",
                *["the curve's shape outside the calibrated range"] * outside,
            ],
            details={"indication": indication, "indication_std": std, "extrapolated": outside},
        )

    def _budget(self, weights: Array, unit: str) -> list[BudgetLine]:
        """The budget of the sum of the coefficients times ``weights``."""
        return [
            BudgetLine(
                part.source,
                part.type,
                float(np.linalg.norm(weights @ part.factor)),
                unit,
                distribution=part.distribution,
                dof=part.dof,
            )
            for part in self.components
        ]


def coefficient_unit(indication: str, reference: str, power: int) -> str:
    """The unit of reference / indicationᵖᵒʷᵉʳ, written as UDUNITS does."""
    exponents: dict[str, int] = {}
    for unit, times in ((reference, 1), (indication, -power)):
        for word in [f"({unit})"] if "/" in unit else unit.split():
            name = word.rstrip("-0123456789")
            exponents[name] = exponents.get(name, 0) + times * int(word[len(name) :] or 1)
    kept = {name: exponent for name, exponent in exponents.items() if name and exponent}
    return " ".join(f"{name}{'' if n == 1 else n}" for name, n in kept.items()) or "1"
