"""A sparse positive definite matrix, factorised to solve for many right-hand sides at once."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from uqflow.compute.kernels import kernel
from uqflow.fields.batches import unsigned
from uqflow.fields.grid import Floats, Indices


class Cholesky:
    """A = PᵀLDLᵀP, from SuperLU without pivoting.

    SuperLU's own solve takes the right-hand sides nearly one by one. The kernel here goes through L
    once for all of them, which is several times as fast for a batch of samples.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        factor = splu(matrix.tocsc(), diag_pivot_thresh=0, **options)
        lower, self._pivots = factor.L, factor.U.diagonal()
        lower.setdiag(0)
        lower.eliminate_zeros()
        self._lower = unsigned(lower.indptr), unsigned(lower.indices), lower.data
        self._places, self._order = factor.perm_c.copy(), np.argsort(factor.perm_c)

    def solve(self, sources: Floats) -> Floats:
        """A⁻¹ times ``(node, batch)``, in the precision of ``sources``."""
        work = sources.take(self._order, axis=0)
        _substitute(*self._lower, (1 / self._pivots).astype(work.dtype), work)
        return work.take(self._places, axis=0)


@kernel
def _substitute(
    starts: Indices, rows: Indices, values: Floats, inverse_pivots: Floats, work: Floats
) -> None:
    """Replace ``work`` by (LDLᵀ)⁻¹ ``work``. L is given by columns, without its unit diagonal."""
    size, batch = work.shape
    own, rounded = np.empty(batch, work.dtype), work.dtype.type
    for column in range(size):
        for s in range(batch):
            own[s] = work[column, s]
        for entry in range(starts[column], starts[column + 1]):
            row, factor = rows[entry], rounded(values[entry])
            for s in range(batch):
                work[row, s] -= factor * own[s]
    for column in range(size - 1, -1, -1):
        for s in range(batch):
            own[s] = work[column, s] * inverse_pivots[column]
        for entry in range(starts[column], starts[column + 1]):
            row, factor = rows[entry], rounded(values[entry])
            for s in range(batch):
                own[s] -= factor * work[row, s]
        for s in range(batch):
            work[column, s] = own[s]
