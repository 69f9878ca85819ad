"""What the residual image says about each fitted spot: its covariance (eq. 8) and its shape."""

from dataclasses import dataclass

import numpy as np

from uqflow.compute.kernels import kernel
from uqflow.ptv.arrays import Floats, Integers, eliminate, substitute, tree_of
from uqflow.ptv.imaging.censoring import linearised
from uqflow.ptv.imaging.spots import (
    FITTED,
    GROWTH,
    LIGHT,
    LINE,
    PATCH,
    PIXEL,
    SHAPE,
    WEIGHT,
    cover,
    moments,
    normal_equations,
    render,
)

MOST_NEIGHBOURS = 7
OVERLAP_SIGMAS = 5.0


@dataclass(frozen=True)
class SpotFits:
    """One camera's spots, each with all others held still.

    Attributes
    ----------
    system : ``(n, 6, 7)``, the normal equations ``[JᵀWJ | JᵀWr]``, as a lower triangle.
    misfit : ``(n,)``, the residual variance of eq. 8 over that of the noise.
    deviation, deviation_variance : ``(n, 3)``, the growth and stretch that the image alone shows.
    """

    system: Floats
    misfit: Floats
    deviation: Floats
    deviation_variance: Floats


def examine(residual: Floats, weight: Floats, spots: Floats) -> SpotFits:
    """Linearise the fit of each of ``spots`` ``(n, 14)``, which ``residual`` no longer holds.

    ``residual`` and ``weight`` (the inverse noise variance) are one camera's ``(rows, columns)``.
    Returns each spot's normal equations, its χ² per pixel, and the shape that one Gauss-Newton step
    without priors would give it.
    """
    system, rest = np.zeros((len(spots), FITTED, FITTED + 1)), np.zeros((len(spots), 7))
    rest[:, 4:] = 1e6
    _examine(residual, weight, np.ascontiguousarray(spots), system, rest)
    return SpotFits(system, rest[:, 0], rest[:, 1:4], rest[:, 4:])


def close_spots(points: Floats, size: Floats, reach: float) -> tuple[Integers, Floats]:
    """Pairs ``(m, 2)`` of ``points`` within ``reach`` times their RMS ``size`` ``(n,)``, which is
    about 1; and their distances ``(m,)`` over that size."""
    largest = np.quantile(size, 0.99) if len(size) else 1.0
    pairs = tree_of(points).query_pairs(reach * largest, output_type="ndarray")
    squares = np.sum((points[pairs[:, 0]] - points[pairs[:, 1]]) ** 2, axis=1)
    distance = np.sqrt(2 * squares / (size[pairs[:, 0]] ** 2 + size[pairs[:, 1]] ** 2))
    return pairs[distance < reach], distance[distance < reach]


def overlapping(spots: Floats) -> Integers:
    """List for each of ``spots`` ``(n, 14)`` the others that overlap it, the nearest first.

    Distance is counted in standard deviations of the mean spot, so it follows that spot's ellipse.
    Returns rows ``(n, 7)`` of the spots within `OVERLAP_SIGMAS`; the value ``n`` stands for none.
    """
    table = np.full((len(spots), MOST_NEIGHBOURS), len(spots))
    if not len(spots):
        return table
    # In these coordinates the usual spot is round, with unit width.
    mean, plus, cross = np.mean(moments(spots), axis=0) + np.array([PIXEL, 0, 0])
    root = np.linalg.cholesky(np.linalg.inv([[mean + plus, cross], [cross, mean - plus]]))
    pairs, distance = close_spots(spots[:, :2] @ root, np.exp(spots[:, GROWTH]), OVERLAP_SIGMAS)
    (own, other), distance = np.concatenate([pairs, pairs[:, ::-1]]).T, np.tile(distance, 2)
    order = np.argsort(own + distance / (2 * OVERLAP_SIGMAS), kind="stable")
    own, other = own[order], other[order]
    rank = np.arange(len(own)) - np.searchsorted(own, own)
    near = rank < MOST_NEIGHBOURS
    table[own[near], rank[near]] = other[near]
    return table


