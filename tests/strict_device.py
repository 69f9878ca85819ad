"""A stand-in for a GPU: array-api-strict's second device refuses hidden trips through NumPy."""

from contextlib import contextmanager
from dataclasses import dataclass
from unittest.mock import patch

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
class StrictGenerator:
    """Stands in for CuPy's generator, so its numbers are no transfer."""

    generator: np.random.Generator

    def random(self, shape, dtype):
        return self._draw(self.generator.random, shape, dtype)

    def standard_normal(self, shape, dtype):
        return self._draw(self.generator.standard_normal, shape, dtype)

    def _draw(self, draw, shape, dtype):
        dtype = (
            {strict.float32: np.float32, strict.float64: np.float64}[dtype]
            if type(dtype) is type(strict.float32)
            else dtype
        )
        return strict.asarray(draw(shape, dtype), device=strict.Device("device1"))


@dataclass
class Traffic:
    """What passed between host and device. A wait is a device scalar that Python looked at."""

    puts: int = 0
    gets: int = 0
    waits: int = 0
    bytes_put: int = 0
    bytes_got: int = 0


@contextmanager
def counted_traffic():
    """Yields the `Traffic` of every strict device while the block runs."""
    traffic, array = Traffic(), type(strict.asarray(0))
    put, get = StrictDevice.put, StrictDevice.get

    def counted_put(device, values):
        traffic.puts, traffic.bytes_put = (
            traffic.puts + 1,
            traffic.bytes_put + np.asarray(values).nbytes,
        )
        return put(device, values)

    def counted_get(device, values):
        values = get(device, values)
        traffic.gets, traffic.bytes_got = traffic.gets + 1, traffic.bytes_got + values.nbytes
        return values

    def waiting(convert):
        def counted(value):
            traffic.waits += 1
            return convert(value)

        return counted

    looks = ("__bool__", "__float__", "__int__", "__complex__", "__index__")
    with (
        patch.multiple(StrictDevice, put=counted_put, get=counted_get),
        patch.multiple(array, **{name: waiting(getattr(array, name)) for name in looks}),
    ):
        yield traffic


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

    def rng(self, seed, *block):
        return StrictGenerator(Device().rng(seed, *block))

    def sparse(self, matrix):
        return StrictSparse(matrix)

    def batch_size(self, bytes_per_item, most):
        return min(most, 5)
