"""Finding by how many pixels each camera has moved, before any particle can be matched.

Wrong pairs of spots scatter evenly, and right ones share one disparity, so that disparity is the
peak of a histogram (Wieneke 2008).
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import cKDTree

from uqflow.ptv.arrays import Floats, apply
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.imaging.spots import LIGHT
from uqflow.ptv.reconstruction.matching import Search, camera_orders, candidates
from uqflow.ptv.reconstruction.particles import Rig
from uqflow.ptv.reconstruction.triangulation import Detections, match

SEARCHES = ((3.0, 300, 1), (3.0, 2500, 1), (12.0, 2500, 3))
"""Reach in px, rays and camera orders. Each is tried only if the cheaper ones find nothing."""
WIDEST = 16.0  # px, for the cameras after the first two
PEAK_RADIUS = 3.0  # px
SWAP_TOLERANCE = 0.25  # px
BIN = 0.25  # px
SIGNIFICANCE = 5.0
PER_SQUARE = 8
DENSEST = 0.04  # spots per pixel; beyond it, the brightest stand for all


def find_shifts(rig: Rig, frames: list[Detections]) -> Floats:
    """Image shifts ``(N, 2)`` that make the cameras agree; NaN for a camera that never does."""
    thinned = [[brightest(own) for own in frame.spots] for frame in frames]
    best = np.full((len(rig.cameras), 2), np.nan)
    for reach, rays, orders in SEARCHES:
        for order in camera_orders(rig.cameras)[:orders]:
            shifts = _shifts(rig, thinned, frames[0].visible, order, reach, rays)
            if np.isfinite(shifts).sum() > np.isfinite(best).sum():
                best = shifts
            if np.isfinite(best).all():
                return best
    return best


def find_swap(rig: Rig, frames: list[Detections]) -> tuple[str, str] | None:
    """Return the names of two cameras whose images fit each other's calibration, or None."""
    for a, b in combinations(range(len(rig.cameras)), 2):
        order = np.arange(len(rig.cameras))
        order[[a, b]] = b, a
        spots = [[brightest(frame.spots[c]) for c in order.tolist()] for frame in frames]
        swapped = replace(rig, optics=replace(rig.optics, plane=rig.optics.plane[order]))
        visible = frames[0].visible[order]
        shifts = _shifts(swapped, spots, visible, camera_orders(rig.cameras)[0], *SEARCHES[1][:2])
        if np.isfinite(shifts).all():
            return rig.cameras.names[a], rig.cameras.names[b]
    return None


def swapped_pair(rig: Rig, frames: list[Detections]) -> tuple[str, str] | None:
    """Return the names of a two-camera rig's cameras if their images are exchanged, or None.

    Exchanged images keep nearly the same epipolar lines, so both ways give matches. Perspective
    makes the right way give clearly more within a tight tolerance.
    """
    search, counts = Search((0, 1), SWAP_TOLERANCE, fewest=2), np.zeros(2)
    for frame in frames:
        counts[0] += len(match(rig, frame.spots, frame.visible, search))
        counts[1] += len(match(rig, frame.spots[::-1], frame.visible, search))
    clear = counts[1] > 1.2 * counts[0] + 3 * np.sqrt(counts[0]) + 5
    return (rig.cameras.names[0], rig.cameras.names[1]) if clear else None


def brightest(spots: Floats, density: float = DENSEST) -> Floats:
    """Thin ``spots`` ``(m, ≥3)`` to ``density`` per pixel, keeping the brightest of each square.

    The brightest of the whole image would all lie where the light is strongest, or in glare.
    """
    column, row = np.floor(spots[:, :2] / np.sqrt(PER_SQUARE / density)).T
    order = np.lexsort((-spots[:, LIGHT], column, row))
    square = (row * (np.ptp(column) + 1) + column)[order] if len(spots) else order
    return spots[order[np.arange(len(order)) - np.searchsorted(square, square) < PER_SQUARE]]


