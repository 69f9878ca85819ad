"""An approximate inverse of R + HPHᵀ, with which conjugate gradients take some twenty steps.

A circulant one fails at the edges, where a smooth field jumps to its periodic copy. This one is
diagonal in products of each axis's own eigenvectors instead, and continues a field across its gaps.
"""

from functools import reduce

import numpy as np
from scipy import linalg, ndimage, sparse
from scipy.sparse.linalg import splu

from uqflow.piv.numerics.grid import Flags, Floats, Grid, Indices
from uqflow.piv.numerics.separable import transform
from uqflow.piv.numerics.stencils import derivative_weights
from uqflow.piv.posterior.stationary import StationaryCovariance
from uqflow.piv.vectors.noise import NoiseCorrelation

_NEIGHBOURS = 40
# In nodes, by the grid's dimension; 1 serves the paper's worked example.
_SEARCH_RADIUS = {1: 40, 2: 6, 3: 3}
_AT_ONCE = 128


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
            self._terms.append((functionals, 1 / np.maximum(total, 1e-6 * np.median(total))))
        self._observed = observed
        self._gaps = None if observed.all() else _GapFiller(prior, correlation, variance, observed)

    def __call__(self, fields: Floats) -> Floats:
        """Apply to ``(batch, component, node)``, which is zero in the gaps, in its precision."""
        fields, precision = self.continued(fields), fields.dtype
        result = np.zeros_like(fields)
        for functionals, weight in self._terms:
            rounded = {a: [m.astype(precision) for m in each] for a, each in functionals.items()}
            modes = sum(transform(fields[:, a], matrices) for a, matrices in rounded.items())
            modes *= weight.astype(precision, copy=False)
            for a, matrices in rounded.items():
                result[:, a] += transform(modes, [matrix.T for matrix in matrices])
        if self._gaps is None:
            return result
        return (self._gaps.adjoint(result) * self._observed).astype(precision)

    def continued(self, fields: Floats) -> Floats:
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


class _GapFiller:
    """Fills gaps from the rim inwards, each node by Kriging from the nearest known ones."""

    def __init__(
        self,
        prior: StationaryCovariance,
        correlation: NoiseCorrelation,
        variance: Floats,
        observed: Flags,
    ) -> None:
        grid, components = prior.grid, np.arange(len(variance))
        depth = ndimage.distance_transform_cdt(~observed.reshape(grid.shape)).ravel()
        missing = np.flatnonzero(~observed)
        missing = missing[np.argsort(depth[missing], kind="stable")]
        offsets = _by_distance(grid)
        chosen = _earlier_neighbours(grid, missing, offsets)
        patterns, pattern = np.unique(chosen, axis=0, return_inverse=True)
        weights = np.concatenate(
            [
                _kriging_weights(prior, correlation, variance, offsets, part)
                for part in np.array_split(patterns, -(-len(patterns) // _AT_ONCE))
            ]
        )[pattern.ravel()]
        steps = np.array([grid.stride(axis) for axis in range(grid.ndim)]) @ offsets
        neighbours = missing[:, None] + steps[chosen] * (chosen >= 0)
        columns = (neighbours[:, None, None] + grid.size * components[:, None]).astype(np.int32)
        count, width = len(missing) * len(components), len(components) * chosen.shape[1]
        self._predict = sparse.csr_array(
            (
                weights.ravel(),
                np.broadcast_to(
                    columns, (len(missing), len(components), *columns.shape[2:])
                ).ravel(),
                width * np.arange(count + 1),
            ),
            (count, len(components) * grid.size),
        )
        self._predict.eliminate_zeros()
        self._missing = (missing[:, None] + grid.size * components).ravel()
        triangle = sparse.eye_array(count) - self._predict[:, self._missing]
        self._in_turn = splu(triangle.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0)

    def fill(self, fields: Floats) -> Floats:
        flat = fields.reshape(len(fields), -1).copy()
        flat[:, self._missing] = self._in_turn.solve(self._predict @ flat.T).T
        return flat.reshape(fields.shape)

    def adjoint(self, fields: Floats) -> Floats:
        flat = fields.reshape(len(fields), -1)
        spread = self._predict.T @ self._in_turn.solve(flat[:, self._missing].T, "T")
        return fields + spread.T.reshape(fields.shape)


def _by_distance(grid: Grid) -> Indices:
    radius = _SEARCH_RADIUS[grid.ndim]
    offsets = np.indices((2 * radius + 1,) * grid.ndim).reshape(grid.ndim, -1) - radius
    distance = np.linalg.norm(offsets.T * np.array(grid.spacing) / grid.mean_spacing, axis=1)
    return offsets[:, np.argsort(distance.round(6), kind="stable")[1:]]


def _earlier_neighbours(grid: Grid, missing: Indices, offsets: Indices) -> Indices:
    """For each missing node the numbers of its offsets, padded with −1."""
    turn = np.full(grid.size, -1)
    turn[missing] = np.arange(len(missing))
    chosen = []
    for nodes in np.array_split(missing, -(-len(missing) // (16 * _AT_ONCE))):
        neighbours, inside = grid.around(nodes, offsets)
        known = inside & (turn[neighbours] < turn[nodes, None])
        nearest = np.argsort(~known, axis=1, kind="stable")[:, :_NEIGHBOURS]
        chosen.append(np.where(np.take_along_axis(known, nearest, axis=1), nearest, -1))
    return np.concatenate(chosen)


def _kriging_weights(
    prior: StationaryCovariance,
    correlation: NoiseCorrelation,
    variance: Floats,
    offsets: Indices,
    chosen: Indices,
) -> Floats:
    """``(pattern, component, component × neighbour)``."""
    places = np.pad(offsets[:, chosen], [(0, 0), (0, 0), (0, 1)])  # the node itself comes last
    used = np.pad(chosen >= 0, [(0, 0), (0, 1)], constant_values=True)
    lags = places[..., :, None] - places[..., None, :]
    blocks = prior.between(lags) + np.multiply.outer(np.diag(variance), correlation.between(lags))
    blocks = (blocks * (used[:, :, None] & used[:, None, :])).transpose(2, 0, 3, 1, 4)
    size = len(variance) * chosen.shape[1]
    among = blocks[:, :, :-1, :, :-1].reshape(-1, size, size)
    among[:, np.arange(size), np.arange(size)] += np.tile(chosen < 0, len(variance))
    towards = blocks[:, :, :-1, :, -1].reshape(-1, size, len(variance))
    return np.linalg.solve(among, towards).transpose(0, 2, 1)
