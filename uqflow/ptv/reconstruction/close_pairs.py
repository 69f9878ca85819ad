"""Deciding between one particle and two that lie within a pixel or so of each other.

Both fit the images with no disparity, and a wrong choice is an error of half a pixel. What tells
them apart is that a pair's spots are all stretched along one direction in space.
"""

from dataclasses import replace

import numpy as np

from uqflow.ptv.arrays import Floats, Integers
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.imaging.frames import FrameImages, chi_squared
from uqflow.ptv.imaging.spot_errors import close_spots, examine
from uqflow.ptv.imaging.spots import LIGHT, SHAPE, SIZE_SPREAD, TYPICAL, moments, stretch_spread
from uqflow.ptv.reconstruction.particles import (
    Particles,
    Rig,
    growth_of,
    mean_light,
    place,
    refine,
    relative_light,
    remove,
    touching,
)

SIGNIFICANCE = 4.5
WORTH_A_PARTICLE = 25.0  # in χ²
TRIAL_SWEEPS = 8
CLOSE = 3.1  # standard deviations of a spot, RMS over the cameras
NARROWEST = 0.15  # px from the middle of a pair to either particle


def merge_needless(
    rig: Rig, frame: FrameImages, particles: Particles
) -> tuple[Particles, Particles]:
    """Make one particle of each close pair where that fits the images nearly as well.

    All doubtful pairs are merged and refitted on a copy of the residual. A pair stays if it lowers
    χ² around its spots by `WORTH_A_PARTICLE`, plus what its two lights are less likely than their
    sum. Returns the untouched particles and the merged ones; ``frame`` is updated.
    """
    pairs = _close_pairs(
        rig, particles, np.inf if rig.optics.sizes_differ else 8 * WORTH_A_PARTICLE
    )
    if len(pairs):
        middle = particles.spots[pairs, :, :2].mean(axis=1)
        trial = replace(frame, residual=frame.residual.copy())
        rest, single = _merge(rig, trial, particles, pairs)
        awake = np.concatenate([touching(rig, rest, single), np.ones(len(single), bool)])
        refine(rig, trial, rest + single, TRIAL_SWEEPS, awake)
        loss = _misfit(rig, trial, middle) - _misfit(rig, frame, middle)
        # Two halves of one particle are both unusually dim, and two in one unusually bright.
        light = relative_light(particles)[pairs]
        unusual = _unusual(rig, light) - _unusual(rig, light.sum(axis=1, keepdims=True))
        pairs = pairs[loss < WORTH_A_PARTICLE + unusual]
    return _merge(rig, frame, particles, pairs)


def reshare_light(
    rig: Rig, frame: FrameImages, particles: Particles
) -> tuple[Particles, Particles]:
    """Give the dimmer of each close pair less of the light, where that fits the images better.

    The images fix a pair's centroid and its second moment s(1 − s)d² well, but hardly the share s
    of the light against the distance d. Pairs start with equal shares, and fitting each particle
    in turn only creeps along that valley, so a long step down it is tried.
    """
    pairs = _close_pairs(rig, particles, np.inf)
    if len(pairs):
        middle = particles.spots[pairs, :, :2].mean(axis=1)
        trial = replace(frame, residual=frame.residual.copy())
        new = _reshare(rig, trial, particles, pairs)[1]
        refine(rig, trial, new, 2 * TRIAL_SWEEPS, np.ones(len(new), bool))
        before = _unusual(rig, relative_light(particles)[pairs])
        after = _unusual(rig, relative_light(new).reshape(2, -1).T)
        pairs = pairs[_misfit(rig, trial, middle) + after < _misfit(rig, frame, middle) + before]
    return _reshare(rig, frame, particles, pairs)


