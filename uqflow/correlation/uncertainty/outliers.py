"""How well the images match in each window, and whether they could do so by chance."""

import numpy as np
from scipy.special import erf

from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import filtered, gaussian, local_mean, ratio
from uqflow.correlation.refinement.products import CellSums
from uqflow.correlation.refinement.response import WIDE

OUTLIER_ERROR = 1.0
"""In px. A vector that errs by more has left its correlation peak."""

# The search picks the best of many lags. Unrelated images therefore correlate by about one std of
# chance in the chosen window, and scatter by this many stds in the wide one.
_CHANCE_SCATTER = 1.5
_NO_MATCH = 10.0  # the least odds against a match that is poorer than the usual one by chance
_NEIGHBOURHOOD, _ROUNDS, _LEAST_PRIOR = 4.0, 8, 0.005


def correlation_coefficient(sums: CellSums, std: float) -> tuple[Array, Array]:
    """Of the images under a Gaussian of ``std`` cells; and the usable pixels per cell."""
    stacked = np.array([sums.mismatch, sums.energy, sums.level, sums.pixels])
    mismatch, energy, level, pixels = filtered(stacked, gaussian(std))
    variance = energy - ratio(level**2 / 2, pixels)
    return np.clip(ratio(variance - mismatch, variance), 0, 1), pixels


def chance_probability(coefficient: Array, samples: Array, std: float) -> Array:
    """The probability that the images have nothing in common around each point.

    Parameters
    ----------
    coefficient : their correlation in the wide window, ``(row, col)``.
    samples : the independent samples in the chosen window: its area over a particle's.
    std : the chosen window's, in steps between the points.

    A true match may have any coefficient, and a chance one is normal. Failures come in patches,
    so the prior is the mean probability of the neighbours, found by expectation maximisation.
    """
    usual = 1 / np.sqrt(np.maximum(samples, 1))
    scatter = np.float32(_CHANCE_SCATTER / WIDE) * usual
    score = np.minimum(np.maximum(coefficient - usual, 0) / scatter, 8)
    likelihood = np.exp(-(score**2) / 2) / (np.float32(np.sqrt(2 * np.pi)) * scatter)
    likelihood = np.where(coefficient > usual, likelihood, np.maximum(likelihood, _NO_MATCH))
    probability, evenly = likelihood / (1 + likelihood), np.ones_like(likelihood)
    for _ in range(_ROUNDS):
        prior = local_mean(probability, evenly, _NEIGHBOURHOOD * std)
        prior = np.clip(prior, _LEAST_PRIOR, 1 - _LEAST_PRIOR)
        probability = prior * likelihood / (prior * likelihood + 1 - prior)
    return probability


def outlier_probability(chance: Array, variance: Array) -> Array:
    """That a vector is a ``chance`` match, or that its errors of ``variance``, ``(2, row, col)`` in
    px², take it beyond `OUTLIER_ERROR`.
    """
    within = erf(OUTLIER_ERROR / np.sqrt(2 * variance + np.float32(1e-12))).prod(axis=0)
    return np.asarray(1 - (1 - chance) * within)
