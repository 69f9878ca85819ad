"""Array types and the few batched operations that every step of the PTV engine uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from uqflow.compute.kernels import kernel
from uqflow.uncertainty.robust import robust_std

Array = NDArray[Any]
Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Booleans = NDArray[np.bool_]

Count = int | np.int64


def robust_spread(values: Floats, axis: int | None = None) -> Floats:
    """The `robust_std` of ``values`` about their median."""
    return robust_std(values - np.median(values, axis=axis, keepdims=True), axis)


def tree_of(points: Floats) -> cKDTree:
    """Return a k-d tree of ``points``, unbalanced because building it costs more than our
    queries.
    """
    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def diagonal(matrices: Floats) -> Floats:
    """Return the diagonals ``(..., k)`` of matrices ``(..., k, k)``."""
    return np.einsum("...ii->...i", matrices)


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Return the products of matrices ``(..., j, k)`` and vectors ``(..., k)``."""
    return np.einsum("...jk,...k->...j", matrices, vectors)


def sandwich(outer: Floats, inner: Floats) -> Floats:
    """Return ``outer @ inner @ outer.T`` for stacks of matrices."""
    return outer @ inner @ outer.mT


def invert_2x2(matrices: Floats) -> Floats:
    """Return the inverses of symmetric matrices ``(..., 2, 2)``, in closed form for speed."""
    a, b, d = matrices[..., 0, 0], matrices[..., 0, 1], matrices[..., 1, 1]
    adjugate = np.stack([d, -b, -b, a], axis=-1).reshape(matrices.shape)
    return adjugate / (a * d - b * b)[..., None, None]


def invert_3x3(matrices: Floats) -> Floats:
    """Return the inverses of symmetric matrices ``(n, 3, 3)``, in closed form for speed."""
    (a, b, c), (_, d, e), (_, _, f) = matrices.transpose(1, 2, 0)
    xx, xy, xz = d * f - e * e, c * e - b * f, b * e - c * d
    yy, yz, zz = a * f - c * c, b * c - a * e, a * d - b * b
    adjugate = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]) / (a * xx + b * xy + c * xz)
    return np.ascontiguousarray(adjugate.transpose(2, 0, 1))


def block_diagonal(blocks: Floats) -> Floats:
    """Return ``(n, 2N, 2N)`` matrices made of the blocks ``(n, N, 2, 2)``."""
    count, cameras = blocks.shape[:2]
    full = np.zeros((count, 2 * cameras, 2 * cameras))
    for camera in range(cameras):
        span = slice(2 * camera, 2 * camera + 2)
        full[:, span, span] = blocks[:, camera]
    return full


def sum_by(group: Integers, values: Floats, groups: int) -> Floats:
    """Return the sums ``(groups, ...)`` of the rows of ``values`` that share a group number."""
    columns = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
    sums = np.array([np.bincount(group, column, groups) for column in columns], float)
    return sums.T.reshape(groups, *values.shape[1:])


@kernel
def eliminate(system: Floats, size: Count, keep: Count) -> None:
    """Eliminate all but the first ``keep`` unknowns of symmetric equations ``[A | b]``, in place.

    ``b`` is column ``size``. The leading block becomes the Schur complement, and row ``k`` of the
    rest gives unknown ``k`` from those before it.
    """
    for k in range(size - 1, keep - 1, -1):
        pivot = 1.0 / system[k, k]
        for j in range(k):
            factor = system[k, j] * pivot
            for i in range(j + 1):
                system[j, i] -= factor * system[k, i]
            system[j, size] -= factor * system[k, size]


@kernel
def substitute(system: Floats, size: Count, known: Count, step: Floats) -> None:
    """After `eliminate`, complete ``step`` from its first ``known`` entries."""
    for k in range(known, size):
        total = system[k, size]
        for i in range(k):
            total -= system[k, i] * step[i]
        step[k] = total / system[k, k]
