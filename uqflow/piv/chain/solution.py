"""What both kinds of source arrive at: each frame's pressure and velocity, with their errors."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

from uqflow.fields.grid import Floats
from uqflow.piv.chain.domain import Domain
from uqflow.piv.chain.gauges import Gauges
from uqflow.uncertainty.uncertain import Uncertain


@dataclass(frozen=True)
class Estimate:
    """One frame on the fluid's nodes.

    Attributes
    ----------
    pressure, readings : ``(node,)`` and ``(gauge,)`` in Pa.
    velocity : ``(component, node)`` in m/s.
    scaling : for each kind of `Origin.scales`, the change of the pressure ``(node,)`` in Pa per
        relative change of that scale.
    tallies : numbers that the summary averages over the frames.
    """

    pressure: Uncertain
    readings: Uncertain
    velocity: Uncertain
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
    over_time : ``"cycle"`` if the frames are one period; ``"series"`` if the realisations belong
        together over the frames, so that a peak and a mean can be given; ``"frames"`` if they do
        not; ``"mean"`` if the single field is a time average.
    shapes_from : with ``"frames"``, the one estimate whose fields keep their realisations.
    """

    domain: Domain
    gauges: Gauges
    frames: range | None
    times: Floats | None
    estimates: Iterable[Estimate | None]
    over_time: Literal["cycle", "series", "frames", "mean"]
    not_covered: list[str]
    findings: dict[str, Any]
    shapes_from: int | None = None
