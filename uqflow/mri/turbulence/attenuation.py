"""The logarithm of a noisy modulus, without the bias of the noise floor."""

import numpy as np
from scipy import ndimage, special

from uqflow.core.arrays import Array

_WIDEST = np.pi**2 / 24
"""The variance of ln|n| for pure noise n, which no signal exceeds."""


def log_modulus(image: Array, variance: Array) -> tuple[Array, Array, Array]:
    """An estimate of ln s, its variance, and where the signal is lost in the noise.

    ``image`` ``(encoding, z, y, x)`` is a signal of modulus s plus noise, whose real and imaginary
    parts have the ``variance`` σ² each. The mean of ln|image| is ln s + ½ E₁(s² / 2σ²). That bias
    is below 0.001 from s = 3σ on, so only faint voxels are changed. Their s² comes from the
    neighbours' mean power, less the noise's 2σ², and the doubt of that joins the variance.
    """
    window = (1, *(3 if size > 1 else 1 for size in image.shape[1:]))
    variance = np.maximum(variance, 1e-30)
    power = np.maximum(np.abs(image).astype(float) ** 2 / variance, 1e-6)
    pooled = ndimage.uniform_filter(power, window) - 2
    pooled_std = 2 * np.sqrt((1 + np.maximum(pooled, 0)) / np.prod(window))
    is_lost = pooled < 2 * pooled_std
    pooled = np.maximum(pooled, pooled_std)
    bias, slope = special.exp1(pooled / 2) / 2, np.exp(-pooled / 2) / (2 * pooled)
    spread = np.minimum(1 / power, _WIDEST) + (slope * pooled_std) ** 2
    return np.log(power * variance) / 2 - bias, spread, is_lost
