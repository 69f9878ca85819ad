"""A trial analysis of a few pairs, which measures the particles and chooses the windows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from uqflow.compute.device import Device
from uqflow.core.errors import InputError
from uqflow.correlation.imaging.background import Background, static_background
from uqflow.correlation.imaging.deformation import deformed
from uqflow.correlation.imaging.particles import Preparation
from uqflow.correlation.measurement import Measurement
from uqflow.correlation.refinement.passes import Refinement
from uqflow.correlation.refinement.scales import TOLERATED_NOISE
from uqflow.correlation.search.passes import search
from uqflow.correlation.settings import CorrelationSettings
from uqflow.correlation.survey.particles import seeding_density, spot_variance

_TRIAL_PAIRS = 2
_FIRST_WINDOWS, _LAST_WINDOWS = (64, 128, 256), (16, 24, 32, 48, 64)
_FEWEST_PARTICLES = 4  # bright enough to count; a window has about twice as many
_ENOUGH_PEAKS = 0.9
_PIXEL_VARIANCE = 1 / 12


@dataclass(frozen=True)
class Survey:
    """Lengths are in px.

    Attributes
    ----------
    particle_variance : of a recorded particle image, (diameter / 4)².
    seeding : particles per pixel that stand out in both images.
    saturated : the share of the pixels that are at the highest count.
    """

    windows: tuple[int, ...]
    background: Background | None
    particle_variance: float
    seeding: float
    saturated: float


def survey(measurement: Measurement, settings: CorrelationSettings, device: Device) -> Survey:
    """It looks at the whole recording, so ``--frames`` changes no vector."""
    largest = min(measurement.shape) // 2
    if (
        settings.windows
        and settings.windows[0] > 2 * largest
        or (settings.windows or (0,))[-1] > largest
    ):
        raise InputError(
            f"--windows {','.join(map(str, settings.windows or ()))} is too large for images of "
            f"{measurement.shape[1]} × {measurement.shape[0]} px; end with {largest} at most."
        )
    background = static_background(measurement) if settings.background == "auto" else None
    preparation = Preparation(measurement, device, background)
    pairs = sorted(
        {(2 * at + 1) * measurement.pairs // (2 * _TRIAL_PAIRS) for at in range(_TRIAL_PAIRS)}
    )
    trials = [_trial(preparation, pair, settings.windows) for pair in pairs]
    variances = [trial.variance for trial in trials if trial.variance is not None]
    if variances:
        own = max(float(np.mean(variances)) - preparation.blur, _PIXEL_VARIANCE)
        # Rounded, so that the last bits of a sum change no filter.
        preparation = replace(preparation, particle_variance=round(own, 3))
    seeding = max(trial.seeding for trial in trials)
    windows = settings.windows or _ladder(
        max(trial.first_window for trial in trials),
        _last_window(seeding, min(trial.noise for trial in trials), largest),
    )
    saturated = _saturated(np.asarray(measurement.images[0]), measurement)
    return Survey(windows, background, preparation.particle_variance, seeding, saturated)


@dataclass(frozen=True)
class _Trial:
    first_window: int
    variance: float | None
    seeding: float
    noise: float


def _trial(preparation: Preparation, number: int, windows: tuple[int, ...] | None) -> _Trial:
    """With ``windows``, or else with the smallest last one and the first one that does best."""
    pair, device = preparation(number), preparation.device
    side = min(preparation.measurement.shape)
    firsts = [size for size in _FIRST_WINDOWS if 2 * size <= side] or [min(side, 32)]
    best = None
    for ladder in [windows] if windows else [_ladder(size, _LAST_WINDOWS[0]) for size in firsts]:
        predictor = search(pair, ladder, device)
        if best is None or predictor.found.mean() > 1.05 * best[0].found.mean():
            best = predictor, ladder
        if predictor.found.mean() > _ENOUGH_PEAKS:
            break
    assert best is not None
    predictor, ladder = best
    # The one-quarter rule leaves room for pairs that are faster than these.
    farthest = np.percentile(np.abs(predictor.displacement).max(axis=0), 99)
    first = next((size for size in firsts if size >= max(4 * farthest, ladder[0])), firsts[-1])
    refinement = Refinement(preparation, ladder[-1])
    found, sums = refinement(pair, predictor)
    matched = device.get(deformed(pair, found.displacement, refinement.cells, device))
    seen = sums.pixels > 0
    noise = np.median(found.image_noise[:, seen]) if seen.any() else math.inf
    return _Trial(first, spot_variance(matched), seeding_density(matched), math.sqrt(noise))


def _last_window(seeding: float, noise: float, largest: int) -> int:
    """The smallest that holds enough particles and has tolerable noise.

    ``noise`` is that of the smallest window; it falls in proportion to a window's side.
    """
    fitting = [size for size in _LAST_WINDOWS if size <= largest]
    for size in fitting:
        if seeding * size**2 >= _FEWEST_PARTICLES and noise * fitting[0] / size <= TOLERATED_NOISE:
            return size
    return fitting[-1]


def _ladder(first: int, last: int) -> tuple[int, ...]:
    """Halving from ``first`` down to ``last``."""
    halves = (first >> step for step in range(first.bit_length()))
    return (*(size for size in halves if size > 1.25 * last), last)


def _saturated(image: np.ndarray, measurement: Measurement) -> float:
    counted = (
        np.isfinite(image)
        if measurement.mask is None
        else np.isfinite(image) & (measurement.mask == 0)
    )
    values = image[counted]
    return float(np.mean(values == values.max())) if values.size else 0.0
