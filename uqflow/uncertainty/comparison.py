"""A whole comparison: consistency, consensus, degrees of equivalence and conformity."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import get_args

from uqflow.uncertainty.conformity import conformance_probability
from uqflow.uncertainty.consensus import (
    Consensus,
    ConsensusMethod,
    Consistency,
    consensus,
    consistency,
    degrees_of_equivalence,
    normalised_error,
)
from uqflow.uncertainty.measurand import Measurand

NO_LIMITS = (-math.inf, math.inf)
_FEW_DOF = 10


@dataclass(frozen=True)
class Comparison:
    """Results by label, and what they say together.

    A single result has no ``consistency`` or ``equivalence``, and is its own consensus.
    ``alternatives`` holds every method's consensus, the chosen one's included.
    """

    results: Mapping[str, Measurand]
    method: ConsensusMethod
    alternatives: dict[ConsensusMethod, Consensus]
    consistency: Consistency | None
    equivalence: dict[str, Measurand]
    limits: tuple[float, float]

    @property
    def consensus(self) -> Measurand:
        if self.consistency is None:
            return next(iter(self.results.values()))
        return self.alternatives[self.method].measurand

    @property
    def tau(self) -> float:
        return self.alternatives[self.method].tau if self.alternatives else 0.0

    @property
    def consistent(self) -> bool:
        return self.consistency is None or self.consistency.p_value >= 1 - self.consensus.coverage

    def conformance(self, measurand: Measurand) -> float | None:
        """The probability that ``measurand`` lies within the limits; None if there are no
        limits.
        """
        if self.limits == NO_LIMITS:
            return None
        return conformance_probability(measurand, *self.limits)

    def warnings(self) -> list[str]:
        if self.consistency is None or self.consistent:
            return []
        stated = degrees_of_equivalence(self.results, self.alternatives["weighted-mean"])
        farthest = max(stated, key=lambda label: abs(normalised_error(stated[label])))
        warning = (
            "The results are inconsistent: they scatter more than their uncertainties allow "
            f"(χ² = {self.consistency.chi_squared:.4g} for {self.consistency.dof} degrees of "
            f"freedom, p = {self.consistency.p_value:.2g})."
        )
        if len(stated) > 2:
            warning += f" '{farthest}' is farthest from the weighted mean."
        if self.method == "weighted-mean":
            warning += " The consensus's uncertainty is too small; use --consensus mandel-paule."
        if min(result.dof for result in self.results.values()) < _FEW_DOF:
            warning += " With so few degrees of freedom in a result, the test rejects too readily."
        return [warning]


def compare(
    results: Mapping[str, Measurand],
    method: ConsensusMethod,
    coverage: float,
    limits: tuple[float, float] = NO_LIMITS,
) -> Comparison:
    """Test whether independent results agree, and combine them.

    ``results`` are by label, in one unit, each with a positive uncertainty. ``method`` chooses the
    consensus that is quoted; the others are kept as alternatives. ``coverage`` is the probability
    of the intervals, and ``limits`` are the lower and upper tolerance limits in the results' unit.
    """
    if len(results) == 1:
        return Comparison(results, method, {}, None, {}, limits)
    alternatives = {each: consensus(results, each, coverage) for each in get_args(ConsensusMethod)}
    equivalence = degrees_of_equivalence(results, alternatives[method])
    return Comparison(results, method, alternatives, consistency(results), equivalence, limits)
