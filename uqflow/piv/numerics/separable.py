"""Kronecker products: matrices that act along one axis of the grid at a time.

At PIV's grid sizes these dense products are faster than padded FFTs.
"""

import math
from collections.abc import Sequence
from typing import Any

from uqflow.piv.numerics.grid import Floats


def transform(fields: Floats, matrices: Sequence[Floats]) -> Floats:
    """Multiply ``(batch, node)`` by the Kronecker product of ``matrices``, one per axis."""
    batch = len(fields)
    *leading, last = matrices
    fields = fields.reshape(-1, last.shape[1]) @ last.T
    trailing = last.shape[0]
    for matrix in reversed(leading):
        fields = matrix @ fields.reshape(-1, matrix.shape[1], trailing)
        trailing *= matrix.shape[0]
    return fields.reshape(batch, math.prod(len(matrix) for matrix in matrices))


def transform_columns(fields: Any, matrices: Sequence[Any], xp: Any) -> Any:
    """Apply to ``(node, batch)`` in the array namespace ``xp``."""
    batch, leading = fields.shape[1], 1
    for matrix in matrices:
        fields = matrix @ xp.reshape(fields, (leading, matrix.shape[1], -1))
        leading *= matrix.shape[0]
    return xp.reshape(fields, (leading, batch))
