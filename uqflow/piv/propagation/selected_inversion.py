"""The diagonal of A⁻¹ΣA⁻¹ for a sparse Σ, without a dense n × n matrix (eq. 15).

Cut into slabs across its longest axis, A is block tridiagonal. Eliminating the slabs on either
side of slab k leaves pₖ = Gₖ(fₖ + lₖ + rₖ), where the carried sources follow lₖ₊₁ = Mₖ(fₖ + lₖ) and
its mirror image. Their covariances follow the same recursion, and Σ couples only near slabs.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from uqflow.fields.grid import Floats


@dataclass(frozen=True)
class _Slab:
    """What one sweep knows on reaching slab k.

    Attributes
    ----------
    schur : A's block after the earlier slabs are eliminated.
    carry : M, which takes this slab's source on to the next.
    covariance : that of fₖ + lₖ.
    ahead : the covariance of lₖ with fₖ₊₁, fₖ₊₂, …, side by side.
    """

    schur: Floats
    carry: Floats
    covariance: Floats
    ahead: Floats


def solution_variance(
    matrix: sparse.csr_array, covariance: sparse.csr_array, shape: tuple[int, ...]
) -> Floats:
    """The variance of p at each node, ``(node,)``, if Ap = f and f has this ``covariance``.

    ``matrix`` is A: positive definite, and coupling only neighbours on a grid of this ``shape``.
    Both matrices are sparse ``(node, node)``. One sweep from each end of the longest axis gives the
    diagonal of A⁻¹ΣA⁻¹, with dense blocks the size of one slab.
    """
    slabs = np.moveaxis(np.arange(matrix.shape[0]).reshape(shape), np.argmax(shape), 0)
    slabs = slabs.reshape(len(slabs), -1)
    count, size = slabs.shape
    forth, back = slabs.ravel(), slabs[::-1].ravel()
    from_behind = [
        (slab.carry, slab.covariance)
        for slab in _sweep(_reordered(matrix, back), _reordered(covariance, back), size)
    ][::-1]
    matrix, covariance = _reordered(matrix, forth), _reordered(covariance, forth)
    coupling = matrix.diagonal(size).reshape(count - 1, size)
    variance = np.empty(len(forth))
    for k, slab in enumerate(_sweep(matrix, covariance, size)):
        schur = slab.schur
        if k + 1 < count:
            schur = schur + from_behind[k + 1][0] * coupling[k]
        across = np.zeros((size, size))  # Cov(lₖ, rₖ), by Horner's rule
        for step in range(slab.ahead.shape[1] // size, 0, -1):
            across += slab.ahead[:, (step - 1) * size : step * size]
            across = across @ from_behind[k + step][0].T
        own = _rows(covariance, k, size, 1)
        total = slab.covariance + from_behind[k][1] - own + 2 * across
        green = _inverse(schur)
        variance[slabs[k]] = np.einsum("ij,ij->i", green @ total, green)
    return variance


def operations(shape: tuple[int, ...], reach: int) -> float:
    """Floating-point operations, for a covariance that reaches this many nodes."""
    count = max(shape)
    return 2.0 * (3 * min(reach, count) + 8) * count * (np.prod(shape, dtype=float) / count) ** 3


def _reordered(matrix: sparse.csr_array, order: np.ndarray) -> sparse.csr_array:
    rows = matrix[order]
    place = np.argsort(order).astype(rows.indices.dtype)
    return sparse.csr_array((rows.data, place[rows.indices], rows.indptr), rows.shape)


def _rows(matrix: sparse.csr_array, slab: int, size: int, slabs: int) -> Floats:
    """A slab's rows, dense, over its own columns and those of the next ``slabs − 1``."""
    start = slab * size
    bounds = matrix.indptr[start : start + size + 1]
    entries = slice(bounds[0], bounds[-1])
    rows, columns = np.repeat(np.arange(size), np.diff(bounds)), matrix.indices[entries] - start
    width = min(slabs * size, matrix.shape[1] - start)
    wanted = (columns >= 0) & (columns < width)
    block = np.zeros((size, width))
    block[rows[wanted], columns[wanted]] = matrix.data[entries][wanted]
    return block


def _inverse(matrix: Floats) -> Floats:
    factor, _ = lapack.dpotrf(matrix.T, lower=True)
    root, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
    return root.T @ root


def _sweep(matrix: sparse.csr_array, covariance: sparse.csr_array, size: int) -> Iterator[_Slab]:
    count = matrix.shape[0] // size
    rows = np.repeat(np.arange(matrix.shape[0]) // size, np.diff(covariance.indptr))
    reach = max(1, int(np.max(covariance.indices // size - rows, initial=0)))
    coupling = np.append(matrix.diagonal(size), np.zeros(size)).reshape(count, size)
    eliminated = carried = np.zeros((size, size))
    with_sources = np.zeros((size, size))  # Cov(lₖ, fₖ fₖ₊₁ …)
    for k in range(count):
        schur = _rows(matrix, k, size, 1) + eliminated
        carry = -coupling[k][:, None] * _inverse(schur)
        joint = _rows(covariance, k, size, reach + 1)
        joint[:, : with_sources.shape[1]] += with_sources
        own = joint[:, :size] + with_sources[:, :size].T + carried
        yield _Slab(schur, carry, own, with_sources[:, size:])
        eliminated = carry * coupling[k]
        carried = carry @ own @ carry.T
        with_sources = carry @ joint[:, size:]
