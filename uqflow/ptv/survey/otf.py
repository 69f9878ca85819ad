"""Measuring the `Optics`: first from the bare images, then from the reconstructed particles."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from uqflow.ptv.arrays import Floats, robust_std
from uqflow.ptv.cameras.soloff import DEGREE, Cameras
from uqflow.ptv.imaging.detection import local_maxima, three_point_fit
from uqflow.ptv.imaging.frames import (
    Frame,
    Source,
    block_samples,
    dark_level,
    fault,
    glow,
    spread_out,
)
from uqflow.ptv.imaging.optics import OTF_TERMS, SIGMA_RANGE, Optics
from uqflow.ptv.imaging.spots import paint_all, spot_area
from uqflow.ptv.reconstruction.observations import Observations

FEWEST_SPOTS = 20
SHAPE_MISFIT = 0.01  # of a pixel's brightness; no real spot is more nearly Gaussian
# A bright pixel has pulled its own fit, so its residual is smaller than its noise.
RESIDUAL_SHARE = 0.65
LEVELS = np.array([0.0, 0.01, 0.05, 0.15, 0.4, 1.0, 3.0])  # of the typical peak


def glance(source: Source, frame: int) -> Floats | None:
    """One image's noise variance, spot width, spot light and `glow`; None without particles."""
    image, ignored, saturated = source.read(frame)
    if fault(image, ignored, saturated):
        return None
    image -= spread_out(dark_level(image), image.shape) * source.smooth
    noise = max(_dark_noise(image, ignored), 1e-3 * float(image.max()))
    _, patches = local_maxima(image, 7 * noise)
    if len(patches) < 3:
        return None
    peak = patches[:, 1, 1]
    patches = patches[peak >= 0.3 * np.quantile(peak, 0.75)]
    # Overlaps widen a peak and brighten it, so take both from below the middle.
    variance = np.quantile(three_point_fit(patches)[1].mean(axis=1), 0.35)
    sigma = np.clip(np.sqrt(max(variance - 1 / 12, 0)), *SIGMA_RANGE)
    light = (
        np.quantile(patches[:, 1, 1], 0.45) * spot_area(np.full(2, sigma)) * np.exp(0.08 / variance)
    )
    return np.array([noise**2, sigma, light, glow(block_samples(image), noise)])


def _dark_noise(image: Floats, ignored: np.ndarray) -> float:
    """The scatter of pixels about their four neighbours, where the surroundings are darkest."""
    step = max(1, int(np.sqrt(image.size / 60_000)))
    rows, columns = image.shape

    def shifted(down: int, right: int, of: np.ndarray = image) -> np.ndarray:
        return of[2 + down : rows - 2 + down : step, 2 + right : columns - 2 + right : step]

    near = (shifted(0, 1) + shifted(1, 0) + shifted(0, -1) + shifted(-1, 0)) / 4
    around = ((1, 1), (1, -1), (-1, 1), (-1, -1), (0, 2), (2, 0), (0, -2), (-2, 0))
    ring = np.sum([shifted(down, right) for down, right in around], axis=0)
    usable = ~shifted(0, 0, ignored)
    if not usable.any():
        return 0.0
    dark = usable & (ring <= np.quantile(ring[usable], 0.15))
    return float(np.sqrt(_clipped_mean((shifted(0, 0) - near)[dark] ** 2) / 1.25))


def first_optics(glances: Floats, diameter: float | None) -> Optics:
    """Loose optics from each camera's `glance` ``(N, 4)``, good enough to begin fitting."""
    variance, sigma, light = glances.T[:3]
    log_sigma = np.zeros((len(glances), 2, OTF_TERMS))
    log_sigma[:, :, 0] = np.log(diameter / 4 if diameter else sigma[:, None])
    noise = np.column_stack([variance, np.zeros_like(light), np.full_like(light, 0.05**2)])
    return Optics(log_sigma, size_spread=0.12, light=light, light_spread=0.3, noise=noise)


