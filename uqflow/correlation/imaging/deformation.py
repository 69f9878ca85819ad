"""Symmetric image deformation: both images are moved to the instant between the pulses."""

from typing import Any

import numpy as np

from uqflow.compute.device import Device
from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array
from uqflow.correlation.grids.lattice import Lattice

SPLINE_VARIANCE = 1 / 3
"""In px². The images serve as the coefficients of a cubic B-spline, which blurs them this much."""


def deformed(pair: Any, displacement: Array, lattice: Lattice, device: Device) -> Any:
    """The images a(x) = A(x − d/2) and b(x) = B(x + d/2), which are alike if d is right.

    Parameters
    ----------
    pair : A and B, ``(2, row, col)`` on the ``device``; NaN where they are to be ignored.
    displacement : d in px on the ``lattice``, of 2 × 2 points or more. It is linear between them.

    Returns
    -------
    ``(2, row, col)``. Both are zero wherever either would need a pixel that is ignored or absent.
    """
    half = np.ascontiguousarray(displacement / 2, np.float32)
    if device.is_cpu:
        pixels, moved = Lattice(0, 1, pair.shape[1:]), np.empty(pair.shape, np.float32)
        (above, down), (left, across) = (lattice.between(pixels, axis) for axis in (0, 1))
        _deform(
            np.ascontiguousarray(pair), half, above, down, left.astype(np.uint32), across, moved
        )
        return moved
    xp, shift = device.xp, lattice.at_pixels(half, pair.shape[1:], device)
    moved = xp.stack(
        [_sampled(pair[0, ...], -shift, device), _sampled(pair[1, ...], shift, device)]
    )
    return xp.where(xp.any(xp.isnan(moved), axis=0), xp.zeros_like(moved), moved)


def spline_weights(past: Any) -> tuple[Any, ...]:
    """The cubic B-spline's weights of four points, at ``past`` steps beyond the second."""
    rest = 1 - past
    inner = [2 / 3 - near**2 * (1 - near / 2) for near in (past, rest)]
    return (rest**3 / 6, *inner, past**3 / 6)


def _sampled(image: Any, shift: Any, device: Device) -> Any:
    xp, (rows, columns) = device.xp, image.shape
    whole = xp.floor(shift)
    steps = xp.astype(whole, xp.int32)
    left = steps[0, ...] + device.put(np.arange(-1, columns - 1, dtype=np.int32))
    top = steps[1, ...] + device.put(np.arange(-1, rows - 1, dtype=np.int32)[:, None])
    inside = (left >= 0) & (left <= columns - 4) & (top >= 0) & (top <= rows - 4)
    corner = xp.reshape(xp.where(inside, top * columns + left, xp.zeros_like(top)), (-1,))
    along_x, along_y = (spline_weights((shift - whole)[axis, ...]) for axis in (0, 1))
    flat = xp.reshape(image, (-1,))
    value = sum(
        along_y[j] * along_x[i] * xp.reshape(xp.take(flat, corner + (j * columns + i)), image.shape)
        for j, i in np.ndindex(4, 4)
    )
    return xp.where(inside, value, xp.full_like(image, xp.nan))


@kernel
def _deform(
    pair: Array, half: Array, above: Array, down: Array, left: Array, across: Array, moved: Array
) -> None:
    _, rows, columns = pair.shape
    line, shift = np.empty(half.shape[2], np.float32), np.empty((2, columns), np.float32)
    corners, weights = np.empty(columns, np.int32), np.empty((2, 4, columns), np.float32)
    for row in range(rows):
        for axis in range(2):
            upper, lower, target = half[axis, above[row]], half[axis, above[row] + 1], shift[axis]
            for at in range(len(line)):
                line[at] = upper[at] + down[row] * (lower[at] - upper[at])
            for at in range(columns):
                start = line[left[at]]
                target[at] = start + across[at] * (line[left[at] + np.uint32(1)] - start)
        for image in range(2):
            sign = np.float32(2 * image - 1)
            _locate(shift[0], shift[1], sign, row, rows, corners)
            for axis in range(2):
                _weigh(shift[axis], sign, weights[axis])
            _gather(pair[image].reshape(-1), corners, weights[0], weights[1], moved[image, row])
        first, second = moved[0, row], moved[1, row]
        for at in range(columns):
            is_known = not np.isnan(first[at] + second[at])
            first[at] = first[at] if is_known else np.float32(0)
            second[at] = second[at] if is_known else np.float32(0)


@kernel
def _locate(
    along_x: Array, along_y: Array, sign: np.float32, row: int, rows: int, corners: Array
) -> None:
    """The flat index of the first of each pixel's 4 × 4 sources; −1 if they leave the image."""
    columns = len(corners)
    for at in range(columns):
        left = at - 1 + np.int32(np.floor(sign * along_x[at]))
        top = row - 1 + np.int32(np.floor(sign * along_y[at]))
        inside = (left >= 0) & (left <= columns - 4) & (top >= 0) & (top <= rows - 4)
        corners[at] = top * columns + left if inside else -1


@kernel
def _weigh(shift: Array, sign: np.float32, weights: Array) -> None:
    one, half, sixth, peak = np.float32(1), np.float32(1 / 2), np.float32(1 / 6), np.float32(2 / 3)
    first, second, third, fourth = weights[0], weights[1], weights[2], weights[3]
    for at in range(len(shift)):
        past = sign * shift[at] - np.floor(sign * shift[at])
        rest = one - past
        first[at], fourth[at] = sixth * rest * rest * rest, sixth * past * past * past
        second[at] = peak - past * past * (one - half * past)
        third[at] = peak - rest * rest * (one - half * rest)


@kernel
def _gather(image: Array, corners: Array, along_x: Array, along_y: Array, values: Array) -> None:
    """Neighbours that move by the same whole pixels read neighbouring sources, many at a time."""
    columns, start = len(corners), 0
    while start < columns:
        corner, end = corners[start], start + 1
        while corner >= 0 and end < columns and corners[end] == corner + end - start:
            end += 1
        if corner < 0:
            values[start] = np.nan
        else:
            # Unsigned indices spare the test for counting from the end.
            first, source, stride = np.uint64(start), np.uint64(corner), np.uint64(columns)
            for step in range(np.uint64(end - start)):
                at, total = first + step, np.float32(0)
                for j in range(4):
                    line = np.float32(0)
                    for i in range(4):
                        line += (
                            along_x[i, at]
                            * image[source + step + np.uint64(j) * stride + np.uint64(i)]
                        )
                    total += along_y[j, at] * line
                values[at] = total
        start = end