@kernel
def _examine(residual: Floats, weight: Floats, spots: Floats, system: Floats, rest: Floats) -> None:
    pixels, patch = np.zeros((2, LINE), np.uint32), np.zeros(PATCH, np.float32)
    reduced, step = np.empty((FITTED, FITTED + 1)), np.empty(FITTED)
    zero, fitted = np.int64(0), np.int64(FITTED)
    for p in range(len(spots)):
        spot = spots[p]
        if spot[LIGHT] == 0:
            continue
        count = cover(spot, residual.shape[0], residual.shape[1], pixels)
        render(spot, pixels, count, patch)
        squares = normal_equations(residual, weight, pixels, count, patch, spot[LIGHT], system[p])
        for j in range(FITTED):
            for i in range(FITTED + 1):
                reduced[j, i] = system[p, j, i]
            # Weak priors keep the step finite where the pixels are saturated or masked.
            reduced[j, j] += 1 / (spot[LIGHT] if j == LIGHT else 1.0 + spot[SHAPE]) ** 2
        for j in range(GROWTH, FITTED):
            follows = reduced[j, LIGHT] ** 2 / reduced[LIGHT, LIGHT]
            rest[p, j + 1] = 1 / (reduced[j, j] - follows)
        eliminate(reduced, fitted, zero)
        substitute(reduced, fitted, zero, step)
        for j in range(FITTED):
            squares -= reduced[j, FITTED] ** 2 / reduced[j, j]
        rest[p, 0] = max(squares, 0.0) / max(count - FITTED, 1)
        for j in range(GROWTH, FITTED):
            limit = 0.5 if j == GROWTH else 1.0 + spot[SHAPE]
            rest[p, j - 2] = spot[j] + min(max(step[j], -limit), limit)


@kernel
def marginalise(
    residual: Floats,
    weight: Floats,
    spots: Floats,
    own: Floats,
    neighbours: Integers,
    prior: Floats,
    independence: Floats,
    coupling: Floats,
) -> None:
    """Fill ``coupling`` ``(n, 3, 3)`` with the inverse covariance of each spot's centre and light.

    It comes from fitting the spot together with its ``neighbours`` ``(n, k)``, all shapes free.
    ``own`` is `SpotFits.system`, and ``prior`` ``(n, 6, 6)`` the inverse covariance of what is
    known of each spot from elsewhere. The spot's own centre and light get no prior, so that the
    cameras stay independent. That of a neighbour's centre counts by ``independence`` ``(n, k)``.
    """
    most = neighbours.shape[1] + 1
    pixels, patch = np.zeros((2, LINE), np.uint32), np.zeros((most, PATCH), np.float32)
    system, cluster = np.zeros((FITTED * most, FITTED * most + 1)), np.empty(most, np.int64)
    for p in range(len(spots)):
        cluster[0], members, count = p, 1, 0
        while members < most and neighbours[p, members - 1] < len(spots):
            cluster[members] = neighbours[p, members - 1]
            members += 1
        if members > 1:
            count = cover(spots[p], weight.shape[0], weight.shape[1], pixels)
            for k in range((count + 7) // 8 * 8):
                row, column = pixels[1, k if k < count else 0], pixels[0, k if k < count else 0]
                w = weight[row, column] if k < count else np.float32(0)
                patch[0, WEIGHT + k] = linearised(w, residual[row, column])[0] if w < 0 else w
        for a in range(members):
            q, first = cluster[a], FITTED * a
            for j in range(FITTED):
                share = 1.0 if j > LIGHT else 0.0
                if a:
                    share = independence[p, a - 1] if j < LIGHT else 1.0
                for i in range(j + 1):
                    system[first + j, first + i] = own[q, j, i] + share * prior[q, j, i]
                system[first + j, first + j] *= 1.0001  # the sums were in single precision
            if members > 1:
                render(spots[q], pixels, count, patch[a])
            for b in range(a):
                for j in range(FITTED):
                    scale = 1.0 if j == LIGHT else spots[q, LIGHT]
                    sums = _products(patch[0], patch[a], j, patch[b], count)
                    for i in range(FITTED):
                        other = 1.0 if i == LIGHT else spots[cluster[b], LIGHT]
                        system[first + j, FITTED * b + i] = sums[i] * scale * other
        eliminate(system, FITTED * members, np.int64(3))
        for j in range(3):
            for i in range(j + 1):
                coupling[p, j, i] = coupling[p, i, j] = system[j, i]


@kernel
def _products(
    weights: Floats, left: Floats, line: int, right: Floats, count: int
) -> tuple[np.float32, ...]:
    """The weighted sums of one line of the ``left`` patch times each line of the ``right``."""
    a = b = c = d = e = f = np.float32(0)
    start = np.uint64(line * LINE)
    for k in range((count + 7) // 8 * 8):
        w = weights[WEIGHT + k] * left[start + np.uint64(k)]
        a, b, c = a + w * right[k], b + w * right[LINE + k], c + w * right[2 * LINE + k]
        d, e = d + w * right[3 * LINE + k], e + w * right[4 * LINE + k]
        f += w * right[5 * LINE + k]
    return a, b, c, d, e, f
