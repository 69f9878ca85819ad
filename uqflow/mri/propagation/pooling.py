"""Variance maps from a few error fields, by pooling each pixel with its neighbours.

With Cartesian sampling the noise of the complex image varies slowly in space. That of the phase
does not, because it is divided by the signal. So errors are first scaled to what they would be at
unit signal, then squared and smoothed, and then scaled back.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.flow.velocity import RELIABLE_SNR, OutputFunctionals
from uqflow.mri.operators.arrays import namespace
from uqflow.mri.operators.differences import smoothed

UNIFORM_PHASE = math.pi**2 / 3
"""The variance of a phase about which nothing is known, in rad²."""
_DARKEST = 1e-3
_WIDE_PASSES = 8


def level_of(outputs: OutputFunctionals) -> Any:
    """The image's modulus ``(encoding, pixel)``, kept above zero so that one can divide by it."""
    return namespace(outputs.level).maximum(outputs.level, _DARKEST)


def magnitude_mixing(outputs: OutputFunctionals) -> Array:
    """``(component, encoding)``: a magnitude's relative change from those of the encodings.

    A magnitude is the geometric mean of the reference's modulus and another's.
    """
    each = np.eye(outputs.level.shape[0])
    return each if len(each) == 1 else (each[1 : 1 + outputs.mixing.shape[0]] + each[0]) / 2


def unit_variance(outputs: OutputFunctionals, mixing: Any) -> Any:
    """The variance ``(row, pixel)`` that unit noise gives to ``mixing`` times the phases."""
    return mixing**2 @ level_of(outputs) ** -2


def patch_passes(shape: tuple[int, ...]) -> int:
    """The passes of `smoothed` that average about 40 voxels, in 2-D or 3-D."""
    return 2 if shape[0] > 1 else 6


def coherence(errors: Any, shape: tuple[int, ...]) -> float:
    """How many pixels share one value of the ``errors`` ``(row, pixel)`` of an image of ``shape``.

    It is the share of their energy that smoothing leaves, over the share that it leaves of white
    noise. Missing lines make streaks, for which it is well above 1.
    """
    xp, passes = namespace(errors), patch_passes(shape)
    left = xp.sum(smoothed(errors, shape, passes) ** 2) / (xp.sum(errors**2) + 1e-30)
    per_axis = math.comb(4 * passes, 2 * passes) / 16**passes
    return float(left) / per_axis ** int(np.count_nonzero(np.array(shape) > 1))


@dataclass(frozen=True)
class Pooling:
    """The filter v ↦ S v + ``detail`` · (v − S v) for maps of squared errors.

    S is `smoothed` with ``passes``. ``detail``, from 0 to 1, is the share of a pixel's difference
    from its neighbours that is real rather than chance. ``precision`` is the relative RMS error of
    the resulting std where there is signal.
    """

    shape: tuple[int, ...]
    passes: int
    detail: float
    precision: float

    @classmethod
    def of(
        cls,
        halves: tuple[Any, Any],
        fields: int,
        outputs: OutputFunctionals,
        shape: tuple[int, ...],
    ) -> Self:
        """Fit the filter to ``fields`` error fields of an image of ``shape`` ``(z, y, x)``.

        ``halves`` are the mean squares ``(row, pixel)`` of two independent halves of those fields.
        What smoothing removes from both alike is real detail, and the rest is chance, so their
        ratio is the Wiener gain. The remaining error is the detail that is still lost, and the
        scatter that shows between the two filtered halves.
        """
        xp, passes = (
            namespace(halves[0]),
            min(4, max(2, round((6 if shape[0] > 1 else 20) / fields))),
        )
        broad = [smoothed(half, shape, passes) for half in halves]
        first, second = (half - smooth for half, smooth in zip(halves, broad, strict=True))
        size = smoothed(broad[0] + broad[1], shape, _WIDE_PASSES) / 2 + 1e-12
        weight = xp.minimum(xp.min(outputs.level, axis=0) / RELIABLE_SNR, 1.0) ** 8
        weight = weight / (xp.sum(weight) * size.shape[0] + 1e-30)

        def mean(one: Any, other: Any) -> float:
            return float(xp.sum(weight * (one / size) * (other / size)))

        real, both = max(mean(first, second), 0.0), (first + second) / 2
        detail = min(real / (mean(both, both) + 1e-30), 1.0)
        scatter = (broad[0] - broad[1] + detail * (first - second)) / 2
        # A std's relative error is half of its variance's.
        precision = math.sqrt(mean(scatter, scatter) + (1 - detail) ** 2 * real) / 2
        return cls(shape, passes, detail, precision)

    def __call__(self, squares: Any) -> Any:
        return self.detail * squares + (1 - self.detail) * smoothed(
            squares, self.shape, self.passes
        )
