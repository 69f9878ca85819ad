"""One slice's phase averaged over its frames, gathered a frame at a time."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.flow.components import Components
from uqflow.mri.measurement import Measurement
from uqflow.mri.propagation.frames import MeasuredFrame
from uqflow.mri.propagation.pooling import UNIFORM_PHASE, coherence


@dataclass
class TimeAverage:
    """Running sums over frames. Phases are averaged as unit vectors, so wraps do no harm.

    Attributes
    ----------
    maxwell : ``(encoding, z, y, x)``, a known phase to take off each frame.
    of_images : whether the frames are a scanner's images, whose noise is known in closed form.
    marked : ``(z, y, x)``, where flow is known to be.
    activity : each frame's mean absolute phase, in the ``marked`` pixels if there are any.
    sampled_share : the least share of k-space that a frame measured.
    """

    components: Components
    maxwell: Array | None
    of_images: bool
    marked: Array | None = None
    sampled_share: float = 1.0
    activity: list[float] = field(default_factory=list)
    _cosines: Any = 0.0
    _sines: Any = 0.0
    _moduli: Any = 0.0
    _variances: Any = 0.0
    _artefacts: Any = 0.0
    _reconstruction_errors: Any = 0.0

    @classmethod
    def of(cls, scan: Measurement, slice_: int, marked: Array | None = None) -> Self:
        maxwell = scan.read_maxwell_phase(slice_)
        return cls(Components.of(scan), maxwell, scan.image is not None, marked)

    def plain_variance(self, modulus: Array, propagated: Array) -> Array:
        """The phase's variance ``(component, z, y, x)`` in closed form, in rad².

        For k-space it is that of a fully sampled image with this ``modulus`` ``(encoding, z, y,
        x)``. For a scanner's images it is the ``propagated`` one. Whatever changes a value, such
        as a fit's weights, must use this: a variance from points would make the value depend on
        ``--method``, ``--samples`` and ``--seed``.
        """
        variance = propagated if self.of_images else self.components.white_variance(modulus)
        return np.fmin(variance, UNIFORM_PHASE).reshape(-1, *modulus.shape[1:])

    def add(self, frame: MeasuredFrame) -> Array:
        """Count in a frame, and return its phase ``(component, z, y, x)`` in radians.

        That phase is each encoding's against the reference, less the Maxwell terms. Its cosine and
        sine, the image's modulus and the phase's variance go into the running sums.
        """
        phase, modulus = self.components.phases(frame.image, self.maxwell), np.abs(frame.image)
        single = phase.astype(modulus.dtype)
        self._cosines += np.cos(single).astype(float)
        self._sines += np.sin(single).astype(float)
        self._moduli += modulus
        if (error := frame.phase_errors.get("reconstruction")) and frame.sampled_share < 1:
            shape, unit = modulus.shape[1:], np.sqrt(self.components.white_variance(modulus))
            shared = coherence(error.errors / unit.reshape(len(unit), -1), shape)
            self._reconstruction_errors += (squares := error.variance.mean(axis=0).reshape(shape))
            self._artefacts += shared * squares
        self._variances += self.plain_variance(modulus, frame.moments.phase)
        self.sampled_share = min(self.sampled_share, frame.sampled_share)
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
        """The `plain_variance` of one frame's phase, ``(component, z, y, x)``."""
        return self._variances / self.count

    @property
    def reconstruction_error(self) -> Array:
        """The mean squared error ``(z, y, x)`` that undersampling gives a pixel's phase; else 0."""
        return self._reconstruction_errors / self.count

    @property
    def artefacts(self) -> Array:
        """The variance ``(z, y, x)`` of white noise that would give a patch's mean phase the error
        that undersampling gives it in one frame. No random number enters, so it may weight a fit.
        """
        return self._artefacts / self.count
