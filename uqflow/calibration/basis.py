"""The forms that a curve can have: a polynomial, or a power law."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from uqflow.core.arrays import Array

Form = Literal["polynomial", "power"]


@dataclass(frozen=True)
class Basis:
    """f(x) = Σ aₙ·Tₙ(x): the Chebyshev polynomials to ``degree``, with ``domain`` mapped onto ±1.

    Unlike the powers of x, they stay far from parallel at any degree and offset (ISO/TS 28038).
    """

    domain: tuple[float, float]
    degree: int
    form: Form = "polynomial"

    @property
    def size(self) -> int:
        return self.degree + 1

    def argument(self, indication: Array) -> Array:
        """What the polynomials are functions of."""
        return indication

    def at(self, indication: Array) -> Array:
        """Each polynomial at each indication: ``(point, size)``."""
        low, high = self.argument(np.array(self.domain))
        mapped = (2 * self.argument(indication) - low - high) / (high - low)
        return chebyshev.chebvander(mapped, self.degree)

    @cached_property
    def derivative(self) -> Array:
        """The ``(size, size)`` matrix that turns a sum's coefficients into its derivative's."""
        width = np.ptp(self.argument(np.array(self.domain)))
        return np.vstack([chebyshev.chebder(np.eye(self.size), scl=2 / width), np.zeros(self.size)])

    def conversion(self, domain: tuple[float, float] | None) -> Array:
        """The matrix that turns coefficients into those for another domain, or into those of the
        argument's powers.
        """
        return _conversion(self, domain)

    def linearised(self, indication: Array, coefficients: Array) -> tuple[Array, Array, Array]:
        """f and f′ = ∂f/∂x, each ``(point,)``, and B = ∂f/∂a, ``(point, size)``."""
        terms = self.at(indication)
        return terms @ coefficients, terms @ (self.derivative @ coefficients), terms

    def bends(self, indication: Array, coefficients: Array) -> tuple[Array, Array]:
        """f″ ``(point,)`` and ∂B/∂x ``(point, size)``."""
        slopes = self.at(indication) @ self.derivative
        return slopes @ (self.derivative @ coefficients), slopes

    def within_reach(self, wanted: Array, present: Array) -> Array:
        """The true indications that a step from ``present`` toward ``wanted`` may go to."""
        return wanted


@dataclass(frozen=True)
class PowerLaw(Basis):
    """f(x) = c₀·x^c₁ for x > 0, written as ln f = a₀ + a₁·T₁(ln x).

    Only the coefficients are logarithmic. The errors stay those of x and f themselves.
    """

    degree: int = 1
    form: Form = "power"

    def argument(self, indication: Array) -> Array:
        return np.asarray(np.log(indication))

    def linearised(self, indication: Array, coefficients: Array) -> tuple[Array, Array, Array]:
        logarithm, exponent, terms = super().linearised(indication, coefficients)
        value = np.exp(logarithm)
        return value, exponent * value / indication, value[:, None] * terms

    def bends(self, indication: Array, coefficients: Array) -> tuple[Array, Array]:
        logarithm, exponent, terms = super().linearised(indication, coefficients)
        ratio = np.exp(logarithm) / indication
        slopes = ratio[:, None] * (exponent[:, None] * terms + terms @ self.derivative)
        return exponent * (exponent - 1) * ratio / indication, slopes

    def within_reach(self, wanted: Array, present: Array) -> Array:
        return np.asarray(np.maximum(wanted, present / 2))  # the law ends at zero


BASES = {"polynomial": Basis, "power": PowerLaw}


@lru_cache
def _conversion(basis: Basis, domain: tuple[float, float] | None) -> Array:
    matrix = np.zeros((basis.size, basis.size))
    for order in range(basis.size):
        term = Chebyshev.basis(order, basis.argument(np.array(basis.domain)))
        if domain:
            converted = term.convert(basis.argument(np.array(domain))).coef
        else:
            converted = term.convert(kind=Polynomial).coef
        matrix[: len(converted), order] = converted
    return matrix