def noise_sample(frame: Frame, spots: list[Floats], optics: Optics) -> Floats:
    """By level of brightness: count, mean brightness and residual variance ``(N, 3, levels)``."""
    table = np.zeros((len(spots), 3, len(LEVELS) - 1))
    for camera, own in enumerate(spots):
        scale = frame.scales[camera]
        model = np.zeros_like(frame.residual[camera])
        paint_all(model, np.ascontiguousarray(own), 1.0)
        peak = optics.light[camera] / spot_area(optics.typical_sigma[camera])
        bright = np.flatnonzero(model.ravel() > LEVELS[1] * peak)
        every = np.arange(0, model.size, model.size // 20_000 | 1)
        every = every[model.ravel()[every] <= LEVELS[1] * peak]
        index = np.concatenate([every, bright[:: len(bright) // 30_000 + 1]])
        index = index[frame.weight[camera].ravel()[index] > 0]
        brightness, residual = model.ravel()[index], frame.residual[camera].ravel()[index]
        level = np.searchsorted(LEVELS[1:] * peak, brightness)
        for k in range(len(LEVELS) - 1):
            if (count := np.sum(level == k)) >= 10:
                variance = _clipped_mean(residual[level == k].astype(float) ** 2)
                table[camera, :, k] = (
                    count,
                    scale * brightness[level == k].mean(),
                    scale**2 * variance,
                )
    return table


def _clipped_mean(squares: Floats) -> float:
    """The mean of squares, without those beyond four standard deviations."""
    mean = float(squares.mean())
    for _ in range(6):
        mean = float(squares[squares <= 16 * mean].mean())
    return mean


def with_noise(optics: Optics, samples: list[Floats]) -> Optics:
    """Fit the noise law to `noise_sample` tables."""
    noise = optics.noise.copy()
    for camera, (count, brightness, variance) in enumerate(np.concatenate(samples, axis=-1)):
        known = count > 0
        if known.sum() < 3:
            continue
        peak = optics.light[camera] / spot_area(optics.typical_sigma[camera])
        level, floor = brightness[known] / peak, (2e-3 * peak) ** 2
        variance = variance[known] / np.interp(level, [0.0, 0.4], [1.0, RESIDUAL_SHARE]) + floor
        weight = np.sqrt(np.minimum(count[known], 500)) * np.where(level < LEVELS[1], 4, 1)
        design = level[:, None] ** np.arange(3) * (weight / variance)[:, None]
        law = nnls(design, weight)[0] / peak ** np.arange(3)
        noise[camera] = np.maximum(law, [floor, 0.0, SHAPE_MISFIT**2])
    return replace(optics, noise=noise)


def with_spots(optics: Optics, cameras: Cameras, observed: Observations) -> Optics:
    """Fit the widths over the volume, and measure the light, on spots that stand alone."""
    alone = observed.used & (observed.overlap < 0.15)
    chosen = np.where(alone.sum(axis=0) >= 5 * FEWEST_SPOTS, alone, observed.used)
    if chosen.sum(axis=0).min() < FEWEST_SPOTS:
        return optics
    log_sigma, light, spreads = optics.log_sigma.copy(), optics.light.copy(), []
    terms = cameras.terms(observed.position)[:, :OTF_TERMS]
    for camera, rows in enumerate(chosen.T):
        widths = observed.log_sigma[rows, camera]
        log_sigma[camera] = _robust_fit(terms[rows], widths).T
        scatter = robust_std((widths - terms[rows] @ log_sigma[camera].T).mean(axis=1))
        spreads.append(scatter**2 - np.median(observed.log_sigma_variance[rows, camera]))
        light[camera] = np.median(observed.light[rows, camera])
    logarithm = np.log(np.where(observed.used, observed.light / light, 1.0))
    differences = np.concatenate(
        [
            (logarithm[:, a] - logarithm[:, b])[chosen[:, a] & chosen[:, b]]
            for b in range(len(cameras))
            for a in range(b)
        ]
    )
    light_spread = optics.light_spread
    if len(differences) >= FEWEST_SPOTS:
        light_spread = float(np.clip(robust_std(differences), 0.1, 1.0))
    size_spread = float(np.sqrt(np.clip(np.mean(spreads), 0.02**2, 0.35**2)))
    return Optics(log_sigma, size_spread, light, light_spread, optics.noise)


def _robust_fit(terms: Floats, values: Floats) -> Floats:
    """Huber regression ``(terms, 2)``, in which few spots leave the width nearly uniform."""
    ridge = np.diag(np.where(DEGREE[:OTF_TERMS] > 0, 1 / 0.1**2, 0.0))
    residual = values - np.median(values, axis=0)
    for _ in range(3):
        scale = max(float(robust_std(residual)), 0.005)
        weight = 1 / np.maximum(np.abs(residual).mean(axis=1) / scale, 1) / scale**2
        weighted = terms.T * weight
        coefficients = np.linalg.solve(weighted @ terms + ridge, weighted @ values)
        residual = values - terms @ coefficients
    return coefficients
