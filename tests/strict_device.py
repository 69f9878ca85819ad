"""A stand-in for a GPU: array-api-strict's second device refuses hidden trips through NumPy."""

from dataclasses import dataclass

import array_api_strict as strict
import numpy as np

from uqflow.compute.device import Device


@dataclass(frozen=True)
class StrictSparse:
    """Stands in for cupyx's matrix: it takes and gives arrays of the device only."""

    matrix: object

    def __matmul__(self, fields):
        assert fields.device == strict.Device("device1")
        product = self.matrix @ np.asarray(fields.to_device(strict.Device("CPU_DEVICE")))
        return strict.asarray(product, device=fields.device)


@dataclass(frozen=True)
class StrictDevice(Device):
    name: str = "strict"

    @property
    def xp(self):
        return strict

    def put(self, array):
        return strict.asarray(array, device=strict.Device("device1"))

    def get(self, array):
        return np.asarray(array.to_device(strict.Device("CPU_DEVICE")))

    def sparse(self, matrix):
        return StrictSparse(matrix)

    def batch_size(self, bytes_per_item, most):
        return min(most, 5)
