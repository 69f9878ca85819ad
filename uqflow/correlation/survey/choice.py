"""A trial analysis of a few pairs, which measures the particles and chooses the windows."""

import math
from dataclasses import dataclass

import numpy as np

from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.correlation.imaging.background import (
    Background,
    darkest_background,
    has_enough_pairs,
    static_background,
)
from uqflow.correlation.imaging.deformation import deformed
from uqflow.correlation.imaging.particles import Preparation
from uqflow.correlation.measurement import Measurement
from uqflow.correlation.refinement.passes import Refinement
from uqflow.correlation.refinement.scales import TOLERATED_NOISE
from uqflow.correlation.search.passes import search
from uqflow.correlation.settings import CorrelationSettings
from uqflow.correlation.survey.particles import particle_variance, seeding_density
from uqflow.correlation.survey.reflections import reflections

_TRIAL_PAIRS = 2
_FIRST_WINDOWS, _LAST_WINDOWS = (64, 128, 256), (16, 24, 32, 48, 64)
_FEWEST_PARTICLES = 4  # bright enough to count; a window has about twice as many
_ENOUGH_PEAKS = 0.9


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
    if (given := settings.windows) and (given[0] > 2 * largest or given[-1] > largest):
        raise InputError(
            f"--windows {','.join(map(str, given))} is too large for images of "
            f"{measurement.shape[1]} × {measurement.shape[0]} px; start with {2 * largest} at "
            f"most, and end with {largest} at most."
        )
    cleans = settings.background == "auto"
    background = static_background(measurement) if cleans else None
    preparation = Preparation(measurement, device, background)
    middles = (measurement.pairs * (np.arange(_TRIAL_PAIRS) + 0.5) / _TRIAL_PAIRS).astype(int)
    # Of a sequence, take pairs that would also be pairs of double frames, in case they are.
    pairs = sorted({int(at - at % 2 * (measurement.pairing == "sequence")) for at in middles})
    seeks = cleans and not has_enough_pairs(measurement)
    trials = [_trial(preparation, pair, given, seeks) for pair in pairs]
    if (glare := np.any([trial.reflections for trial in trials], axis=0)).any():
        background = darkest_background(measurement, glare)
    variances = [trial.variance for trial in trials if trial.variance is not None]
    seeding = max(trial.seeding for trial in trials)
    last = _last_window(seeding, min(trial.noise for trial in trials), largest)
    return Survey(
        windows=given or _ladder(max(trial.first_window for trial in trials), last),
        background=background,
        particle_variance=float(np.mean(variances or preparation.particle_variance)),
        seeding=seeding,
        saturated=_saturated(np.asarray(measurement.images[0]), measurement),
    )


@dataclass(frozen=True)
class _Trial:
    first_window: int
    variance: float | None
    seeding: float
    noise: float
    reflections: Array


def _trial(
    preparation: Preparation, number: int, windows: tuple[int, ...] | None, seeks_reflections: bool
) -> _Trial:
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
    glare = np.zeros(matched.shape[1:], bool)
    if seeks_reflections:
        still = deformed(pair, 0 * found.displacement, refinement.cells, device)
        glare = reflections(device.get(still), matched)
    matched = matched * ~glare
    variance = particle_variance(matched, preparation.taps)
    return _Trial(first, variance, seeding_density(matched), math.sqrt(noise), glare)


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


def _saturated(image: Array, measurement: Measurement) -> float:
    counted = (
        np.isfinite(image)
        if measurement.mask is None
        else np.isfinite(image) & (measurement.mask == 0)
    )
    values = image[counted]
    return float(np.mean(values == values.max())) if values.size else 0.0
