"""The bias that depends on a displacement's fraction of a pixel.

Pixels alias a small particle, and interpolation between them is not exact. Both are found by
passing a Gaussian particle of the measured size through the method's own steps, along one axis.
Real particles and sensors can lock more, which the histogram of the displacements shows.
"""

from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Array
from uqflow.correlation.imaging.spot import SHIFTS, deformed_spots
from uqflow.uncertainty.excess import shrunk

# The images do not tell the live share of a pixel's edge. These span the usual sensors.
_FILLS = (1.0, 0.7)
# A correction from a Gaussian model of a real particle is taken to be good to this share of itself.
_LEFT_OVER = 1 / 3
_NEARBY = (0.6, 0.65, 0.7, 0.75, 0.8, 1.2, 1.25, 1.3, 1.35, 1.4)  # cycles per pixel
_SIGNIFICANT, _FEWEST_VECTORS = 3, 500
_COARSEST = 0.015  # px. A stream that moves by whole pixels must not pass for locking.


@dataclass(frozen=True)
class PeakLocking:
    """The bias in px at each of `SHIFTS`, and the signed ``error`` of that estimate."""

    bias: Array
    error: Array

    @classmethod
    def modelled(cls, particle_variance: float, taps: tuple[float, ...]) -> "PeakLocking":
        """For recorded particles of that variance in px², which passed the filter ``taps``."""
        models = np.concatenate([_biases(particle_variance, taps, fill) for fill in _FILLS])
        bias = models.mean(axis=0)
        return cls(bias, np.copysign(np.hypot(models.std(axis=0), _LEFT_OVER * bias), bias))

    def at(self, displacement: Array) -> tuple[Array, Array]:
        """The bias and its error for each ``displacement``."""
        steps = np.nan_to_num(displacement) * ((len(SHIFTS) - 1) / SHIFTS[-1])
        nearest = np.rint(steps).astype(int) % (len(SHIFTS) - 1)
        return self.bias.astype(np.float32)[nearest], self.error.astype(np.float32)[nearest]

    def with_histogram(self, displacements: Array) -> "PeakLocking":
        """With any further locking that the measured ``displacements``, ``(n,)``, clearly show.

        A bias A·sin(2πd) makes the mean of cos(2πd) equal to −πA.
        """
        if not displacements.size:
            return self
        corrected = displacements - self.at(displacements)[0]
        amplitude, variance = -np.mean(np.cos(2 * np.pi * corrected)) / np.pi, _doubt(corrected)
        if not shows_locking(corrected) or amplitude**2 < _SIGNIFICANT**2 * variance:
            return self
        extra, doubt = shrunk(amplitude, variance)
        wave = np.sin(2 * np.pi * SHIFTS)
        bias = self.bias + extra * wave
        error = np.sqrt(self.error**2 + (doubt + (_LEFT_OVER * extra) ** 2) * wave**2)
        return PeakLocking(bias, np.copysign(error, bias))


def shows_locking(displacements: Array) -> bool:
    """Whether these spread so evenly over the pixels that their histogram would show locking."""
    return displacements.size >= _FEWEST_VECTORS and _doubt(displacements) < _COARSEST**2


def _doubt(displacements: Array) -> float:
    """The variance that the flow's own histogram gives A, from periods at which no locking acts."""
    nearby = [abs(np.mean(np.exp(2j * np.pi * each * displacements))) for each in _NEARBY]
    return float(np.mean(np.square(nearby)) / (2 * np.pi**2))


def _biases(particle_variance: float, taps: tuple[float, ...], fill: float) -> Array:
    """At each of `SHIFTS`: the shift that seems to remain once the images are rightly deformed.

    The two rows are the extremes: particles count by their signal, as in a crowded window; or all
    alike, as when each has a window to itself.
    """
    a, b = deformed_spots(particle_variance, taps, fill)
    a_x, b_x = np.gradient(a, axis=-1), np.gradient(b, axis=-1)
    a_xx, b_xx = (np.roll(f, 1, -1) + np.roll(f, -1, -1) - 2 * f for f in (a, b))
    slope = np.sum(a * b_x - b * a_x, axis=-1)
    curvature = np.sum(a_x * b_x - (a * b_xx + b * a_xx) / 2, axis=-1)
    return np.array([slope.sum(axis=1) / curvature.sum(axis=1), np.mean(slope / curvature, axis=1)])
