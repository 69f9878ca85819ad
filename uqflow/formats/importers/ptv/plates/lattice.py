"""Finds the axes of a plate's lattice near its origin, and numbers its dots along them."""

from dataclasses import dataclass, replace
from itertools import combinations, permutations

import numpy as np
from scipy.spatial import KDTree

from uqflow.core.arrays import Array
from uqflow.formats.importers.ptv.plates.blobs import Blobs
from uqflow.formats.importers.ptv.plates.centres import fit_centres
from uqflow.formats.importers.ptv.plates.growth import GATE, Numbered, grow

_SPOTS_NEAR, _NEIGHBOURS = 24, 14
_SAME_STEP = 0.15
"""Two steps between dots are one if they differ by this share of the dots' distance."""
_COMMON, _HALF_AS_COMMON = 0.65, 0.3
"""Shares of the commonest step's count. A step within a level starts from every dot, and one
between two levels from every other."""
_LONGEST_GAP = 3


@dataclass(frozen=True)
class Lattice:
    """What is known of a plate in one photograph.

    Attributes
    ----------
    origin : column and row near the dot x = y = 0.
    directions : ``(2, 2)``, roughly those of x and of y in the image, as rows of column, row.
    trust : the weight of those directions, against the dots' own evidence of a square lattice.
    aspect : the spacing along y over that along x.
    has_two_levels : a second level has a dot in the middle of each cell.
    """

    origin: Array
    directions: Array
    trust: float
    aspect: float = 1.0
    has_two_levels: bool = False


def number_plate(image: Array, blobs: Blobs, strong: Blobs, plate: Lattice) -> list[Numbered]:
    """The dots of each level, the origin's first, with ``world`` in spacings from the origin.

    ``strong`` are the clearest of the ``blobs``. The list is empty if they form no lattice. The
    origin is the node nearest to ``plate.origin``; its own dot may be missing, or be a larger mark.
    """
    by_distance = np.argsort(np.linalg.norm(strong.pixel - plate.origin, axis=1))
    near = strong.only(by_distance[:_SPOTS_NEAR])
    if len(near.pixel) < 6 or (axes := _axes(image, near, strong, plate)) is None:
        return []
    levels: list[Numbered] = []
    for seed in near.pixel:
        is_new = all(np.abs(blobs.pixel[level.rows] - seed).sum(1).min() > 0 for level in levels)
        if is_new and (level := _grown(blobs, seed, axes)) is not None:
            levels.append(level)
        if len(levels) == 1 + plate.has_two_levels:
            break
    else:
        return []
    places = [_place_of(plate.origin, level, axes) for level in levels]
    offsets = [np.abs(place - np.rint(place)).max() for place in places]
    own = int(np.argmin(offsets))
    if not np.isfinite(offsets).all():
        return []
    origin = levels[own].mapping(np.rint(places[own])[None])[0]
    shifts = [np.rint(places[own])]
    if plate.has_two_levels:  # parallax moves the second level by less than half a spacing
        shifts.append(np.floor(_place_of(origin, levels[1 - own], axes)) + 0.5)
    ordered = [levels[own], *levels[:own], *levels[own + 1 :]]
    return [
        Numbered(
            level.world - shift,
            level.rows,
            replace(level.mapping, centre=level.mapping.centre - shift),
        )
        for level, shift in zip(ordered, shifts, strict=True)
    ]


def _common_steps(near: Blobs, strong: Blobs) -> tuple[Array, Array]:
    """The steps ``(n, 2)`` in px from a dot to its neighbours, one of each opposite pair, and each
    one's count relative to the commonest's.
    """
    count = min(_NEIGHBOURS, len(strong.pixel) - 1)
    distance, others = KDTree(strong.pixel).query(near.pixel, range(2, count + 2))
    steps = (strong.pixel[others] - near.pixel[:, None]).reshape(-1, 2)
    steps, found, counts = np.vstack([steps, -steps]), list[Array](), list[int]()
    tolerance = _SAME_STEP * np.median(distance[:, 1])
    alike = np.linalg.norm(steps[:, None] - steps, axis=2) < tolerance
    is_left = np.ones(len(steps), bool)
    while is_left.any() and len(found) < _NEIGHBOURS:
        group = alike[np.argmax(alike[:, is_left].sum(axis=1) * is_left)] & is_left
        found.append(step := steps[group].mean(axis=0))
        counts.append(group.sum())
        is_left &= ~group
        for side in (step, -step):
            is_left &= np.linalg.norm(steps - side, axis=1) > 1.5 * tolerance
    return np.array(found), np.array(counts) / max(counts)


