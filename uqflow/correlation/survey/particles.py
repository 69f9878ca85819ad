"""The size and the number of the particles that both images of a pair show."""

import math

import numpy as np
from scipy import ndimage

from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import filtered, gaussian
from uqflow.correlation.imaging.spot import PIXEL_VARIANCE, deformed_spots
from uqflow.uncertainty.robust import robust_std

_SURROUNDINGS = 6.0  # px
_VARIANCES = PIXEL_VARIANCE + np.geomspace(0.15, 4, 16) ** 2
_THRESHOLD = 3.0  # stds of the noise


def particle_variance(pair: Array, taps: tuple[float, ...]) -> float | None:
    """A recorded particle's variance in px², from the deformed ``pair``; None without a match.

    The images' cross-correlation, which their noise does not enter, falls from its top to the next
    pixel as that of a model particle of this size does. ``taps`` is the filter that they passed.
    """
    a, b = (pair - filtered(pair, gaussian(_SURROUNDINGS))) * (pair[0] != 0)
    beside = (a[1:] * b[:-1], a[:-1] * b[1:], a[:, 1:] * b[:, :-1], a[:, :-1] * b[:, 1:])
    top, next_to_it = np.sum(a * b, dtype=float), sum(each.sum(dtype=float) for each in beside) / 4
    if not top > next_to_it > 0:
        return None
    models = (deformed_spots(variance, taps)[:, ::8] for variance in _VARIANCES)
    falls = [
        np.sum(a[..., 1:] * b[..., :-1] + a[..., :-1] * b[..., 1:]) / 2 / np.sum(a * b)
        for a, b in models
    ]
    return float(np.interp(next_to_it / top, falls, _VARIANCES))


def seeding_density(pair: Array) -> float:
    """Particles per pixel: the peaks that stand out of the noise in both images of the ``pair``."""
    seen, both = pair[0] != 0, pair.min(axis=0)
    if not seen.any():
        return 0.0
    noise = robust_std((pair[0] - pair[1])[seen]) / math.sqrt(2)
    peaks = (both == ndimage.maximum_filter(both, 3)) & (both > _THRESHOLD * noise)
    return float(peaks.sum() / seen.sum())
