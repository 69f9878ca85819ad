"""The noise of a pixel, as a function of its brightness."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from uqflow.ptv.arrays import Floats
from uqflow.ptv.imaging.censoring import filled
from uqflow.ptv.imaging.frames import FrameImages
from uqflow.ptv.imaging.optics import Optics
from uqflow.ptv.imaging.spots import paint_all

SHAPE_MISFIT = 0.01  # of a pixel's brightness; no real spot is more nearly Gaussian
# A bright pixel has pulled its own fit, so its residual is smaller than its noise.
RESIDUAL_SHARE = 0.65
NOISIEST = 0.2  # the shot noise of 25 photons
LEVELS = np.array([0.0, 0.01, 0.05, 0.15, 0.4, 1.0, 3.0])  # of the typical peak


def dark_noise(image: Floats, ignored: np.ndarray) -> float:
    """Return the standard deviation, in counts, of the noise in the dark parts of ``image``.

    A pixel less the mean of its four neighbours has 1.25 times the noise's variance, and no smooth
    background. Only pixels whose wider surroundings are among the darkest 15% count, and none that
    are ``ignored``.
    """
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
    return float(np.sqrt(clipped_mean((shifted(0, 0) - near)[dark] ** 2) / 1.25))


def noise_sample(frame: FrameImages, spots: list[Floats], optics: Optics) -> Floats:
    """Tabulate the residual's variance against the brightness of the fitted spots, for
    `with_noise`.

    ``spots`` holds each camera's ``(m, 14)``, already subtracted from ``frame``. Pixels are sorted
    into `LEVELS` of the modelled brightness. Returns ``(N, 3, levels)``: the number of pixels,
    their mean brightness in counts, and their residual variance in counts².
    """
    table = np.zeros((len(spots), 3, len(LEVELS) - 1))
    for camera, own in enumerate(spots):
        scale = frame.scales[camera]
        model = np.zeros_like(frame.residual[camera])
        paint_all(model, np.ascontiguousarray(own), 1.0)
        peak = optics.light[camera] / optics.area[camera]
        bright = np.flatnonzero(model.ravel() > LEVELS[1] * peak)
        every = np.arange(0, model.size, model.size // 20_000 | 1)
        every = every[model.ravel()[every] <= LEVELS[1] * peak]
        index = np.concatenate([every, bright[:: len(bright) // 30_000 + 1]])
        brightness, residual = model.ravel()[index], frame.residual[camera].ravel()[index]
        # Pixels that weigh far less than the law says are masked, saturated or under glare.
        law = np.polyval(optics.noise[camera, ::-1], scale * np.maximum(brightness + residual, 0))
        weight = frame.weight[camera].ravel()[index]
        plain = np.abs(weight) * law > 0.6 * scale**2
        brightness, residual, weight = (
            brightness[plain],
            residual[plain].astype(float),
            weight[plain],
        )
        # A censored pixel's expected square is σ²·(1 − zλ).
        squares = residual * filled(residual, weight) + (weight < 0) / np.abs(weight)
        level = np.searchsorted(LEVELS[1:] * peak, brightness)
        for k in range(len(LEVELS) - 1):
            if (count := np.sum(level == k)) >= 10:
                variance = clipped_mean(squares[level == k])
                table[camera, :, k] = (
                    count,
                    scale * brightness[level == k].mean(),
                    scale**2 * variance,
                )
    return table


def clipped_mean(squares: Floats) -> float:
    """The mean of squares, without those beyond four standard deviations."""
    mean = float(squares.mean())
    for _ in range(6):
        mean = float(squares[squares <= 16 * mean].mean())
    return mean


def with_noise(optics: Optics, samples: list[Floats], darkest: Floats) -> Optics:
    """Fit the noise law a + b I + c I² to `noise_sample` tables.

    Particles that were not found look like noise, and more noise finds fewer particles. Two limits
    stop that from running away: a stays near the variance ``darkest`` ``(N,)`` of the bare images,
    and the other terms stay under `NOISIEST` at the peak of a typical particle.
    """
    noise = optics.noise.copy()
    for camera, (count, brightness, variance) in enumerate(np.concatenate(samples, axis=-1)):
        known = count > 0
        if known.sum() < 3:
            continue
        peak = optics.light[camera] / optics.area[camera]
        level, floor = brightness[known] / peak, (2e-3 * peak) ** 2
        variance = variance[known] / np.interp(level, [0.0, 0.4], [1.0, RESIDUAL_SHARE]) + floor
        weight = np.sqrt(np.minimum(count[known], 500)) * np.where(level < LEVELS[1], 4, 1)
        design = level[:, None] ** np.arange(3) * (weight / variance)[:, None]
        law = nnls(design, weight)[0]
        law[0] = min(law[0], 1.5 * darkest[camera])
        law[1:] /= max(law[1:].sum() / (NOISIEST * peak) ** 2, 1)
        law /= peak ** np.arange(3)
        noise[camera] = np.maximum(law, [floor, 0.0, SHAPE_MISFIT**2])
    return replace(optics, noise=noise)
