"""Quantities that noise biases: a maximum, or the sum of the negative parts of a curve.

The bias is found by simulation (a parametric bootstrap): noise is added to a denoised copy of the
data, and the quantity's mean shift is taken off the measured one. The uncertainty is the scatter of
that whole procedure, denoising included.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from uqflow.core.arrays import Array
from uqflow.uncertainty.excess import excess_variance

Statistic = Callable[[Array], Array]
"""From data ``(…, n)`` to a quantity ``(…)``."""
DRAWS = 300
_INNER_DRAWS = 32


@dataclass(frozen=True)
class Rectified:
    """A ``value`` without its noise ``bias``, the denoised data, and draws of its error."""

    value: float
    bias: float
    denoised: Array
    errors: Array

    @property
    def std(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))

    def scaled(self, ratio: float) -> Self:
        """With the errors of noise ``ratio`` times as large, whose bias was not all removed."""
        return replace(self, errors=ratio * self.errors + (ratio - 1) * self.bias)

    def with_bias(self, measured: float) -> Self:
        """With the ``measured`` statistic as the value, and its bias among the errors."""
        return replace(self, value=measured, bias=0.0, errors=self.errors + self.bias)


def standard_draws(count: int) -> Array:
    """``(DRAWS, count)`` unit normal numbers. The seed is fixed: no value depends on --seed."""
    half = np.random.default_rng(0).standard_normal((DRAWS // 2, count))
    return np.concatenate([half, -half]) / np.sqrt(np.mean(half**2, axis=0))


def symmetric_root(correlation: Array) -> Array:
    """A correlation matrix's root, with unit variances even if the matrix was not quite valid."""
    if np.count_nonzero(correlation) == len(correlation):
        return correlation
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return root / np.sqrt(np.sum(root**2, axis=0).mean())


def without_bias(
    statistic: Statistic, denoise: Callable[[Array], Array], data: Array, noise: Array
) -> Rectified:
    """The ``statistic`` T of ``data`` ``(n,)``, given draws ε of its ``noise`` ``(DRAWS, n)``.

    With the denoised data d, the bias is b = mean T(d + ε) − T(d), and the value is T(data) − b.
    Each d + ε is then treated as a measurement in its turn, denoised and corrected alike. Those
    values less T(d) are the draws of the error.
    """

    def bias(measured: Array, draws: Array) -> Array:
        truth = denoise(measured)
        return np.mean([statistic(truth + draw) for draw in draws], axis=0) - statistic(truth)

    denoised = denoise(data)
    own_bias = float(np.mean(statistic(denoised + noise)) - statistic(denoised))
    repeats = denoised + noise
    # Each repeat has draws of its own, in pairs of opposite sign, so that a linear part cancels.
    shifted = np.array([np.roll(noise, 7 * step + 1, axis=0) for step in range(_INNER_DRAWS // 2)])
    errors = statistic(repeats) - bias(repeats, np.concatenate([shifted, -shifted]))
    return Rectified(
        float(statistic(data)) - own_bias, own_bias, denoised, errors - statistic(denoised)
    )


def shrinkage(energy: Array, noise_energy: Array | float) -> Array:
    """The factor that leaves a noisy vector with the squared length of its signal alone."""
    return np.sqrt(excess_variance(np.sqrt(energy), noise_energy) / np.maximum(energy, 1e-300))
