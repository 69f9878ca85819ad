"""The largest consistent subset of a comparison's results (Cox, Metrologia 44, 2007)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

Array = NDArray[Any]

_TRIALS_AT_ONCE = 256


def largest_consistent_subsets(values: Array, stds: Array, coverage: float) -> list[list[int]]:
    """The largest set of two or more results that passes the χ² test about its weighted mean.

    ``values`` and ``stds`` are ``(result,)``, and the test's level is 1 − ``coverage``. The set
    comes as indices. Of several of one size, that with the least χ² is first, and the others that
    the search met follow it. The list is empty if no two results agree.

    Of all sets of r results, the one with the least χ² consists of the r nearest to its own mean
    μ, by |xᵢ − μ|/uᵢ. That order changes only where two such distances are equal, at fewer than n²
    values of μ. One trial μ between each two of those finds it, with no search of all 2ⁿ sets.
    """
    values = values - values[stds.argmin()]
    limits = np.concatenate([[np.inf], chdtri(np.arange(1, len(values)), 1 - coverage)])
    if _running_chi_squared(values, stds)[-1] <= limits[-1]:
        return [list(range(len(values)))]
    edges = _order_changes(values, stds)
    starts = range(0, len(edges) - 1, _TRIALS_AT_ONCE)
    batches = [edges[start : start + _TRIALS_AT_ONCE + 1] for start in starts]
    bounds = [_most_possible(values, stds, batch[0], batch[-1], limits) for batch in batches]
    size, found = 2, dict[tuple[int, ...], float]()
    for index in np.argsort(bounds)[::-1]:
        if bounds[index] < size:
            break
        trials = (batches[index][1:] + batches[index][:-1]) / 2
        order = np.argsort(np.abs(values - trials[:, None]) / stds, axis=1)
        statistics = _running_chi_squared(values[order], stds[order])
        passed = statistics <= limits
        if (largest := int(np.flatnonzero(passed.any(axis=0))[-1]) + 1) > size:
            size, found = largest, {}
        for trial in np.flatnonzero(passed[:, size - 1]):
            found[tuple(sorted(order[trial, :size].tolist()))] = statistics[trial, size - 1]
    return [list(members) for members in sorted(found, key=found.__getitem__)]


def _order_changes(values: Array, stds: Array) -> Array:
    """The μ at which two results are equally distant, and the values themselves, rising."""
    first, second = np.triu_indices(len(values), 1)
    gap = (values[second] - values[first]) * stds[first]
    with np.errstate(divide="ignore", invalid="ignore"):
        equal = [values[first] + gap / (stds[first] + sign * stds[second]) for sign in (1, -1)]
    edges = np.unique(np.concatenate([*equal, values]))
    return edges[(values.min() <= edges) & (edges <= values.max())]


def _most_possible(values: Array, stds: Array, low: float, high: float, limits: Array) -> int:
    """A bound on the size of a consistent set whose mean lies between ``low`` and ``high``."""
    least = np.sort((values - np.clip(values, low, high)) ** 2 / stds**2).cumsum()
    return int(np.flatnonzero(least <= limits)[-1]) + 1


def _running_chi_squared(values: Array, stds: Array) -> Array:
    """χ² of the first 1, 2, … results along the last axis, as sums of terms that cannot cancel."""
    weights = stds**-2.0
    total = weights.cumsum(axis=-1)
    means = (weights * values).cumsum(axis=-1) / total
    terms = np.zeros(values.shape)
    terms[..., 1:] = (values[..., 1:] - means[..., :-1]) ** 2 / (
        stds[..., 1:] ** 2 + 1 / total[..., :-1]
    )
    return terms.cumsum(axis=-1)
