"""Arithmetic on ``(node, sample)`` batches in one pass over the memory.

Monte Carlo on a large grid is limited by memory traffic, and NumPy makes a pass and a temporary
array for each operation. On the CPU these kernels take the place of such expressions.
"""

from typing import Any

import numpy as np
from scipy import sparse

from uqflow.compute.device import Device
from uqflow.compute.kernels import kernel
from uqflow.fields.grid import Floats, Indices


class BatchMatrix:
    """A sparse matrix in single precision, times ``factor``, to multiply batches with ``@``."""

    def __init__(self, matrix: sparse.csr_array, factor: float = 1.0) -> None:
        self._starts, self._columns = unsigned(matrix.indptr), unsigned(matrix.indices)
        self._values = np.multiply(matrix.data, factor, dtype=np.float32)

    def __matmul__(self, batch: Floats) -> Floats:
        product = np.empty((len(self._starts) - 1, batch.shape[1]), np.float32)
        _multiply(self._starts, self._columns, self._values, np.ascontiguousarray(batch), product)
        return product


def batch_operator(
    matrix: sparse.csr_array, device: Device, precision: str, factor: float = 1.0
) -> Any:
    """``factor`` times ``matrix``, to multiply the device's batches of that precision."""
    if device.is_cpu and precision == "float32":
        return BatchMatrix(matrix, factor)
    return device.sparse(
        matrix if factor == 1 and precision == "float64" else (factor * matrix).astype(precision)
    )


def unsigned(indices: Indices) -> Indices:
    """Numba checks a signed index for being negative, in the innermost loop."""
    return indices.astype(np.int32, copy=False).view(np.uint32)


def add_product(total: Any, factor: Any, values: Any, device: Device) -> Any:
    """``total + factor * values``, which may overwrite ``total``. ``factor`` may be a column."""
    if not (device.is_cpu and total.dtype == factor.dtype == values.dtype == np.float32):
        return total + factor * values
    _add_product(total, np.ascontiguousarray(factor), np.ascontiguousarray(values))
    return total


def rolled_and_scaled(draws: Any, shift: int, columns: Any, rows: Any, device: Device) -> Any:
    """Roll ``(…, sample)`` by ``shift`` samples, and scale it; everything is in single precision.

    ``columns`` holds one factor per sample, and ``rows`` one per entry of the leading axes.
    """
    if not device.is_cpu:
        return device.xp.roll(draws, shift, axis=-1) * columns * rows[..., None]
    flat = np.ascontiguousarray(draws).reshape(-1, draws.shape[-1])
    result = np.empty_like(flat)
    _roll_and_scale(flat, shift % flat.shape[1], columns, rows.ravel(), result)
    return result.reshape(draws.shape)


def power_sums(values: Any, device: Device) -> Any:
    """From ``(node, sample)``, the sums of the powers 1 to 4, the least value and the largest.

    Returns ``(6, node)`` in double precision, on the device.
    """
    if device.is_cpu:
        return _power_sums(np.ascontiguousarray(values))
    xp = device.xp
    wide = xp.astype(values, xp.float64)
    sums = [xp.sum(wide**power, axis=1) for power in (1, 2, 3, 4)]
    return xp.stack([*sums, xp.min(wide, axis=1), xp.max(wide, axis=1)])


@kernel
def _multiply(
    starts: Indices, columns: Indices, values: Floats, batch: Floats, product: Floats
) -> None:
    width = batch.shape[1]
    if width == 1:
        for row in range(len(product)):
            single = np.float32(0)
            for entry in range(starts[row], starts[row + 1]):
                single += values[entry] * batch[columns[entry], 0]
            product[row, 0] = single
        return
    total = np.empty(width, np.float32)
    for row in range(len(product)):
        for s in range(width):
            total[s] = 0
        for entry in range(starts[row], starts[row + 1]):
            weight, column = values[entry], columns[entry]
            for s in range(width):
                total[s] += weight * batch[column, s]
        for s in range(width):
            product[row, s] = total[s]


@kernel
def _add_product(total: Floats, factor: Floats, values: Floats) -> None:
    if factor.shape[1] == 1:
        for node in range(len(total)):
            weight = factor[node, 0]
            for s in range(total.shape[1]):
                total[node, s] += weight * values[node, s]
    else:
        sums, left, right = total.ravel(), factor.ravel(), values.ravel()
        for entry in range(len(sums)):
            sums[entry] += left[entry] * right[entry]


@kernel
def _roll_and_scale(draws: Floats, shift: int, columns: Floats, rows: Floats, out: Floats) -> None:
    count = draws.shape[1]
    order = ((np.arange(count) - shift) % count).astype(np.uint64)
    for row in range(len(draws)):
        factor = rows[row]
        for s in range(count):
            out[row, s] = factor * columns[s] * draws[row, order[s]]


@kernel
def _power_sums(values: Floats) -> Floats:
    """Per row, the sums of the powers 1 to 4, the least value and the largest."""
    sums = np.empty((6, len(values)))
    for row in range(len(values)):
        first = second = third = fourth = 0.0
        least = largest = values[row, 0]
        for s in range(values.shape[1]):
            value = np.float64(values[row, s])
            square = value * value
            first, second = first + value, second + square
            third, fourth = third + square * value, fourth + square * square
            least, largest = min(least, values[row, s]), max(largest, values[row, s])
        sums[0, row], sums[1, row], sums[2, row], sums[3, row] = first, second, third, fourth
        sums[4, row], sums[5, row] = least, largest
    return sums
