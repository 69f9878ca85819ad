"""Deciding between one particle and two that lie within a pixel or so of each other.

Both fit the images with no disparity, and a wrong choice is an error of half a pixel. What tells
them apart is that a pair's spots are all stretched along one direction in space.
"""

from dataclasses import replace

import numpy as np

from uqflow.ptv.arrays import Floats, Integers, tree_of
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.imaging.frames import Frame
from uqflow.ptv.imaging.spot_errors import examine
from uqflow.ptv.imaging.spots import LIGHT, SHAPE, STRETCH_SPREAD, TYPICAL, moments
from uqflow.ptv.reconstruction.particles import (
    Particles,
    Rig,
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


def merge_needless(rig: Rig, frame: Frame, particles: Particles) -> tuple[Particles, Particles]:
    """Make one particle of each close pair where that fits the images nearly as well.

    All doubtful pairs are merged and refitted on a copy of the residual. A pair stays if it lowers
    χ² around its spots by `WORTH_A_PARTICLE`, plus what its two lights are less likely than their
    sum. Returns the untouched particles and the merged ones; ``frame`` is updated.
    """
    pairs = _close_pairs(rig, particles)
    if len(pairs):
        middle = particles.spots[pairs, :, :2].mean(axis=1)
        trial = replace(frame, residual=frame.residual.copy())
        rest, single = _merge(rig, trial, particles, pairs)
        awake = np.concatenate([touching(rig, rest, single), np.ones(len(single), bool)])
        refine(rig, trial, rest + single, TRIAL_SWEEPS, awake)
        loss = _misfit(rig, trial, middle) - _misfit(rig, frame, middle)
        # Two halves of one particle are both unusually dim, and two in one unusually bright.
        light = relative_light(particles)[pairs]
        unusual = np.sum(np.log(light) ** 2, axis=1) - np.log(light.sum(axis=1)) ** 2
        pairs = pairs[loss < WORTH_A_PARTICLE + unusual / rig.optics.brightness_spread**2]
    return _merge(rig, frame, particles, pairs)


def _close_pairs(rig: Rig, particles: Particles) -> Integers:
    """Rows ``(n, 2)``, the most doubtful first, of which none appears twice."""
    longest = np.sqrt(2 * rig.optics.plane[:, SHAPE].max()) * rig.cameras.pixel_size
    pairs = tree_of(particles.position).query_pairs(CLOSE * longest, output_type="ndarray")
    mean, plus, cross = np.moveaxis(moments(particles.spots[pairs[:, 0]]), -1, 0)
    x, y = np.moveaxis(np.diff(particles.spots[pairs, :, :2], axis=1)[:, 0], -1, 0)
    apart = (mean - plus) * x * x - 2 * cross * x * y + (mean + plus) * y * y
    apart = np.mean(apart / (mean**2 - plus**2 - cross**2), axis=1)
    # Trials disturb each other, so pairs are left out whose merging would plainly cost too much.
    light = particles.spots[pairs, :, LIGHT]
    total, share = light.sum(axis=1), light.sum(axis=2) / light.sum(axis=(1, 2))[:, None]
    peak = total / rig.optics.area
    variance = np.sum(rig.optics.noise * (0.7 * peak[..., None]) ** np.arange(3), axis=-1)
    cost = 0.1 * (share.prod(axis=1) * apart) ** 2 * np.sum(peak * total / 2 / variance, axis=1)
    doubtful = (apart < CLOSE**2) & (cost < 8 * WORTH_A_PARTICLE)
    pairs = pairs[doubtful][np.argsort(cost[doubtful], kind="stable")]
    first_use = np.zeros(pairs.size, bool)
    first_use[np.unique(pairs, return_index=True)[1]] = True
    return pairs[first_use.reshape(pairs.shape).all(axis=1)]


def _merge(
    rig: Rig, frame: Frame, particles: Particles, pairs: Integers
) -> tuple[Particles, Particles]:
    light = relative_light(particles)[pairs]
    total = light.sum(axis=1, keepdims=True)
    middle = np.sum(particles.position[pairs] * light[..., None], axis=1) / total
    rest = remove(frame, particles, _marked(particles, pairs))
    return rest, place(
        rig,
        frame,
        middle,
        total * particles.spots[pairs[:, 0], :, TYPICAL],
        np.asarray(particles.tracked[pairs].any(axis=1)),
    )


def _misfit(rig: Rig, frame: Frame, pixels: Floats) -> Floats:
    """χ² of the residual around image positions ``(n, N, 2)``, summed over the cameras."""
    reach = int(4 * rig.optics.sigma.max() + 1)
    index = np.rint(pixels).astype(int)[..., None] + np.arange(-reach, reach + 1)
    index = np.clip(index, 0, np.array(frame.residual.shape[:0:-1])[:, None] - 1)
    patch = (
        np.arange(len(rig.cameras))[:, None, None],
        index[:, :, 1, :, None],
        index[:, :, 0, None],
    )
    return np.sum(frame.residual[patch] ** 2 * frame.weight[patch], axis=(1, 2, 3))


def split_stretched(rig: Rig, frame: Frame, particles: Particles) -> tuple[Particles, Particles]:
    """Make two particles of each bright one whose spots are all stretched along one line in space.

    Two equal particles at ±h add h hᵀ to the covariance of their joint spot. The direction and size
    of h are fitted to the stretch in all cameras, and must reach `SIGNIFICANCE` standard
    deviations. Returns the untouched particles and the new ones; ``frame`` is updated.
    """
    rows = np.flatnonzero(relative_light(particles) > 0.8)
    score, half = _stretch(rig, frame, particles[rows])
    split = (score > SIGNIFICANCE) & (np.linalg.norm(half, axis=1) > NARROWEST)
    parents = particles[rows[split]]
    rest = remove(frame, particles, _marked(particles, rows[split]))
    apart = half[split] * rig.cameras.pixel_size
    position = np.concatenate([parents.position + apart, parents.position - apart])
    light = np.tile(mean_light(parents.spots, parents.seen) / 2, (2, 1))
    return rest, place(rig, frame, position, light)


def _stretch(rig: Rig, frame: Frame, particles: Particles) -> tuple[Floats, Floats]:
    """How many deviations each particle is stretched, and half the pair ``(n, 3)`` in px."""
    fits = [
        examine(residual, weight, particles.spots[:, camera])
        for camera, (residual, weight) in enumerate(zip(frame.residual, frame.weight, strict=True))
    ]
    measured = 2 * np.concatenate([fit.deviation[:, 1:] for fit in fits], axis=1)
    # A camera with a stray spot nearby must not decide alone.
    noise = [fit.deviation_variance[:, 1:] * np.maximum(fit.misfit[:, None] / 3, 1) for fit in fits]
    usual = np.repeat(particles.spots[..., STRETCH_SPREAD], 2, axis=1) ** 2
    weight = 1 / (4 * (np.concatenate(noise, axis=1) + usual))
    directions, pattern = stretch_patterns(rig.cameras, 60)
    information = weight @ pattern.T**2 + 1e-12
    score = (weight * measured) @ pattern.T / np.sqrt(information)
    best = np.arange(len(score)), np.argmax(score, axis=1)
    variance = np.clip(score[best] / np.sqrt(information[best]), 0, 1)
    return score[best], np.sqrt(variance)[:, None] * directions[best[1]]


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
