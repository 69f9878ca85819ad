"""How often intervals hold the truth, and how well that rate is known."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

from uqflow.uncertainty.robust import robust_std

Array = NDArray[Any]

_CONFIDENCE = 0.95
_CELLS_PER_POINT = 8
_MOST_CELLS = 2**22
# Scores are clipped to this, because a few huge ones would hide the correlation of the rest.
_LARGEST_SCORE = 4.0


def coverage_interval(hits: float, trials: float) -> tuple[float, float]:
    """Clopper and Pearson's 95% confidence interval of the success rate ``hits / trials``.

    The trials must be independent. For correlated ones, pass the counts scaled to
    `effective_count`; they need not be whole numbers.
    """
    tail = (1 - _CONFIDENCE) / 2
    low = betaincinv(hits, trials - hits + 1, tail) if hits > 0 else 0.0
    high = betaincinv(hits + 1, trials - hits, 1 - tail) if hits < trials else 1.0
    return float(low), float(high)


def effective_count(scores: Array) -> float:
    """The number of independent trials that a grid of correlated errors is equivalent to.

    ``scores`` are errors divided by their uncertainties, on a grid with any number of axes; NaN
    marks a gap. The result is count / Σρ², between 1 and the count, where ρ is the scores'
    correlation at each lag. The reason: if two Gaussian errors correlate by ρ, the events "inside
    its interval" correlate by at most ρ². The mean is not removed first, so a bias that all points
    share counts as correlation.
    """
    present = ~np.isnan(scores)
    count = int(present.sum())
    sizes = np.abs(scores[present & (scores != 0) & np.isfinite(scores)])
    if not sizes.size:
        return min(count, 1)
    typical = robust_std(sizes)
    bounded = np.clip(np.where(present, scores / typical, 0), -_LARGEST_SCORE, _LARGEST_SCORE)
    bounded = bounded.astype(np.float64) / math.sqrt(np.mean(bounded[present] ** 2))
    pairs = np.rint(_lagged_products(present.astype(np.float64)))
    # Subtracting the squares of the single products makes ρ² average zero for independent errors.
    cross = _lagged_products(bounded) ** 2 - _lagged_products(bounded**2)
    inflation = np.sum(cross[pairs > 1] / (pairs[pairs > 1] - 1)) / count
    return float(max(count / max(inflation, 1), 1))


def _lagged_products(values: Array) -> Array:
    """Σᵢ xᵢ·xᵢ₊ₗ for every lag l, wrapping around."""
    return np.fft.irfftn(np.abs(np.fft.rfftn(values)) ** 2, values.shape, range(values.ndim))


def grid_of_points(frame: Array, position: Array, scores: Array) -> Array:
    """Put the scores of scattered points on a ``(frame, x, y, z)`` grid, for `effective_count`.

    ``frame`` and ``scores`` are ``(point,)`` and ``position`` is ``(point, 3)``. Empty cells are
    NaN. Where several points fall in one cell, only one is kept. That lowers the count of trials,
    which makes the confidence interval wider, never narrower.
    """
    frames, frame_index = np.unique(frame, return_inverse=True)
    cells = min(_CELLS_PER_POINT * len(frame), _MOST_CELLS) / len(frames)
    side = max(int(cells ** (1 / position.shape[1])), 1)
    # By rank, so that the cells are small where the points crowd.
    index = position.argsort(axis=0).argsort(axis=0) * side // len(position)
    grid = np.full((len(frames), *[side] * position.shape[1]), np.nan, np.float32)
    grid[(frame_index, *index.T)] = scores
    return grid
