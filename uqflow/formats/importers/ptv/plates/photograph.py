"""From one photograph to its numbered dots."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.ptv.plates.blobs import Blobs, find_blobs
from uqflow.formats.importers.ptv.plates.centres import fit_centres
from uqflow.formats.importers.ptv.plates.growth import Numbered, grow
from uqflow.formats.importers.ptv.plates.lattice import Lattice, number_plate
from uqflow.formats.importers.ptv.plates.mapping import Mapping, fit_robustly

_FEWEST_DOTS = 9
_SIZES_TRIED = 4
_STRONG, _WEAKEST = 0.35, 0.02
"""Shares of the strength of the dots near the given places."""
_WORST_FIT = 8
"""A dot whose centre is this many times less certain than usual is dirty or partly hidden."""
_LEAST_SCATTER = 0.01
"""In px: what the pixels' own layout leaves of a centre's error, even without noise."""
_MOST_SCATTER = 0.03
"""As a share of the dots' distance. Spots that were matched by chance scatter by 0.1."""
_NEAR_THE_ORIGIN = 0.4
"""In spacings: how far the given place may be from the origin's dot."""
_PICK_ERROR = 6
"""In px: how far beside its dot a point may be picked."""


@dataclass(frozen=True)
class Dots:
    """The dots of a 3-D target, or of one level of a plate, in one photograph.

    Attributes
    ----------
    place : ``(n, 3)`` on a target, or ``(n, 2)`` in spacings from a plate's origin.
    pixel, residual : ``(n, 2)`` as column, row; and that less the ``mapping`` of the place.
    dropped : ``(m, 2)``, the pixels of dots that were numbered but fit badly.
    radius, std : the usual radius of a dot, and the usual std of its centre, in px.
    """

    place: Array
    pixel: Array
    residual: Array
    dropped: Array
    radius: float
    std: float
    mapping: Mapping


def plate_dots(image: Array, plate: Lattice) -> list[Dots]:
    """The dots of each level of a plate in ``image`` ``(row, col)``, the origin's level first."""

    def clarity(blobs: Blobs) -> float:
        reach = max(30 * blobs.width, min(image.shape) / 5)
        return blobs.strongest_near(plate.origin, reach, _FEWEST_DOTS)

    def number(blobs: Blobs, usual: float) -> list[Numbered]:
        return number_plate(image, blobs, blobs.only(blobs.strength > _STRONG * usual), plate)

    # The gaps between the dots form a lattice too, of the other shade, but fit a dot's image worse.
    least_std = np.inf
    for levels in _readings(image, clarity, number):
        mapping, centre = levels[0].mapping, np.zeros(2)
        offset = np.linalg.solve(mapping.jacobian(centre), plate.origin - mapping(centre[None])[0])
        if np.abs(offset).max() < _NEAR_THE_ORIGIN and levels[0].std < least_std:
            return levels
        least_std = min(least_std, levels[0].std)
    raise InputError(
        f"no lattice of dots{' on two levels' * plate.has_two_levels} has a node at column "
        f"{plate.origin[0]:g}, row {plate.origin[1]:g}; check plate_origin, which must lie within "
        "a third of a spacing of its dot."
    )


def target_dots(image: Array, points: Array, picked: Array, pixel: Array) -> Dots:
    """The dots of a target with the ``points`` ``(n, 3)``, of which those at ``picked`` ``(m, 3)``
    lie near ``pixel`` ``(m, 2)``.
    """

    def clarity(blobs: Blobs) -> float:
        reach = 2 * blobs.width + _PICK_ERROR
        return float(np.median([blobs.strongest_near(place, reach) for place in pixel]))

    def number(blobs: Blobs, usual: float) -> list[Numbered]:
        strong = np.flatnonzero(blobs.strength > _STRONG * usual)
        offset, nearest = KDTree(blobs.pixel[strong]).query(pixel)
        seen = offset < 2 * blobs.width + _PICK_ERROR
        if seen.sum() < 4:
            return []
        rows, size = strong[nearest[seen]], np.ptp(points, axis=0).max()
        return [grow(blobs, picked[seen], rows, lambda _: points, size)]

    # With a wrong pick, the dots near the right ones may still fit.
    for (dots,) in _readings(image, clarity, number):
        expected = np.nan_to_num(dots.mapping(points), nan=-1e9)
        if np.array_equal(KDTree(expected).query(pixel)[1], KDTree(points).query(picked)[1]):
            return dots
    raise InputError(
        "the target's points do not match its dots; check that each picked point has its own x, y "
        "and z, and pick six or more, far apart and at several depths."
    )


def _readings(
    image: Array,
    clarity: Callable[[Blobs], float],
    number: Callable[[Blobs, float], list[Numbered]],
) -> Iterator[list[Dots]]:
    """Try the sizes and shades of spot in the order of their ``clarity``. Yield the dots that
    ``number`` finds among them, if they lie on a smooth mapping.
    """
    ranked = sorted(((clarity(own), own) for own in find_blobs(image)), key=lambda pair: -pair[0])
    for usual, all_blobs in ranked[:_SIZES_TRIED]:
        blobs = all_blobs.only(all_blobs.strength > _WEAKEST * usual)
        levels = number(blobs, usual) if usual else []
        if levels and (found := _refined(image, blobs, levels)):
            yield found


def _refined(image: Array, blobs: Blobs, levels: list[Numbered]) -> list[Dots]:
    """The ``levels`` with their dots' fitted centres, and without the dots that fit badly."""
    if min(len(level.rows) for level in levels) < _FEWEST_DOTS:
        return []
    fitted = fit_centres(image, blobs.only(np.concatenate([level.rows for level in levels])))
    usual, found, start = float(np.median(fitted.std)), [], 0
    for level in levels:
        pixel, std, ellipse = (values[start : start + len(level.rows)] for values in fitted)
        start += len(level.rows)
        sound = np.flatnonzero(std < _WORST_FIT * usual + _LEAST_SCATTER)
        if len(sound) < _FEWEST_DOTS or usual == np.inf:
            return []
        area = np.pi * np.sqrt(np.abs(np.linalg.det(ellipse)))
        if level.world.shape[1] == 2:
            pixel[sound] -= level.mapping.disc_offsets(level.world[sound], area[sound])
        spread = np.maximum(std[sound] / (usual + _LEAST_SCATTER), 1)
        mapping, good = fit_robustly(level.world[sound], pixel[sound], 0.3, _LEAST_SCATTER, spread)
        kept = sound[good]
        residual = pixel[kept] - mapping(level.world[kept])
        distance = np.median(KDTree(pixel).query(pixel, [2])[0])
        if len(kept) < _FEWEST_DOTS or not residual.std() < _MOST_SCATTER * distance:
            return []
        radius = float(np.sqrt(np.median(area[kept]) / np.pi))
        dropped = np.delete(pixel, kept, axis=0)
        found.append(
            Dots(level.world[kept], pixel[kept], residual, dropped, radius, usual, mapping)
        )
    return found
