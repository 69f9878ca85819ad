"""Evenly spaced points over an image, and interpolation between two such sets."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from uqflow.compute.device import Device
from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array


@dataclass(frozen=True)
class Lattice:
    """Points at ``origin + step · index`` px along rows and columns; ``shape`` counts them."""

    origin: float
    step: float
    shape: tuple[int, int]

    @classmethod
    def of_windows(cls, image: tuple[int, ...], window: int, step: int) -> "Lattice":
        """The centres of all the windows, ``step`` px apart, that fit in an image of that shape."""
        rows, columns = ((size - window) // step + 1 for size in image)
        return cls((window - 1) / 2, step, (rows, columns))

    @classmethod
    def of_cells(cls, image: tuple[int, ...], size: int) -> "Lattice":
        """The centres of squares of ``size`` px that cover the image and overhang it by half."""
        rows, columns = (-(-(count + size // 2) // size) for count in image)
        return cls((size - 1) / 2 - size // 2, size, (rows, columns))

    def positions(self, axis: int) -> Array:
        return self.origin + self.step * np.arange(self.shape[axis])

    def between(self, other: "Lattice", axis: int) -> tuple[Array, Array]:
        """For each of ``other``'s points: the index of our point before it, and the share of a step
        from there. Beyond our ends, it is at the end.
        """
        last = self.shape[axis] - 1
        place = np.clip((other.positions(axis) - self.origin) / self.step, 0, last)
        before = np.minimum(place.astype(np.int32), max(last - 1, 0))
        return before, (place - before).astype(np.float32)

    def interpolated(self, values: Array, other: "Lattice", cubic: bool = False) -> Array:
        """``values`` on this lattice, at the points of ``other``."""
        return along_axes(values, *(_interpolation(self, other, axis, cubic) for axis in (0, 1)))

    def at_pixels(self, values: Array, image: tuple[int, int], device: Device) -> Any:
        """``values`` interpolated linearly to every pixel of the ``image``, on the ``device``."""
        xp, spread = device.xp, device.put(values.astype(np.float32))
        for axis in (1, 0):
            before, share = self.between(Lattice(0, 1, image), axis)
            after = np.minimum(before + 1, self.shape[axis] - 1)
            start, end = (xp.take(spread, device.put(at), axis=axis - 2) for at in (before, after))
            spread = start + device.put(share if axis else share[:, None]) * (end - start)
        return spread


def along_axes(values: Array, rows: sparse.csr_array, columns: sparse.csr_array) -> Array:
    """R·V·Cᵀ for each field V of ``values``."""
    fields = np.ascontiguousarray(values, np.float32).reshape(-1, *values.shape[-2:])
    for matrix in (rows, columns):
        turned = np.empty((len(fields), fields.shape[2], matrix.shape[0]), np.float32)
        _multiply_and_transpose(matrix.indptr, matrix.indices, matrix.data, fields, turned)
        fields = turned
    return fields.reshape(*values.shape[:-2], *fields.shape[1:])


@kernel
def _multiply_and_transpose(
    starts: Array, sources: Array, weights: Array, fields: Array, turned: Array
) -> None:
    line = np.empty(fields.shape[2], np.float32)
    for field in range(len(fields)):
        for row in range(len(starts) - 1):
            line[:] = 0
            for entry in range(starts[row], starts[row + 1]):
                source, weight = fields[field, sources[entry]], weights[entry]
                for at in range(len(line)):
                    line[at] += weight * source[at]
            for at in range(len(line)):
                turned[field, at, row] = line[at]


@lru_cache(maxsize=64)
def _interpolation(source: Lattice, target: Lattice, axis: int, cubic: bool) -> sparse.csr_array:
    """Lagrange's polynomial through the nearest two or four points."""
    size = source.shape[axis]
    before, share = source.between(target, axis)
    count = min(4 if cubic else 2, size)
    first = np.clip(before - (count - 1) // 2, 0, size - count)
    weights = np.ones((len(first), count), np.float32)
    for own, other in np.argwhere(~np.eye(count, dtype=bool)):
        weights[:, own] *= (before - first + share - other) / (own - other)
    columns = (first[:, None] + np.arange(count)).ravel()
    matrix = sparse.csr_array(
        (weights.ravel(), columns, count * np.arange(len(first) + 1)), (len(first), size)
    )
    matrix.eliminate_zeros()
    return matrix
