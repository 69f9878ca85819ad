"""A calibration curve with its uncertainty, and its use on a new indication."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from uqflow.calibration.basis import Basis
from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Level
from uqflow.uncertainty.measurand import BudgetLine, Measurand, evaluate

EXCESS, SCATTER = "Excess scatter", "Scatter about the curve"


@dataclass(frozen=True)
class Component:
    """One source's part of the coefficients' covariance, which is ``factor @ factor.T``.

    ``factor`` is ``(size, rank)``. That of a ``shared`` error has one column: the coefficients'
    change for one standard deviation of the error. ``key`` names the kind of source.
    """

    source: str
    type: Literal["A", "B"]
    factor: Array
    dof: float = math.inf
    distribution: str = "normal"
    shared: bool = False
    key: str = ""


@dataclass(frozen=True)
class Excess:
    """Scatter about the curve beyond the stated uncertainties, and its degrees of freedom.

    ``std`` and its ``interval`` are in the reference's unit, or ``relative`` to the value. It
    ``is_whole`` if the points stated no uncertainty, as in ordinary regression.
    """

    std: float
    interval: tuple[float, float]
    dof: float
    relative: bool
    is_whole: bool = False

    @property
    def label(self) -> str:
        return SCATTER if self.is_whole else EXCESS

    def at(self, value: Array) -> Array:
        return self.std * (np.abs(value) if self.relative else np.ones_like(value))


@dataclass(frozen=True)
class Curve:
    """reference = f(indication), with everything that a later use of it needs.

    Attributes
    ----------
    coefficients : the basis's, ``(basis.size,)``.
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
        return self.basis.linearised(indication, self.coefficients)[0]

    def covers(self, indication: float) -> bool:
        """Whether an indication lies in the calibrated range, but for rounding."""
        low, high = self.basis.domain
        return low - 1e-9 * (high - low) <= indication <= high + 1e-9 * (high - low)

    def power_covariance(self, per: float = 1.0) -> Array:
        """The covariance of the `power_coefficients`."""
        factor = self._quoted(per)[1] @ np.hstack([c.factor for c in self.components])
        return factor @ factor.T

    def power_coefficients(self, coverage: float, per: float = 1.0) -> list[Measurand]:
        """Each cₙ of reference = Σ cₙ · indicationⁿ, with its budget.

        Of a power law, c₀ and c₁ in reference = c₀ · (indication/``per``)^c₁. The error of ln c₀ is
        the normal one, so the interval of c₀ is not symmetric.
        """
        coefficients, omitted, is_law = [], self.not_covered, self.basis.form == "power"
        if self.rival is not None:
            omitted += ("the choice of degree, on which each coefficient's meaning depends",)
        for power, (value, weights) in enumerate(zip(*self._quoted(per), strict=True)):
            unit = "1" if is_law and power else coefficient_unit(*self.units, power)
            budget = self._budget(weights, unit)
            coefficients.append(evaluate(value, unit, budget, coverage, not_covered=omitted))
        if is_law:
            scale = coefficients[0]
            low, high = scale.value * np.exp(np.array(scale.interval) / scale.value - 1)
            coefficients[0] = replace(scale, interval=(float(low), float(high)))
        return coefficients

    def _quoted(self, per: float) -> tuple[Array, Array]:
        """The cₙ, and their derivatives ``(size, size)`` with respect to the coefficients."""
        weights = self.basis.conversion(None)
        if self.basis.form == "polynomial":
            return weights @ self.coefficients, weights
        value, _, columns = self.basis.linearised(np.array([per]), self.coefficients)
        return np.r_[value, weights[1] @ self.coefficients], np.vstack([columns, weights[1]])

    def budget_at(self, indication: float) -> list[BudgetLine]:
        """The uncertainty of the curve itself at an exact indication."""
        at, unit = np.array([indication]), self.units[1]
        budget = self._budget(self.basis.linearised(at, self.coefficients)[2][0], unit)
        if self.rival is not None:
            higher = replace(self.basis, degree=self.basis.degree + 1).at(at) @ self.rival
            change = float(abs(higher - self(at))[0])
            budget.append(BudgetLine("Choice of degree", "B", change, unit, key="degree"))
        return budget

    def apply(self, indication: float, std: float | None, coverage: float) -> Measurand:
        """The value y = f(x) for a new ``indication`` x whose standard uncertainty is ``std``.

        u²(y) = bᵀ·C·b + f′²·u²(x) + ½·f″²·u⁴(x) + τ², where b is ∂f/∂a at x, C the coefficients'
        covariance and τ the excess scatter, which a new reading has too. The new indication's
        error is taken as independent of the calibration's.

        In ordinary regression τ is a reading's whole error. It then counts only if ``std`` is None.
        """
        if self.basis.form == "power" and indication <= 0:
            raise InputError("--apply: a power law holds for positive indications only.")
        at, unit = np.array([indication]), self.units[1]
        value, slope, _ = self.basis.linearised(at, self.coefficients)
        budget, omitted = self.budget_at(indication), list(self.not_covered)
        curve_std = math.hypot(*(line.contribution for line in budget))
        if self.excess is not None and (std is None or not self.excess.is_whole):
            # One line for the curve's share and the reading's, as both rest on one estimate of τ.
            own = float(self.excess.at(value)[0])
            budget = [
                replace(line, standard_uncertainty=math.hypot(line.standard_uncertainty, own))
                if line.source == self.excess.label
                else line
                for line in budget
            ]
        elif self.excess is not None:
            omitted.append("a new reading's scatter beyond --apply-std (leave that out to add it)")
        if std is not None:
            line = BudgetLine(
                "New indication", "B", std, self.units[0], slope.item(), key="reading"
            )
            budget.append(line)
            curvature = self.basis.bends(at, self.coefficients)[0].item()
            if second_order := abs(curvature) * std**2 / math.sqrt(2):
                label = "New indication, second order"
                budget.append(BudgetLine(label, "B", second_order, unit, key="reading"))
        outside = not self.covers(indication)
        omitted.append("drift since the calibration, and conditions of use that differ from it")
        omitted += ["the curve's shape outside the calibrated range"] * outside
        details = {"indication": indication, "indication_std": std, "extrapolated": outside}
        details["curve_std"] = curve_std
        return evaluate(value.item(), unit, budget, coverage, not_covered=omitted, details=details)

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
                key=part.key,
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
