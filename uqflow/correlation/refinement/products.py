"""Products of the two deformed images, summed over cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.compute.device import Device
from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import add_groups, block_sums, padded
from uqflow.correlation.grids.lattice import Lattice

_SUMS = 11
_CHUNK = 272  # pixels


@dataclass(frozen=True)
class CellSums:
    """Sums over each cell, for images a and b that a shift δ still sets apart.

    Attributes
    ----------
    slope : q = a∇b − b∇a, ``(2, row, col)``: the slope of their correlation at zero lag. It is
        J·δ, whatever a particle's brightness in either image.
    curvature : J = ∇a·∇bᵀ − (a∇∇b + b∇∇a)/2, as xx, yy and xy: the correlation peak's curvature.
    gradient : ∇(ab), ``(2, row, col)``.
    mismatch, energy, level, pixels : (b − a)², a² + b², a + b, and how many pixels count.
    """

    slope: Array
    curvature: Array
    gradient: Array
    mismatch: Array
    energy: Array
    level: Array
    pixels: Array


def cell_sums(pair: Any, cells: Lattice, device: Device) -> CellSums:
    """From the deformed ``pair``, ``(2, row, col)``, whose outermost pixels are zero."""
    size = int(cells.step)
    if device.is_cpu:
        sums = np.zeros((_SUMS, *cells.shape), np.float32)
        _sum_products(pair[0], pair[1], size, sums)
    else:
        rows, columns = (size * count for count in cells.shape)
        wide = padded(_products(pair, device), size + 1, 0.0, device)
        start = size - size // 2  # of the first cell, in that
        covered = wide[:, start : start + rows, start : start + columns]
        sums = device.get(block_sums(covered, size, device))
    return CellSums(sums[:2] - sums[2:4], sums[4:7], sums[:2] + sums[2:4], *sums[7:])


def _products(pair: Any, device: Device) -> Any:
    """The products at each pixel but the outermost, by central differences."""
    xp, (_, rows, columns) = device.xp, pair.shape

    def at(down: int, right: int) -> Any:
        return pair[:, 1 + down : rows - 1 + down, 1 + right : columns - 1 + right]

    def both(values: Any) -> tuple[Any, Any]:
        return values[0, ...], values[1, ...]

    a, b = both(at(0, 0))
    (ax, bx), (ay, by) = both((at(0, 1) - at(0, -1)) / 2), both((at(1, 0) - at(-1, 0)) / 2)
    axx, bxx = both(at(0, 1) + at(0, -1) - 2 * at(0, 0))
    ayy, byy = both(at(1, 0) + at(-1, 0) - 2 * at(0, 0))
    axy, bxy = both((at(1, 1) - at(1, -1) - at(-1, 1) + at(-1, -1)) / 4)
    curvature = [
        ax * bx - (a * bxx + b * axx) / 2,
        ay * by - (a * byy + b * ayy) / 2,
        (ax * by + ay * bx - a * bxy - b * axy) / 2,
    ]
    others = [(b - a) ** 2, a * a + b * b, a + b, xp.astype(a != 0, xp.float32)]
    return xp.stack([a * bx, a * by, b * ax, b * ay, *curvature, *others])


@kernel
def _sum_products(first: Array, second: Array, size: int, sums: Array) -> None:
    rows, columns = first.shape
    half, two, quarter = np.float32(0.5), np.float32(2), np.float32(0.25)
    # One strip of cells at a time. Its width is a constant, which lets the compiler see that the
    # sums do not overlap, and so work on many pixels at once.
    chunk = _CHUNK // size * size
    strip = np.empty(_SUMS * _CHUNK, np.float32)
    for cell_row in range(sums.shape[1]):
        top = cell_row * size - size // 2
        for left in range(-(size // 2), columns - 1, chunk):
            begin, end = max(left, 1), min(left + chunk, columns - 1)
            strip[:] = 0
            part = strip[begin - left :]
            for row in range(max(top, 1), min(top + size, rows - 1)):
                a_up, a_row, a_down = (
                    first[row - 1, begin - 1 :],
                    first[row, begin - 1 :],
                    first[row + 1, begin - 1 :],
                )
                b_up, b_row, b_down = (
                    second[row - 1, begin - 1 :],
                    second[row, begin - 1 :],
                    second[row + 1, begin - 1 :],
                )
                for at in range(min(end - begin, _CHUNK)):
                    a, b = a_row[at + 1], b_row[at + 1]
                    ax, bx = half * (a_row[at + 2] - a_row[at]), half * (b_row[at + 2] - b_row[at])
                    ay, by = (
                        half * (a_down[at + 1] - a_up[at + 1]),
                        half * (b_down[at + 1] - b_up[at + 1]),
                    )
                    axx, bxx = (
                        a_row[at + 2] + a_row[at] - two * a,
                        b_row[at + 2] + b_row[at] - two * b,
                    )
                    ayy, byy = (
                        a_down[at + 1] + a_up[at + 1] - two * a,
                        b_down[at + 1] + b_up[at + 1] - two * b,
                    )
                    axy = quarter * (a_down[at + 2] - a_down[at] - a_up[at + 2] + a_up[at])
                    bxy = quarter * (b_down[at + 2] - b_down[at] - b_up[at + 2] + b_up[at])
                    part[at] += a * bx
                    part[at + _CHUNK] += a * by
                    part[at + 2 * _CHUNK] += b * ax
                    part[at + 3 * _CHUNK] += b * ay
                    part[at + 4 * _CHUNK] += ax * bx - half * (a * bxx + b * axx)
                    part[at + 5 * _CHUNK] += ay * by - half * (a * byy + b * ayy)
                    part[at + 6 * _CHUNK] += half * (ax * by + ay * bx - a * bxy - b * axy)
                    part[at + 7 * _CHUNK] += (b - a) * (b - a)
                    part[at + 8 * _CHUNK] += a * a + b * b
                    part[at + 9 * _CHUNK] += a + b
                    part[at + 10 * _CHUNK] += np.float32(a != 0)
            first_cell = (left + size // 2) // size
            for which in range(_SUMS):
                target = sums[which, cell_row, first_cell : first_cell + chunk // size]
                add_groups(target, strip[which * _CHUNK :], size)