def _shifts(
    rig: Rig,
    frames: list[list[Floats]],
    visible: np.ndarray,
    order: tuple[int, ...],
    reach: float,
    rays: int,
) -> Floats:
    """Hold the first camera, shift the second across its epipolar lines, then place the others."""
    shifts = np.full((len(rig.cameras), 2), np.nan)
    pair, rays = list(order[:2]), rays // len(frames) + 1
    found = [
        _pairs(rig, [spots[c] for c in pair], visible[pair], pair, reach, rays) for spots in frames
    ]
    offset = np.concatenate([offsets for _, offsets, _ in found])
    peak = _peak(offset[:, None], reach)
    if peak is None:
        return shifts
    shifts[pair[0]] = 0.0
    shifts[pair[1]] = peak * np.mean(np.concatenate([normal for *_, normal in found]), axis=0)
    likely = [
        rig.cameras.project(points[np.abs(offsets - peak) < 0.6]) for points, offsets, _ in found
    ]
    for camera in order[2:]:
        gaps = [
            _gaps(pixels[:, camera], spots[camera][:, :2], 1.2 * WIDEST)
            for pixels, spots in zip(likely, frames, strict=True)
        ]
        if (shift := _peak(np.concatenate(gaps), WIDEST)) is not None:
            shifts[camera] = shift
    return shifts


def _pairs(
    rig: Rig, spots: list[Floats], visible: np.ndarray, pair: list[int], reach: float, rays: int
) -> tuple[Floats, Floats, Floats]:
    """Pair the spots of two cameras whose rays pass within ``reach`` px of each other.

    Returns for each pair the point ``(m, 3)`` on the first ray, the second spot's signed distance
    ``(m,)`` in px from its epipolar line, and the unit normal ``(m, 2)`` of that line.
    """
    whole = rig.cameras
    names = tuple(whole.names[c] for c in pair)
    cameras = Cameras(
        names, whole.shapes[pair], whole.volume, whole.coefficients[pair], np.empty(0)
    )
    spots = [spots[0][:: len(spots[0]) // rays + 1], spots[1]]
    # Only brightness decides which are kept; a preference for small disparities would make a peak.
    search = Search((0, 1), reach, fewest=2, kept=int(10 * reach) + 20, disparity_counts=False)
    matches = candidates(cameras, rig.lit, spots, visible, search, rig.brightness[pair])
    pixels = np.stack(
        [own[rows, :2] for own, rows in zip(spots, matches.members.T, strict=True)], 1
    )
    gradient, gap = cameras.gradient(matches.position), pixels - cameras.project(matches.position)
    first, second = gradient[:, 0], gradient[:, 1]
    onto_ray = apply(first.mT, np.linalg.solve(first @ first.mT, gap[:, 0, :, None])[..., 0])
    sight = np.cross(first[:, 0], first[:, 1])
    along, gap = apply(second, sight), gap[:, 1] - apply(second, onto_ray)
    length = np.linalg.norm(along, axis=1, keepdims=True)
    slide = np.sum(gap * along, axis=1, keepdims=True) / length**2
    normal = along[:, ::-1] * np.array([1, -1]) / length
    return matches.position + onto_ray + slide * sight, np.sum(gap * normal, axis=1), normal


def _gaps(expected: Floats, spots: Floats, reach: float) -> Floats:
    expected = expected[:: len(expected) // 6000 + 1]
    pairs = cKDTree(expected).sparse_distance_matrix(cKDTree(spots), reach, output_type="ndarray")
    return spots[pairs["j"]] - expected[pairs["i"]]


def _peak(values: Floats, reach: float) -> Floats | None:
    """The peak of the histogram of ``values`` ``(n, 1 or 2)``, if it alone stands out.

    Pairs that are right in two cameras only make a ridge, which has no single peak.
    """
    edges = np.arange(-reach, reach + BIN / 2, BIN)
    counts = np.histogramdd(values, [edges] * values.shape[1])[0]
    floor = float(np.median(gaussian_filter(counts, 2.5)))
    best, place = SIGNIFICANCE, None
    for width in (1.0, 2.5):
        smooth = np.maximum(gaussian_filter(counts - floor, width, mode="constant") + floor, 0)
        bins = (2 * np.sqrt(np.pi) * width) ** values.shape[1]  # that the filter averages over
        # The square root gives Poisson counts unit variance, even where they are few.
        score = 2 * (np.sqrt(smooth * bins) - np.sqrt(floor * bins + 0.375))
        top = np.array(np.unravel_index(np.argmax(score), score.shape))
        far = np.linalg.norm(np.indices(score.shape).T - top, axis=-1).T * BIN > PEAK_RADIUS
        if score.max() > max(best, 1.4 * score[far].max(initial=0)):
            best, place = score.max(), top
    return None if place is None else edges[place] + BIN / 2
