"""Separable filters, and sums over blocks of pixels."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from uqflow.compute.device import Device
from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array
from uqflow.correlation.grids.lattice import along_axes

HOST = Device()
_BAND = 2048  # values that are filtered at a time, to stay in the fastest cache
_GAUSSIAN_REACH = 3  # stds


@lru_cache(maxsize=64)
def gaussian(std: float) -> tuple[float, ...]:
    """Taps with a sum of 1, for a ``std`` in steps."""
    reach = math.ceil(_GAUSSIAN_REACH * std)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / std) ** 2)
    return tuple((taps / taps.sum()).tolist())


def filtered(values: Any, taps: tuple[float, ...], device: Device = HOST) -> Any:
    """``values`` convolved with the symmetric ``taps`` along rows and columns; zero lies beyond."""
    if device.is_cpu:
        fields = np.ascontiguousarray(values, np.float32).reshape(-1, *values.shape[-2:])
        result = np.empty_like(fields)
        _filter(fields, np.array(taps, np.float32), result)
        return result.reshape(values.shape)
    (rows, columns), reach = values.shape[-2:], len(taps) // 2
    wide = padded(values, reach, 0.0, device)
    down: Any = sum(tap * wide[..., at : at + rows, :] for at, tap in enumerate(taps))
    return sum(tap * down[..., at : at + columns] for at, tap in enumerate(taps))


@kernel
def _filter(fields: Array, taps: Array, result: Array) -> None:
    """A field is laid out as one line, with zeros between its rows, so that all loops are long."""
    count, rows, columns = fields.shape
    reach = len(taps) // 2
    stride = columns + reach
    band = max(_BAND // stride, 1)
    line = np.zeros((rows + 2 * reach) * stride, np.float32)
    down = np.zeros(band * stride + 2 * reach, np.float32)
    across = np.empty(band * stride, np.float32)
    for field in range(count):
        for row in range(rows):
            copy_into(line[(row + reach) * stride :], fields[field, row])
        for top in range(0, rows, band):
            size = min(band, rows - top) * stride
            _convolve(line[top * stride :], taps, stride, down[reach : reach + size])
            _convolve(down, taps, 1, across[:size])
            for row in range(size // stride):
                copy_into(result[field, top + row], across[row * stride : row * stride + columns])


@kernel
def _convolve(values: Array, taps: Array, step: int, result: Array) -> None:
    reach = len(taps) // 2
    middle, weight = values[reach * step :], taps[reach]
    for at in range(len(result)):
        result[at] = weight * middle[at]
    for tap in range(reach):
        before, after, weight = values[tap * step :], values[(2 * reach - tap) * step :], taps[tap]
        for at in range(len(result)):
            result[at] += weight * (before[at] + after[at])


@kernel
def copy_into(target: Array, values: Array) -> None:
    """Several times faster than Numba's assignment to a slice."""
    for at in range(len(values)):
        target[at] = values[at]


@kernel
def add_groups(totals: Array, values: Array, size: int) -> None:
    """Add to each of the ``totals`` the sum of its run of ``size`` values."""
    if size == 4:  # the usual sizes as constants, which makes the loop several times faster
        for at in range(len(totals)):
            totals[at] += (
                values[4 * at] + values[4 * at + 1] + values[4 * at + 2] + values[4 * at + 3]
            )
    elif size == 8:
        for at in range(len(totals)):
            total = np.float32(0)
            for offset in range(8):
                total += values[8 * at + offset]
            totals[at] += total
    else:
        for at in range(len(totals)):
            totals[at] += values[size * at : size * (at + 1)].sum()


def ratio(above: Array | np.float32, below: Array) -> Array:
    """``above / below``, and 0 where ``below`` is not positive."""
    return np.asarray(above / np.where(below > 0, below, np.float32(np.inf)))


def local_mean(values: Array, weights: Array, std: float) -> Array:
    """The mean of ``values`` under ``weights`` times a Gaussian of ``std`` steps."""
    return ratio(filtered(values * weights, gaussian(std)), filtered(weights, gaussian(std)))


def smoothed(values: Array, std: float) -> Array:
    """A Gaussian filter of ``std`` steps that keeps a plane as it is, up to the edges."""
    return along_axes(values, *(_local_line(size, std) for size in values.shape[-2:]))


@lru_cache(maxsize=64)
def _local_line(size: int, std: float) -> sparse.csr_array:
    """At each point, the value of the line that fits its neighbours under the Gaussian."""
    taps = np.array(gaussian(std))
    lags = np.arange(len(taps)) - len(taps) // 2
    columns = np.arange(size)[:, None] + lags
    inside = (columns >= 0) & (columns < size)
    weights = taps * inside
    first, second = (np.sum(weights * lags**power, axis=1, keepdims=True) for power in (1, 2))
    weights = weights * (second - first * lags) if size > 1 else weights
    weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
    return sparse.csr_array((weights[inside], (np.nonzero(inside)[0], columns[inside])))


def padded(values: Any, width: int, fill: float, device: Device = HOST) -> Any:
    """``values`` with a border of ``fill`` around the last two axes."""
    *lead, rows, columns = values.shape
    shape = (*lead, rows + 2 * width, columns + 2 * width)
    wide = device.xp.full(shape, fill, dtype=values.dtype, device=values.device)
    wide[..., width : width + rows, width : width + columns] = values
    return wide


def block_sums(values: Any, size: int, device: Device = HOST) -> Any:
    """The sums over squares of ``size``. Rows and columns that fill no square are left out."""
    rows, columns = (count // size * size for count in values.shape[-2:])
    strips: Any = sum(values[..., at:rows:size, :] for at in range(size))
    return sum(strips[..., at:columns:size] for at in range(size))


def with_curvature(values: Array, share: float) -> Array:
    """``values`` plus ``share`` of their second differences, which count as zero on the edges."""
    result = np.empty(values.shape, np.float32)
    _add_curvature(np.ascontiguousarray(values, np.float32), np.float32(share), result)
    return result


@kernel
def _add_curvature(values: Array, share: np.float32, result: Array) -> None:
    count, rows, columns = values.shape
    for field in range(count):
        for row in range(rows):
            inner = 0 < row < rows - 1
            own, target = values[field, row], result[field, row]
            above, below = values[field, row - inner], values[field, row + inner]
            for at in range(columns):
                target[at] = own[at] + share * (above[at] + below[at] - own[at] - own[at])
            for at in range(columns - 2):
                target[at + 1] += share * (own[at] + own[at + 2] - own[at + 1] - own[at + 1])
