"""What a validation finds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.uncertainty.consensus import normalised_error
from uqflow.uncertainty.measurand import BudgetLine, Measurand, coverage_factor, evaluate
from uqflow.uncertainty.tally import ONE_SIGMA, Tally, interval_score

TruthLookup = Callable[[str, str | None], Sliceable | None]
"""Looks up true values by name, in the given SI unit; None if there are none."""

_FEW_TRIALS = 20
_RARE = 0.001
_LARGE_RATIO = 1.2
# A shortfall of coverage smaller than this may be significant, but is not worth a warning.
_SLACK = 0.02
# Up to this factor, a bar that is too wide raises the interval score by under a third.
_TOO_WIDE = 1.5


@dataclass(frozen=True)
class ScalarCheck:
    """One measurand against one reference value, which may be uncertain itself."""

    measurand: Measurand
    reference: float
    reference_std: float = 0.0
    reference_dof: float = math.inf

    @property
    def error(self) -> Measurand:
        """The result minus the reference, with the uncertainty of both.

        The result counts with the interval that it states, which need not be value ± 1.96·std: its
        half on the side of the reference is taken as Student's factor times a standard uncertainty.
        """
        own = self.measurand
        half_width = abs(own.interval[int(self.reference > own.value)] - own.value)
        std = half_width / coverage_factor(own.coverage, own.dof)
        budget = [
            BudgetLine("Result", "A", std, own.unit, dof=own.dof),
            BudgetLine("Reference", "B", self.reference_std, own.unit, dof=self.reference_dof),
        ]
        return evaluate(own.value - self.reference, own.unit, budget, own.coverage)

    @property
    def covered(self) -> bool:
        low, high = self.error.interval
        return low <= 0 <= high

    @property
    def interval_score(self) -> float:
        (low, high), coverage = self.measurand.interval, self.measurand.coverage
        return float(interval_score(self.reference - (low + high) / 2, (high - low) / 2, coverage))


@dataclass(frozen=True)
class Trace:
    """A result's signal beside the reference, over frames or time."""

    name: str
    unit: str
    axis_label: str
    axis: Array
    value: Array
    std: Array
    reference: Array


@dataclass
class Validation:
    """Everything that one validation found.

    Attributes
    ----------
    quantities : the fields and series, each with many errors.
    scalars : the measurands, each with one error.
    matching : for PTV, the counts of true, found and matched particles and vectors.
    notes : how the values were paired, in words.
    trace : the two signals, if the reference is a series.
    """

    quantities: dict[str, Tally] = field(default_factory=dict)
    scalars: dict[str, ScalarCheck] = field(default_factory=dict)
    matching: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    trace: Trace | None = None

    def only(self, name: str) -> "Validation":
        """A copy that keeps only the quantity ``name``, and all the warnings."""
        quantities = {key: each for key, each in self.quantities.items() if key == name}
        scalars = {key: each for key, each in self.scalars.items() if key == name}
        if not (quantities or scalars):
            known = ", ".join(self.quantities | self.scalars)
            raise InputError(f"'{name}' has no true value; give --measurand one of {known}.")
        return replace(self, quantities=quantities, scalars=scalars)

    def record_scalar(self, name: str, check: ScalarCheck) -> None:
        """Keep a scalar's check. It warns only beyond the 99.9% interval, as 5% miss by chance."""
        self.scalars[name] = check
        error = check.error
        if abs(error.value) > coverage_factor(1 - _RARE, error.dof) * error.std:
            far = (
                f", at {abs(normalised_error(error)):.1f} times its half-width" if error.std else ""
            )
            self.warnings.append(
                f"{name} lies far outside its interval{far}; see what its budget does not cover."
            )

    def record(self, name: str, tally: Tally) -> None:
        """Keep the finished ``tally`` of errors over stds for the quantity ``name``.

        A warning is added if points were left out, if the uncertainty is too small or large, or if
        most intervals hold while a few errors lie far outside theirs.
        """
        if tally.missing:
            self.warnings.append(
                f"{name}: the result has no value or no uncertainty at {tally.missing} of "
                f"{tally.missing + tally.count} points, which are left out."
            )
        if not tally.count:
            return
        self.quantities[name] = tally
        if verdict(tally) == "too small":
            self.warnings.append(
                f"{name}: the stated uncertainty is too small, by a factor of {factor(tally):.3g}. "
                f"Its 68% and 95% intervals hold {tally.coverage(ONE_SIGMA).achieved:.1%} and "
                f"{tally.coverage(0.95).achieved:.1%} of the reference values."
            )
        elif verdict(tally) == "too large":
            self.warnings.append(
                f"{name}: the stated uncertainty is too large, by a factor of "
                f"{1 / factor(tally):.3g}; it scores {tally.relative_interval_score:.2f}."
            )
        elif tally.ratio > max(_LARGE_RATIO, 1 + 3 / math.sqrt(2 * tally.independent)):
            self.warnings.append(
                f"{name}: most intervals hold, but the RMS error is {tally.ratio:.2f} times the "
                "RMS uncertainty, so some errors lie far outside theirs."
            )


def factor(tally: Tally) -> float:
    """The least that the bars can be multiplied by for both the 68% and 95% intervals to hold."""
    return max(tally.factor(ONE_SIGMA), tally.factor(0.95))


def verdict(tally: Tally) -> str:
    """What the coverages at 68% and 95% say of the error bars.

    Any significant shortfall is "too small". A significant surplus is "too large" only if the bars
    are over 1.5 times as wide as they need be.
    """
    levels = [tally.coverage(stated) for stated in (ONE_SIGMA, 0.95)]
    off = [
        level for level in levels if not math.isclose(level.achieved, level.stated, abs_tol=_SLACK)
    ]
    # A bias that all points share is a single trial, too few to test a rate, so its size is tested.
    gross = tally.p_value < _RARE and levels[1].achieved < 0.95 - _SLACK
    if gross or any(level.too_low for level in off):
        return "too small"
    if any(level.too_high for level in off) and factor(tally) < 1 / _TOO_WIDE:
        return "too large"
    return "consistent" if tally.independent >= _FEW_TRIALS else "undecided"