def _reshare(
    rig: Rig, frame: FrameImages, particles: Particles, pairs: Integers
) -> tuple[Particles, Particles]:
    light = np.maximum(relative_light(particles)[pairs], 1e-3)
    pairs, light = np.take_along_axis(pairs, np.argsort(light), 1), np.sort(light)
    total = light.sum(axis=1, keepdims=True)
    dim, bright = particles.position[pairs].swapaxes(0, 1)
    old, new = light[:, :1] / total, light[:, :1] / total / 2
    centroid, apart = (
        bright + old * (dim - bright),
        (dim - bright) * np.sqrt(2 * (1 - old) / (1 - new)),
    )
    position = np.concatenate([centroid + (1 - new) * apart, centroid - new * apart])
    both = particles[pairs.T.ravel()]
    light = np.concatenate([new * total, (1 - new) * total]) * both.spots[..., TYPICAL]
    rest = remove(frame, particles, _marked(particles, pairs))
    return rest, place(
        rig, frame, position, light, growth_of(rig, both.spots, both.seen), both.tracked
    )


def _close_pairs(rig: Rig, particles: Particles, dearest: float) -> Integers:
    """Rows ``(n, 2)``, the most doubtful first, of which none appears twice."""
    longest = np.sqrt(2 * rig.optics.plane[:, SHAPE].max()) * rig.cameras.pixel_size
    size = np.exp(growth_of(rig, particles.spots, particles.seen))
    pairs = close_spots(particles.position, size, CLOSE * longest)[0]
    widened = np.mean(size[pairs] ** 2, axis=1)[:, None]
    mean, plus, cross = np.moveaxis(moments(particles.spots[pairs[:, 0]]), -1, 0) * widened
    x, y = np.moveaxis(np.diff(particles.spots[pairs, :, :2], axis=1)[:, 0], -1, 0)
    apart = (mean - plus) * x * x - 2 * cross * x * y + (mean + plus) * y * y
    apart = np.mean(apart / (mean**2 - plus**2 - cross**2), axis=1)
    # Trials disturb each other, so pairs are left out whose merging would plainly cost too much.
    light = particles.spots[pairs, :, LIGHT]
    total, share = light.sum(axis=1), light.sum(axis=2) / (light.sum(axis=(1, 2))[:, None] + 1e-30)
    peak = total / (rig.optics.area * widened)
    variance = np.sum(rig.optics.noise * (0.7 * peak[..., None]) ** np.arange(3), axis=-1)
    cost = 0.1 * (share.prod(axis=1) * apart) ** 2 * np.sum(peak * total / 2 / variance, axis=1)
    doubtful = (apart < CLOSE**2) & (cost < dearest)
    pairs = pairs[doubtful][np.argsort(cost[doubtful], kind="stable")]
    first_use = np.zeros(pairs.size, bool)
    first_use[np.unique(pairs, return_index=True)[1]] = True
    return pairs[first_use.reshape(pairs.shape).all(axis=1)]


def _merge(
    rig: Rig, frame: FrameImages, particles: Particles, pairs: Integers
) -> tuple[Particles, Particles]:
    light = np.maximum(relative_light(particles)[pairs], 1e-3)
    total = light.sum(axis=1, keepdims=True)
    growth = np.sum(growth_of(rig, particles.spots, particles.seen)[pairs] * light / total, axis=1)
    middle = np.sum(particles.position[pairs] * light[..., None], axis=1) / total
    if rig.optics.sizes_differ:  # the whole is as wide as its pieces lie apart
        apart = np.sum((particles.position[pairs] - middle[:, None]) ** 2, axis=-1) * light / total
        width = rig.optics.sigma.mean() * rig.cameras.pixel_size
        growth = np.log(np.exp(2 * growth) + apart.sum(axis=1) / (3 * width**2)) / 2
    rest = remove(frame, particles, _marked(particles, pairs))
    return rest, place(
        rig,
        frame,
        middle,
        total * particles.spots[pairs[:, 0], :, TYPICAL],
        growth,
        np.asarray(particles.tracked[pairs].any(axis=1)),
    )


