"""One slice's phase averaged over its frames, gathered a frame at a time."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.flow.components import Components
from uqflow.mri.propagation.frames import Frame

_RANDOM_PHASE_VARIANCE = np.pi**2 / 3


@dataclass
class TimeAverage:
    """Running sums over frames. Phases are averaged as unit vectors, so wraps do no harm.

    ``maxwell`` ``(encoding, z, y, x)`` is a known phase to take off each frame. ``activity`` holds
    each frame's mean absolute phase, in the ``marked`` pixels ``(z, y, x)`` if there are any.
    """

    components: Components
    maxwell: Array | None
    marked: Array | None = None
    activity: list[float] = field(default_factory=list)
    _cosines: Any = 0.0
    _sines: Any = 0.0
    _moduli: Any = 0.0
    _variances: Any = 0.0

    def add(self, frame: Frame) -> Array:
        """Count in a frame, and return its phase ``(component, z, y, x)``."""
        phase, modulus = self.components.phases(frame.image, self.maxwell), np.abs(frame.image)
        variance = frame.spread.phase + (0 if frame.own_error is None else frame.own_error.phase)
        single = phase.astype(modulus.dtype)
        self._cosines += np.cos(single).astype(float)
        self._sines += np.sin(single).astype(float)
        self._moduli += modulus
        self._variances += np.fmin(variance, _RANDOM_PHASE_VARIANCE).reshape(phase.shape)
        where: Any = self.marked if self.marked is not None and self.marked.any() else ...
        sizes = np.abs(single[:, where]).sum(axis=0)
        self.activity.append(float(np.average(sizes, weights=modulus[0][where] + 1e-30)))
        return phase

    @property
    def count(self) -> int:
        return len(self.activity)

    @property
    def phase(self) -> Array:
        """The mean phase, ``(component, z, y, x)``."""
        return np.arctan2(self._sines, self._cosines)

    @property
    def scatter(self) -> Array:
        """The phase's variance between frames, ``(component, z, y, x)``; zero for one frame."""
        length = np.hypot(self._sines, self._cosines) / self.count
        spread = -2 * np.log(length.clip(1e-6, 1))
        return spread * self.count / max(self.count - 1, 1)

    @property
    def modulus(self) -> Array:
        """The mean modulus in noise stds, ``(encoding, z, y, x)``."""
        return self._moduli / self.count

    @property
    def variance(self) -> Array:
        """The stated variance of one frame's phase, ``(component, z, y, x)``."""
        return self._variances / self.count
