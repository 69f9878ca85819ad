"""Kronecker products: matrices that act along one axis of the grid at a time.

At PIV's grid sizes these dense products are faster than padded FFTs.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from uqflow.compute.kernels import kernel
from uqflow.fields.grid import Floats


def transform(fields: Any, matrices: Sequence[Any], xp: Any = np) -> Any:
    """Multiply ``(batch, node)`` by the Kronecker product of ``matrices``, one per axis."""
    batch = fields.shape[0]
    *leading, last = matrices
    fields = xp.reshape(fields, (-1, last.shape[1])) @ last.T
    trailing = last.shape[0]
    for matrix in reversed(leading):
        fields = matrix @ xp.reshape(fields, (-1, matrix.shape[1], trailing))
        trailing *= matrix.shape[0]
    return xp.reshape(fields, (batch, math.prod(matrix.shape[0] for matrix in matrices)))


def solve_separable(source: Floats, modes: list[Floats], line: Floats, shifts: Floats) -> Floats:
    """Solve (T ⊕ M)·x = ``source``, both ``(node, batch)``, for a tridiagonal T along axis 0.

    M acts along the other axes. ``modes`` are its eigenvectors per axis as columns, and ``shifts``
    its eigenvalues, flat. ``line`` is ``(2, count)``: T's diagonal, and the entries beside it.
    Elimination along the first axis takes the place of two dense products.
    """
    count, batch = line.shape[1], source.shape[1]
    work = transform_columns(source, [m.T for m in modes], np, count)
    _eliminate(line, shifts, work.reshape(count, -1, batch))
    return np.asarray(transform_columns(work, modes, np, count))


@kernel
def _eliminate(line: Floats, shifts: Floats, work: Floats) -> None:
    """Thomas's algorithm in place. A row without a pivot, as that of a free constant, gives 0."""
    count, waves, batch = work.shape
    inverse = np.zeros((count, waves))
    for at in range(count):
        for k in range(waves):
            factor = line[1, at - 1] * inverse[at - 1, k] if at else 0.0
            pivot = line[0, at] + shifts[k] - factor * line[1, at - 1]
            inverse[at, k] = 1 / pivot if pivot > 1e-10 * line[0, at] else 0.0
            rounded, row, before = work.dtype.type(factor), work[at, k], work[max(at - 1, 0), k]
            for s in range(batch):
                row[s] -= rounded * before[s]
    for at in range(count - 1, -1, -1):
        for k in range(waves):
            own, beside = work.dtype.type(inverse[at, k]), work.dtype.type(line[1, at])
            row, after = work[at, k], work[min(at + 1, count - 1), k]
            for s in range(batch):
                row[s] = own * (row[s] - beside * after[s])


def transform_columns(fields: Any, matrices: Sequence[Any], xp: Any, leading: int = 1) -> Any:
    """Apply to ``(node, batch)`` in the namespace ``xp``, after ``leading`` nodes of other axes."""
    batch = fields.shape[1]
    for matrix in matrices:
        fields = matrix @ xp.reshape(fields, (leading, matrix.shape[1], -1))
        leading *= matrix.shape[0]
    return xp.reshape(fields, (leading, batch))
