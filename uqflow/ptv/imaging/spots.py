"""The model of one particle image, a "spot": a Gaussian integrated over each pixel.

A spot is a row ``(column, row, light, growth, sigma_column, sigma_row)``. Four are fitted.
``light`` is the sum over all pixels, and both widths are multiplied by ``exp(growth)``.
"""

import math

import numpy as np
from scipy.special import ndtr

from uqflow.compute.kernels import kernel
from uqflow.ptv.arrays import Floats, Integers

Count = int | np.int64

LIGHT, GROWTH, SIGMA = 2, 3, 4
SPOT_LENGTH = 6
FITTED = 4
MAX_WINDOW = 32
WINDOW_SIGMAS = 3.2

_TABLE_REACH, _TABLE_STEPS = 8.0, 64
_ticks = np.linspace(-_TABLE_REACH, _TABLE_REACH, int(2 * _TABLE_REACH * _TABLE_STEPS) + 1)
_NORMAL = np.column_stack([ndtr(_ticks), np.exp(-(_ticks**2) / 2) / math.sqrt(2 * math.pi)])


@kernel
def sample(spot: Floats, rows: int, columns: int, window: Integers, profile: Floats) -> None:
    """Fill the spot's ``window[axis] = (first pixel, count)`` and ``profile[axis, :, pixel]``.

    The three profiles are the share of the light, and its derivatives by position and by growth.
    """
    factor = math.exp(spot[GROWTH])
    for axis in range(2):
        centre, sigma = spot[axis], spot[SIGMA + axis] * factor
        reach = min(WINDOW_SIGMAS * sigma, MAX_WINDOW / 2 - 1.0)
        size = rows if axis else columns
        first = int(min(max(centre - reach + 0.5, 0.0), size))
        count = int(min(max(centre + reach + 1.5, 0.0), size)) - first
        window[axis, 0], window[axis, 1] = first, count
        below = density_below = moment_below = 0.0
        for edge in range(count + 1):
            u = min(max((first + edge - 0.5 - centre) / sigma, -_TABLE_REACH), _TABLE_REACH)
            node = int((u + _TABLE_REACH) * _TABLE_STEPS + 0.5)
            u0 = node / _TABLE_STEPS - _TABLE_REACH
            density = _NORMAL[node, 1] * (1 - u0 * (u - u0))
            above = _NORMAL[node, 0] + 0.5 * (_NORMAL[node, 1] + density) * (u - u0)
            if edge:
                profile[axis, 0, edge - 1] = above - below
                profile[axis, 1, edge - 1] = (density_below - density) / sigma
                profile[axis, 2, edge - 1] = moment_below - u * density
            below, density_below, moment_below = above, density, u * density


@kernel
def paint(image: Floats, window: Integers, profile: Floats, light: float) -> None:
    """Add a sampled spot of that much light to the image."""
    left, top = np.uint64(window[0, 0]), np.uint64(window[1, 0])
    for j in range(np.uint64(window[1, 1])):
        share = light * profile[1, 0, j]
        for i in range(np.uint64(window[0, 1])):
            image[top + j, left + i] += share * profile[0, 0, i]


@kernel
def normal_equations(
    residual: Floats, weight: Floats, window: Integers, profile: Floats, light: float, out: Floats
) -> float:
    """Fill ``out`` ``(4, 5)`` with ``[JᵀWJ | JᵀWr]`` of a sampled spot, and return ``rᵀWr``."""
    out[:] = 0.0
    left, top = np.uint64(window[0, 0]), np.uint64(window[1, 0])
    squares = 0.0
    for j in range(np.uint64(window[1, 1])):
        gg = gd = gs = dd = ds = ss = rg = rd = rs = 0.0
        for i in range(np.uint64(window[0, 1])):
            w, r = weight[top + j, left + i], residual[top + j, left + i]
            g, d, s = profile[0, 0, i], profile[0, 1, i], profile[0, 2, i]
            gg, gd, gs = gg + w * g * g, gd + w * g * d, gs + w * g * s
            dd, ds, ss = dd + w * d * d, ds + w * d * s, ss + w * s * s
            rg, rd, rs = rg + w * r * g, rd + w * r * d, rs + w * r * s
            squares += w * r * r
        share = profile[1, 0, j]
        g, d, s = light * share, light * profile[1, 1, j], light * profile[1, 2, j]
        growth_g, growth_d = g * gs + s * gg, g * ds + s * gd
        out[0, 0] += g * g * dd
        out[0, 1] += g * d * gd
        out[0, 2] += g * share * gd
        out[0, 3] += g * growth_d
        out[1, 1] += d * d * gg
        out[1, 2] += d * share * gg
        out[1, 3] += d * growth_g
        out[2, 2] += share * share * gg
        out[2, 3] += share * growth_g
        out[3, 3] += g * (g * ss + s * gs) + s * growth_g
        out[0, 4] += g * rd
        out[1, 4] += d * rg
        out[2, 4] += share * rg
        out[3, 4] += g * rs + s * rg
    for j in range(FITTED):
        for i in range(j):
            out[j, i] = out[i, j]
    return squares


@kernel
def eliminate(system: Floats, size: Count, keep: Count) -> None:
    """Eliminate all but the first ``keep`` unknowns of symmetric equations ``[A | b]``, in place.

    ``b`` is column ``size``. The leading block becomes the Schur complement, and row ``k`` of the
    rest gives unknown ``k`` from those before it.
    """
    for k in range(size - 1, keep - 1, -1):
        pivot = 1.0 / system[k, k]
        for j in range(k):
            factor = system[k, j] * pivot
            for i in range(j + 1):
                system[j, i] -= factor * system[k, i]
            system[j, size] -= factor * system[k, size]


@kernel
def substitute(system: Floats, size: Count, known: Count, step: Floats) -> None:
    """After `eliminate`, complete ``step`` from its first ``known`` entries."""
    for k in range(known, size):
        total = system[k, size]
        for i in range(k):
            total -= system[k, i] * step[i]
        step[k] = total / system[k, k]


@kernel
def paint_all(image: Floats, spots: Floats, sign: float) -> None:
    """Add (``sign`` 1) or subtract (−1) the spots ``(n, 6)``."""
    window, profile = np.empty((2, 2), np.int64), np.empty((2, 3, MAX_WINDOW))
    for index in range(len(spots)):
        if spots[index, LIGHT] != 0:
            sample(spots[index], image.shape[0], image.shape[1], window, profile)
            paint(image, window, profile, sign * spots[index, LIGHT])


def spot_area(sigma: Floats) -> Floats:
    """A spot's light over its peak brightness, from its widths ``(..., 2)``."""
    return 2 * np.pi * np.sqrt(np.prod(sigma**2 + 1 / 12, axis=-1))
