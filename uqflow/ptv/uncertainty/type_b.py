"""The stated errors of the clock and the target, which no image can show."""

from dataclasses import dataclass, field

import numpy as np

from uqflow.ptv.arrays import Floats
from uqflow.ptv.measurement import Measurement
from uqflow.ptv.settings import PtvTypeB


@dataclass(frozen=True)
class Stated:
    """Standard uncertainties: relative ones of the ``clock`` and the target's ``scale``.

    The scale acts about ``origin`` ``(3,)``, the point of the target that is nearest the origin of
    the coordinates. ``shift`` is in metres.
    """

    clock: float = 0.0
    scale: float = 0.0
    shift: float = 0.0
    origin: Floats = field(default_factory=lambda: np.zeros(3))

    def __bool__(self) -> bool:
        return bool(self.clock or self.scale or self.shift)

    def position_covariance(self, position: Floats) -> Floats:
        """The covariance ``(n, 3, 3)`` in m² of positions ``(n, 3)``."""
        arm = self.scale * (position - self.origin)
        return arm[:, :, None] * arm[:, None] + self.shift**2 * np.eye(3)

    def variance(self, value: Floats, order: int) -> Floats:
        """The variance ``(n, 3)`` of positions (``order`` 0), velocities or accelerations."""
        if order == 0:
            return (self.scale * (value - self.origin)) ** 2 + self.shift**2
        return (self.scale**2 + (order * self.clock) ** 2) * value**2


def stated_errors(terms: PtvTypeB, measurement: Measurement) -> Stated:
    world = np.concatenate([camera.target_world for camera in measurement.cameras])
    return Stated(
        clock=terms.std("dt", measurement.dt, "s") / measurement.dt,
        scale=terms.std("target_scale", 1.0, "1"),
        shift=terms.std("target_position", 0.0, "m"),
        origin=np.clip(0.0, world.min(axis=0), world.max(axis=0)),
    )
