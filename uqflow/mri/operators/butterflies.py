"""An in-place FFT for convolutions on the CPU, in which the order of the frequencies is free.

Notes
-----
A length n = r₁ r₂ … is transformed in one stage per factor. A stage sees the array as ``(block,
r, width)``, multiplies row k of a block by cᵏ, and takes the r-point DFT of the rows. The twiddle
factor c depends on the block alone, so the innermost loop is long, contiguous and vectorised.
The frequencies come out shuffled, and the inverse undoes the stages from last to first.

Real and imaginary parts lie in separate planes. Together this is several times as fast as SciPy's
FFT on image-sized arrays, as ``bench_mri.py`` measures.
"""

from typing import Any

import numpy as np

from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array

_RADICES = (5, 4, 3, 2)
_ROOTS = 4


def plan(length: int, lanes: int) -> tuple[list[tuple[int, int, Array]], Array] | None:
    """The stages for an axis that has ``lanes`` elements behind it; None for a prime factor over 5.

    A stage is its radix, its width, and its factors ``(block, 8)``: the powers 1 to 4 of each
    block's twiddle factor, then those of the radix's root of unity. Also returns the frequency
    that ends up at each position.
    """
    stages, turns, left = [], np.zeros(1), length
    while left > 1:
        radix = next((r for r in _RADICES if left % r == 0), None)
        if radix is None:
            return None
        left //= radix
        powers = np.arange(1, _ROOTS + 1) / radix
        factors = np.hstack([np.outer(turns, powers), np.outer(np.ones_like(turns), powers)])
        stages.append((radix, left * lanes, np.exp(-2j * np.pi * factors)))
        turns = np.add.outer(turns, np.arange(radix)).ravel() / radix
    return stages, np.rint(turns * length).astype(int)


@kernel
def run_stages(planes: Array, stages: Array, factors: Array, inverse: bool) -> None:
    """Transform ``planes`` ``(real and imaginary, element)`` in place, without normalising.

    A row of ``stages`` is the radix, the width, and the start and count of its rows of ``factors``,
    all as `plan` gives them. With ``inverse`` the stages are undone from last to first, so that a
    forward and an inverse call together multiply the array by the transform's length.
    """
    one = factors.dtype.type(1)
    ones = (one, one, one, one)
    for number in range(len(stages)):
        stage = stages[len(stages) - 1 - number if inverse else number]
        radix, width, first, count = stage[0], stage[1], stage[2], stage[3]
        x = planes.reshape(2, -1, radix, width)
        for block in range(x.shape[1]):
            row = factors[first + block % count]
            if inverse:
                before, after, root = ones, _conjugates(row, 0), _conjugates(row, _ROOTS)
            else:
                before, after = (row[0], row[1], row[2], row[3]), ones
                root = (row[4], row[5], row[6], row[7])
            if radix == 4:
                _radix_4(x, block, before, root, after)
            elif radix == 2:
                _radix_2(x, block, before, after)
            elif radix == 3:
                _radix_3(x, block, before, root, after)
            else:
                _radix_5(x, block, before, root, after)


@kernel
def _conjugates(row: Array, i: int) -> tuple[Any, Any, Any, Any]:
    return np.conj(row[i]), np.conj(row[i + 1]), np.conj(row[i + 2]), np.conj(row[i + 3])


@kernel
def _get(x: Array, block: int, row: int, i: int) -> complex:
    return complex(x[0, block, row, i], x[1, block, row, i])


@kernel
def _set(x: Array, block: int, row: int, i: int, value: complex) -> None:
    x[0, block, row, i], x[1, block, row, i] = value.real, value.imag


@kernel
def _radix_2(x: Array, n: int, before: Any, after: Any) -> None:
    for i in range(x.shape[3]):
        a, b = _get(x, n, 0, i), before[0] * _get(x, n, 1, i)
        _set(x, n, 0, i, a + b)
        _set(x, n, 1, i, after[0] * (a - b))


@kernel
def _radix_3(x: Array, n: int, before: Any, root: Any, after: Any) -> None:
    for i in range(x.shape[3]):
        a, b, c = _get(x, n, 0, i), before[0] * _get(x, n, 1, i), before[1] * _get(x, n, 2, i)
        turned = root[0] * (b - c)
        _set(x, n, 0, i, a + b + c)
        _set(x, n, 1, i, after[0] * (a - c + turned))
        _set(x, n, 2, i, after[1] * (a - b - turned))


@kernel
def _radix_4(x: Array, n: int, before: Any, root: Any, after: Any) -> None:
    sign = root[0].imag
    for i in range(x.shape[3]):
        a, b = _get(x, n, 0, i), before[0] * _get(x, n, 1, i)
        c, d = before[1] * _get(x, n, 2, i), before[2] * _get(x, n, 3, i)
        turned = complex(sign * (d - b).imag, sign * (b - d).real)
        _set(x, n, 0, i, (a + c) + (b + d))
        _set(x, n, 1, i, after[0] * ((a - c) + turned))
        _set(x, n, 2, i, after[1] * ((a + c) - (b + d)))
        _set(x, n, 3, i, after[2] * ((a - c) - turned))


@kernel
def _radix_5(x: Array, n: int, before: Any, root: Any, after: Any) -> None:
    w1, w2, w3, w4 = root
    for i in range(x.shape[3]):
        a, b, c = _get(x, n, 0, i), before[0] * _get(x, n, 1, i), before[1] * _get(x, n, 2, i)
        d, e = before[2] * _get(x, n, 3, i), before[3] * _get(x, n, 4, i)
        _set(x, n, 0, i, a + b + c + d + e)
        _set(x, n, 1, i, after[0] * (a + w1 * b + w2 * c + w3 * d + w4 * e))
        _set(x, n, 2, i, after[1] * (a + w2 * b + w4 * c + w1 * d + w3 * e))
        _set(x, n, 3, i, after[2] * (a + w3 * b + w1 * c + w4 * d + w2 * e))
        _set(x, n, 4, i, after[3] * (a + w4 * b + w3 * c + w2 * d + w1 * e))
