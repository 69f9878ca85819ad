"""Numbers such as -999, which a program writes where it has no value."""

import re

import numpy as np

from uqflow.core.arrays import Array

HUGE = 1e9
"""Insight writes 9.99e9 for a missing vector, and netCDF 9.97e36."""
_FAR_OUTSIDE = 10
"""A placeholder is this many times larger than any true component."""


def placeholders(vectors: Array) -> list[float]:
    """The numbers that stand for a missing vector or position in ``vectors`` ``(component, n)``.

    Only the smallest and the largest value can be one. There are three signs: its digits are all
    nines, it fills the first two components together, and it lies far outside the rest. Two must
    hold.
    """
    found = []
    for value in {vectors.min(initial=0), vectors.max(initial=0)} - {0}:
        holds = vectors == value
        rest = np.abs(vectors[:, ~holds.any(axis=0)]).max(initial=0)
        is_nines = re.fullmatch(r"-?99+(\.9+)?", f"{value:.7g}") is not None
        fills_both = np.array_equal(holds[0], holds[1]) and holds[0].any()
        is_far = 0 < _FAR_OUTSIDE * rest < abs(value)
        if sum(map(bool, (is_nines, fills_both, is_far))) >= 2:
            found.append(float(value))
    return found


def missing_points(points: Array) -> Array:
    """Which of the ``points`` ``(n, 2 or 3)`` are NaN, huge, or hold a placeholder."""
    missing = ~(np.abs(points) < HUGE).all(axis=1)
    return np.asarray(missing | np.isin(points, placeholders(points[~missing].T)).any(axis=1))


def missing_readings(values: Array) -> Array:
    """Which of one column's ``values`` are a placeholder: -999 or its like, further below the
    others than they span.
    """
    known = values[np.isfinite(values)]
    lowest = known.min(initial=0)
    others = known[known > lowest]
    is_nines = re.fullmatch(r"-999+(\.9+)?", f"{lowest:.10g}") is not None
    # Among readings of about -999, that number is a reading too.
    is_apart = len(others) > 1 and others.min() - lowest > max(np.ptp(others), -lowest / 2)
    return np.asarray((values == lowest) & (is_nines and is_apart))
