"""Sparse matrices on any device; the array API has none."""

from typing import Any

import numpy as np
from scipy import sparse

from uqflow.compute.device import Device


class _Gathering:
    """Rows padded to one length, so that a product is a gather and a sum."""

    def __init__(self, matrix: sparse.csr_array, device: Device) -> None:
        lengths = np.diff(matrix.indptr)
        used = np.arange(max(1, lengths.max(initial=0))) < lengths[:, None]
        columns, weights = np.zeros(used.shape, np.int64), np.zeros(used.shape)
        columns[used], weights[used] = matrix.indices, matrix.data
        self._xp = device.xp
        self._columns = device.put(columns.ravel())
        self._weights = device.put(weights[:, :, None])

    def __matmul__(self, fields: Any) -> Any:
        xp = self._xp
        shape = (*self._weights.shape[:2], fields.shape[1])
        gathered = xp.reshape(xp.take(fields, self._columns, axis=0), shape)
        return xp.sum(self._weights * gathered, axis=1)


def on_device(matrix: sparse.csr_array, device: Device) -> Any:
    """Something that multiplies ``(node, batch)`` arrays of the device with ``@``."""
    return matrix if device.is_cpu else _Gathering(sparse.csr_array(matrix), device)
