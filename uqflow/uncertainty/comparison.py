"""A whole comparison: consistency, consensus, degrees of equivalence and conformity."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import get_args

from scipy.special import stdtr

from uqflow.uncertainty.conformity import conformance_probability
from uqflow.uncertainty.consensus import (
    FEW_DOF,
    Consensus,
    ConsensusMethod,
    Consistency,
    consensus,
    consistency,
    degrees_of_equivalence,
    normalised_error,
    values_and_stds,
)
from uqflow.uncertainty.measurand import Measurand
from uqflow.uncertainty.subset import largest_consistent_subsets

NO_LIMITS = (-math.inf, math.inf)
SUBSET: ConsensusMethod = "largest-consistent-subset"


class NoConsistentSubset(ValueError):
    """The largest consistent subset was asked for, but no two results agree."""


@dataclass(frozen=True)
class Comparison:
    """Results by label, and what they say together.

    A single result has no ``consistency`` or ``equivalence``, and is its own consensus.

    Attributes
    ----------
    alternatives : every method's consensus, the chosen one's included.
    subsets : the labels of the largest consistent subset, then those of any rival of the same
        size. If no two results agree there is none, and no such consensus either.
    outliers : the labels of the results that disagree with a consistent majority.
    """

    results: Mapping[str, Measurand]
    method: ConsensusMethod
    alternatives: dict[ConsensusMethod, Consensus]
    consistency: Consistency | None
    equivalence: dict[str, Measurand]
    limits: tuple[float, float]
    subsets: Sequence[Sequence[str]] = ()
    outliers: Sequence[str] = ()

    @property
    def excluded(self) -> list[str]:
        """The results that have no part in the chosen consensus."""
        chosen = self.method == SUBSET and self.subsets
        return [label for label in self.results if chosen and label not in self.subsets[0]]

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
        return self.consistency is None or self.consistency.passes(self.consensus.coverage)

    def conformance(self, measurand: Measurand) -> float | None:
        """The probability that ``measurand`` lies within the limits; None if there are no
        limits.
        """
        if self.limits == NO_LIMITS:
            return None
        return conformance_probability(measurand, *self.limits)

    def warnings(self) -> list[str]:
        return [*self._inconsistency(), *self._outliers(), *self._exclusion()]

    def _inconsistency(self) -> Iterator[str]:
        if self.consistency is None or self.consistent:
            return
        warning = (
            "The results are inconsistent: they scatter more than their uncertainties allow "
            f"(χ² = {self.consistency.chi_squared:.4g} for {self.consistency.dof} degrees of "
            f"freedom, p = {self.consistency.p_value:.2g})."
        )
        if len(self.results) > 2 and not self.outliers:
            stated = degrees_of_equivalence(self.results, self.alternatives["weighted-mean"])
            farthest = max(stated, key=lambda label: abs(normalised_error(stated[label])))
            warning += f" '{farthest}' is farthest from the weighted mean."
        if self.method == "weighted-mean":
            warning += " The consensus's uncertainty is too small; use --consensus mandel-paule"
            warning += f", or {SUBSET}." if self.outliers else "."
        if min(result.dof for result in self.results.values()) < FEW_DOF:
            warning += " With so few degrees of freedom in a result, the test rejects too readily."
        yield warning

    def _outliers(self) -> Iterator[str]:
        if kept := [label for label in self.outliers if label not in self.excluded]:
            yield (
                f"Outliers, which disagree with a consistent majority: {_quoted(kept)}. They are "
                "part of the consensus."
            )

    def _exclusion(self) -> Iterator[str]:
        if not self.excluded:
            return
        subset = self.subsets[0]
        warning = (
            f"The consensus is that of {len(subset)} of the {len(self.results)} results. Excluded: "
            f"{_quoted(self.excluded)}. Its uncertainty holds only if the fault lies with those."
        )
        if len(subset) <= len(self.results) / 2:
            warning += " No majority agrees, so --consensus mandel-paule is the safer choice."
        yield warning
        if len(self.subsets) > 1:
            others = [label for label in self.results if label not in self.subsets[1]]
            yield (
                f"The subset is not unique: excluding {_quoted(others)} would do as well. The one "
                "with the smaller χ² is taken."
            )


def _quoted(labels: Sequence[str]) -> str:
    return ", ".join(f"'{label}'" for label in labels)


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
    labels = list(results)
    found = largest_consistent_subsets(*values_and_stds(results), coverage)
    subsets = [[labels[index] for index in members] for members in found]
    methods = [each for each in get_args(ConsensusMethod) if each != SUBSET]
    alternatives = {each: consensus(results, each, coverage) for each in methods}
    outliers = []
    if subsets:
        excluded = set(labels) - set(subsets[0])
        alternatives[SUBSET] = consensus(results, SUBSET, coverage, excluded)
        if len(subsets[0]) > len(labels) / 2 and len(labels) > 2:
            differences = degrees_of_equivalence(results, alternatives[SUBSET])
            outliers = [
                k for k, d in differences.items() if _is_outlier(d, k in excluded, len(labels))
            ]
    elif method == SUBSET:
        raise NoConsistentSubset
    equivalence = degrees_of_equivalence(results, alternatives[method])
    test = consistency(results)
    return Comparison(results, method, alternatives, test, equivalence, limits, subsets, outliers)


def _is_outlier(difference: Measurand, excluded: bool, count: int) -> bool:
    """Judge a result by its ``difference`` from the mean of the largest consistent subset.

    An excluded one is an outlier if |Eₙ| > 1. One of the ``count`` results inside the subset must
    be so far off that chance would seldom put any of them there (Bonferroni's correction).
    """
    chance = 2 * stdtr(difference.dof, -abs(difference.value) / difference.std)
    return bool(chance * (1 if excluded else count) < 1 - difference.coverage)
