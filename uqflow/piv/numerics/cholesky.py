"""A sparse positive definite matrix, factorised to solve for many right-hand sides at once."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from uqflow.compute.kernels import kernel
from uqflow.piv.numerics.grid import Floats, Indices


class Cholesky:
    """A = PᵀLDLᵀP, from SuperLU without pivoting.

    SuperLU's own solve takes the right-hand sides nearly one by one. The kernel here goes through L
    once for all of them, which is several times as fast for a batch of samples.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        factor = splu(matrix.tocsc(), diag_pivot_thresh=0, **options)
        self._lower, self._pivots = factor.L, factor.U.diagonal()
        self._places, self._order = factor.perm_c.copy(), np.argsort(factor.perm_c)

    def solve(self, sources: Floats) -> Floats:
        """A⁻¹ times ``(node, batch)``, in the precision of ``sources``."""
        lower, work = self._lower, np.ascontiguousarray(sources[self._order])
        _substitute(lower.indptr, lower.indices, lower.data, self._pivots, work)
        return work[self._places]


@kernel
def _substitute(
    starts: Indices, rows: Indices, values: Floats, pivots: Floats, work: Floats
) -> None:
    """Replace ``work`` by (LDLᵀ)⁻¹ ``work``. L is given by columns, and D is ``pivots``."""
    size, batch = work.shape
    own, weight = np.empty(batch, work.dtype), np.empty(1, work.dtype)
    for column in range(size):
        for s in range(batch):
            own[s] = work[column, s]
        for entry in range(starts[column], starts[column + 1]):
            weight[0] = values[entry]
            row, factor = work[rows[entry]], weight[0]
            if rows[entry] != column:
                for s in range(batch):
                    row[s] -= factor * own[s]
    for column in range(size - 1, -1, -1):
        for s in range(batch):
            own[s] = work[column, s] / pivots[column]
        for entry in range(starts[column], starts[column + 1]):
            weight[0] = values[entry]
            row, factor = work[rows[entry]], weight[0]
            if rows[entry] != column:
                for s in range(batch):
                    own[s] -= factor * row[s]
        for s in range(batch):
            work[column, s] = own[s]