def _axes(image: Array, near: Blobs, strong: Blobs, plate: Lattice) -> Array | None:
    """The steps along x and y ``(2, 2)`` in px, as rows. None if the spots form no lattice.

    Many pairs of steps span one lattice. A slanted view distorts the round dots as it does the
    cells, so the pair is taken that is most nearly square beside the dots' ellipses, and lies most
    nearly along the expected directions.
    """
    steps, shares = _common_steps(near, strong)
    cells = [
        pair
        for pair in map(np.array, combinations(steps[shares > _COMMON], 2))
        if abs(np.linalg.det(pair)) > 0.25 * np.prod(np.linalg.norm(pair, axis=1))
    ]
    if not cells:
        return None
    areas = np.abs(np.linalg.det(cells))
    smallest = [cell for cell, area in zip(cells, areas, strict=True) if area < 1.4 * areas.min()]
    cell = min(smallest, key=np.linalg.norm)
    # Seen head-on, two levels look like one lattice, whose cell is half the plate's.
    in_cells = steps[shares > _HALF_AS_COMMON] @ np.linalg.inv(cell)
    are_merged = plate.has_two_levels and np.abs(in_cells - np.rint(in_cells)).max() < 0.25
    whole = np.array([(i, j) for i in range(-2, 3) for j in range(-2, 3)])
    pairs = np.array(list(permutations(whole, 2)))
    pairs = pairs[np.isclose(np.abs(np.linalg.det(pairs)), 1 + are_merged)] @ cell
    fitted = fit_centres(image, near)
    if not np.isfinite(fitted.std).any():
        return None
    ellipse = np.median(fitted.ellipse[np.isfinite(fitted.std)], axis=0)
    sizes, turn = np.linalg.eigh(ellipse)
    unslanted = (pairs / [[1], [plate.aspect]]) @ turn / np.sqrt(np.abs(sizes))
    cosines = np.sum(pairs * plate.directions, axis=2) / np.linalg.norm(pairs, axis=2)
    angles = np.arccos(np.clip(cosines / np.linalg.norm(plate.directions, axis=1), -1, 1))
    cost = np.log(np.linalg.cond(unslanted)) + plate.trust * angles.sum(axis=1)
    return np.asarray(pairs[np.argmin(cost)])


def _grown(blobs: Blobs, seed: Array, axes: Array) -> Numbered | None:
    """The lattice through the spot at ``seed``, or None if that spot has too few neighbours."""
    block = _nodes(np.zeros((1, 2)), 1)
    room = np.linalg.norm(block[np.any(block, axis=1)] @ axes, axis=1).min()
    offset, rows = KDTree(blobs.pixel).query(seed + block @ axes)
    own = blobs.strength[rows[len(block) // 2]]
    found = (offset < GATE * room) & (blobs.strength[rows] > 0.3 * own)
    if found.sum() < 6:
        return None
    return grow(blobs, block[found], rows[found], _nodes, _LONGEST_GAP)


def _nodes(known: Array, margin: int = _LONGEST_GAP + 1) -> Array:
    """The lattice's nodes ``(n, 2)`` in the box around the ``known`` ones."""
    spans = (np.arange(own.min() - margin, own.max() + margin + 1) for own in known.T)
    return np.stack(np.meshgrid(*spans), axis=-1).reshape(-1, 2)


def _place_of(pixel: Array, level: Numbered, axes: Array) -> Array:
    """Where in the ``level``'s lattice the ``pixel`` lies, by steps from the nearest dot."""
    place = level.world[np.argmin(np.linalg.norm(level.mapping(level.world) - pixel, axis=1))]
    for _ in range(4):
        place = place + (pixel - level.mapping(place[None])[0]) @ np.linalg.inv(axes)
    return np.asarray(place)
