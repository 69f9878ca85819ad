"""Errors against their stated uncertainties, summed a frame at a time."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, ndtri, stdtr

from uqflow.uncertainty.coverage import coverage_interval

Array = NDArray[Any]

ONE_SIGMA = math.erf(math.sqrt(0.5))
LEVELS = np.sort([*np.arange(5, 100, 5) / 100, ONE_SIGMA, 0.99])
"""The stated coverages at which the achieved one is counted."""
SCORE_EDGES = np.linspace(-5, 5, 41)
_FACTORS = ndtri((1 + LEVELS) / 2)
_FACTOR_95 = float(ndtri(0.975))
# The mean interval score of a right 95% interval for a normal error, in stds: 4·φ(k)/α.
_LEAST_SCORE = 4 * math.exp(-(_FACTOR_95**2) / 2) / math.sqrt(2 * math.pi) / 0.05
# The sizes of the scores are counted against limits 1% apart, from which their quantiles are read.
_SIZE_EDGES = np.geomspace(1e-4, 1e6, 2301)


def standard_scores(error: Array, std: Array, dof: Array | float = math.inf) -> Array:
    """Errors divided by their standard uncertainties: standard normal if the bars are right.

    With finite ``dof`` the ratio follows Student's distribution, and is mapped to the normal value
    of the same probability. Zero error with zero uncertainty, as at a pressure's reference point,
    tests nothing and gives NaN.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = np.asarray(error / std, np.float64)
    if np.all(np.isinf(dof)):
        return scores
    return -np.sign(scores) * ndtri(stdtr(dof, -np.abs(scores)))


def interval_score(error: Array | float, half_width: Array | float, coverage: float) -> Array:
    """The interval's width, plus 2/(1 − coverage) times any miss (Gneiting and Raftery 2007).

    ``error`` is the truth's distance from the interval's middle. The true interval has the least
    mean score, so a bar that is too wide loses, as well as one that is too narrow.
    """
    miss = np.maximum(np.abs(error) - half_width, 0)
    return np.asarray(2 * half_width + 2 / (1 - coverage) * miss)


@dataclass(frozen=True)
class Coverage:
    """A stated probability, the share of errors that met it, and its 95% confidence interval."""

    stated: float
    achieved: float
    interval: tuple[float, float]

    @property
    def too_low(self) -> bool:
        return self.interval[1] < self.stated

    @property
    def too_high(self) -> bool:
        return self.interval[0] > self.stated


@dataclass
class Tally:
    """Running sums over the errors of one quantity, in the SI unit ``unit``.

    Attributes
    ----------
    independent : how many independent trials the errors are equivalent to; the caller sets it.
    missing : the true values for which the result has no value or no uncertainty.
    sums : Σ error, Σ error², Σ std² and Σ score².
    hits : how many errors lie inside the interval of each of `LEVELS`.
    histogram : of the scores, between `SCORE_EDGES`.
    sizes : how many scores are no larger in size than each of a fine series of limits.
    noise_squares : Σ std² of the noise alone, or NaN if the result does not state that part.
    score_sum : Σ `interval_score`.
    """

    unit: str
    count: int = 0
    missing: int = 0
    independent: float = 1.0
    sums: Array = field(default_factory=lambda: np.zeros(4))
    hits: Array = field(default_factory=lambda: np.zeros(len(LEVELS), np.int64))
    histogram: Array = field(default_factory=lambda: np.zeros(len(SCORE_EDGES) - 1, np.int64))
    sizes: Array = field(default_factory=lambda: np.zeros(len(_SIZE_EDGES), np.int64))
    noise_squares: float = 0.0
    score_sum: float = 0.0

    def add(self, error: Array, std: Array, scores: Array, noise_std: Array | None = None) -> None:
        """Add errors, their stds and their scores, all of one shape. A NaN score is skipped."""
        counted = ~np.isnan(scores)
        error, std, scores = (np.asarray(a, np.float64)[counted] for a in (error, std, scores))
        self.count += len(scores)
        self.sums += error.sum(), error @ error, std @ std, scores @ scores
        self.noise_squares += math.nan if noise_std is None else np.sum(noise_std[counted] ** 2)
        self.score_sum += float(np.sum(interval_score(error, _FACTOR_95 * std, 0.95)))
        ordered = np.sort(np.abs(scores))
        self.hits += np.searchsorted(ordered, _FACTORS, "right")
        self.sizes += np.searchsorted(ordered, _SIZE_EDGES, "right")
        self.histogram += np.histogram(np.clip(scores, *SCORE_EDGES[[0, -1]]), SCORE_EDGES)[0]

    @property
    def mean_error(self) -> float:
        return float(self.sums[0] / self.count)

    @property
    def rms_error(self) -> float:
        return math.sqrt(self.sums[1] / self.count)

    @property
    def rms_uncertainty(self) -> float:
        return math.sqrt(self.sums[2] / self.count)

    @property
    def rms_noise_uncertainty(self) -> float:
        return math.sqrt(self.noise_squares / self.count)

    @property
    def ratio(self) -> float:
        """RMS error over RMS uncertainty: above 1, the error bars are too small."""
        return self.rms_error / self.rms_uncertainty if self.rms_uncertainty else math.inf

    @property
    def interval_score(self) -> float:
        """The mean score of the intervals ± 1.96·std, in the quantity's unit. Lower is better."""
        return self.score_sum / self.count

    @property
    def relative_interval_score(self) -> float:
        """That over the score of one right bar for all. It is 1.7 for a bar twice as wide, and 1.9
        for one half as wide. Bars that tell large errors from small ones get under 1."""
        return self.interval_score / (_LEAST_SCORE * self.rms_error) if self.rms_error else math.inf

    @property
    def p_value(self) -> float:
        """The chance of scores this large if the error bars are right, by chi-squared."""
        return float(chdtrc(self.independent, self.independent * self.sums[3] / self.count))

    def coverage(self, stated: float) -> Coverage:
        """The share of errors inside the interval of probability ``stated``, one of `LEVELS`."""
        achieved = float(self.hits[list(LEVELS).index(stated)] / self.count)
        interval = coverage_interval(achieved * self.independent, self.independent)
        return Coverage(float(stated), achieved, interval)

    def factor(self, stated: float) -> float:
        """What the error bars must be multiplied by for ``stated`` of the errors to lie inside.

        It is that quantile of the scores' sizes, over the same quantile of the normal distribution.
        """
        above = min(int(np.searchsorted(self.sizes, stated * self.count)), len(_SIZE_EDGES) - 1)
        return float(_SIZE_EDGES[above] / ndtri((1 + stated) / 2))
