"""An orthogonal wavelet transform for images of any size.

Notes
-----
Periodic symlets with eight taps, in Mallat's layout: each level splits the corner that holds the
approximation. An odd axis passes its last sample on to the approximation, which keeps the
transform orthogonal. An axis is split while it has 16 samples or more.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pywt

from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array
from uqflow.mri.arrays import namespace, on_cpu, real_view

_TAPS = 8
_SHORTEST_SPLIT = 16


@dataclass(frozen=True)
class _Bank:
    """One axis of one level: a square matrix, and its non-zeros ``(row, tap)`` for the kernel."""

    matrix: Any
    columns: Any
    weights: Any

    @classmethod
    def of(cls, matrix: Array) -> Self:
        columns = np.argsort(-np.abs(matrix), axis=1, kind="stable")[
            :, np.arange(_TAPS) % len(matrix)
        ]
        weights = np.take_along_axis(matrix, columns, axis=1)
        weights[:, len(matrix) :] = 0
        return cls(matrix.astype(complex), columns.astype(np.uint32), weights)

    def apply(self, block: Any) -> Any:
        """``(batch, n, rest)`` to ``(batch, rest, n)``: the next axis comes to the front."""
        if not on_cpu(block):
            return (self.matrix @ block).mT
        batch, size, rest = block.shape
        out = np.empty((batch, rest, size), block.dtype)
        rows = np.empty((size, rest), block.dtype)
        source = real_view(np.ascontiguousarray(block), batch, size, 2 * rest)
        _filter_and_turn(source, self.columns, self.weights, real_view(rows, size, -1), rows, out)
        return out


@kernel
def _filter_and_turn(
    source: Array, columns: Array, weights: Array, real_rows: Array, rows: Array, out: Array
) -> None:
    batch, size, width = source.shape
    for item in range(batch):
        for row in range(size):
            c, w = columns[row], weights[row]
            c0, c1, c2, c3, c4, c5, c6, c7 = c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7]
            w0, w1, w2, w3, w4, w5, w6, w7 = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
            for i in range(width):
                real_rows[row, i] = (
                    w0 * source[item, c0, i]
                    + w1 * source[item, c1, i]
                    + w2 * source[item, c2, i]
                    + w3 * source[item, c3, i]
                    + w4 * source[item, c4, i]
                    + w5 * source[item, c5, i]
                    + w6 * source[item, c6, i]
                    + w7 * source[item, c7, i]
                )
        for i in range(width // 2):
            for row in range(size):
                out[item, i, row] = rows[row, i]


def _analysis_matrix(size: int) -> Array:
    identity = np.eye(size)
    if size < _SHORTEST_SPLIT:
        return identity
    even = size - size % 2
    low, high = pywt.dwt(identity[:even], "sym4", mode="periodization", axis=0)
    return np.concatenate([low, identity[even:], high])


@dataclass(frozen=True)
class Wavelet:
    """``corners`` are the shapes that the levels split, and last the final approximation's."""

    corners: tuple[tuple[int, ...], ...]
    analysis: tuple[tuple[_Bank, ...], ...]
    synthesis: tuple[tuple[_Bank, ...], ...]

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> Self:
        corners, levels = [tuple(shape)], []
        while max(corners[-1]) >= _SHORTEST_SPLIT:
            levels.append([_analysis_matrix(n) for n in corners[-1] if n > 1])
            corners.append(tuple((n + 1) // 2 if n >= _SHORTEST_SPLIT else n for n in corners[-1]))
        return cls(
            tuple(corners),
            tuple(tuple(_Bank.of(matrix) for matrix in level) for level in levels),
            tuple(tuple(_Bank.of(matrix.T) for matrix in level) for level in levels),
        )

    def is_detail(self) -> Array:
        """``(z, y, x)``: false on the final approximation, which is not sparse."""
        detail = np.ones(self.corners[0], bool)
        detail[tuple(map(slice, self.corners[-1]))] = False
        return detail

    def forward(self, image: Any) -> Any:
        """The coefficients, always in a new array."""
        return _through(image, list(zip(self.corners, self.analysis, strict=False)), owned=False)

    def adjoint(self, coefficients: Any, consume: bool = False) -> Any:
        """Also the inverse. ``consume`` lets it overwrite its input."""
        levels = list(zip(self.corners, self.synthesis, strict=False))[::-1]
        return _through(coefficients, levels, owned=consume)


def _through(values: Any, levels: list[tuple[tuple[int, ...], Any]], owned: bool) -> Any:
    xp = namespace(values)
    count = values.shape[0] * values.shape[1]
    for shape, banks in levels:
        corner = (..., *map(slice, shape))
        block = values[corner]
        for bank in banks:
            block = bank.apply(xp.reshape(block, (count, bank.matrix.shape[0], -1)))
        block = xp.reshape(block, (*values.shape[:2], *shape))
        if block.shape != values.shape:
            values = values if owned else xp.asarray(values, copy=True)
            values[corner] = block
        else:
            values = block
        owned = True
    return values if owned else xp.asarray(values, copy=True)
