"""Cross-correlation by direct products, and each window's two highest peaks."""

from typing import Any

import numpy as np

from uqflow.compute.device import Device
from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import add_groups, block_sums, padded


def correlation_planes(pair: Any, block: int, reach: int, device: Device) -> Array:
    """Each window's correlation coefficient of a(x) with b(x + lag), for lags up to ``reach`` px.

    ``pair`` holds a and b, ``(2, row, col)``. A window is 2 × 2 squares of ``block`` px, so each
    product is formed once and serves four windows. Returns ``(lag_y, lag_x, row, col)``.
    """
    xp = device.xp
    rows, columns = (size // block for size in pair.shape[1:])
    whole = pair[:, : rows * block, : columns * block]
    means = block_sums(whole, block, device) / block**2
    energies = block_sums(whole * whole, block, device) - block**2 * means**2
    # With a of zero mean in every square, the level of b drops out as well.
    strips = xp.reshape(whole[0, ...], (rows, block, -1))
    strips = strips - xp.repeat(means[0, ...], block, axis=1)[:, None, :]
    first = xp.reshape(strips, whole.shape[1:])
    second = padded(pair[1, ...], reach, 0.0, device)
    lags = 2 * reach + 1
    if device.is_cpu:
        sums = np.zeros((lags, lags, rows, columns), np.float32)
        _block_products(first, second, block, sums)
    else:
        height, width = first.shape
        shifted = (second[j : j + height, i : i + width] for j, i in np.ndindex(lags, lags))
        stacked = xp.stack([block_sums(first * each, block, device) for each in shifted])
        sums = device.get(stacked).reshape(lags, lags, rows, columns)
    norms = np.sqrt(np.maximum(_of_windows(device.get(energies)), 0)).prod(axis=0)
    planes = _of_windows(sums)
    planes /= np.where(norms > 0, norms, np.float32(np.inf))
    return planes


def _of_windows(sums: Array) -> Array:
    strips = sums[..., 1:, :] + sums[..., :-1, :]
    return np.asarray(strips[..., 1:] + strips[..., :-1])


@kernel
def _block_products(first: Array, second: Array, block: int, sums: Array) -> None:
    lags, _, rows, _ = sums.shape
    strip = np.empty(first.shape[1], np.float32)
    for row in range(rows):
        for j in range(lags):
            for i in range(lags):
                strip[:] = 0
                top, fours = row * block, block // 4 * 4
                for line in range(top, top + fours, 4):
                    _add_four_lines(first[line:], second[line + j :], np.uint64(i), strip)
                for line in range(top + fours, top + block):
                    a, b = first[line], second[line + j, i:]
                    for at in range(len(strip)):
                        strip[at] += a[at] * b[at]
                add_groups(sums[j, i, row], strip, block)


@kernel
def _add_four_lines(a: Array, b: Array, lag: np.uint64, strip: Array) -> None:
    """Four at once spare most of the reading and writing of the ``strip``."""
    for at in range(np.uint64(len(strip))):
        to = at + lag
        strip[at] += (
            a[0, at] * b[0, to] + a[1, at] * b[1, to] + a[2, at] * b[2, to] + a[3, at] * b[3, to]
        )


def two_peaks(planes: Array) -> tuple[Array, Array]:
    """The two highest local maxima inside each of the ``planes``, the higher first.

    Returns their lags ``(peak, 2, row, col)`` along columns and rows, from a parabola through three
    points, and their heights ``(peak, row, col)``. A peak that does not exist has the height 0.
    """
    lags = np.zeros((2, 2, *planes.shape[2:]), np.float32)
    heights = np.zeros((2, *planes.shape[2:]), np.float32)
    _find_peaks(planes, lags, heights)
    return lags, heights


@kernel
def _find_peaks(planes: Array, lags: Array, heights: Array) -> None:
    size, _, rows, columns = planes.shape
    highest = np.empty(columns, np.float32)
    for row in range(rows):
        for j in range(1, size - 1):
            for i in range(1, size - 1):
                highest[:] = heights[1, row]
                for near in range(9):
                    values = planes[j - 1 + near // 3, i - 1 + near % 3, row]
                    for at in range(columns):
                        highest[at] = max(highest[at], values[at])
                for at in range(columns):
                    top = planes[j, i, row, at]
                    if top < highest[at] or top <= 0:
                        continue
                    rank = 0 if top > heights[0, row, at] else 1
                    if rank == 0:
                        heights[1, row, at] = heights[0, row, at]
                        for axis in range(2):
                            lags[1, axis, row, at] = lags[0, axis, row, at]
                    heights[rank, row, at] = top
                    along_x = _vertex(planes[j, i - 1, row, at], top, planes[j, i + 1, row, at])
                    along_y = _vertex(planes[j - 1, i, row, at], top, planes[j + 1, i, row, at])
                    lags[rank, 0, row, at] = i - size // 2 + along_x
                    lags[rank, 1, row, at] = j - size // 2 + along_y


@kernel
def _vertex(before: float, top: float, after: float) -> float:
    bend = 2 * top - before - after
    return (after - before) / (2 * bend) if bend > 0 else 0.0
