"""Streaks that were taken for a row of particles.

Until the exposure is known, a long streak is best explained by two or three dim particles along
its path. Those pieces move together, so tracking does not expose them. They hide the streak from
the measurement of the optics, and must be joined once it is known.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from uqflow.ptv.arrays import Floats, Integers, sum_by, tree_of

ACROSS = 1.0  # px; pieces lie no farther off each other's path
# Pieces are linked to the nearest piece of the next frame, so their steps can be half too short.
ALONG = 1.5  # streak lengths
NEAREST = 3
BENEFIT = 0.2  # in squared log light; two real particles on one path are the rarer case


def wholes(position: Floats, share: Floats, streak: Floats, pixel_size: float) -> Integers:
    """Number the particles so that the pieces of one streak have the same number, from 0 up.

    ``position`` and the ``streak`` that each could have (NaN if unknown) are ``(n, 3)`` in metres.
    ``share`` ``(n,)`` is the light over the typical. Particles are pieces if they lie on each
    other's streak, and if their summed light is more usual than their single lights are.
    """
    count, length = len(position), np.linalg.norm(streak, axis=1)
    rows = np.flatnonzero(length > pixel_size)
    if not len(rows) or count <= NEAREST:
        return np.arange(count)
    near = tree_of(position).query(position[rows], k=range(2, NEAREST + 2))[1]
    offset = position[near] - position[rows, None]
    along = np.abs(np.sum(offset * streak[rows, None], axis=-1)) / length[rows, None]
    on_path = np.sum(offset**2, axis=-1) - along**2 < (ACROSS * pixel_size) ** 2
    own, rank = np.nonzero(on_path & (along < ALONG * length[rows, None]))
    graph = coo_array((np.ones(len(own)), (rows[own], near[own, rank])), (count, count))
    group, share = connected_components(graph, directed=False)[1], np.maximum(share, 1e-3)
    joined = (
        np.log(np.bincount(group, share)) ** 2 < np.bincount(group, np.log(share) ** 2) + BENEFIT
    )
    return np.unique(np.where(joined[group], group, -1 - np.arange(count)), return_inverse=True)[1]


def centres(whole: Integers, values: Floats, share: Floats) -> Floats:
    """The mean ``(wholes, k)`` of the pieces' ``values`` ``(n, k)``, weighted by their light."""
    weight = np.maximum(share, 1e-3)[:, None] * np.isfinite(values)
    count = whole.max(initial=-1) + 1
    total = sum_by(whole, weight, count)
    return sum_by(whole, weight * np.nan_to_num(values), count) / np.where(total, total, np.nan)


def hidden_streak(whole: Integers, position: Floats, share: Floats) -> Floats:
    """The squared length ``(wholes,)`` in m² of the streak that the spread of pieces stands for.

    A streak of length L has the variance L² / 12, so this is twelve times the variance of the
    pieces' ``position`` about their centre. It adds to the squared length of their own streaks.
    """
    apart = np.sum((position - centres(whole, position, share)[whole]) ** 2, axis=1, keepdims=True)
    return 12 * centres(whole, apart, share)[:, 0]
