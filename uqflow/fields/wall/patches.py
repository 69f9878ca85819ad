"""Weighted least squares in overlapping patches of a wall."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # loads its subpackages on first use

from uqflow.core.arrays import Array
from uqflow.fields.wall.surface import Surface

# The std of a patch's Gaussian weights in cells, by the image's number of axes. Either way a patch
# holds some tens of voxels, for three to seven unknowns.
_WIDTH = {2: 1.7, 3: 1.4}
_CUT = 2.5  # stds
# Normals count as a distance of this many cells, so that a patch keeps to its own side of a thin
# vessel, and of the gap between two.
_TURN = 1.5
_RIDGE = 1e-7
_AT_THE_EDGE = np.array([0.01, 0.3, 1.0])  # by a voxel's distance from the image's edge


class Patches:
    """Patches of a surface, about one width apart. Values on them are ``(patch, …)``."""

    def __init__(self, surface: Surface) -> None:
        self.surface = surface
        self._width = _WIDTH[surface.depth.ndim] * surface.cell
        self._nodes = np.hstack([surface.points, _TURN * surface.cell * surface.normals])
        step = self._width * (0.5 if surface.depth.ndim == 2 else 1.25)
        cubes = np.floor(surface.points / step).astype(int)
        cubes -= cubes.min(axis=0)
        keys = np.ravel_multi_index(tuple(cubes.T), cubes.max(axis=0) + 1)
        member = np.unique(keys, return_inverse=True)[1]
        middles = np.zeros((member.max() + 1, self._nodes.shape[1]))
        np.add.at(middles, member, self._nodes)
        middles /= np.bincount(member)[:, None]
        tree = scipy.spatial.cKDTree(self._nodes)
        self.centres = np.unique(tree.query(middles)[1])
        """The node at the middle of each patch."""
        self._tree = scipy.spatial.cKDTree(self._nodes[self.centres])
        self._weights = _gaussian(self._tree, self._tree, self._width)
        self.owners = self._tree.query(self._nodes)[1]
        """The nearest patch of each node."""
        nodes = np.arange(len(self._nodes))
        # The slight weight of its own patch serves a node that no Gaussian reaches.
        own = scipy.sparse.csr_array((np.full(len(nodes), 1e-6), (nodes, self.owners)))
        self.blend = _rows_of_sum_one(_gaussian(tree, self._tree, 0.7 * self._width) + own)
        """``(node, patch)``: interpolates from the patches to the nodes."""

    def __len__(self) -> int:
        return len(self.centres)

    def moved(self, outwards: Array | float) -> "Patches":
        """The same patches on `Surface.moved`."""
        moved = copy(self)
        moved.surface = self.surface.moved(outwards)
        return moved

    def mean(self, values: Array, weights: Array | float = 1.0) -> Array:
        """The mean of ``values`` ``(patch, …)`` over the wall, with further ``weights``."""
        shares = self.areas * weights
        return np.asarray(np.tensordot(shares / max(shares.sum(), 1e-300), values, 1))

    @cached_property
    def areas(self) -> Array:
        """``(patch,)``: the part of the wall that each stands for."""
        return np.asarray(self.blend.T @ self.surface.areas)

    def averaging(self, weights: Array | float = 1.0) -> Any:
        """``(patch, patch)``: the mean over twice the width, with ``weights`` ``(patch,)``."""
        return _rows_of_sum_one(self._neighbours * (weights * self.areas + 1e-9 * self.areas.max()))

    @cached_property
    def wide(self) -> Any:
        """The plain `averaging`."""
        return self.averaging()

    @cached_property
    def _neighbours(self) -> Any:
        return _gaussian(self._tree, self._tree, 2 * self._width)

    def of_nodes(self, values: Array) -> Array:
        """Each patch's mean of ``values`` ``(node, …)``."""
        totals = self.blend.sum(axis=0)
        return np.asarray(((self.blend.T @ values).T / totals).T)

    def smoothed(self, values: Array, known: Array | float = 1.0) -> Array:
        """What a fit in the patches, and `blend`, would make of ``values`` ``(patch, …)``, from
        those patches where they are ``known``."""
        weights = np.broadcast_to(known, len(self))[:, None] + 1e-12
        sums = self._smoothing @ (values.reshape(len(values), -1) * weights)
        return np.asarray(sums / (self._smoothing @ weights)).reshape(values.shape)

    @cached_property
    def _smoothing(self) -> Any:
        return self.blend[self.centres] @ _rows_of_sum_one(self._weights * self.areas)

    def nearest_to(self, other: "Patches") -> Array:
        """For each of the ``other`` patches, the nearest of these, once the surfaces' middles
        are brought together."""
        shift = self._nodes.mean(axis=0) - other._nodes.mean(axis=0)
        return np.asarray(self._tree.query(other._nodes[other.centres] + shift)[1])

    def voxels(self, low: float, high: float) -> Array:
        """The flat indices of the voxels between two depths, in cells."""
        cells = self.surface.depth / self.surface.cell
        return np.flatnonzero((cells > low) & (cells < high) & (self.surface.nearest >= 0))

    def gathering(self, voxels: Array, weights: Array | float = 1.0) -> "Gathering":
        """Sums over each patch of the ``voxels``, with their own ``weights`` too.

        The image's outermost voxels hardly count, since the opposite side wraps into them.
        """
        shape = self.surface.depth.shape
        for index, size in zip(np.unravel_index(voxels, shape), shape, strict=True):
            weights = weights * _AT_THE_EDGE[np.minimum(index, size - 1 - index).clip(max=2)]
        owners = self.owners[self.surface.nearest.ravel()[voxels]]
        return Gathering(self._weights, owners, np.asarray(weights))

    def spreading(self, voxels: Array) -> Any:
        """``(voxel, patch)``: interpolates from the patches to the voxels."""
        return self.blend[self.surface.nearest.ravel()[voxels]]


