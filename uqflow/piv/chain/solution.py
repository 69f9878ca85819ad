"""What both kinds of source arrive at: pressures, and example errors for each budget line."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from uqflow.fields.grid import Floats
from uqflow.piv.chain.domain import Domain
from uqflow.piv.chain.gauges import Gauges
from uqflow.uncertainty.measurand import BudgetLine


@dataclass(frozen=True)
class Error:
    """What one source of error does to the pressure.

    ``variance`` is ``([frame,] node)`` in Pa². ``draws`` is ``([frame,] gauge, draw)`` in Pa:
    errors that the gauges might have, whose mean square is their variance. A draw belongs together
    over the gauges and the frames, so any quantity made from them finds its own error in it.
    """

    variance: Floats
    draws: Floats

    @classmethod
    def of(cls, fields: Floats, gauges: Gauges) -> "Error":
        """From example errors of the whole field, ``(node, [frame,] draw)``."""
        variance = np.einsum("n...s,n...s->...n", fields, fields, dtype=float) / fields.shape[-1]
        read = gauges.weights @ fields.reshape(len(fields), -1)
        return cls(variance, np.moveaxis(read.reshape(len(read), *fields.shape[1:]), 0, -2))

    def joined(self, other: "Error") -> "Error":
        """With the draws of both."""
        mine, theirs = self.draws.shape[-1], other.draws.shape[-1]
        variance = (mine * self.variance + theirs * other.variance) / (mine + theirs)
        return Error(variance, np.concatenate([self.draws, other.draws], axis=-1))

    def in_frame(self, frame: int) -> "Error":
        return Error(self.variance[frame], self.draws[frame])


@dataclass(frozen=True)
class Line:
    """A line of the budget before its size is known.

    ``budget`` holds its name, type and degrees of freedom; for a Type B input also that input's own
    uncertainty. ``is_noise`` marks the lines that make up ``pressure_noise_std``.
    """

    budget: BudgetLine
    is_noise: bool = False

    @classmethod
    def named(cls, source: str, dof: float = np.inf, is_noise: bool = False) -> "Line":
        return cls(BudgetLine(source, "A" if is_noise else "B", 0.0, "Pa", dof=dof), is_noise)

    def sized(self, draws: Floats) -> BudgetLine:
        """The line of a quantity whose example errors are ``draws``, in Pa."""
        if stated := self.budget.standard_uncertainty:
            return replace(self.budget, sensitivity=float(draws[0] / stated))
        return replace(self.budget, standard_uncertainty=float(np.sqrt(np.mean(draws**2))))


@dataclass(frozen=True)
class Estimate:
    """One frame on the fluid's nodes.

    Attributes
    ----------
    pressure : ``(node,)`` in Pa.
    velocity, velocity_std : ``(component, node)`` in m/s.
    errors : by the name of their `Line`.
    scaling : for each kind of `Origin.scales`, the change of the pressure ``(node,)`` in Pa per
        relative change of that scale.
    tallies : numbers that the summary averages over the frames.
    """

    pressure: Floats
    velocity: Floats
    velocity_std: Floats
    errors: dict[str, Error]
    scaling: dict[str, Floats]
    tallies: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Solution:
    """All that the result is written from.

    Attributes
    ----------
    frames : the source's number of each estimate; None for a single field.
    times : theirs in s, if they have any.
    estimates : one per frame, in order; None where a frame has too few data.
    over_time : ``"cycle"`` if the frames are one period; ``"series"`` if the errors' draws belong
        together over the frames, so that a peak and a mean can be given; ``"frames"`` if they do
        not; ``"mean"`` if the single field is a time average.
    """

    domain: Domain
    gauges: Gauges
    frames: range | None
    times: Floats | None
    estimates: Iterable[Estimate | None]
    lines: list[Line]
    over_time: str
    not_covered: list[str]
    findings: dict[str, Any]
