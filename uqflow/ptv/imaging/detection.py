"""Finding spots in one image, and fitting them together so that overlapping ones separate."""

import numpy as np
from scipy.ndimage import gaussian_filter

from uqflow.compute.kernels import kernel
from uqflow.ptv.arrays import Floats, Integers
from uqflow.ptv.imaging.frames import FrameImages
from uqflow.ptv.imaging.optics import Optics
from uqflow.ptv.imaging.shaking import LARGEST_GROWTH, shake
from uqflow.ptv.imaging.spot_errors import close_spots, examine
from uqflow.ptv.imaging.spots import (
    FITTED,
    GROWTH,
    LIGHT,
    LINE,
    PATCH,
    SPOT_LENGTH,
    cover,
    normal_equations,
    paint,
    paint_all,
    render,
    stretch_spread,
)

STRETCHED = 4.0  # standard deviations
UNRESOLVED = 0.9  # standard deviations of a spot
SIZE_STEP = 0.35  # in the logarithm of a spot's width
SHARP = 0.9  # px; wider spots are smoothed before their maxima are sought


def local_maxima(image: Floats, lowest: float) -> tuple[Integers, Floats]:
    """Pixels ``(n, 2)`` as column, row that top their neighbours, and those ``(n, 3, 3)``."""
    pixel, patches = np.empty((image.size // 4, 2), np.int64), np.empty((image.size // 4, 3, 3))
    count = _maxima(image, np.float32(lowest), pixel, patches)
    return pixel[:count], patches[:count]


@kernel
def _maxima(image: Floats, lowest: np.float32, pixel: Integers, patches: Floats) -> int:
    count, one = 0, np.uint64(1)
    for row in range(one, np.uint64(image.shape[0] - 1)):
        above, here, below = image[row - one], image[row], image[row + one]
        for i in range(one, np.uint64(image.shape[1] - 1)):
            value, left, right = here[i], i - one, i + one
            if (
                value > lowest
                and value > max(here[left], above[left], above[i], above[right])
                and value >= max(here[right], below[left], below[i], below[right])
            ):
                pixel[count, 0], pixel[count, 1] = i, row
                for k in range(3):
                    column = left + np.uint64(k)
                    patches[count, 0, k], patches[count, 1, k] = above[column], here[column]
                    patches[count, 2, k] = below[column]
                count += 1
    return count


def three_point_fit(patches: Floats) -> tuple[Floats, Floats]:
    """The offset and variance ``(n, 2)`` of the Gaussian through a maximum and its neighbours."""
    lines = np.stack([patches[:, 1, :], patches[:, :, 1]], axis=1)
    before, at, after = np.log(np.maximum(lines, 0.01 * lines[:, :, 1:2])).transpose(2, 0, 1)
    curvature = np.maximum(2 * at - before - after, 1e-3)
    return (after - before) / (2 * curvature), 1 / curvature


def find_spots(
    frame: FrameImages,
    camera: int,
    optics: Optics,
    threshold: float,
    rounds: int,
    level: bool = False,
) -> Floats:
    """Fit spots ``(n, 14)`` to one camera's residual, and subtract them from it.

    A spot needs ``threshold`` times the noise of its own pixels. Every round after the first splits
    elongated spots, and adds others where the fit leaves a peak. With ``level``, each also refits
    the background.
    """
    residual = frame.residual[camera]
    faintest = optics.faint * optics.dimmest * optics.light[camera]
    same = UNRESOLVED * optics.sigma[camera]
    spots: Floats = np.empty((0, SPOT_LENGTH))
    for round_ in range(rounds):
        if round_:
            spots = _split(frame, camera, optics, spots)
        fresh = _seed(frame, camera, optics, threshold, faintest)
        spots = np.concatenate([spots, fresh])
        significance = _fit(frame, camera, spots, 5 if level else 3)
        weak = (significance < threshold) | (spots[:, LIGHT] < faintest)
        # Two spots that no image could tell apart are one; the brighter takes over the light.
        one, other = close_spots(spots[:, :2], np.exp(spots[:, GROWTH]), same)[0].T
        weak[np.where(spots[one, LIGHT] < spots[other, LIGHT], one, other)] = True
        paint_all(residual, spots[weak], 1.0)
        spots = spots[~weak]
        if level:
            frame.level_background(camera)
        if not len(spots):
            return spots
    if rounds > 1:
        _fit(frame, camera, spots, 6 if level else 3)
    return spots


def _split(frame: FrameImages, camera: int, optics: Optics, spots: Floats) -> Floats:
    """Replace each clearly stretched spot by two along its long axis, and refit."""
    residual = frame.residual[camera]
    rows = np.flatnonzero(spots[:, LIGHT] > optics.dimmest * optics.light[camera])
    if not len(rows):
        return spots
    fits = examine(residual, frame.weight[camera], spots[rows])
    variance = fits.deviation_variance[:, 1:] + stretch_spread(spots[rows])[:, None] ** 2
    score = np.sqrt(np.sum(fits.deviation[:, 1:] ** 2 / variance, axis=1))
    # Two spots at ±h have the stretch h² / 2, with h as a complex number.
    half = np.sqrt(fits.deviation[:, 1:] @ np.array([2, 2j]))
    size = np.exp(spots[rows, GROWTH])
    split = (score > STRETCHED) & (np.abs(half) > 0.3 * optics.sigma[camera] * size)
    if not split.any():
        return spots
    half = (
        half[split]
        * 1.2
        / np.maximum(np.abs(half[split]) / max(optics.sigma[camera], 1) / size[split], 1)
    )
    apart = np.column_stack([half.real, half.imag])
    paint_all(residual, spots[rows[split]], 1.0)
    twins = np.tile(spots[rows[split]], (2, 1))
    twins[:, :2] += np.concatenate([apart, -apart])
    twins[:, LIGHT], twins[:, GROWTH + 1 : FITTED] = twins[:, LIGHT] / 2, 0.0
    twins[:, GROWTH] *= optics.size_correlation
    paint_all(residual, twins, -1.0)
    _fit(frame, camera, twins, 5)
    return np.concatenate([np.delete(spots, rows[split], axis=0), twins])


def _seed(
    frame: FrameImages, camera: int, optics: Optics, threshold: float, faintest: float
) -> Floats:
    """Subtract a spot of the usual shape at each maximum of the residual that could be one."""
    image, area = frame.residual[camera], optics.area[camera]
    blur = np.sqrt(max(optics.sigma[camera] ** 2 - SHARP**2, 0.0) / 2)
    if blur > 0.3:
        image, area = gaussian_filter(image, blur), area + 2 * np.pi * blur**2
    audible = threshold * frame.noise[camera] * np.sqrt(2 * optics.area[camera])
    pixel, patches = local_maxima(image, 0.7 * max(audible, faintest) / area)
    at = camera, pixel[:, 1], pixel[:, 0]
    rows = np.flatnonzero(frame.visible[at] & (frame.weight[at] >= 0))
    brightest_first = np.argsort(-patches[rows, 1, 1], kind="stable")
    spots = np.tile(optics.plane[camera], (len(rows), 1))
    spots[:, :2] = pixel[rows] + three_point_fit(patches[rows])[0]
    widest = LARGEST_GROWTH * optics.sizes_differ
    _plant(
        frame.residual[camera],
        frame.weight[camera],
        spots,
        brightest_first,
        0.8 * threshold,
        widest,
    )
    return spots[spots[:, LIGHT] > 0]


@kernel
def _plant(
    residual: Floats, weight: Floats, spots: Floats, order: Integers, least: float, widest: float
) -> None:
    """Fit each spot's light in turn and subtract it, if that is ``least`` times its noise.

    A second maximum on the same streak or bead then finds no light left. Where sizes differ much,
    a spot is first widened or narrowed in steps, up to the growth ``widest``, for as long as it
    explains more.
    """
    pixels, patch = np.zeros((2, LINE), np.uint32), np.zeros(PATCH, np.float32)
    system = np.empty((FITTED, FITTED + 1))
    for p in order:
        spot, best, growth, step = spots[p], least, 0.0, SIZE_STEP
        while abs(spot[GROWTH]) <= widest:
            count = cover(spot, residual.shape[0], residual.shape[1], pixels)
            render(spot, pixels, count, patch)
            normal_equations(residual, weight, pixels, count, patch, 1.0, system)
            if not system[LIGHT, FITTED] > best * np.sqrt(system[LIGHT, LIGHT]):
                break
            best, growth = system[LIGHT, FITTED] / np.sqrt(system[LIGHT, LIGHT]), spot[GROWTH]
            spot[LIGHT] = 0.9 * system[LIGHT, FITTED] / system[LIGHT, LIGHT]
            if growth == 0:
                step = np.copysign(
                    step, system[GROWTH, FITTED] - system[GROWTH, LIGHT] * spot[LIGHT] / 0.9
                )
            spot[GROWTH] += step
        rendered, spot[GROWTH] = abs(spot[GROWTH]) > widest, growth
        if spot[LIGHT] > 0:
            if not rendered:
                count = cover(spot, residual.shape[0], residual.shape[1], pixels)
                render(spot, pixels, count, patch)
            paint(residual, pixels, count, patch, -spot[LIGHT])


def _fit(frame: FrameImages, camera: int, spots: Floats, sweeps: int) -> Floats:
    """Shake the spots in the image plane, and return their significance."""
    count, own = len(spots), slice(camera, camera + 1)
    significance = np.zeros((count, 1))
    shake(
        frame.residual[own],
        frame.weight[own],
        spots.reshape(count, 1, SPOT_LENGTH),
        np.ones((count, 1), bool),
        np.tile(np.eye(2, 3), (count, 1, 1, 1)),
        1.0,
        0.0,
        sweeps,
        np.ones(count, bool),
        np.zeros((count, 3)),
        significance,
    )
    return significance[:, 0]
