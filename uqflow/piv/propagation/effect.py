"""What one source of error does to a frame's pressure and to its probes and forces."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from uqflow.fields.grid import Floats, Grid


@dataclass(frozen=True)
class Effect:
    """One source of error, as it acts on a frame's pressure.

    ``variance`` is the pressure's at each node, ``(node,)`` in Pa². ``covariance`` is that of the
    probes, differences and forces, ``(scalar, scalar)``, in their units squared. The effects of
    independent sources add.
    """

    variance: Floats
    covariance: Floats

    @classmethod
    def of_draws(cls, draws: Floats, weights: sparse.csr_array) -> "Effect":
        """From errors ``(node, sample)`` of mean zero. ``weights`` is ``(scalar, node)``."""
        scalars = weights @ draws.astype(float)
        return cls(mean_square(draws), scalars @ scalars.T / draws.shape[1])

    @classmethod
    def of_patches(
        cls, variance: Floats, weights: sparse.csr_array, grid: Grid, width: float
    ) -> "Effect":
        """From a variance whose errors are correlated over about ``width`` nodes."""
        if not (variance.any() and weights.shape[0]):
            return cls(variance, np.zeros((weights.shape[0],) * 2))
        rows = weights.toarray() * np.sqrt(variance)
        spread = rows.reshape(-1, *grid.shape)
        correlation = np.exp(-0.5 * (np.arange(-int(5 * width), int(5 * width) + 1) / width) ** 2)
        for axis in range(grid.ndim):
            spread = ndimage.convolve1d(spread, correlation, axis + 1, mode="constant")
        return cls(variance, rows @ spread.reshape(rows.shape).T)

    def __add__(self, other: "Effect") -> "Effect":
        return Effect(self.variance + other.variance, self.covariance + other.covariance)

    def times(self, factor: float) -> "Effect":
        """With its variances multiplied by ``factor``."""
        return Effect(factor * self.variance, factor * self.covariance)


def mean_square(draws: Floats) -> Floats:
    """Over the last axis, in double precision."""
    return np.einsum("...s,...s->...", draws, draws, dtype=float) / draws.shape[-1]
