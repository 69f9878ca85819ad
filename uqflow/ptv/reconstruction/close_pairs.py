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
from uqflow.ptv.reconstruction.particles import (
    Particles,
    Rig,
    place,
    refine,
    relative_light,
    remove,
    touching,
)

SIGNIFICANCE = 4.5
WORTH_A_PARTICLE = 25.0  # in χ²
TRIAL_SWEEPS = 16
CLOSE = 3.6  # spot widths
NARROWEST = 0.15  # px from the middle of a pair to either particle


def merge_needless(rig: Rig, frame: Frame, particles: Particles) -> tuple[Particles, Particles]:
    """Make one particle of each close pair where that fits nearly as well.

    Returns the untouched particles and the new.
    """
    pairs = _close_pairs(rig, particles)
    if len(pairs):
        middle = particles.spots[pairs, :, :2].mean(axis=1)
        trial = replace(frame, residual=frame.residual.copy())
        rest, single = _merge(rig, trial, particles, pairs)
        awake = np.concatenate([touching(rig, rest, single), np.ones(len(single), bool)])
        refine(rig, trial, rest + single, TRIAL_SWEEPS, awake)
        loss = _misfit(rig, trial, middle) - _misfit(rig, frame, middle)
        pairs = pairs[loss < WORTH_A_PARTICLE]
    return _merge(rig, frame, particles, pairs)


def _close_pairs(rig: Rig, particles: Particles) -> Integers:
    """Rows ``(n, 2)``, closest first, of which none appears twice."""
    reach = CLOSE * rig.optics.typical_sigma.mean() * rig.cameras.pixel_size
    pairs = tree_of(particles.position).query_pairs(reach, output_type="ndarray")
    distance = np.linalg.norm(np.diff(particles.position[pairs], axis=1)[:, 0], axis=1)
    pairs = pairs[np.argsort(distance, kind="stable")]
    first_use = np.zeros(pairs.size, bool)
    first_use[np.unique(pairs, return_index=True)[1]] = True
    return pairs[first_use.reshape(pairs.shape).all(axis=1)]


def _merge(
    rig: Rig, frame: Frame, particles: Particles, pairs: Integers
) -> tuple[Particles, Particles]:
    light = relative_light(rig, particles)[pairs]
    total = light.sum(axis=1, keepdims=True)
    middle = np.sum(particles.position[pairs] * light[..., None], axis=1) / total
    rest = remove(frame, particles, _marked(particles, pairs))
    return rest, place(rig, frame, middle, total * rig.optics.light)


def _misfit(rig: Rig, frame: Frame, pixels: Floats) -> Floats:
    """χ² of the residual around image positions ``(n, N, 2)``, summed over the cameras."""
    reach = int(4 * rig.optics.typical_sigma.max() + 1)
    index = np.rint(pixels).astype(int)[..., None] + np.arange(-reach, reach + 1)
    index = np.clip(index, 0, np.array(frame.residual.shape[:0:-1])[:, None] - 1)
    patch = (
        np.arange(len(rig.cameras))[:, None, None],
        index[:, :, 1, :, None],
        index[:, :, 0, None],
    )
    return np.sum(frame.residual[patch] ** 2 * frame.weight[patch], axis=(1, 2, 3))


def split_stretched(rig: Rig, frame: Frame, particles: Particles) -> tuple[Particles, Particles]:
    """Make two particles of each bright, stretched one. Returns the untouched and the new."""
    rows = np.flatnonzero(relative_light(rig, particles) > 1.1)
    score, half = _stretch(rig, frame, particles[rows])
    # Where every particle is a streak, only one that stands out among them is a pair.
    bar = max(SIGNIFICANCE, 3 * float(np.median(score)) if len(rows) else 0)
    split = (score > bar) & (np.linalg.norm(half, axis=1) > NARROWEST)
    parents = particles[rows[split]]
    rest = remove(frame, particles, _marked(particles, rows[split]))
    apart = half[split] * rig.cameras.pixel_size
    position = np.concatenate([parents.position + apart, parents.position - apart])
    light = np.tile(relative_light(rig, parents) / 2, 2)[:, None] * rig.optics.light
    return rest, place(rig, frame, position, light)


def _stretch(rig: Rig, frame: Frame, particles: Particles) -> tuple[Floats, Floats]:
    """How many deviations each particle is stretched, and half the pair ``(n, 3)`` in px."""
    fits = [
        examine(residual, weight, particles.spots[:, camera])
        for camera, (residual, weight) in enumerate(zip(frame.residual, frame.weight, strict=True))
    ]
    measured = np.concatenate([fit.elongation for fit in fits], axis=1)
    # A camera with a stray spot nearby must not decide alone.
    weight = np.concatenate(
        [fit.elongation_weight / np.maximum(fit.misfit[:, None] / 3, 1) for fit in fits], axis=1
    )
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
