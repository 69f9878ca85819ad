"""An orthogonal wavelet transform for images of any size.

Notes
-----
Periodic symlets with eight taps, in Mallat's layout: each level splits the corner that holds the
approximation. An odd axis passes its last sample on to the approximation, which keeps the
transform orthogonal. An axis is split while it has 16 samples or more.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
import pywt

from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array
from uqflow.mri.operators.arrays import namespace, on_cpu, transpose

_TAPS = 8
_SHORTEST_SPLIT = 16


@dataclass(frozen=True)
class Cascade:
    """A multi-level separable transform, stored as matrices.

    Level l applies ``matrices[l]``, one square matrix per axis, to the corner of the image that has
    the shape ``corners[l]``. ``taps`` is the same transform in the sparse form that
    `cascade_in_place` reads: the corners ``(level, 3)``, then the columns and the weights ``(row,
    tap)`` of the non-zeros, with the rows of all matrices stacked.
    """

    corners: tuple[tuple[int, ...], ...]
    matrices: tuple[tuple[Any, ...], ...]
    taps: tuple[Any, Any, Any]

    @classmethod
    def of(cls, corners: list[tuple[int, ...]], levels: list[list[Array]]) -> Self:
        columns, weights = [np.zeros((0, _TAPS), np.uint32)], [np.zeros((0, _TAPS))]
        for matrix in (matrix for level in levels for matrix in level):
            largest = np.argsort(-np.abs(matrix), axis=1, kind="stable")
            columns.append(largest[:, np.arange(_TAPS) % len(matrix)].astype(np.uint32))
            real = np.arange(_TAPS) < len(matrix)
            weights.append(np.take_along_axis(matrix, columns[-1], axis=1) * real)
        return cls(
            tuple(corners),
            tuple(tuple(matrix.astype(complex) for matrix in level) for level in levels),
            (np.array(corners, int).reshape(-1, 3), np.vstack(columns), np.vstack(weights)),
        )

    def __call__(self, values: Any) -> Any:
        """Transform ``(batch, encoding, z, y, x)`` into a new array."""
        xp = namespace(values)
        if on_cpu(values):
            values = values.copy()
            images = values.reshape(-1, *values.shape[2:])
            cascade_in_place(images, self.taps, np.empty((2, images[0].size), values.dtype))
            return values
        values, count = xp.asarray(values, copy=True), values.shape[0] * values.shape[1]
        for shape, matrices in zip(self.corners, self.matrices, strict=True):
            corner = (..., *map(slice, shape))
            block = values[corner]
            for matrix in matrices:  # each brings the next axis to the front
                block = (matrix @ xp.reshape(block, (count, matrix.shape[0], -1))).mT
            values[corner] = xp.reshape(block, (*values.shape[:2], *shape))
        return values


@kernel
def cascade_in_place(images: Array, taps: tuple[Array, Array, Array], work: Array) -> None:
    """Apply a `Cascade` to ``images`` ``(n, z, y, x)``, in place, on the CPU.

    ``taps`` is the cascade's sparse form, and ``work`` has room for two images, ``(2, z·y·x)``. At
    each level the corner is filtered along its first axis and then transposed, so that after the
    last axis it is back in its own order.
    """
    corners, columns, weights = taps
    for item in range(len(images)):
        image, first = images[item], 0
        for corner in corners:
            depth, height, width = corner[0], corner[1], corner[2]
            block, rows = work[0][: depth * height * width], work[1][: depth * height * width]
            _copy(image, block.reshape(depth, height, width), corner)
            for size in corner:
                if size > 1:
                    source, target = block.view(weights.dtype), rows.view(weights.dtype)
                    _filter(
                        source.reshape(size, -1),
                        columns[first:],
                        weights[first:],
                        target.reshape(size, -1),
                    )
                    transpose(rows.reshape(size, -1), block.reshape(-1, size))
                    first += size
            _copy(block.reshape(depth, height, width), image, corner)


@kernel
def _copy(source: Array, target: Array, corner: Array) -> None:
    for k in range(corner[0]):
        for j in range(corner[1]):
            for i in range(corner[2]):
                target[k, j, i] = source[k, j, i]


@kernel
def _filter(source: Array, columns: Array, weights: Array, target: Array) -> None:
    for row in range(len(source)):
        c, w = columns[row], weights[row]
        c0, c1, c2, c3, c4, c5, c6, c7 = c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7]
        w0, w1, w2, w3, w4, w5, w6, w7 = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
        for i in range(source.shape[1]):
            target[row, i] = (
                w0 * source[c0, i]
                + w1 * source[c1, i]
                + w2 * source[c2, i]
                + w3 * source[c3, i]
                + w4 * source[c4, i]
                + w5 * source[c5, i]
                + w6 * source[c6, i]
                + w7 * source[c7, i]
            )


def _analysis_matrix(size: int) -> Array:
    identity = np.eye(size)
    if size < _SHORTEST_SPLIT:
        return identity
    even = size - size % 2
    low, high = pywt.dwt(identity[:even], "sym4", mode="periodization", axis=0)
    return np.concatenate([low, identity[even:], high])


@dataclass(frozen=True)
class Wavelet:
    """The transform W of eq. 1, for images of ``shape`` ``(z, y, x)``.

    ``forward`` maps images ``(batch, encoding, z, y, x)`` to coefficients of the same shape. W is
    orthogonal, so ``adjoint`` is its inverse. ``approximation`` is the shape of the corner that
    holds the coarsest level.
    """

    shape: tuple[int, ...]
    approximation: tuple[int, ...]
    forward: Cascade
    adjoint: Cascade

    @classmethod
    @lru_cache(maxsize=4)
    def of(cls, shape: tuple[int, ...]) -> Self:
        corners, levels = [tuple(shape)], []
        while max(corners[-1]) >= _SHORTEST_SPLIT:
            levels.append([_analysis_matrix(n) for n in corners[-1] if n > 1])
            corners.append(tuple((n + 1) // 2 if n >= _SHORTEST_SPLIT else n for n in corners[-1]))
        *split, last = corners
        inverses = [[matrix.T for matrix in level] for level in levels[::-1]]
        return cls(tuple(shape), last, Cascade.of(split, levels), Cascade.of(split[::-1], inverses))

    def is_detail(self) -> Array:
        """``(z, y, x)``: false on the final approximation, which is not sparse."""
        detail = np.ones(self.shape, bool)
        detail[tuple(map(slice, self.approximation))] = False
        return detail
