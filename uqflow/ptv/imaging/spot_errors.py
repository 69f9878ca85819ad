"""What the residual image says about each fitted spot: its covariance (eq. 8) and its shape."""

from dataclasses import dataclass

import numpy as np

from uqflow.compute.kernels import kernel
from uqflow.ptv.arrays import Floats, Integers, tree_of
from uqflow.ptv.imaging.spots import (
    FITTED,
    GROWTH,
    LIGHT,
    MAX_WINDOW,
    SIGMA,
    eliminate,
    normal_equations,
    sample,
)

MOST_NEIGHBOURS = 8
OVERLAP_SIGMAS = 5.5


@dataclass(frozen=True)
class SpotFits:
    """One camera's spots, each with all others held still.

    Attributes
    ----------
    system : ``(n, 4, 5)``, the normal equations ``[JᵀWJ | JᵀWr]``.
    misfit : ``(n,)``, the residual variance of eq. 8 over that of the noise.
    elongation : ``(n, 2)``, the moments ``xx − yy`` and ``2 xy`` that the fit lacks, in px².
    elongation_weight : ``(n, 2)``, their inverse variances.
    """

    system: Floats
    misfit: Floats
    elongation: Floats
    elongation_weight: Floats


def examine(residual: Floats, weight: Floats, spots: Floats) -> SpotFits:
    """Evaluate spots ``(n, 6)`` that are already subtracted from ``residual``."""
    system, rest = np.zeros((len(spots), FITTED, FITTED + 1)), np.zeros((len(spots), 5))
    _examine(residual, weight, np.ascontiguousarray(spots), system, rest)
    return SpotFits(system, rest[:, 0], rest[:, 1:3] / (rest[:, 3:] + 1e-12), rest[:, 3:])


def overlapping(spots: Floats) -> Integers:
    """The rows ``(n, k)`` of the nearest spots that overlap each; ``n`` stands for none."""
    if not len(spots):
        return np.zeros((0, MOST_NEIGHBOURS), np.int64)
    reach = OVERLAP_SIGMAS * np.sqrt(np.median(spots[:, SIGMA:]) ** 2 + 1 / 12)
    tree = tree_of(spots[:, :2])
    pairs = tree.query_pairs(reach, output_type="ndarray")
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    order = np.lexsort((np.sum((spots[own, :2] - spots[other, :2]) ** 2, axis=1), own))
    own, other = own[order], other[order]
    rank = np.arange(len(own)) - np.searchsorted(own, own)
    table = np.full((len(spots), MOST_NEIGHBOURS), len(spots))
    near = rank < MOST_NEIGHBOURS
    table[own[near], rank[near]] = other[near]
    return table


def position_information(
    weight: Floats,
    spots: Floats,
    fits: SpotFits,
    neighbours: Integers,
    prior: Floats,
    independence: Floats,
) -> Floats:
    """The inverse covariance ``(n, 2, 2)`` of each spot's centre, fitted with its ``neighbours``.

    ``prior`` ``(n, 4, 4)`` is what is known of each spot from elsewhere, as an inverse covariance.
    A spot's own position prior is left out, so that the cameras stay independent. A neighbour's
    counts by its ``independence`` ``(n, k)`` of the spot's particle.
    """
    information = np.zeros((len(spots), 2, 2))
    _marginalise(
        weight,
        np.ascontiguousarray(spots),
        fits.system,
        neighbours,
        prior,
        independence,
        information,
    )
    return information


