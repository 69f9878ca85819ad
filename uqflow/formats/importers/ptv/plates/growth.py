"""Numbers a target's dots outward from a few known ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from uqflow.core.arrays import Array
from uqflow.formats.importers.ptv.plates.blobs import Blobs
from uqflow.formats.importers.ptv.plates.mapping import Mapping, fit_mapping, fit_robustly

GATE = 0.22
"""A spot is a dot if it lies this share of the way to the next dot from where one is expected."""
_ROUGHNESS = 0.015
"""The error of a spot's rough position, as a share of the dots' distance."""
_FAINTEST = 0.15
"""A dot has at least this share of the strength of the dots around it."""
_MOST_ROUNDS = 400


class Numbered(NamedTuple):
    """The dots' places on the target ``(n, 2 or 3)``, and their rows ``(n,)`` among the blobs."""

    world: Array
    rows: Array
    mapping: Mapping


def grow(
    blobs: Blobs, world: Array, rows: Array, nodes: Callable[[Array], Array], farthest: float
) -> Numbered:
    """Extend the dots at ``world``, which are the ``rows`` of the ``blobs``, over the whole target.

    ``nodes`` gives the target's points around those that it is given. In each round the mapping is
    fitted to the dots so far, and predicts them and their neighbours anew, so that a wrong one
    does not last. When no dot is added, the reach doubles, up to ``farthest`` in world units; that
    bridges missing dots.
    """
    spots = KDTree(blobs.pixel)
    mapping = fit_mapping(world, blobs.pixel[rows], 1.0)
    around = nodes(world)
    step = float(np.median(KDTree(around).query(around, [2])[0]))
    reach, most = 1.5 * step, 0
    for _ in range(_MOST_ROUNDS):
        around = nodes(world)
        expected = mapping(around)
        if (is_ahead := np.isfinite(expected).all(axis=1)).sum() < 6:
            break
        around, expected = around[is_ahead], expected[is_ahead]
        room = KDTree(expected).query(expected, [2])[0][:, 0]
        distance, nearest = KDTree(world).query(around, [1, 2, 3])
        offset, spot = spots.query(expected)
        usual = np.median(blobs.strength[rows][np.minimum(nearest, len(rows) - 1)], axis=1)
        is_hit = (offset < GATE * room) & (blobs.strength[spot] > _FAINTEST * usual)
        # Beyond a gap the mapping could bend to meet a stray spot, so a dot needs company there.
        has_company = is_hit[KDTree(around).query(around, range(2, 6))[1]].all(axis=1)
        found = is_hit & (distance[:, 0] <= np.where(has_company, reach, 1.5 * step))
        if found.sum() < 3:
            break
        noise = _ROUGHNESS * float(np.median(room[found]))
        mapping, good = fit_robustly(around[found], blobs.pixel[spot[found]], noise, noise)
        world, rows = around[found][good], spot[found][good]
        if len(rows) > most:
            reach, most = 1.5 * step, len(rows)
        elif (reach := 2 * reach) > 2 * farthest:
            break
    return Numbered(world, rows, mapping)
