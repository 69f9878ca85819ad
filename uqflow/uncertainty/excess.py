"""The size of an error that is known only through a noisy estimate of it.

A finer stencil, a prior's residual or a curl gives d = b + n, where b is the error and n is noise
of known variance σ². Take b to be normal with variance τ² over a neighbourhood. The likelihood is
then greatest at τ² = max(⟨d²⟩ − ⟨σ²⟩, 0), where ⟨·⟩ is the mean over that neighbourhood.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from uqflow.uncertainty.source import Array

Pool = Callable[[Array], Array]


def excess_variance(
    estimate: ArrayLike, noise_variance: ArrayLike, pool: Pool | None = None
) -> Array:
    """τ², the variance of the error that ``estimate`` stands for, in the estimate's unit squared.

    ``pool`` takes the mean over each entry's neighbourhood; without it each stands alone.
    """
    excess = np.square(estimate) - noise_variance
    return np.maximum(excess if pool is None else pool(excess), 0)


def shrunk(
    estimate: ArrayLike, noise_variance: ArrayLike, pool: Pool | None = None
) -> tuple[Array, Array]:
    """The best correction for the error, g·d, and the variance g·σ² that is left after it.

    They are b's posterior mean and variance, with the Wiener gain g = τ² / (τ² + σ²).
    """
    signal = excess_variance(estimate, noise_variance, pool)
    total = np.add(signal, noise_variance, dtype=float)
    gain = np.divide(signal, total, out=np.zeros(np.shape(total)), where=total > 0)
    return gain * estimate, gain * noise_variance
