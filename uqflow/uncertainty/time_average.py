"""The sampling error of a long-run average, from the scatter between stretches of the recording.

All that one frame holds is a single sample of the flow, however many vectors or particles it has.
So frames are summed in groups of successive ones, and only whole groups are compared. Groups that
are alike count as fewer (Sciacchitano and Wieneke 2016, Meas. Sci. Technol. 27, 084006).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import fft
from scipy.special import betainc, ndtri, stdtrit

from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import Pool
from uqflow.uncertainty.source import Array, Source

MOST_GROUPS = 32
SAMPLING = Source("sampling", "Sampling of the flow's fluctuations", "A")

_FEWEST_STRETCHES = 4
_AIMED_DOF = 18  # gives a variance to a third
_PATTERNS = 6
# Chances of so uneven a power among independent groups. Beyond one standard error, ignoring τ does
# more harm than its noise does. Narrowing a bar, or doubting snapshots, takes much more.
_ONE_STANDARD_ERROR, _BEYOND_DOUBT = 0.32, 1e-4

Frames = TypeVar("Frames", bound=Sequence[int])


@dataclass(frozen=True)
class Sampling:
    """How well a recording samples some long-run averages. Arrays are shaped like the averages.

    Attributes
    ----------
    effect : the sampling error, with a realisation for each group. NaN with fewer than two groups.
    duration : how many successive groups are worth one independent one.
    dof : the degrees of freedom of the effect's variance.
    too_short : the groups stay alike over a quarter of the recording, so the error is poorly known.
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
    independent groups the variance is (G − 1)/G · Σδ². That is multiplied by the duration τ, the
    sum of the groups' autocorrelation over all lags. It is above 1 where eddies last, and below 1
    where the flow is periodic, since whole periods cancel.

    One average shows τ poorly, so it is pooled: by ``pool`` over each one's neighbours, or else
    over all. Give averages of one unit together. ``snapshots`` have no time between them, as in a
    double-frame recording. They are meant to be independent, and count so unless there are
    enough of them to fill all groups and those are clearly alike.
    """
    present = np.isfinite(changes)
    groups = present.sum(axis=0)
    deviations = np.where(present, changes, 0)
    deviations = np.where(present, deviations - deviations.sum(axis=0) / np.maximum(groups, 1), 0)
    duration, pooled_dof = _duration(deviations, pool or np.mean, snapshots)
    duration = duration * np.ones(groups.shape)
    # However long the flow remembers, the recording's three thirds give two degrees of freedom.
    fewest = np.clip(groups - 1, 1, 2)
    dof = np.maximum(np.minimum(groups - 1, pooled_dof), fewest)
    typical = float(np.median(dof[groups > 1])) if np.any(groups > 1) else 1.0
    gain = np.where(groups > 1, (groups - 1) * len(changes) / np.maximum(groups, 1), np.nan)
    errors = deviations * np.sqrt(gain * duration).astype(deviations.dtype)
    too_short = bool(np.median(duration) > max(len(changes) / _FEWEST_STRETCHES, 1))
    return Sampling(Effect.of(replace(source, dof=typical), errors), duration, dof, too_short)


def _duration(deviations: Array, pool: Pool, snapshots: bool) -> tuple[Array, float]:
    """τ, and the degrees of freedom of τ times one average's scatter.

    τ is also the groups' power at zero frequency over their mean power. That is taken from the
    slowest cosines, as few as give it to about a third.
    """
    groups = len(deviations)
    if groups < (MOST_GROUPS if snapshots else _FEWEST_STRETCHES) or not deviations.any():
        return np.ones(()), math.inf
    cosines = fft.dct(deviations.astype(float), norm="ortho", axis=0)[1:]
    flat = cosines.reshape(groups - 1, -1)
    power = np.einsum("jn,jn->j", flat, flat)
    # Entry j − 1 is the τ that the j slowest cosines give.
    durations = np.cumsum(power) / np.arange(1, groups) / power.mean()
    in_pool, in_field = (_independent_averages(cosines, each) for each in (pool, np.mean))
    slow = int(np.clip(_AIMED_DOF / in_pool, 1, groups // 3))
    # The power is flat only up to about half as many cosines as there are independent stretches.
    while slow > 1 and slow > groups / durations[slow - 1] / 2:
        slow -= 1
    is_longer, is_shorter = _differs_from_one(durations, slow, in_field, snapshots)
    if not (is_longer or is_shorter):
        return np.ones(()), math.inf
    slow_power, mean_power = (pool(np.mean(part**2, axis=0)) for part in (cosines[:slow], cosines))
    # Under an exponential correlation, cosine j has 1 / (1 + (π·j·τ / 2G)²) of the power at zero.
    frequencies = np.pi * np.arange(1, slow + 1) * durations[slow - 1] / (2 * groups)
    share_of_zero = np.mean(1 / (1 + frequencies**2))
    duration = slow_power / np.maximum(mean_power, np.finfo(float).tiny) / share_of_zero
    # Welch–Satterthwaite over the cosines. Chance raises a squared power by 2/m of itself.
    scatter_dof = power.sum() ** 2 / np.sum(power**2) * (1 + 2 / in_field)
    dof = 1 / (1 / scatter_dof + 1 / (slow * in_pool)) if in_pool > 1 else slow
    return np.asarray(duration if is_shorter else np.maximum(duration, 1)), dof


def _differs_from_one(
    durations: Array, slow: int, averages: float, snapshots: bool
) -> tuple[bool, bool]:
    """Whether τ is significantly above 1, and whether it is significantly below.

    Among independent groups, the share of the power that some cosines hold has a beta distribution.
    The ``slow`` ones are tested, and the slowest third, which shows a short memory better.
    ``averages`` is the number of independent ones that the power is summed over.
    """
    cosines = len(durations)
    tested = np.array([slow, (cosines + 1) // 3])
    shares = np.minimum(durations[tested - 1] * tested / cosines, 1)
    chance_of_less = betainc(tested * averages / 2, (cosines - tested) * averages / 2, shares)
    level = _BEYOND_DOUBT if snapshots else _ONE_STANDARD_ERROR
    return bool(chance_of_less.max() > 1 - level / 2), bool(chance_of_less[0] < _BEYOND_DOUBT / 2)


def _independent_averages(cosines: Array, pool: Pool) -> float:
    """How many independent averages a pool is worth.

    Two unrelated patterns over m of them have a squared correlation of 1/m on average.
    """
    pairs = [(a, b) for a in range(min(len(cosines), _PATTERNS)) for b in range(a)]
    power = [pool(each**2) + np.finfo(float).tiny ** 0.5 for each in cosines[:_PATTERNS]]
    alike = [np.mean(pool(cosines[a] * cosines[b]) ** 2 / (power[a] * power[b])) for a, b in pairs]
    return float(np.clip(1 / max(np.mean(alike), 1e-12), 1, cosines[0].size))
