"""Finding spots in one image, and fitting them together so that overlapping ones separate."""

import numpy as np
from scipy.ndimage import gaussian_filter

from uqflow.ptv.arrays import Floats, Integers
from uqflow.ptv.imaging.frames import Frame
from uqflow.ptv.imaging.optics import Optics
from uqflow.ptv.imaging.shaking import shake
from uqflow.ptv.imaging.spot_errors import examine
from uqflow.ptv.imaging.spots import GROWTH, LIGHT, SIGMA, SPOT_LENGTH, paint_all, spot_area

FAINT = 0.15  # of the typical light: anything less is taken for a neighbour's misfit
STRETCHED = 5.0  # standard deviations
SHARP = 0.9  # px; wider spots are smoothed before their maxima are sought


def local_maxima(image: Floats, lowest: float) -> tuple[Integers, Floats]:
    """Pixels ``(n, 2)`` as column, row that top their neighbours, and those ``(n, 3, 3)``."""
    columns = image.shape[1]
    flat = image.ravel()
    index = np.flatnonzero(flat > lowest)
    offsets = (np.arange(-1, 2)[:, None] * columns + np.arange(-1, 2)).ravel()
    index = index[(index > columns) & (index < flat.size - columns - 1)]
    for offset in offsets[[3, 5, 1, 7, 0, 2, 6, 8]]:
        beats = np.greater if offset < 0 else np.greater_equal
        index = index[beats(flat[index], flat[index + offset])]
    index = index[(index % columns > 0) & (index % columns < columns - 1)]
    pixel = np.column_stack([index % columns, index // columns])
    return pixel, flat[index[:, None] + offsets].reshape(-1, 3, 3).astype(float)


def three_point_fit(patches: Floats) -> tuple[Floats, Floats]:
    """The offset and variance ``(n, 2)`` of the Gaussian through a maximum and its neighbours."""
    lines = np.stack([patches[:, 1, :], patches[:, :, 1]], axis=1)
    before, at, after = np.log(np.maximum(lines, 0.01 * lines[:, :, 1:2])).transpose(2, 0, 1)
    curvature = np.maximum(2 * at - before - after, 1e-3)
    return (after - before) / (2 * curvature), 1 / curvature


def find_spots(
    frame: Frame, camera: int, optics: Optics, threshold: float, rounds: int, level: bool = False
) -> Floats:
    """Fit spots ``(n, 6)`` to one camera's residual, and subtract them from it.

    A spot needs ``threshold`` times its noise. Every round after the first splits elongated spots,
    and adds others where the fit leaves a peak. With ``level``, each also refits the background.
    """
    residual = frame.residual[camera]
    spots: Floats = np.empty((0, SPOT_LENGTH))
    for round_ in range(rounds):
        if round_:
            spots = _split(frame, camera, optics, spots)
        fresh = _seed(frame, camera, optics, threshold)
        if round_ and len(fresh) <= 0.002 * len(spots):
            break
        paint_all(residual, fresh, -1.0)
        spots = np.concatenate([spots, fresh])
        significance = _fit(frame, camera, optics, spots, 2 if rounds == 1 else 5)
        weak = (significance < threshold) | (spots[:, LIGHT] < FAINT * optics.light[camera])
        paint_all(residual, spots[weak], 1.0)
        spots = spots[~weak]
        if level:
            frame.level_background(camera)
    if rounds > 1:
        _fit(frame, camera, optics, spots, 6)
    return spots


def _split(frame: Frame, camera: int, optics: Optics, spots: Floats) -> Floats:
    """Replace each bright, clearly elongated spot by two along its long axis, and refit."""
    residual = frame.residual[camera]
    rows = np.flatnonzero(spots[:, LIGHT] > optics.light[camera])
    fits = examine(residual, frame.weight[camera], spots[rows])
    score = np.sqrt(np.sum(fits.elongation**2 * fits.elongation_weight, axis=1))
    moment = fits.elongation @ np.array([1, 1j])
    split = (score > STRETCHED) & (
        np.abs(moment) > (0.3 * optics.typical_sigma[camera].mean()) ** 2
    )
    if not split.any():
        return spots
    half = np.sqrt(moment[split])
    half = np.column_stack([half.real, half.imag]) * (1.2 / np.maximum(np.abs(half), 1))[:, None]
    paint_all(residual, spots[rows[split]], 1.0)
    twins = np.tile(spots[rows[split]], (2, 1))
    twins[:, :2] += np.concatenate([half, -half])
    twins[:, LIGHT], twins[:, GROWTH] = twins[:, LIGHT] / 2, 0.0
    paint_all(residual, twins, -1.0)
    _fit(frame, camera, optics, twins, 5)
    return np.concatenate([np.delete(spots, rows[split], axis=0), twins])


def _seed(frame: Frame, camera: int, optics: Optics, threshold: float) -> Floats:
    sigma, image = optics.typical_sigma[camera], frame.residual[camera]
    blur = np.sqrt(np.maximum(sigma**2 - SHARP**2, 0.0) / 2)
    if blur.max() > 0.3:
        image = gaussian_filter(image, blur[::-1])
    area = float(spot_area(np.hypot(sigma, blur)))
    audible = threshold * frame.noise[camera] * np.sqrt(2 / area)
    faintest = max(audible, FAINT * optics.light[camera] / area)
    pixel, patches = local_maxima(image, 0.7 * faintest)
    # Most maxima of a noisy image are single pixels, which a matched filter rejects cheaply.
    across, down = np.exp(
        -(np.arange(-1, 2) ** 2) / (2 * (sigma[:, None] ** 2 + blur[:, None] ** 2 + 1 / 12))
    )
    shape = np.outer(down, across)
    height = np.einsum("nji,ji->n", np.maximum(patches, 0), shape) / np.sum(shape**2)
    likely = (height > 0.8 * audible) & frame.visible[camera, pixel[:, 1], pixel[:, 0]]
    spots = np.zeros((int(likely.sum()), SPOT_LENGTH))
    spots[:, :2], spots[:, SIGMA:] = pixel[likely] + three_point_fit(patches[likely])[0], sigma
    spots[:, LIGHT] = patches[likely, 1, 1] * area
    return spots


def _fit(frame: Frame, camera: int, optics: Optics, spots: Floats, sweeps: int) -> Floats:
    """Shake the spots in the image plane, and return their significance."""
    count, own = len(spots), slice(camera, camera + 1)
    significance = np.zeros((count, 1))
    shake(
        frame.residual[own],
        frame.weight[own],
        spots.reshape(count, 1, SPOT_LENGTH),
        np.ones((count, 1), bool),
        np.tile(np.eye(2, 3), (count, 1, 1, 1)),
        optics.light[own],
        optics.light_spread,
        optics.plane_size_spread(camera),
        sweeps,
        np.ones(count, bool),
        np.zeros((count, 3)),
        significance,
    )
    return significance[:, 0]
