"""A trial analysis of one pair, which settles all that the pairs share."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.correlation.imaging.background import (
    Background,
    has_enough_pairs,
    static_background,
)
from uqflow.correlation.imaging.deformation import deformed
from uqflow.correlation.imaging.particles import Preparation
from uqflow.correlation.measurement import Measurement
from uqflow.correlation.refinement.passes import Refinement
from uqflow.correlation.search.passes import Predictor, search
from uqflow.correlation.settings import CorrelationSettings
from uqflow.correlation.survey.particles import particle_variance, seeding_density
from uqflow.correlation.survey.reflections import reflections
from uqflow.correlation.survey.windows import check_windows, ladder, last_window, scout
from uqflow.correlation.uncertainty.peak_locking import PeakLocking, shows_locking

_PLACES = (0.5, 0.2, 0.8)  # in the recording, of the pairs that are tried in turn
_ENOUGH_PEAKS = 0.5


@dataclass(frozen=True)
class Survey:
    """Lengths are in px.

    Attributes
    ----------
    reflections : true on them, if there are some, and too few images for a ``background``.
    particle_variance : of a recorded particle image, (diameter / 4)².
    seeding : particles per pixel that stand out in both images.
    saturated : the share of the pixels that are at the highest count.
    """

    windows: tuple[int, ...]
    background: Background | None
    reflections: Array | None
    particle_variance: float
    locking: PeakLocking
    seeding: float
    saturated: float


def survey(measurement: Measurement, settings: CorrelationSettings, device: Device) -> Survey:
    """It looks at the whole recording, so ``--frames`` changes no vector."""
    if settings.windows:
        check_windows(settings.windows, measurement.shape)
    cleans = settings.background == "auto"
    plain = Preparation(measurement, device, static_background(measurement) if cleans else None)
    number, pair, windows, predictor = _good_pair(plain, settings.windows)
    refinement = Refinement(plain, windows[-1])
    found, sums = refinement(pair, predictor)
    matched = device.get(deformed(pair, found.displacement, refinement.cells, device))

    glare, seen = None, sums.pixels > 0
    if cleans and not has_enough_pairs(measurement):
        still = device.get(deformed(pair, 0 * found.displacement, refinement.cells, device))
        if (patches := reflections(still, matched)).any():
            glare, matched = patches, matched * ~patches
    variance = particle_variance(matched, plain.taps) or plain.particle_variance
    preparation = replace(plain, reflections=glare, particle_variance=variance)

    seeding = seeding_density(matched)
    if settings.windows is None:
        noise = math.sqrt(np.median(found.image_noise[:, seen])) if seen.any() else math.inf
        windows = ladder(windows[0], last_window(seeding, noise, measurement.shape))

    locking = PeakLocking.modelled(variance, preparation.taps)
    if shows_locking(_sample(found.displacement, seen)):
        # Locking depends on the filter and the window, so it is measured with the final ones.
        found, sums = Refinement(preparation, windows[-1])(preparation(number), predictor)
        locking = locking.with_histogram(_sample(found.displacement, sums.pixels > 0))
    saturated = _saturated(measurement, number)
    return Survey(windows, plain.background, glare, variance, locking, seeding, saturated)


def _good_pair(
    preparation: Preparation, windows: tuple[int, ...] | None
) -> tuple[int, Any, tuple[int, ...], Predictor]:
    """A pair's number, particle images, windows and predictor. One that fails is passed over."""
    measurement, device, trials = preparation.measurement, preparation.device, []
    # Of a sequence, take pairs that would also be pairs of double frames, in case they are.
    step = 2 if measurement.pairing == "sequence" else 1
    for number in dict.fromkeys(int(at * measurement.pairs) // step * step for at in _PLACES):
        pair = preparation(number)
        used, predictor = (
            (windows, search(pair, windows, device)) if windows else scout(pair, device)
        )
        trials.append((number, pair, used, predictor))
        if predictor.found.mean() > _ENOUGH_PEAKS:
            break
    return max(trials, key=lambda trial: trial[3].found.mean())


def _sample(displacement: Array, seen: Array) -> Array:
    return np.asarray(displacement[:, ::2, ::2][:, seen[::2, ::2]].ravel())


def _saturated(measurement: Measurement, pair: int) -> float:
    image = np.asarray(measurement.images[measurement.frames_of(pair)[0]])
    counted = np.isfinite(image) & (True if measurement.mask is None else measurement.mask == 0)
    return float(np.mean(image[counted] == image[counted].max())) if counted.any() else 0.0
