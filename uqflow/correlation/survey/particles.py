"""The size and the number of the particles that both images of a pair show."""

import math

import numpy as np
from scipy import ndimage

from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import filtered, gaussian
from uqflow.uncertainty.robust import robust_std

_SURROUNDINGS = 6.0  # px
_THRESHOLD = 3.0  # stds of the noise


def spot_variance(pair: Array) -> float | None:
    """The variance s² in px² of a particle in the deformed ``pair``; None if nothing correlates.

    The images' cross-correlation, which their noise does not enter, falls as exp(−lag² / 4s²).
    """
    a, b = (pair - filtered(pair, gaussian(_SURROUNDINGS))) * (pair[0] != 0)
    beside = (a[1:] * b[:-1], a[:-1] * b[1:], a[:, 1:] * b[:, :-1], a[:, :-1] * b[:, 1:])
    top, next_to_it = np.sum(a * b, dtype=float), sum(each.sum(dtype=float) for each in beside) / 4
    return 1 / (4 * math.log(top / next_to_it)) if top > next_to_it > 0 else None


def seeding_density(pair: Array) -> float:
    """Particles per pixel: the peaks that stand out of the noise in both images of the ``pair``."""
    seen, both = pair[0] != 0, pair.min(axis=0)
    if not seen.any():
        return 0.0
    noise = robust_std((pair[0] - pair[1])[seen]) / math.sqrt(2)
    peaks = (both == ndimage.maximum_filter(both, 3)) & (both > _THRESHOLD * noise)
    return float(peaks.sum() / seen.sum())
