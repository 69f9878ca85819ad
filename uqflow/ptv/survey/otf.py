"""Measuring the `Optics` on reconstructed particles."""

from dataclasses import replace

import numpy as np

from uqflow.ptv.arrays import Booleans, Floats, apply, robust_spread
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.imaging.fields import QUADRATIC, field_terms, fit_field
from uqflow.ptv.imaging.optics import Optics, SpotFields
from uqflow.ptv.imaging.spots import (
    NARROWEST,
    SHAPE,
    SIZE_SPREAD,
    STREAK,
    TYPICAL,
    moments,
    streak_moments,
)
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.survey.rough_optics import FEWEST_SPOTS
from uqflow.uncertainty.excess import excess_variance

MOST_SPOTS = 5000
LEAST_SPREAD = 0.02  # of a spot's width, and of its variance for the stretch
MOST_ALIKE = 0.98  # the views are fitted in turn, and would hold each other back
LONGEST_EXPOSURE = 1.1  # time steps, with room for the error of its estimate
NOTABLE_STREAK = 0.05  # of a spot's variance


def with_spots(
    optics: Optics, cameras: Cameras, observed: Observations, steps: Floats, hidden: Floats
) -> Optics:
    """Fit the light and the shape of spots over the volume, their streaks, and their spreads.

    ``steps`` ``(n, 3)`` are the ``observed`` particles' displacements per frame in metres, or NaN,
    and ``hidden`` ``(n,)`` is their `hidden_streak`. Shapes are those that each image alone shows,
    and spots that overlap others count for less. Returns ``optics`` with new `SpotFields`, or as
    they were if the particles are too few.
    """
    every = slice(None, None, len(observed) // MOST_SPOTS + 1)
    observed, steps, hidden = observed[every], steps[every], hidden[every]
    if observed.used.sum(axis=0).min() < FEWEST_SPOTS:
        return optics
    box = np.quantile(observed.position, [0.002, 0.998], axis=0).T + [-1, 1] * np.array(
        cameras.pixel_size
    )
    terms = field_terms(box, observed.position)
    shapes, plane = moments(observed.spots, observed.deviation), optics.plane.copy()
    variance = observed.deviation_variance * np.maximum(observed.misfit, 1)[..., None]
    variance[..., 0] *= 4 * observed.spots[..., SHAPE] ** 2
    weight = (
        observed.used
        * (1.05 - observed.overlap)
        / (variance[..., 1] + np.median(variance[..., 1][observed.used]))
    )
    alone = observed.used & (
        observed.overlap <= max(0.15, float(np.quantile(observed.overlap[observed.used], 0.3)))
    )
    *blurred, alike = _fit_shapes(terms, shapes, variance, weight, alone)
    streaks = streak_moments(
        apply(cameras.gradient(observed.position), np.nan_to_num(steps)[:, None])
    )
    moving = np.isfinite(steps[:, :1])
    hidden = hidden / np.maximum(np.nansum(steps**2, axis=1), cameras.pixel_size**2)
    whole = shapes + hidden[:, None, None] * streaks
    squared, at_rest, doubt = (
        _squared_exposure(terms, whole, streaks, weight * moving, bool(optics.exposure)),
        blurred,
        0.0,
    )
    if squared:
        still = whole - squared * streaks
        *at_rest, _ = _fit_shapes(terms, still, variance, weight * moving, alone & moving)
        off = still - np.einsum("nt,ckt->nck", terms, at_rest[0])
        size = squared * streaks[..., 0]
        longest = alone & (size > np.quantile(size[alone & moving], 0.8))
        doubt = _streak_spread(off[longest, 1:], size[longest], at_rest[1][1])
    for camera, rows in enumerate(observed.used.T):
        plane[camera, SHAPE:STREAK] = blurred[0][camera] @ terms[rows].mean(axis=0)
        varies = np.var(terms[rows] @ blurred[0][camera].T, axis=0)
        over_volume = [varies[0] / (2 * plane[camera, SHAPE]) ** 2, varies[1:].mean()]
        plane[camera, SIZE_SPREAD:] = np.sqrt(blurred[1] ** 2 + over_volume)
        plane[camera, TYPICAL] = np.median(observed.light[rows, camera])
    log_light, brightness_spread, light_spread = _fit_light(terms, observed, plane[:, TYPICAL])
    dimmest = np.exp(np.quantile(terms @ log_light.T - np.log(plane[:, TYPICAL]), 0.005))
    shape, spreads = (np.array(both) for both in zip(blurred, at_rest, strict=True))
    return replace(
        optics,
        plane=plane,
        brightness_spread=brightness_spread,
        light_spread=light_spread,
        size_correlation=alike,
        dimmest=min(float(dimmest), 1.0),
        fields=SpotFields(box, log_light, shape, spreads, float(np.sqrt(squared)), doubt),
    )


def _fit_shapes(
    terms: Floats, shapes: Floats, variance: Floats, weight: Floats, alone: Booleans
) -> tuple[Floats, Floats, float]:
    """The fields ``(N, 3, 31)`` of the moments, the spreads of growth and stretch, and the
    correlation between the growths of one particle's views."""
    fields = np.array(
        [
            [fit_field(terms[own > 0], values[own > 0], own[own > 0]) for values in camera.T]
            for camera, own in zip(shapes.swapaxes(0, 1), weight.T, strict=True)
        ]
    )
    fitted = np.einsum("nt,ckt->nck", terms, fields)
    widths = np.maximum(shapes[..., 0], NARROWEST), np.maximum(fitted[..., 0], NARROWEST)
    factor, size = widths[0] / widths[1], float(np.median(widths[1][alone]))
    growth, noise = np.log(factor) / 2, variance[..., 0] / (2 * widths[0]) ** 2
    stretch = (shapes / factor[..., None] - fitted)[alone, 1:]
    stretch_noise = variance[alone, 1:] / factor[alone, None] ** 2
    measured = [
        _beyond_noise(growth[alone], noise[alone]),
        _beyond_noise(stretch, stretch_noise) / size,
    ]
    spreads = np.clip(measured, LEAST_SPREAD, 0.7)
    both, between = alone & np.roll(alone, 1, axis=1), spreads[0]
    if both.sum() >= FEWEST_SPOTS:
        apart = (growth - np.roll(growth, 1, axis=1))[both] / np.sqrt(2)
        between = np.clip(_beyond_noise(apart, noise[both]), LEAST_SPREAD, spreads[0])
    return fields, spreads * [1, size], min(1 - float(between / spreads[0]) ** 2, MOST_ALIKE)


def _beyond_noise(values: Floats, noise: Floats) -> float:
    """The spread of ``values`` that their ``noise`` variances do not explain."""
    return float(np.sqrt(excess_variance(robust_spread(values), np.median(noise))))


def _squared_exposure(
    terms: Floats, shapes: Floats, streaks: Floats, weight: Floats, known: bool
) -> float:
    """How much of the spots' stretch follows their motion; 0 unless that is clear and notable.

    The regression also has a quadratic field for each camera, since a lens can stretch spots too. A
    ridge on those fields leaves to the motion what either could explain. Clear means five standard
    deviations, or two for a streak that is already ``known``, so that it does not come and go.
    """
    if np.count_nonzero(weight, axis=0).min() < 2 * FEWEST_SPOTS:
        return 0.0
    products, terms = np.zeros((2, 2)), terms[:, :QUADRATIC]
    for camera, own in enumerate(weight.T):
        for moment in (1, 2):
            both = np.column_stack([streaks[:, camera, moment], shapes[:, camera, moment]])
            weighted = terms.T * (trust := own / own[own > 0].mean())
            explained = np.linalg.solve(weighted @ terms + np.eye(QUADRATIC), weighted @ both)
            products += both.T * trust @ (both - terms @ explained)
    slope = products[0, 1] / (products[0, 0] + 1e-30)
    count, size = 2 * np.count_nonzero(weight), np.median(shapes[weight > 0, 0])
    clear = slope * products[0, 1] * count > (2 if known else 5) ** 2 * products[1, 1]
    usual, long = np.quantile(streaks[weight > 0, 0], [0.5, 0.95])
    # A streak cannot be longer than the spots are, nor an exposure than the time step.
    slope = min(slope, size / max(usual, 1e-30), LONGEST_EXPOSURE**2)
    notable = clear and slope * long > NOTABLE_STREAK * size
    return float(slope) if notable else 0.0


def _streak_spread(off: Floats, size: Floats, at_rest: float) -> float:
    """The unexpected stretch ``off`` ``(m, 2)`` of long streaks, as a share of their ``size``."""
    excess = robust_spread(off / size[:, None]) ** 2 - np.median(at_rest / size) ** 2
    return float(np.sqrt(np.clip(np.nan_to_num(excess), 0, 0.25))) if len(size) else 0.0


def _fit_light(terms: Floats, observed: Observations, usual: Floats) -> tuple[Floats, float, float]:
    """The fields ``(N, 31)`` of log light, and its spread between particles and between views."""
    used, views = observed.used, observed.used.sum(axis=1)
    logarithm = np.log(np.where(used, observed.light / usual, 1.0))
    mean = logarithm.sum(axis=1) / views
    common, apart = fit_field(terms, mean, np.ones(len(mean))), logarithm - mean[:, None]
    own = np.array(
        [fit_field(terms[rows], apart[rows, c], views[rows] - 1.0) for c, rows in enumerate(used.T)]
    )
    # As the difference of two views would scatter.
    differences = ((apart - terms @ own.T) * np.sqrt(2 * views / (views - 1))[:, None])[used]
    own[:, 0] += np.log(usual)
    between_particles = float(np.clip(robust_spread(mean - terms @ common), 0.2, 1.5))
    return common + own, between_particles, float(np.clip(robust_spread(differences), 0.1, 1.0))