@dataclass(frozen=True)
class Gathering:
    """The weights ``(patch, voxel)`` in two cheap steps: each voxel goes to the patch that is its
    ``owner``, with its ``own`` weight, and those sums are shared ``between`` neighbours."""

    between: Any
    owners: Array
    own: Array

    def __matmul__(self, values: Array) -> Array:
        return np.asarray(self.between @ (self._to_owners @ values))

    @cached_property
    def _to_owners(self) -> Any:
        starts, shape = np.arange(len(self.own) + 1), (self.between.shape[0], len(self.own))
        return scipy.sparse.csc_array((self.own, self.owners, starts), shape)

    @property
    def totals(self) -> Array:
        return self @ np.ones(len(self.own))

    def squared(self) -> "Gathering":
        return Gathering(self.between.power(2), self.owners, self.own**2)

    def times(self, factors: Array) -> "Gathering":
        return Gathering(self.between, self.owners, self.own * factors)


class LocalFit:
    """In each patch, the c that minimises Σ w (y − G c)² over the voxels.

    ``terms`` G is ``(voxel, term)``, and ``weights`` is w. Only the first
    ``own`` terms are each patch's own. The others, which would be too noisy, are common to a wider
    stretch of the wall, as ``averaging`` from `Patches.averaging` defines it.
    """

    def __init__(self, terms: Array, weights: Gathering, own: int, averaging: Any) -> None:
        self.terms, self.weights, self.own, self._averaging = terms, weights, own, averaging
        self._normal = self._products(weights, terms.shape[1])
        self.inverse = _inverse(self._normal[:, :own, :own])
        """``(patch, own, own)``: of Gᵀ w G."""
        self._coupling = self.inverse @ self._normal[:, :own, own:]
        rest = self._normal[:, own:, own:] - self._normal[:, own:, :own] @ self._coupling
        self._rest = self._pooled(rest)
        self._of_rest: dict[int, Array] = {}
        self._by_term = [weights.times(term) for term in terms.T]

    def _products(self, weights: Gathering, count: int) -> Array:
        rows, columns = np.triu_indices(count)
        sums = weights @ (self.terms[:, rows] * self.terms[:, columns])
        products = np.empty((len(sums), count, count))
        products[:, rows, columns] = products[:, columns, rows] = sums
        return products

    def _pooled(self, values: Array) -> Array:
        flat = values.reshape(len(values), values[0].size)
        return np.asarray(self._averaging @ flat).reshape(values.shape)

    def sums(self, values: Array) -> Array:
        """Gᵀ w y, ``(patch, term, column)``, for ``values`` y ``(voxel, column)``."""
        return np.stack([weights @ values for weights in self._by_term], axis=1)

    def solve(self, sums: Array, count: int) -> Array:
        """The c ``(patch, term, column)`` of a fit with the first ``count`` terms; 0 for others.

        Each patch's own terms are eliminated, and what remains of its equations is averaged.
        """
        own, more, found = self.own, count - self.own, np.zeros(sums.shape)
        found[:, :own] = self.inverse @ sums[:, :own]
        if more:
            if more not in self._of_rest:
                self._of_rest[more] = _inverse(self._rest[:, :more, :more])
            coupling = self._coupling[..., :more]
            rest = self._pooled(sums[:, own:count] - coupling.mT @ sums[:, :own])
            found[:, own:count] = self._of_rest[more] @ rest
            found[:, :own] -= coupling @ found[:, own:count]
        return found

    @cached_property
    def noise(self) -> Array:
        """The covariance of the own terms' `sums`, Gᵀ w² G, for white noise of unit variance."""
        return self._products(self.weights.squared(), self.own)

    def scatter(self, values: Array) -> Array:
        """``(patch,)``: the variance of ``values`` ``(voxel,)`` about the own terms' fit; infinite
        where there are too few voxels to tell."""
        sums = self.weights @ (self.terms[:, : self.own] * values[:, None])
        rest = self.weights @ values**2 - np.einsum("pj,pjk,pk->p", sums, self.inverse, sums)
        free = self.weights.totals - np.einsum("pjk,pkj->p", self.inverse, self.noise)
        return np.asarray(np.where(free > 0.5, np.maximum(rest, 0) / np.maximum(free, 0.5), np.inf))


def _inverse(normal: Array) -> Array:
    """With a slight ridge, so that an empty patch fits zeros."""
    ridge = _RIDGE * np.abs(np.einsum("pjj->j", normal)) / len(normal) + 1e-30
    return np.asarray(np.linalg.inv(normal + np.diag(ridge)))


def _gaussian(rows: Any, columns: Any, width: float) -> Any:
    pairs = rows.sparse_distance_matrix(columns, _CUT * width, output_type="ndarray")
    weights = np.exp(-0.5 * (pairs["v"] / width) ** 2)
    return scipy.sparse.csr_array((weights, (pairs["i"], pairs["j"])), (rows.n, columns.n))


def _rows_of_sum_one(matrix: Any) -> Any:
    return (matrix / np.maximum(matrix.sum(axis=1), 1e-300)[:, None]).tocsr()
