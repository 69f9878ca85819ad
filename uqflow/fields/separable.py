"""Kronecker products: matrices that act along one axis of the grid at a time.

At PIV's grid sizes these dense products are faster than padded FFTs.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np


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


def transform_columns(fields: Any, matrices: Sequence[Any], xp: Any) -> Any:
    """Apply to ``(node, batch)`` in the array namespace ``xp``."""
    batch, leading = fields.shape[1], 1
    for matrix in matrices:
        fields = matrix @ xp.reshape(fields, (leading, matrix.shape[1], -1))
        leading *= matrix.shape[0]
    return xp.reshape(fields, (leading, batch))
