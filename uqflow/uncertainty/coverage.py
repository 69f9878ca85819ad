"""How often intervals hold the truth, and how well that rate is known."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

Array = NDArray[Any]

_CONFIDENCE = 0.95
_CELLS_PER_POINT = 8
_MOST_CELLS = 2**22
# Outliers would whiten the spectrum, and so hide the correlation of the rest.
_LARGEST_SCORE = 4.0


def coverage_interval(hits: float, trials: float) -> tuple[float, float]:
    """Clopper and Pearson's 95% confidence interval of a success rate.

    The trials must be independent; for correlated ones, pass effective counts.
    """
    tail = (1 - _CONFIDENCE) / 2
    low = betaincinv(hits, trials - hits + 1, tail) if hits > 0 else 0.0
    high = betaincinv(hits + 1, trials - hits, 1 - tail) if hits < trials else 1.0
    return float(low), float(high)


def effective_count(scores: Array) -> float:
    """How many independent trials a grid of errors over their uncertainties is worth.

    NaN marks a gap. For Gaussian errors of correlation ρ, two hits correlate by at most ρ², so
    the variance of the success rate grows by at most the sum of ρ² over a point's partners.
    ρ is estimated at each lag, about zero, so that a common bias counts as correlation.
    """
    present = ~np.isnan(scores)
    count = int(present.sum())
    sizes = np.abs(scores[present & (scores != 0) & np.isfinite(scores)])
    if not sizes.size:
        return min(count, 1)
    typical = np.median(sizes) / 0.6745
    bounded = np.clip(np.where(present, scores / typical, 0), -_LARGEST_SCORE, _LARGEST_SCORE)
    bounded = bounded.astype(np.float64) / math.sqrt(np.mean(bounded[present] ** 2))
    pairs = np.rint(_lagged_products(present.astype(np.float64)))
    # Without each product's own square, the estimate of ρ² is unbiased for uncorrelated errors.
    cross = _lagged_products(bounded) ** 2 - _lagged_products(bounded**2)
    inflation = np.sum(cross[pairs > 1] / (pairs[pairs > 1] - 1)) / count
    return float(max(count / max(inflation, 1), 1))


def _lagged_products(values: Array) -> Array:
    """Σᵢ xᵢ·xᵢ₊ₗ for every lag l, wrapping around."""
    return np.fft.irfftn(np.abs(np.fft.rfftn(values)) ** 2, values.shape, range(values.ndim))


def grid_of_points(frame: Array, position: Array, scores: Array) -> Array:
    """The scores of scattered points on a ``(frame, x, y, z)`` grid.

    A cell keeps one of its points. Fewer points are worth fewer trials, so that errs safely.
    """
    frames, frame_index = np.unique(frame, return_inverse=True)
    cells = min(_CELLS_PER_POINT * len(frame), _MOST_CELLS) / len(frames)
    side = max(int(cells ** (1 / position.shape[1])), 1)
    # By rank, so that the cells are small where the points crowd.
    index = position.argsort(axis=0).argsort(axis=0) * side // len(position)
    grid = np.full((len(frames), *[side] * position.shape[1]), np.nan, np.float32)
    grid[(frame_index, *index.T)] = scores
    return grid
