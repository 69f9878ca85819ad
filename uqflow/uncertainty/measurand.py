"""A scalar result with its budget and coverage interval (JCGM 100, the GUM)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import NDArray
from scipy.special import stdtrit


@dataclass(frozen=True)
class BudgetLine:
    """One independent source of uncertainty.

    ``standard_uncertainty`` is that of the source, in ``unit``; ``sensitivity`` turns it into
    the measurand's unit.
    """

    source: str
    type: Literal["A", "B"]
    standard_uncertainty: float
    unit: str
    sensitivity: float = 1.0
    distribution: str = "normal"
    dof: float = math.inf

    @property
    def contribution(self) -> float:
        return abs(self.sensitivity) * self.standard_uncertainty


@dataclass(frozen=True)
class Measurand:
    """A value as a laboratory quotes it. ``details`` are further JSON-ready keys."""

    value: float
    std: float
    unit: str
    interval: tuple[float, float]
    coverage: float
    coverage_factor: float
    dof: float
    budget: tuple[BudgetLine, ...]
    not_covered: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)


def coverage_factor(coverage: float, dof: float = math.inf) -> float:
    """Student's two-sided factor (GUM G.3)."""
    return float(stdtrit(dof, (1 + coverage) / 2))


def effective_dof(budget: Sequence[BudgetLine]) -> float:
    """Welch–Satterthwaite degrees of freedom (GUM eq. G.2b)."""
    variance = sum(line.contribution**2 for line in budget)
    if not variance > 0:
        return math.inf
    inverse = sum((line.contribution**2 / variance) ** 2 / line.dof for line in budget)
    return 1 / inverse if inverse > 0 else math.inf


def evaluate(
    value: float,
    unit: str,
    budget: Sequence[BudgetLine],
    coverage: float,
    *,
    deviations: NDArray[Any] | None = None,
    seed: int = 0,
    not_covered: Sequence[str] = (),
    details: dict[str, Any] | None = None,
) -> Measurand:
    """Combine a budget (GUM eq. 10).

    ``deviations`` are Monte Carlo draws of the first line's effect, as differences from ``value``.
    """
    std = math.sqrt(sum(line.contribution**2 for line in budget))
    dof = effective_dof(budget)
    factor = coverage_factor(coverage, dof)
    value = float(value)
    return Measurand(
        value=value,
        std=std,
        unit=unit,
        interval=(value - factor * std, value + factor * std),
        coverage=coverage,
        coverage_factor=factor,
        dof=dof,
        budget=tuple(budget),
        not_covered=tuple(not_covered),
        details=dict(details or {}),
    )
