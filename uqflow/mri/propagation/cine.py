"""Frames that are reconstructed together: which ones, and what each gets of their joint errors."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.mri.measurement import Measurement
from uqflow.mri.propagation.noise import Cloud, NoiseMoments
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.source import OverFrames

_FEWEST_FRAMES, _MOST_FRAMES = 4, 40
_MOST_VOXELS = 2**25
"""Of all encodings and frames of a group, which then needs about 8 GB."""
_LEAST_GAIN = 1.2
"""The frames together must have measured this many times the samples of one."""


def frame_groups(
    measurement: Measurement, settings: MriSettings, slice_: int, frames: range
) -> list[tuple[int, ...]]:
    """The groups of frames to reconstruct together, of which at least one is among ``frames``.

    They are single frames, unless the frames complement each other or ``--recon kt`` is given. A
    long or large scan is cut into equal runs. Which ``frames`` are analysed changes no group.
    """
    alone: list[tuple[int, ...]] = [(frame,) for frame in frames]
    if measurement.sampling is None or settings.recon not in ("auto", "kt"):
        return alone
    if settings.recon == "auto" and measurement.size("frame") < _FEWEST_FRAMES:
        return alone
    counts: dict[int, int] = {}
    union: Any = False
    for frame in range(measurement.size("frame")):
        try:
            kspace, sampled = measurement.read(frame, slice_)
        except InputError:  # the frames under analysis have been checked already
            continue
        if frame in frames or kspace.any(axis=(0, 2, 3, 4, 5)).all():
            measured = sampled.any(axis=0)
            counts[frame], union = int(measured.sum()), union | measured
    complementary = union.sum() >= _LEAST_GAIN * np.mean(list(counts.values()))
    if min(counts.values()) == union.size or not (complementary or settings.recon == "kt"):
        return alone
    longest = int(np.clip(_MOST_VOXELS // union.size, _FEWEST_FRAMES, _MOST_FRAMES))
    runs = np.array_split(list(counts), math.ceil(len(counts) / longest))
    return [tuple(run.tolist()) for run in runs if any(frame in frames for frame in run.tolist())]


def of_frame(maps: Array, index: int, count: int) -> Array:
    """The ``index``-th frame's part of ``maps`` whose last axis has the pixels of ``count``."""
    return maps.reshape(*maps.shape[:-1], count, -1)[..., index, :]


def split_moments(moments: NoiseMoments, places: list[Array]) -> list[NoiseMoments]:
    """Each frame's own ``moments``. ``places`` says where its scalars are among all frames'.

    A large scan has few points, so its frames with the same scalars share their mean covariance.
    """
    covariances, frames = [moments.covariance[np.ix_(at, at)] for at in places], []
    for index, (at, covariance) in enumerate(zip(places, covariances, strict=True)):

        def part(maps: Any, index: int = index) -> Any:
            return None if maps is None else of_frame(maps, index, len(places))

        if (cloud := moments.cloud) is not None:
            phases = map(part, (cloud.phase_mean, cloud.phase_min, cloud.phase_max))
            image = part(cloud.image_mean.swapaxes(1, 2)).swapaxes(1, 2)
            cloud = Cloud(*phases, image, cloud.scalar_mean[at], cloud.scalars[:, at])  # type: ignore[call-arg]
        if moments.pooled:
            covariance = np.mean([each for each in covariances if len(each) == len(at)], axis=0)
        points = None if moments.scalar_points is None else moments.scalar_points[:, at]
        maps = {
            n: part(getattr(moments, n)) for n in ("phase", "magnitude", "image", "realisations")
        }
        frames.append(
            replace(moments, covariance=covariance, cloud=cloud, scalar_points=points, **maps)
        )
    return frames


def tied_over_frames(
    phase: Effect, scalars: Effect, places: list[Array], bright: Array
) -> OverFrames:
    """How a source's errors are correlated between frames that were reconstructed together.

    They are those of the ``scalars``, whose ``places`` are given by frame, or else of the ``phase``
    in the ``bright`` pixels. Two coefficients come back: ρ₁ between neighbouring
    frames, and the λ between all others that gives the sum over the frames its variance.
    """
    if most := max(map(len, places)):
        errors = np.stack([scalars.errors[:, at] for at in places if len(at) == most], axis=1)
        stds = np.sqrt(np.mean(errors**2, axis=0))
    elif phase.realisations is None:
        return phase.source.over_frames
    else:
        errors = phase.errors[:, 0].reshape(len(phase.errors), len(places), -1)[..., bright]
        stds = np.sqrt(np.broadcast_to(np.mean(errors**2, axis=(0, 1)), errors.shape[1:]))
    size = np.linalg.norm(stds, axis=0) + 1e-30
    errors, stds = errors / size, stds / size
    neighbours = np.sum(stds[1:] * stds[:-1])
    others = np.sum(stds.sum(axis=0) ** 2) - np.sum(stds**2) - 2 * neighbours
    if not others > 1e-9:
        return phase.source.over_frames
    first = np.sum(errors[:, 1:] * errors[:, :-1]) / len(errors) / max(neighbours, 1e-30)
    total = np.sum(errors.sum(axis=1) ** 2) / len(errors) - np.sum(stds**2)
    lasting = np.clip((total - 2 * first * neighbours) / others, 0, 1)
    first = (total - lasting * others) / max(2 * neighbours, 1e-30)
    # Beyond these limits the two would be no correlation matrix.
    return float(np.clip(first, (3 * lasting - 1) / 2, (1 + lasting) / 2)), float(lasting)
