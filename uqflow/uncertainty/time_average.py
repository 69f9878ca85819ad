"""The sampling error of a long-run average, from the scatter between stretches of the recording.

All that one frame holds is a single sample of the flow, however many vectors or particles it has.
So frames are summed in groups of successive ones, and only whole groups are compared. Groups that
are alike count as fewer (Sciacchitano and Wieneke 2016, Meas. Sci. Technol. 27, 084006).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.special import ndtri, stdtrit

from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import Pool
from uqflow.uncertainty.source import Array, Source

MOST_GROUPS = 32
SAMPLING = Source("sampling", "Sampling of the flow's fluctuations", "A")

# In standard errors. Chance seldom gives this even to a dozen snapshots, whose products are skewed.
_BEYOND_DOUBT = 4.0

Frames = TypeVar("Frames", bound=Sequence[int])


@dataclass(frozen=True)
class Sampling:
    """How well a recording samples some long-run averages. Arrays are shaped like the averages.

    Attributes
    ----------
    effect : the sampling error, with a realisation for each group. NaN with fewer than two groups.
    duration : how many successive groups are worth one independent one; 1 or more.
    dof : the degrees of freedom of the effect's variance.
    too_short : the groups stay alike over a third of the recording, so the error is poorly known.
    """

    effect: Effect
    duration: Array
    dof: Array
    too_short: bool

    def widened(self, coverage: float) -> Effect:
        """The effect for a field, which has no place for degrees of freedom."""
        return self.effect.scaled(student_widening(coverage, self.dof))


def student_widening(coverage: float, dof: Array | float) -> Array:
    """The factor on a std of ``dof`` degrees of freedom with which ±k·std is Student's interval."""
    level = (1 + coverage) / 2
    return np.asarray(stdtrit(dof, level) / ndtri(level))


def in_groups(frames: Frames) -> list[Frames]:
    """The ``frames`` as at most `MOST_GROUPS` stretches of nearly equal length."""
    count = min(len(frames), MOST_GROUPS)
    edges = [len(frames) * group // count for group in range(count + 1)]
    return [frames[edges[group] : edges[group + 1]] for group in range(count)]  # type: ignore[misc]


def mean_of_groups(sums: Array, counts: Array) -> tuple[Array, Array]:
    """The mean of all samples, and its change if one group is left out: the jackknife's.

    ``sums`` is ``(group, ...)``, and ``counts`` broadcasts to it. The change is NaN for a group
    without samples, and the mean is NaN if there are none at all.
    """
    total, count = sums.sum(axis=0), counts.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = total / count
        changes = (total - sums) / (count - counts) - mean
    return mean, np.where((counts > 0) & (counts < count), changes, np.nan)


def sampling_error(
    changes: Array, pool: Pool | None = None, source: Source = SAMPLING, snapshots: bool = False
) -> Sampling:
    """The sampling error of averages, from their ``changes`` when each group is left out.

    ``changes`` δ is ``(group, ...)`` in time order, NaN where a group has no samples. For G
    independent groups the variance is (G − 1)/G · Σδ². That is multiplied by the duration
    τ = Σₖ (1 − |k|/G)·ρₖ, summed over the lags k at which the groups are still alike.

    One average shows its autocorrelation ρ poorly, so the autocovariance is pooled: by ``pool``
    over each one's neighbours, or else over all. Give averages of one unit together.

    ``snapshots`` have no time between them, as in a double-frame recording. They are meant to be
    independent, and count so unless they are alike beyond doubt.
    """
    present = np.isfinite(changes)
    groups = present.sum(axis=0)
    deviations = np.where(present, changes, 0)
    deviations = np.where(present, deviations - deviations.sum(axis=0) / np.maximum(groups, 1), 0)
    lags = _lags_alike(deviations.reshape(len(changes), -1), _BEYOND_DOUBT if snapshots else 1)
    duration = _duration(deviations, lags, pool or np.mean) * np.ones(groups.shape)
    gain = np.where(groups > 1, (groups - 1) * len(changes) / np.maximum(groups, 1), np.nan)
    # The lags span a third of the recording at most, so three stretches of it count as independent.
    dof = np.maximum(groups / duration - 1, np.clip(groups - 1, 1, 2))
    too_short = lags == len(changes) // 3 and bool(np.median(duration) > 2)
    if too_short:
        dof = np.minimum(dof, 2)
    typical = float(np.median(dof[groups > 1])) if np.any(groups > 1) else 1.0
    errors = deviations * np.sqrt(gain * duration).astype(deviations.dtype)
    return Sampling(Effect.of(replace(source, dof=typical), errors), duration, dof, too_short)


def _lags_alike(deviations: Array, first_evidence: float) -> int:
    """For how many lags the groups ``(group, average)`` stay alike.

    A lag counts while its covariance exceeds its own standard error: up to there, leaving it out
    would do more harm than its noise does. No more than a third of the recording is summed, since
    the sum over all lags is zero once the mean is removed. The first lag needs ``first_evidence``
    standard errors.
    """
    products, groups = deviations @ deviations.T.astype(float), len(deviations)
    longest = groups // 3
    if longest < 1 or not products.any():
        return 0
    for lag in range(1, longest + 1):
        # Removing the mean lowers all covariances alike. The longer lags show by how much.
        beyond = products[np.triu_indices(groups, lag + 1)]
        chance = products[np.triu_indices(groups, lag)].std() / np.sqrt(groups - lag)
        if products.diagonal(lag).mean() - beyond.mean() <= chance * (
            first_evidence if lag == 1 else 1
        ):
            return lag - 1
    return longest


def _duration(deviations: Array, lags: int, pool: Pool) -> Array:
    """τ. With the mean removed, the sum S of the products up to ``lags`` has the expectation
    (G − W)·G·V, where V is the mean's variance and W = Σ(1 − |k|/G) over those lags."""
    if not lags:
        return np.ones(())
    groups = len(deviations)
    squares = np.einsum("g...,g...->...", deviations, deviations, dtype=float)
    products, weight = squares, 1.0
    for lag in range(1, lags + 1):
        products = products + 2 * np.einsum("g...,g...->...", deviations[lag:], deviations[:-lag])
        weight += 2 * (1 - lag / groups)
    ratio = pool(products) / np.maximum(pool(squares), np.finfo(float).tiny)
    return np.asarray(np.maximum(ratio * (groups - 1) / (groups - weight), 1))