def _misfit(rig: Rig, frame: FrameImages, pixels: Floats) -> Floats:
    """χ² of the residual around image positions ``(n, N, 2)``, summed over the cameras."""
    reach = int(4 * rig.optics.sigma.max() * np.exp(rig.optics.plane[:, SIZE_SPREAD].max()) + 0.8)
    index = np.rint(pixels).astype(int)[..., None] + np.arange(-reach, reach + 1)
    index = np.clip(index, 0, np.array(frame.residual.shape[:0:-1])[:, None] - 1)
    patch = (
        np.arange(len(rig.cameras))[:, None, None],
        index[:, :, 1, :, None],
        index[:, :, 0, None],
    )
    return np.sum(chi_squared(frame.residual[patch], frame.weight[patch]), axis=(1, 2, 3))


def split_stretched(
    rig: Rig, frame: FrameImages, particles: Particles
) -> tuple[Particles, Particles]:
    """Make two particles of each bright one whose spots are all stretched along one line in space.

    Two equal particles at ±h add h hᵀ to the covariance of their joint spot. The direction and size
    of h are fitted to the stretch in all cameras, and must reach `SIGNIFICANCE` standard
    deviations. Returns the untouched particles and the new ones; ``frame`` is updated.
    """
    rows = np.flatnonzero(relative_light(particles) > 2 * np.exp(-4 * rig.optics.brightness_spread))
    score, half = _stretch(rig, frame, particles[rows])
    split = (score > SIGNIFICANCE) & (np.linalg.norm(half, axis=1) > NARROWEST)
    parents = particles[rows[split]]
    rest = remove(frame, particles, _marked(particles, rows[split]))
    apart = half[split] * rig.cameras.pixel_size
    position = np.concatenate([parents.position + apart, parents.position - apart])
    light = np.tile(mean_light(parents.spots, parents.seen) / 2, (2, 1))
    growth = np.tile(growth_of(rig, parents.spots, parents.seen), 2)
    return rest, place(rig, frame, position, light, growth)


def _stretch(rig: Rig, frame: FrameImages, particles: Particles) -> tuple[Floats, Floats]:
    """How many deviations each particle is stretched, and half the pair ``(n, 3)`` in px."""
    fits = [
        examine(residual, weight, particles.spots[:, camera])
        for camera, (residual, weight) in enumerate(zip(frame.residual, frame.weight, strict=True))
    ]
    measured = 2 * np.concatenate([fit.deviation[:, 1:] for fit in fits], axis=1)
    # A camera with a stray spot nearby must not decide alone.
    noise = [fit.deviation_variance[:, 1:] * np.maximum(fit.misfit[:, None] / 3, 1) for fit in fits]
    usual = np.repeat(stretch_spread(particles.spots), 2, axis=1) ** 2
    weight = 1 / (4 * (np.concatenate(noise, axis=1) + usual))
    directions, pattern = stretch_patterns(rig.cameras, 60)
    information = weight @ pattern.T**2 + 1e-12
    score = (weight * measured) @ pattern.T / np.sqrt(information)
    best = np.arange(len(score)), np.argmax(score, axis=1)
    variance = np.clip(score[best] / np.sqrt(information[best]), 0, 1)
    return score[best], np.sqrt(variance)[:, None] * directions[best[1]]


def _unusual(rig: Rig, light: Floats) -> Floats:
    """The χ² ``(n,)`` of groups of log-normal ``light`` ``(n, k)``, relative to the typical."""
    return np.sum(np.log(np.maximum(light, 1e-3)) ** 2, axis=1) / rig.optics.brightness_spread**2


def _marked(particles: Particles, rows: Integers) -> np.ndarray:
    return np.isin(np.arange(len(particles)), rows)


def stretch_patterns(cameras: Cameras, count: int) -> tuple[Floats, Floats]:
    """Directions ``(count, 3)``, and the elongations ``(count, 2N)`` of pairs at ±1 px."""
    height = (np.arange(count) + 0.5) / count
    angle, radius = np.pi * (3 - np.sqrt(5)) * np.arange(count), np.sqrt(1 - height**2)
    directions = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    gradient = cameras.gradient(cameras.centre[None])[0] * cameras.pixel_size
    a, b = np.einsum("cki,di->kdc", gradient, directions)
    return directions, np.stack([a * a - b * b, 2 * a * b], axis=-1).reshape(count, -1)
