"""The bias that depends on a displacement's fraction of a pixel.

Pixels alias a small particle, and interpolation between them is not exact. Both are found by passing
a Gaussian particle of the measured size through the method's own steps, along one axis.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from uqflow.core.arrays import Array
from uqflow.correlation.imaging.deformation import spline_weights

_PERIOD = 2.0  # px: each image moves by half the displacement
_SHIFTS = np.linspace(0, _PERIOD, 65)
_PLACES = np.arange(16) / 16
# The images do not tell the live share of a pixel's edge. These span the usual sensors.
_FILLS = (1.0, 0.7)
_LEAST_VARIANCE = 0.15**2  # px², of the light on the sensor
# A particle's shape is known only roughly. Simulated ones leave up to this share of the correction.
_LEFT_OVER = 1 / 3


def peak_locking(
    displacement: Array, particle_variance: float, taps: tuple[float, ...]
) -> tuple[Array, Array]:
    """The bias of each ``displacement``, and the signed error of that estimate, in px.

    ``particle_variance`` is that of a recorded particle image in px², and ``taps`` the filter that
    the images passed.
    """
    full, partial = (_bias(particle_variance, taps, fill) for fill in _FILLS)
    bias, doubt = (full + partial) / 2, (partial - full) / 2
    error = np.copysign(np.hypot(doubt, _LEFT_OVER * bias), bias)
    steps = np.nan_to_num(displacement) * ((len(_SHIFTS) - 1) / _PERIOD)
    nearest = np.rint(steps).astype(int) % (len(_SHIFTS) - 1)
    return bias.astype(np.float32)[nearest], error.astype(np.float32)[nearest]


@lru_cache(maxsize=16)
def _bias(particle_variance: float, taps: tuple[float, ...], fill: float) -> Array:
    """At each of `_SHIFTS`: the shift that seems to remain once the images are rightly deformed."""
    std = max(particle_variance - fill**2 / 12, _LEAST_VARIANCE) ** 0.5
    reach = int(5 * std) + 6
    pixels = np.arange(-reach, reach + 1)

    def moved_back(shift: Array) -> Array:
        """A particle at each of `_PLACES` plus ``shift``, sampled there: ``(shift, place, pixel)``."""
        whole = np.floor(shift)
        offsets = pixels - _PLACES[:, None] - (shift - whole)
        image = ndtr((offsets + fill / 2) / std) - ndtr((offsets - fill / 2) / std)
        image = sum(tap * np.roll(image, at - 1, -1) for at, tap in enumerate(taps))
        weights = enumerate(spline_weights(shift - whole))
        return np.asarray(sum(weight * np.roll(image, 1 - at, -1) for at, weight in weights))

    half = _SHIFTS[:, None, None] / 2
    a, b = moved_back(-half), moved_back(half)
    a_x, b_x = np.gradient(a, axis=-1), np.gradient(b, axis=-1)
    a_xx, b_xx = (np.roll(f, 1, -1) + np.roll(f, -1, -1) - 2 * f for f in (a, b))
    slope, curvature = a * b_x - b * a_x, a_x * b_x - (a * b_xx + b * a_xx) / 2
    return np.asarray(slope.sum(axis=(1, 2)) / curvature.sum(axis=(1, 2)))
