"""Coverage intervals from sorted Monte Carlo draws (JCGM 101, 7.7 and 8)."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Interval = tuple[float, float]

# Two end points count as equal if they differ by less than this share of the half-width.
_TOLERANCE = 0.05
# Standard errors allowed for sampling noise: so many that hundreds of measurands raise no alarm.
_NOISE_MARGIN = 4.0


def symmetric_interval(ordered: NDArray[Any], coverage: float) -> Interval:
    """The interval of probability ``coverage`` with equal tails, from draws in rising order."""
    tail = (1 - coverage) / 2
    return _quantile(ordered, tail), _quantile(ordered, 1 - tail)


def shortest_interval(ordered: NDArray[Any], coverage: float) -> Interval:
    """The shortest interval of probability ``coverage``, from draws in rising order."""
    span = min(round(coverage * (len(ordered) + 1)), len(ordered) - 1)
    start = int(np.argmin(ordered[span:] - ordered[: len(ordered) - span]))
    return float(ordered[start]), float(ordered[start + span])


def agrees(interval: Interval, ordered: NDArray[Any], coverage: float, independent: float) -> bool:
    """Whether both ends of ``interval`` match the Monte Carlo quantiles (JCGM 101, clause 8).

    ``ordered`` are the draws in rising order, and ``independent`` is how many of them are
    independent. An end may miss its quantile by 5% of the half-width, plus four standard errors of
    that quantile.
    """
    tail = (1 - coverage) / 2
    noise = _NOISE_MARGIN * math.sqrt(tail * (1 - tail) / independent)
    tolerance = _TOLERANCE * (interval[1] - interval[0]) / 2
    for end, level in zip(interval, (tail, 1 - tail), strict=True):
        lowest = _quantile(ordered, level - noise) if level > noise else -math.inf
        highest = _quantile(ordered, level + noise) if level + noise < 1 else math.inf
        if not lowest - tolerance <= end <= highest + tolerance:
            return False
    return True


def _quantile(ordered: NDArray[Any], level: float) -> float:
    """Interpolated between sorted draws, of which the r-th of M stands at level r/(M + 1)."""
    rank = min(max(level * (len(ordered) + 1) - 1, 0), len(ordered) - 1)
    below = min(int(rank), len(ordered) - 2)
    return float(ordered[below] + (rank - below) * (ordered[below + 1] - ordered[below]))
