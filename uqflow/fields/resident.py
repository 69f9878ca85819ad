"""Constants that are copied to a device once, and stay there."""

from typing import Any

import numpy as np
from scipy import sparse

from uqflow.compute.device import Device


class Resident:
    """NumPy arrays and sparse matrices, in nested lists and dicts, on ``device``.

    A copy is made when a precision is first asked for. Flags become numbers, since the array API
    does not multiply by booleans.
    """

    def __init__(self, values: Any, device: Device) -> None:
        self._values, self._device = values, device
        self._copies: dict[str, Any] = {}

    def of(self, precision: str) -> Any:
        """The values in ``float32`` or ``float64``."""
        if precision not in self._copies:
            self._copies[precision] = self._copy(self._values, precision)
        return self._copies[precision]

    def like(self, array: Any) -> Any:
        """The values in the precision of ``array``, which is on the device."""
        return self.of("float32" if array.dtype == self._device.xp.float32 else "float64")

    def _copy(self, values: Any, precision: str) -> Any:
        if isinstance(values, dict):
            return {key: self._copy(value, precision) for key, value in values.items()}
        if isinstance(values, list | tuple):
            return [self._copy(value, precision) for value in values]
        if sparse.issparse(values):
            return self._device.sparse(sparse.csr_array(values, dtype=precision))
        return self._device.put(np.ascontiguousarray(values, precision))
