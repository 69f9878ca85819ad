"""A scalar result with its budget and coverage interval (the GUM, JCGM 100 and 101)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from uqflow.uncertainty.distributions import HALF_WIDTHS, draw, student_scale
from uqflow.uncertainty.intervals import agrees, shortest_interval, symmetric_interval

_MOST_DRAWS = 1_000_000


@dataclass(frozen=True)
class BudgetLine:
    """One independent source of uncertainty.

    ``standard_uncertainty`` is that of the source, in ``unit``; ``sensitivity`` turns it into
    the measurand's unit. ``distribution`` is normal, rectangular, triangular, arcsine, or t for
    a standard uncertainty that is the standard deviation of Student's distribution (``dof`` > 2).
    ``source`` is a label for people, and ``key`` the fixed name of its `Source`, if it has one.
    """

    source: str
    type: Literal["A", "B"]
    standard_uncertainty: float
    unit: str
    sensitivity: float = 1.0
    distribution: str = "normal"
    dof: float = math.inf
    key: str = ""

    @property
    def contribution(self) -> float:
        """The standard uncertainty that this source gives the measurand, |c|·u."""
        return abs(self.sensitivity) * self.standard_uncertainty

    @property
    def scale(self) -> float:
        """The contribution to which Student's factor is applied.

        The standard deviation of a t-distribution is √(ν/(ν − 2)) times its scale. That widening is
        taken out here, so that the coverage factor does not add it again.
        """
        widened = self.distribution == "t" and self.dof > 2
        return self.contribution * (math.sqrt(1 - 2 / self.dof) if widened else 1.0)


@dataclass(frozen=True)
class Measurand:
    """A scalar result with everything that a laboratory quotes beside it.

    Attributes
    ----------
    value, std : the estimate and its combined standard uncertainty, in the SI unit ``unit``.
    interval : value ± coverage_factor · std, which holds the truth with probability ``coverage``.
    dof : the effective degrees of freedom of ``std``; infinite if it is well known.
    budget : the independent sources that make up ``std``.
    not_covered : errors that the budget does not include, in words.
    details : further keys for the JSON summary.
    """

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
    """The k for which value ± k·u has the probability ``coverage``: Student's t (GUM G.3)."""
    return float(stdtrit(dof, (1 + coverage) / 2))


def effective_dof(budget: Sequence[BudgetLine]) -> float:
    """The Welch–Satterthwaite degrees of freedom, ν = u⁴ / Σ (uᵢ⁴/νᵢ) (GUM eq. G.2b)."""
    variance = sum(line.scale**2 for line in budget)
    if not variance > 0:
        return math.inf
    inverse = sum((line.scale**2 / variance) ** 2 / line.dof for line in budget)
    return 1 / inverse if inverse > 0 else math.inf


def is_gaussian(budget: Sequence[BudgetLine]) -> bool:
    return not any(line.distribution in (*HALF_WIDTHS, "t") and line.scale > 0 for line in budget)


def draw_effects(
    budget: Sequence[BudgetLine], count: int, rng: np.random.Generator
) -> NDArray[Any]:
    """``count`` random errors of the measurand: each the sum of one draw from every line."""
    total = np.zeros(count)
    for line in budget:
        if line.scale > 0:
            total += line.scale * draw(line.distribution, line.dof, count, rng)
    return total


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
    """Turn a value and its budget into a `Measurand` with the interval value ± k·u.

    u² = Σ (cᵢ·uᵢ)² (GUM eq. 10), and k is Student's factor for the probability ``coverage`` and the
    effective degrees of freedom. ``value`` is in the SI unit ``unit``.

    ``deviations`` are optional Monte Carlo samples of the first line's error, as differences from
    ``value``; sigma points are not random and must not be passed. With them, or if a line is not
    normal, the distributions are also propagated by Monte Carlo (JCGM 101), seeded by ``seed``.
    ``details["monte_carlo"]`` then holds those intervals, and ``warnings`` says if they contradict
    ``interval``.
    """
    value = float(value)
    std = math.hypot(*(line.contribution for line in budget))
    dof = effective_dof(budget)
    factor = coverage_factor(coverage, dof)
    if std > 0:
        factor *= math.hypot(*(line.scale for line in budget)) / std
    measurand = Measurand(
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
    deviations = _usable(deviations, coverage)
    sampled = deviations is not None or not is_gaussian(budget)
    if sampled and 0 < std < math.inf and math.isfinite(value):
        return _with_monte_carlo(measurand, deviations, np.random.default_rng(seed))
    return measurand


def _usable(deviations: NDArray[Any] | None, coverage: float) -> NDArray[Any] | None:
    """The finite draws, if there are enough for one to fall beyond each end of the interval."""
    if deviations is None:
        return None
    draws = np.asarray(deviations, np.float64).ravel()
    draws = draws[np.isfinite(draws)]
    return draws if len(draws) * (1 - coverage) >= 2 else None


def _with_monte_carlo(
    measurand: Measurand, deviations: NDArray[Any] | None, rng: np.random.Generator
) -> Measurand:
    coverage = measurand.coverage
    draws, independent = _propagate(measurand, deviations, rng)
    ordered = measurand.value + np.sort(draws)
    low, high = symmetric_interval(ordered, coverage)
    agreed = agrees(measurand.interval, ordered, coverage, independent)
    summary = {
        "symmetric": [low, high],
        "shortest": list(shortest_interval(ordered, coverage)),
        "samples": len(draws if deviations is None else deviations),
        "agrees": agreed,
    }
    # The text holds no value, so that the same warning from many measurands is shown once.
    warning = (
        f"A Gaussian {100 * coverage:g}% interval (value ± k·u) disagrees with the Monte Carlo "
        "one. Where the budget says so, quote the Monte Carlo interval ('monte_carlo' in the JSON)."
    )
    details = measurand.details | {"monte_carlo": summary}
    return replace(measurand, details=details, warnings=() if agreed else (warning,))


def _propagate(
    measurand: Measurand, deviations: NDArray[Any] | None, rng: np.random.Generator
) -> tuple[NDArray[Any], float]:
    """Monte Carlo draws of the measurand's total error, and how many of them are independent."""
    count = min(round(1e4 / (1 - measurand.coverage)), _MOST_DRAWS)  # JCGM 101, 7.2.2
    lines = list(measurand.budget)
    total, independent = np.zeros(count), float(count)
    if deviations is not None:
        first = lines.pop(0)
        if math.isinf(first.dof) and not any(line.scale > 0 for line in lines):
            return deviations, len(deviations)
        total = np.tile(deviations, math.ceil(count / len(deviations)))
        total *= student_scale(first.dof, len(total), rng)
        share = (first.contribution / measurand.std) ** 2
        independent = 1 / (share / len(deviations) + 1 / len(total))
    return total + draw_effects(lines, len(total), rng), independent
