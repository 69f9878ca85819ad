"""The bias that depends on a displacement's fraction of a pixel.

Pixels alias a small particle, and interpolation between them is not exact. Both are found by
passing a Gaussian particle of the measured size through the method's own steps, along one axis.
"""

from functools import lru_cache

import numpy as np

from uqflow.core.arrays import Array
from uqflow.correlation.imaging.spot import SHIFTS, deformed_spots

# The images do not tell the live share of a pixel's edge. These span the usual sensors.
_FILLS = (1.0, 0.7)
# A particle's shape is known only roughly. Simulated ones leave up to this share of the correction.
_LEFT_OVER = 1 / 3


def peak_locking(
    displacement: Array, particle_variance: float, taps: tuple[float, ...]
) -> tuple[Array, Array]:
    """The bias of each ``displacement``, and the signed error of that estimate, in px.

    ``particle_variance`` is that of a recorded particle image in px², and ``taps`` the filter that
    the images passed.
    """
    models = np.concatenate([_biases(particle_variance, taps, fill) for fill in _FILLS])
    bias = models.mean(axis=0)
    error = np.copysign(np.hypot(models.std(axis=0), _LEFT_OVER * bias), bias)
    steps = np.nan_to_num(displacement) * ((len(SHIFTS) - 1) / SHIFTS[-1])
    nearest = np.rint(steps).astype(int) % (len(SHIFTS) - 1)
    return bias.astype(np.float32)[nearest], error.astype(np.float32)[nearest]


@lru_cache(maxsize=16)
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
