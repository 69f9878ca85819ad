"""Agreement and consensus of independent results for one quantity."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import chdtrc

from uqflow.uncertainty.measurand import BudgetLine, Measurand, evaluate

Array = NDArray[Any]
ConsensusMethod = Literal[
    "weighted-mean", "birge", "mandel-paule", "dersimonian-laird", "largest-consistent-subset"
]
FEW_DOF = 10
"""With fewer degrees of freedom in a std, a χ² test that takes it as exact is too strict."""


@dataclass(frozen=True)
class Consistency:
    """A χ² test of values against what was fitted to them, such as their weighted mean."""

    chi_squared: float
    dof: int
    p_value: float

    @property
    def birge_ratio(self) -> float:
        return math.sqrt(self.chi_squared / self.dof)

    def passes(self, coverage: float) -> bool:
        return self.p_value >= 1 - coverage


@dataclass(frozen=True)
class Consensus:
    """A weighted mean that allows for scatter beyond the stated uncertainties.

    ``tau`` is the between-result standard deviation of a random-effects method. ``excess`` is the
    standard uncertainty that the method adds to each result: τ, or its share of Birge's factor.
    """

    measurand: Measurand
    tau: float
    weights: Array
    excess: Array


def consistency(results: Mapping[str, Measurand]) -> Consistency:
    """Test two or more results against their weighted mean x̄.

    χ² = Σ (xᵢ − x̄)²/uᵢ² has n − 1 degrees of freedom if the stated uncertainties explain all the
    scatter. The p-value is the chance of a χ² at least this large.
    """
    values, stds = values_and_stds(results)
    statistic, dof = _chi_squared(values, stds), len(values) - 1
    return Consistency(statistic, dof, float(chdtrc(dof, statistic)))


def consensus(
    results: Mapping[str, Measurand],
    method: ConsensusMethod,
    coverage: float,
    excluded: Collection[str] = (),
) -> Consensus:
    """Combine two or more independent results of one unit into a weighted mean.

    Result i has the weight 1/(uᵢ² + eᵢ²), where ``method`` sets the excess eᵢ: zero for the plain
    weighted mean, uᵢ·√(χ²/(n − 1) − 1) for Birge's, and one common τ for the two random-effects
    methods. The budget has a line for each result, and one for the excess.
    The ``excluded`` labels get no weight.
    """
    values, stds = values_and_stds(results)
    tau = _TAU[method](values, stds) if method in _TAU else 0.0
    excess = np.full(len(values), tau)
    if method == "birge":
        excess = stds * math.sqrt(max(consistency(results).birge_ratio ** 2 - 1, 0))
    weights = _weights(
        np.where([label in excluded for label in results], np.inf, np.hypot(stds, excess))
    )
    first = next(iter(results.values()))
    lines = [
        BudgetLine(label, _type_of(result), result.std, result.unit, float(weight), dof=result.dof)
        for (label, result), weight in zip(results.items(), weights, strict=True)
        if label not in excluded
    ]
    measurand = evaluate(
        first.value + float(weights @ (values - first.value)),
        first.unit,
        lines + _scatter(weights, excess, first.unit),
        coverage,
        not_covered=["errors that the results share, since they are taken as independent"],
    )
    return Consensus(measurand, tau, weights, excess)


def degrees_of_equivalence(
    results: Mapping[str, Measurand], reference: Consensus
) -> dict[str, Measurand]:
    """Each result minus the consensus, with the uncertainty of that difference.

    A result is correlated with a consensus that it helped to form, so the variances subtract:
    u²(dᵢ) = uᵢ² + eᵢ² − u²(consensus), where eᵢ is the excess that the method added. For a
    result that was excluded they add: u²(dᵢ) = uᵢ² + u²(consensus).
    """
    mean, differences = reference.measurand, {}
    stds, dofs = np.array([(result.std, result.dof) for result in results.values()]).T
    for index, (label, result) in enumerate(results.items()):
        slopes = reference.weights.copy()
        slopes[index] = np.delete(reference.weights, index).sum()
        # One budget line stands for all results; a line for each would take n² Python steps.
        variances = (slopes * stds) ** 2
        inverse_dof = float(np.sum((variances / variances.sum()) ** 2 / dofs))
        dof = 1 / inverse_dof if inverse_dof else math.inf
        stated = BudgetLine("Results", "B", math.sqrt(variances.sum()), mean.unit, dof=dof)
        budget = [stated, *_scatter(slopes, reference.excess, mean.unit)]
        differences[label] = evaluate(result.value - mean.value, mean.unit, budget, mean.coverage)
    return differences


def normalised_error(difference: Measurand) -> float:
    """Eₙ: a difference over its expanded uncertainty. Beyond ±1 it is significant."""
    return difference.value / (difference.coverage_factor * difference.std)


def _scatter(slopes: Array, excess: Array, unit: str) -> list[BudgetLine]:
    """The excess scatter's budget line, if there is any, for the sum Σ slopesᵢ·xᵢ."""
    scatter = float(np.linalg.norm(slopes * excess))
    source = "Scatter beyond the stated uncertainties"
    return [BudgetLine(source, "A", scatter, unit, dof=len(slopes) - 1)] if scatter else []


def _type_of(result: Measurand) -> Literal["A", "B"]:
    return "A" if all(line.type == "A" for line in result.budget) else "B"


def values_and_stds(results: Mapping[str, Measurand]) -> tuple[Array, Array]:
    values, stds = np.array([(result.value, result.std) for result in results.values()]).T
    return values, stds


def _weights(stds: Array) -> Array:
    weights = (stds.min() / stds) ** 2
    return weights / weights.sum()


def _chi_squared(values: Array, stds: Array) -> float:
    centred = values - values[stds.argmin()]
    return float(np.sum(((centred - _weights(stds) @ centred) / stds) ** 2))


def _mandel_paule(values: Array, stds: Array) -> float:
    """The τ for which χ², computed with the variances uᵢ² + τ², equals its expectation n − 1."""

    def surplus(tau: float) -> float:
        return _chi_squared(values, np.hypot(stds, tau)) - (len(values) - 1)

    if surplus(0.0) <= 0:
        return 0.0
    return float(brentq(surplus, 0, np.ptp(values), xtol=1e-12 * stds.min(), maxiter=500))


def _dersimonian_laird(values: Array, stds: Array) -> float:
    """The method of moments, τ² = (χ² − (n − 1)) / (Σw − Σw²/Σw) with w = 1/u²."""
    surplus = max(_chi_squared(values, stds) - (len(values) - 1), 0)
    weights = np.sort(_weights(stds))
    # The denominator is summed over pairs, as its two terms cancel when one weight dominates.
    pairs = 2 * weights[1:] @ np.cumsum(weights)[:-1]
    return float(stds.min() * math.sqrt(surplus * weights[-1] / pairs))


_TAU = {"mandel-paule": _mandel_paule, "dersimonian-laird": _dersimonian_laird}
