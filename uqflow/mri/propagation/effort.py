"""How much work a scan's uncertainties get, and how that work is divided into blocks.

A small scan gets hundreds of sigma points per image. A large one cannot, and does not need them:
its maps come from a closed form or from a few points pooled over space, its scalars from adjoint
solves, and its frames share the shifted patterns.
"""

import math
from dataclasses import dataclass
from typing import Self

from uqflow.mri.acquisition.receiver import is_large
from uqflow.mri.measurement import Measurement
from uqflow.mri.settings import DEFAULT_POINTS, MriSettings

AMPLE_PATTERNS = 8
"""A region's reconstruction error rests on this many patterns, in one frame or over all."""
_POOLED_WORK = 2**24
"""Pooled points times the slice's k-space points, unless that leaves too few points."""
_MOST_POOLED_POINTS = 32
_REALISATIONS = 16
_CINE_POINTS = 96
"""Each reconstructs all frames, and together they fix a std to 7%."""
_ARRAYS_PER_COIL, _ARRAYS_PER_IMAGE = 3, 18
"""How many complex images one point holds at its peak, per coil and regardless of the coils."""


@dataclass(frozen=True)
class Effort:
    """The work for each frame.

    Attributes
    ----------
    pooled_points : the number of points whose variances are pooled over space; 0 if every pixel's
        variance comes from its own points.
    patterns : the most shifted patterns that the image is retrospectively undersampled with.
    realisations : how many of the noise's error fields to keep, which show its correlation.
    points : the default number of points, where they are not pooled.
    """

    pooled_points: int = 0
    patterns: int = AMPLE_PATTERNS
    realisations: int = 0
    points: int = DEFAULT_POINTS

    @classmethod
    def of(cls, measurement: Measurement, settings: MriSettings, frames: int) -> Self:
        """The effort for a run over ``frames`` frames of ``measurement``.

        A small scan gets all patterns in every frame, and no pooling. A large one divides the
        patterns among its frames, and gets from 4 to 32 pooled points, fewer the larger it is. Any
        explicit choice of points in ``settings`` (a number, axis points or Monte Carlo) turns the
        pooling off.
        """
        realisations = math.ceil(_REALISATIONS / frames)
        if not is_large(measurement):
            return cls(realisations=realisations)
        volume = measurement.size("kz") > 1  # a volume has more neighbours to pool over
        patterns = max(2 if volume else 4, math.ceil(AMPLE_PATTERNS / frames))
        on_axes = settings.method == "ut" and settings.sigma_points == "axis"
        if settings.samples or settings.method == "mc" or on_axes:
            return cls(0, patterns, realisations)
        affordable = (
            _POOLED_WORK * measurement.size("repetition") // math.prod(measurement.data.shape)
        )
        return cls(
            min(max(4 if volume else 8, affordable), _MOST_POOLED_POINTS), patterns, realisations
        )

    def across_frames(self) -> Self:
        """The effort for a group of frames that are reconstructed together.

        Its points also give the scalars' noise, and neighbouring frames share its errors. So it
        needs more points and patterns than a single frame of a large scan does.
        """
        pooled = self.pooled_points and max(self.pooled_points, 8)
        return type(self)(pooled, max(self.patterns, 4), self.realisations, _CINE_POINTS)


def working_memory(pixels: int, coils: int, itemsize: int = 8) -> int:
    """The bytes that one point needs, for ``pixels`` in all encodings together."""
    return pixels * itemsize * (_ARRAYS_PER_COIL * coils + _ARRAYS_PER_IMAGE)


def frame_memory(measurement: Measurement, frames: int = 1) -> int:
    """The peak bytes of analysing ``frames`` together: k-space, the solver and a few points."""
    pixels, coils = (
        measurement.size("encoding") * math.prod(measurement.volume),
        measurement.size("coil"),
    )
    stored = 16 * pixels * coils * measurement.size("repetition")
    full = measurement.sampling is None and is_large(measurement)
    if frames > 1:  # the coils are compressed, and mostly pass through one at a time
        return stored + frames * working_memory(pixels, min(coils, 4), 12)
    return stored + working_memory(pixels, coils, 8 if full else 24)
