"""Coverage intervals from sorted Monte Carlo draws (JCGM 101, 7.7 and 8)."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Interval = tuple[float, float]

# An end point within this part of the expanded uncertainty is as good as the same.
_TOLERANCE = 0.05
# In standard errors. A result may hold hundreds of measurands, and none should warn by chance.
_NOISE_MARGIN = 4.0


def symmetric_interval(ordered: NDArray[Any], coverage: float) -> Interval:
    """The interval that leaves the same probability on either side."""
    tail = (1 - coverage) / 2
    return _quantile(ordered, tail), _quantile(ordered, 1 - tail)


def shortest_interval(ordered: NDArray[Any], coverage: float) -> Interval:
    """The shortest interval that holds the probability ``coverage``."""
    span = min(round(coverage * (len(ordered) + 1)), len(ordered) - 1)
    start = int(np.argmin(ordered[span:] - ordered[: len(ordered) - span]))
    return float(ordered[start]), float(ordered[start + span])


def agrees(interval: Interval, ordered: NDArray[Any], coverage: float, independent: float) -> bool:
    """Whether the draws bear out both ends of a symmetric ``interval``.

    ``independent`` is the number of independent draws that they are worth.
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
    """The r-th of M draws has on average the probability r/(M + 1) below it."""
    rank = min(max(level * (len(ordered) + 1) - 1, 0), len(ordered) - 1)
    below = min(int(rank), len(ordered) - 2)
    return float(ordered[below] + (rank - below) * (ordered[below + 1] - ordered[below]))
