"""How well the images match in each window, and whether they could do so by chance."""

import numpy as np
from scipy.special import erf

from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import filtered, gaussian, local_mean, ratio
from uqflow.correlation.grids.lattice import Lattice
from uqflow.correlation.refinement.passes import Refinement
from uqflow.correlation.refinement.products import CellSums
from uqflow.correlation.refinement.response import WIDE
from uqflow.correlation.uncertainty.smoothing import remoteness

OUTLIER_ERROR = 1.0
"""In px. A vector that errs by more has left its correlation peak."""

# The search picks the best of many lags. Unrelated images then correlate with this mean and std, in
# units of 1/√samples; that was measured on such images, for windows of 16 to 64 px.
_CHANCE_MEAN, _CHANCE_SCATTER = 1.1, 0.62
_NO_MATCH = 10.0  # the least odds against a match that is poorer than the usual one by chance
# Beyond either of these, a node lies more than a window's radius from any particle that matches.
_TOO_REMOTE, _LEAST_SEEN = 1.2, 0.25
_FAINTEST = 1e-4  # of the images' mean energy, so that two blank areas do not count as alike
_NEIGHBOURHOOD, _ROUNDS, _LEAST_PRIOR = 4.0, 8, 0.005


def correlation_coefficient(sums: CellSums, std: float) -> tuple[Array, Array, Array]:
    """Of the images under a Gaussian of ``std`` cells; then their covariance, and the usable pixels
    per cell.
    """
    stacked = np.array([sums.mismatch, sums.energy, sums.level, sums.pixels])
    mismatch, energy, level, pixels = filtered(stacked, gaussian(std))
    variance = energy - ratio(level**2 / 2, pixels)
    shared = variance - mismatch
    return np.clip(ratio(shared, variance + _FAINTEST * pixels), 0, 1), shared, pixels


def chance_matches(
    refinement: Refinement, sums: CellSums, matched: Array, remote: Array, nodes: Lattice
) -> tuple[Array, Array]:
    """At the ``nodes``: the probability that no true match stands behind a vector, and the variance
    in px² which that risk gives a vector that is kept.

    ``matched`` is the correlation coefficient in the chosen window, and ``remote`` how far off the
    particles are; both are on the cells.
    """
    cells, std = refinement.cells, refinement.std
    widely, shared, pixels = correlation_coefficient(sums, WIDE * std)
    stacked = np.array([widely, pixels, matched, remote, remoteness(shared, std)])
    widely, pixels, matched, remote, remote_light = cells.interpolated(stacked, nodes)
    # A Gaussian window has the area 4πσ², and the square of a particle's autocorrelation 2πs².
    samples = pixels * np.float32(2 * std**2 / refinement.spot_variance)
    in_steps = std * cells.step / nodes.step
    chance = _chance_probability(widely, samples, in_steps)
    is_empty = (np.maximum(remote, remote_light) > _TOO_REMOTE) & (
        matched**2 * samples < _CHANCE_MEAN**2
    )
    chance[is_empty | (pixels < _LEAST_SEEN * cells.step**2)] = 1
    # A kept chance match is held near its neighbours' peak: within a pixel, at three stds. A vector
    # whose particles are remote leans on the field beside it, which may be no match either.
    beside = local_mean(chance, np.ones_like(chance), WIDE * in_steps)
    return chance, (chance + remote * beside) * (OUTLIER_ERROR / 3) ** 2


def _chance_probability(coefficient: Array, samples: Array, std: float) -> Array:
    """The probability that the images have nothing in common around each point.

    Parameters
    ----------
    coefficient : their correlation in the wide window, ``(row, col)``.
    samples : the independent samples in the chosen window: its area over a particle's.
    std : the chosen window's, in steps between the points.

    A chance match's coefficient is normal; a true one's is even in its logarithm. Failures come in
    patches or take the whole pair, so the prior is the mean probability of the neighbours and of
    all, found by expectation maximisation.
    """
    unit = 1 / np.sqrt(np.maximum(samples, 1))
    usual, scatter = _CHANCE_MEAN * unit, _CHANCE_SCATTER * unit
    score = np.minimum(np.maximum(coefficient - usual, 0) / scatter, 8)
    likelihood = np.exp(-(score**2) / 2) / (np.float32(np.sqrt(2 * np.pi)) * scatter)
    likelihood *= coefficient * np.log(1 / np.minimum(usual, 0.5))
    likelihood = np.where(coefficient > usual, likelihood, np.maximum(likelihood, _NO_MATCH))
    probability, weights = likelihood / (1 + likelihood), samples + np.float32(1e-3)
    for _ in range(_ROUNDS):
        prior = local_mean(probability, weights, _NEIGHBOURHOOD * std)
        prior += (1 - prior) * np.average(probability, weights=weights)
        prior = np.clip(prior, _LEAST_PRIOR, 1 - _LEAST_PRIOR)
        probability = prior * likelihood / (prior * likelihood + 1 - prior)
    return probability


def outlier_probability(chance: Array, variance: Array) -> Array:
    """That a vector is a ``chance`` match, or that its errors of ``variance``, ``(2, row, col)`` in
    px², take it beyond `OUTLIER_ERROR`.
    """
    within = erf(OUTLIER_ERROR / np.sqrt(2 * variance + np.float32(1e-12))).prod(axis=0)
    return np.asarray(1 - (1 - chance) * within)
