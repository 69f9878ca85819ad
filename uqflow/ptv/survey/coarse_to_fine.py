"""Aligning cameras whose disparity varies over the volume.

A wide tolerance finds the right partner of a spot in spite of disparity, but among many spots it
finds wrong ones too. So the search starts with few bright spots and a wide tolerance, corrects the
cameras, and goes on with more spots and a narrower one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from uqflow.ptv.arrays import Floats, apply, invert_3x3, sandwich
from uqflow.ptv.cameras.soloff import DEGREE, Cameras
from uqflow.ptv.imaging.fields import QUADRATIC
from uqflow.ptv.imaging.spots import LIGHT, TYPICAL
from uqflow.ptv.reconstruction.matching import Search, camera_orders, candidates, sighted_orders
from uqflow.ptv.reconstruction.particles import Rig
from uqflow.ptv.reconstruction.triangulation import Detections, match
from uqflow.ptv.survey.alignment import DENSEST, brightest
from uqflow.ptv.survey.sample import affordable_density

TOLERANCES = (4.0, 2.8, 2.0, 1.4, 1.0)  # px
ENOUGH_RAYS = 3000
MOST_MATCHINGS = 10
CORRECTION_STD = np.array([3.0, 1.0, 0.1])  # px, of the terms of degree 0, 1 and 2


def align_coarse_to_fine(rig: Rig, frames: list[Detections]) -> Cameras:
    """Return the cameras, corrected by `follow_disparity` at each of the `TOLERANCES` in turn.

    Each step uses as many of the brightest spots of ``frames`` as leave chance matches rare. This
    needs three cameras or more, and disparities under about 8 px in much of the volume.
    """
    for tolerance in TOLERANCES:
        rig = replace(rig, tolerance=tolerance)
        rig = replace(rig, cameras=follow_disparity(rig, frames, affordable_density(rig)))
    return rig.cameras


class MatchCount(NamedTuple):
    """Matches per frame: the ``real`` rig's, and those to expect by ``chance``."""

    real: float
    chance: float

    @property
    def clear(self) -> float:
        """The excess over chance, or 0 if chance or a fit to these very spots could explain it."""
        excess = self.real - self.chance
        return excess if excess > max(self.chance, 3 * np.sqrt(self.real), QUADRATIC) else 0.0


def count_matches(rig: Rig, frames: list[Detections], density: float) -> MatchCount:
    """Count the matches in all cameras that see ``frames``, of their brightest ``density`` spots
    per pixel.

    Chance is the most that is matched with any one camera moved aside, so cameras that agree do not
    vouch for one that does not.
    """
    orders, sighted = sighted_orders(rig.cameras, frames[0].visible)
    rig, thinned = _thinned(rig, frames, density)
    search, aside = Search(orders[0], rig.tolerance, sighted), 8 * rig.tolerance * np.ones(2)
    visible, counts = frames[0].visible, []
    moves = np.eye(len(rig.cameras))[visible.any(axis=(1, 2)), :, None] * aside
    for cameras in (rig.cameras, *map(rig.cameras.shifted, moves)):
        moved = replace(rig, cameras=cameras)
        counts.append(np.mean([len(match(moved, spots, visible, search)) for spots in thinned]))
    return MatchCount(float(counts[0]), float(max(counts[1:])))


def follow_disparity(rig: Rig, frames: list[Detections], density: float = DENSEST) -> Cameras:
    """Extend an alignment that holds in part of the volume to all of it.

    Among all candidate matches within a wide tolerance, the right ones have disparities that vary
    smoothly with position, and the wrong ones scatter evenly. So a quadratic correction of each
    camera is fitted again and again to those candidates that lie nearest to it (a mean shift).
    Only the brightest ``density`` spots per pixel of ``frames`` are used.
    """
    rig, thinned = _thinned(rig, frames, density)
    cameras, count = rig.cameras, len(rig.cameras)
    search = Search(
        camera_orders(cameras)[0], 2 * rig.tolerance, count, kept=6, disparity_counts=False
    )
    total = np.zeros(2 * count * QUADRATIC)
    for _ in range(MOST_MATCHINGS):
        position, pixels = [], []
        for spots in thinned:
            found = candidates(cameras, rig.lit, spots, frames[0].visible, search, rig.brightness)
            position.append(found.position)
            members = zip(spots, found.members.T, strict=True)
            pixels.append(np.stack([own[rows, :2] for own, rows in members], axis=1))
        change = _mean_shift(
            cameras, np.concatenate(position), np.concatenate(pixels), rig.tolerance, total
        )
        total += change
        coefficients = cameras.coefficients.copy()
        coefficients[..., :QUADRATIC] += change.reshape(count, 2, QUADRATIC)
        cameras = replace(cameras, coefficients=coefficients)
        if np.abs(change).max() < 0.1 * rig.tolerance:
            break
    return cameras


def _mean_shift(
    cameras: Cameras, points: Floats, pixels: Floats, tolerance: float, so_far: Floats
) -> Floats:
    """Fit a change ``(20 N,)`` of the quadratic coefficients to candidate matches.

    ``points`` ``(n, 3)`` were triangulated from ``pixels`` ``(n, N, 2)``. Each counts by a Gaussian
    of its remaining disparity, whose width shrinks from 0.7 to 0.3 of the ``tolerance``. A ridge
    holds the change, together with those made ``so_far``, to `CORRECTION_STD`.
    """
    rows = 2 * len(cameras)
    ridge = np.diag(np.tile(CORRECTION_STD[DEGREE[:QUADRATIC]], rows) ** -2.0)
    disparity = (pixels - cameras.project(points)).reshape(len(points), rows)
    gradient = cameras.gradient(points).reshape(-1, rows, 3)
    observable = np.eye(rows) - sandwich(gradient, invert_3x3(gradient.mT @ gradient))
    terms, change = cameras.terms(points)[:, :QUADRATIC], np.zeros_like(so_far)
    pairs = (terms[:, :, None] * terms[:, None]).reshape(len(points), QUADRATIC**2)
    for width in tolerance * np.geomspace(0.7, 0.3, 12):
        left = apply(observable, disparity - terms @ change.reshape(-1, QUADRATIC).T)
        weight = np.exp(-np.sum(left**2, axis=1) / (2 * width**2)) / width**2
        gram = (observable.reshape(len(points), rows**2).T * weight) @ pairs
        gram = gram.reshape(rows, rows, QUADRATIC, QUADRATIC).swapaxes(1, 2)
        right = ((left.T * weight) @ terms).ravel() - ridge @ (so_far + change)
        change += np.linalg.solve(gram.reshape(ridge.shape) + ridge, right)
    return change


def _thinned(rig: Rig, frames: list[Detections], density: float) -> tuple[Rig, list[list[Floats]]]:
    """The brightest spots of enough frames, by camera, and the rig with their typical light."""
    thinned: list[list[Floats]] = []
    for frame in frames:
        if sum(max(map(len, spots)) for spots in thinned) < ENOUGH_RAYS:
            thinned.append([brightest(own, min(density, DENSEST)) for own in frame.spots])
    plane = rig.optics.plane.copy()
    for camera, own in enumerate(zip(*thinned, strict=True)):
        if len(light := np.concatenate(own)[:, LIGHT]):
            plane[camera, TYPICAL] = np.median(light)
    return replace(rig, optics=replace(rig.optics, plane=plane)), thinned
