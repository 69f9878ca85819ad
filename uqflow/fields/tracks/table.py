"""Particle tracks as a tracker gives them: one row for each particle in each frame."""

from dataclasses import dataclass, field

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.fields.origin import Origin


@dataclass(frozen=True, kw_only=True)
class Tracks:
    """Particles that a tracker followed from frame to frame, one per row.

    Attributes
    ----------
    frame, track : ``(n,)`` integers. A negative track is a particle that was not linked.
    position : ``(n, 3)``, in metres if ``has_unit``, and else in the settings' ``length_unit``.
    covariance : ``(n, 3, 3)`` of the position's random error, in that unit squared. None leaves it
        to the settings, or to be estimated.
    dt : the time between frames in s; None leaves it to the settings.
    start : the time of frame 0 in s.
    usual_unit : the unit that the tracker's program writes, for positions that state none.
    """

    frame: Array
    track: Array
    position: Array
    covariance: Array | None = None
    dt: float | None = None
    start: float = 0.0
    has_unit: bool = True
    usual_unit: str | None = None
    origin: Origin = field(default_factory=lambda: Origin("table"))

    def __post_init__(self) -> None:
        count = len(self.frame)
        if self.position.shape != (count, 3) or self.track.shape != (count,):
            raise InputError("tracks need a frame, a track number and x, y, z for each particle.")
        if not np.isfinite(self.position).all():
            raise InputError("a position is NaN or infinite; leave such particles out.")
