"""An approximate inverse of R + HPHᵀ, with which conjugate gradients take some twenty steps.

A circulant one fails at the edges, where a smooth field jumps to its periodic copy. This one is
diagonal in products of each axis's own eigenvectors instead, and continues a field across its gaps.
"""

import operator
from functools import reduce
from typing import Any

import numpy as np
from scipy import linalg

from uqflow.fields.grid import Flags, Floats, Grid
from uqflow.fields.priors.gap_filler import GapFiller
from uqflow.fields.priors.stationary import StationaryCovariance
from uqflow.fields.resident import Resident
from uqflow.fields.separable import transform
from uqflow.fields.stencils import derivative_weights
from uqflow.fields.vectors.noise import NoiseCorrelation


class Preconditioner:
    """Approximates (R + HPHᵀ)⁻¹.

    ``variance`` is each component's typical noise variance, and ``level`` the variance of the
    prior's constant mean, both in m²/s². ``observed`` flags the nodes with a vector.
    """

    def __init__(
        self,
        prior: StationaryCovariance,
        level: float,
        correlation: NoiseCorrelation,
        variance: Floats,
        observed: Flags,
    ) -> None:
        sets = [{a: _eigenvectors(prior, a)} for a in range(len(variance))]
        if prior.kernel.solenoidal:
            # The prior has no divergence, so there the noise alone is to be inverted.
            sets.append(_divergence_modes(prior.grid))
        self._terms = []
        for functionals in sets:
            total = prior.series.variance_of(functionals)
            for a, matrices in functionals.items():
                total = total + variance[a] * correlation.variance_of(matrices)
                total += level * reduce(np.kron, [m.sum(axis=1) for m in matrices]) ** 2
            weight = 1 / np.maximum(total, 1e-6 * np.median(total))
            back = {a: [m.T for m in matrices] for a, matrices in functionals.items()}
            self._terms.append(Resident([functionals, weight, back], prior.device))
        self._xp, self._observed = prior.device.xp, Resident(observed, prior.device)
        self._gaps = None if observed.all() else GapFiller(prior, correlation, variance, observed)

    def __call__(self, fields: Any) -> Any:
        """Apply to ``(batch, component, node)``, which is zero in the gaps, in its precision."""
        xp, fields = self._xp, self.continued(fields)
        result = xp.zeros_like(fields)
        for term in self._terms:
            forth, weight, back = term.like(fields)
            parts = (transform(fields[:, a, :], matrices, xp) for a, matrices in forth.items())
            modes = reduce(operator.iadd, parts)
            modes *= weight
            for a, matrices in back.items():
                result[:, a, :] += transform(modes, matrices, xp)
        if self._gaps is None:
            return result
        return self._gaps.adjoint(result) * self._observed.like(fields)

    def continued(self, fields: Any) -> Any:
        """``(batch, component, node)``, zero in the gaps, continued smoothly across them."""
        return fields if self._gaps is None else self._gaps.fill(fields)


def _eigenvectors(prior: StationaryCovariance, component: int) -> list[Floats]:
    """Per axis, those of the prior along one grid line, as rows."""
    vectors = []
    for axis, count in enumerate(prior.grid.shape):
        lags = np.outer(np.arange(prior.grid.ndim) == axis, np.arange(count))
        line = prior.between(lags)[component, component]
        vectors.append(np.linalg.eigh(linalg.toeplitz(line))[1].T)
    return vectors


def _divergence_modes(grid: Grid) -> dict[int, list[Floats]]:
    """Functionals of the divergence that are uncorrelated under white noise."""
    derivatives = []
    for count, step in zip(grid.shape, grid.spacing, strict=True):
        width = min(5, count)
        matrix = np.zeros((count, count))
        for node, start in enumerate(np.clip(np.arange(count) - width // 2, 0, count - width)):
            offsets = tuple(range(start - node, start - node + width))
            matrix[node, start : start + width] = derivative_weights(offsets, degree=4) / step
        derivatives.append(matrix)
    modes = [np.linalg.eigh(matrix @ matrix.T)[1].T for matrix in derivatives]
    return {
        a: [rows @ derivatives[a] if axis == a else rows for axis, rows in enumerate(modes)]
        for a in range(grid.ndim)
    }
