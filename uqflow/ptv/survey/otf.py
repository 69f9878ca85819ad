"""Measuring the `Optics`: first from the bare images, then from the reconstructed particles."""

import numpy as np

from uqflow.ptv.arrays import Floats, robust_std
from uqflow.ptv.cameras.soloff import DEGREE, Cameras
from uqflow.ptv.imaging.detection import local_maxima, three_point_fit
from uqflow.ptv.imaging.frames import (
    Source,
    block_samples,
    dark_level,
    fault,
    glow,
    spread_out,
)
from uqflow.ptv.imaging.noise import dark_noise
from uqflow.ptv.imaging.optics import OTF_TERMS, SIGMA_RANGE, Optics
from uqflow.ptv.imaging.spots import spot_area
from uqflow.ptv.reconstruction.observations import Observations

FEWEST_SPOTS = 20


def glance(source: Source, frame: int) -> Floats | None:
    """One image's noise variance, spot width, spot light and `glow`; None without particles."""
    image, ignored, saturated = source.read(frame)
    if fault(image, ignored, saturated):
        return None
    image -= spread_out(dark_level(image), image.shape) * source.smooth
    noise = max(dark_noise(image, ignored), 1e-3 * float(image.max()))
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


def first_optics(glances: Floats, diameter: float | None) -> Optics:
    """Loose optics from each camera's `glance` ``(N, 4)``, good enough to begin fitting."""
    variance, sigma, light = glances.T[:3]
    log_sigma = np.zeros((len(glances), 2, OTF_TERMS))
    log_sigma[:, :, 0] = np.log(diameter / 4 if diameter else sigma[:, None])
    noise = np.column_stack([variance, np.zeros_like(light), np.full_like(light, 0.05**2)])
    return Optics(log_sigma, size_spread=0.12, light=light, light_spread=0.3, noise=noise)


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