@kernel
def _examine(residual: Floats, weight: Floats, spots: Floats, system: Floats, rest: Floats) -> None:
    window, profile = np.empty((2, 2), np.int64), np.empty((2, 3, MAX_WINDOW))
    reduced = np.empty((FITTED, FITTED + 1))
    for p in range(len(spots)):
        light = spots[p, LIGHT]
        if light == 0:
            continue
        sample(spots[p], residual.shape[0], residual.shape[1], window, profile)
        squares = normal_equations(residual, weight, window, profile, light, system[p])
        for j in range(FITTED):
            for i in range(FITTED + 1):
                reduced[j, i] = system[p, j, i]
            reduced[j, j] += 1e-6 * system[p, j, j] + 1e-30
        eliminate(reduced, np.int64(FITTED), np.int64(0))
        for j in range(FITTED):
            squares -= reduced[j, FITTED] ** 2 / reduced[j, j]
        rest[p, 0] = max(squares, 0.0) / max(window[0, 1] * window[1, 1] - FITTED, 1)
        # By the heat equation, a profile's growth is sigma² times its curvature.
        factor = light / 4 * np.exp(-2 * spots[p, GROWTH])
        wide, tall = factor / spots[p, SIGMA] ** 2, factor / spots[p, SIGMA + 1] ** 2
        for j in range(window[1, 1]):
            for i in range(window[0, 1]):
                row, column = window[1, 0] + j, window[0, 0] + i
                w, r = weight[row, column], residual[row, column]
                plus = wide * profile[0, 2, i] * profile[1, 0, j]
                plus -= tall * profile[0, 0, i] * profile[1, 2, j]
                cross = light / 2 * profile[0, 1, i] * profile[1, 1, j]
                rest[p, 1] += w * r * plus
                rest[p, 2] += w * r * cross
                rest[p, 3] += w * plus * plus
                rest[p, 4] += w * cross * cross


@kernel
def _marginalise(
    weight: Floats,
    spots: Floats,
    own: Floats,
    neighbours: Integers,
    prior: Floats,
    independence: Floats,
    out: Floats,
) -> None:
    """Build the normal equations of each spot's cluster, and eliminate all but its centre."""
    most = neighbours.shape[1] + 1
    window, profile = np.empty((most, 2, 2), np.int64), np.empty((most, 2, 3, MAX_WINDOW))
    system, cluster = np.zeros((FITTED * most, FITTED * most + 1)), np.empty(most, np.int64)
    left, right = np.empty(FITTED), np.empty(FITTED)
    for p in range(len(spots)):
        cluster[0], members = p, 1
        while members < most and neighbours[p, members - 1] < len(spots):
            cluster[members] = neighbours[p, members - 1]
            members += 1
        for a in range(members):
            q, share = cluster[a], independence[p, a - 1] if a else 0.0
            for j in range(FITTED):
                for i in range(FITTED * a):
                    system[FITTED * a + j, i] = 0.0
                for i in range(FITTED):
                    known = prior[q, j, i] * (share if j < LIGHT else 1.0)
                    system[FITTED * a + j, FITTED * a + i] = own[q, j, i] + known
            if members > 1:
                sample(spots[q], weight.shape[0], weight.shape[1], window[a], profile[a])
            for b in range(a):
                xa, ya, xb, yb = window[a, 0, 0], window[a, 1, 0], window[b, 0, 0], window[b, 1, 0]
                for y in range(max(ya, yb), min(ya + window[a, 1, 1], yb + window[b, 1, 1])):
                    for x in range(max(xa, xb), min(xa + window[a, 0, 1], xb + window[b, 0, 1])):
                        _slopes(profile, a, x - xa, y - ya, spots[q, LIGHT], left)
                        _slopes(profile, b, x - xb, y - yb, spots[cluster[b], LIGHT], right)
                        for j in range(FITTED):
                            weighted = weight[y, x] * left[j]
                            for i in range(FITTED):
                                system[FITTED * a + j, FITTED * b + i] += weighted * right[i]
        eliminate(system, FITTED * members, np.int64(2))
        out[p, 0, 0], out[p, 1, 1] = system[0, 0], system[1, 1]
        out[p, 0, 1] = out[p, 1, 0] = system[1, 0]


@kernel
def _slopes(profile: Floats, spot: int, i: int, j: int, light: float, out: Floats) -> None:
    """One pixel's row of the Jacobian."""
    across, down = profile[spot, 0, 0, i], profile[spot, 1, 0, j]
    out[0] = light * profile[spot, 0, 1, i] * down
    out[1] = light * across * profile[spot, 1, 1, j]
    out[2] = across * down
    out[3] = light * (profile[spot, 0, 2, i] * down + across * profile[spot, 1, 2, j])
