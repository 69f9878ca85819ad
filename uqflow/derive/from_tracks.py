"""The velocity of particle tracks on a grid: a divergence-free fit for each frame."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from uqflow.compute.blocks import Runner, block_rng
from uqflow.core.result import Label, Result, listed
from uqflow.derive.settings import DeriveSettings
from uqflow.fields.grid import Indices
from uqflow.fields.node_errors import MOST_STORED, NodeWriter
from uqflow.fields.origin import POWERS_IN_VELOCITY
from uqflow.fields.stencils import differentiable
from uqflow.fields.tracks.fit import Prior, Samples
from uqflow.fields.tracks.kinematics import TrackModel, has_accelerations, motion_in, tune_tracks
from uqflow.fields.tracks.particles import ABSENT, Particles, order_particles
from uqflow.fields.tracks.table import Tracks
from uqflow.fields.tracks.tiles import Cloud, Tiling
from uqflow.fields.tracks.tuning import tune_prior
from uqflow.fields.tracks.velocity import (
    FEWEST_PARTICLES,
    PER_TILE,
    FieldModel,
    FittedVelocity,
    TrackSources,
    central_frame,
    without_realisations,
)
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.uncertain import Uncertain

_BYTES_PER_PARTICLE = 400 * MOST_STORED  # at a frame's peak


def fit_tracks(tracks: Tracks, settings: DeriveSettings, runner: Runner, result: Result) -> None:
    """Fill ``result`` with the divergence-free velocity of the chosen frames, on an even grid.

    The particles' velocities are fitted by Gaussian-process regression, on a grid and with a
    smoothness that are chosen from the data. Double frames give one field for each pair.

    It writes ``x``, ``y``, ``z``, ``fluid``, ``t`` (for pairs ``frame``, the first of each), and
    ``u``, ``v``, ``w`` as ``(frame, z, y, x)`` in m/s with their ``_std``. ``result.errors`` gets
    the particles' noise, what they do not resolve, and the source's errors of scale.
    """
    noise = None if settings.position_std is None else (settings.position_std,)
    particles = order_particles(tracks, result, settings.dt, noise, settings.length_unit)
    memory = _BYTES_PER_PARTICLE * np.bincount(particles.frame).max()
    runner.require_memory(memory, "one frame of tracks")
    chosen = settings.frame_range(particles.frames)
    survey = runner.once("Noise and smoothness", partial(_survey, particles, chosen))
    velocities, frames, middle, cloud, tiling, prior = survey

    time_scale = velocities.model.time_scale if velocities.model else 0.0
    nodes = np.flatnonzero(differentiable(tiling.grid, cloud.holds(tiling)))
    model = FieldModel.of(tiling, prior, MOST_STORED, block_rng(settings.seed, 0))
    sources = TrackSources.of(time_scale, len(frames))
    work = _Work(velocities, model, sources, nodes, frames, middle, settings.seed)

    numbers = particles.first + np.array(frames)
    if velocities.model:
        axis, times = "t", tracks.start + particles.dt * numbers
        result.put("t", Label(("t",), "s", "time"), times)
    else:
        result.put(axis := "frame", Label(("frame",), "1", "first frame of the pair"), numbers)
    axes = [tiling.grid.axis(each) for each in range(3)]
    writer = NodeWriter(result, axes, tiling.points[nodes], {axis: len(frames)}, middle)
    empty = []
    for index, velocity in enumerate(runner.map("Fit to the tracks", work, len(frames), memory)):
        if velocity is None:
            empty.append(numbers[index])
            continue
        for kind, source in tracks.origin.scales:
            share = POWERS_IN_VELOCITY[kind] * (source.input_std or 0.0)
            velocity = velocity.including(Effect.of(source, [share * velocity.value]))
        for component, name in enumerate("uvw"):
            writer.write(index, name, velocity[component], "m s-1", f"divergence-free {name}")
    for kind, source in tracks.origin.scales:
        writer.stretch(source, kind)
    if empty:
        result.warn(f"No velocity for {listed('frame', empty)}: too few tracks.")
    result.findings |= {
        "grid_spacing": list(tiling.grid.spacing),
        "velocity_length": prior.spectrum.length,
    }


@dataclass(frozen=True)
class _Velocities:
    """The particles' own velocities: from the fit to each track under ``model``, or without one
    from the step to the next frame."""

    particles: Particles
    model: TrackModel | None

    def in_frame(self, frame: int) -> Samples:
        particles = self.particles
        if self.model:
            motion = motion_in(particles, self.model, frame)
            position, velocity, covariance = motion.position, motion.velocity, motion.velocity_cov
        else:
            ends = particles.windows(np.flatnonzero(particles.frame == frame), np.arange(2))
            position, velocity, covariance = particles.steps(ends[ends[:, 1] != ABSENT])
        if len(position) < FEWEST_PARTICLES:
            return Samples(position, velocity, covariance, np.ones(len(position)))
        return Samples.screened(position, velocity, covariance)


def _survey(
    particles: Particles, chosen: range
) -> tuple[_Velocities, list[int], int, Cloud, Tiling, Prior]:
    """The velocities, the frames to fit and the index of the middle one; then the space that the
    particles fill, its tiling, and the prior that is tuned on that frame."""
    model = tune_tracks(particles) if has_accelerations(particles) else None
    velocities, frames = _Velocities(particles, model), list(chosen)
    if model is None:
        linked = particles.windows(np.arange(len(particles.frame)), np.arange(2))[:, 1] != ABSENT
        frames = np.intersect1d(particles.frame[linked], frames).tolist()
    middle = central_frame(frames, lambda frame: len(velocities.in_frame(frame).position))
    samples, cloud = velocities.in_frame(frames[middle]), Cloud.of(particles.position)
    tiling = cloud.tiling(PER_TILE * cloud.volume / len(samples.position))
    return velocities, frames, middle, cloud, tiling, tune_prior(samples, tiling, "solenoidal")


@dataclass(frozen=True)
class _Work:
    """Block n is the velocity ``(component, node)`` of ``frames[n]``; None with too few tracks.

    Only the block ``shapes_from`` keeps its realisations.
    """

    velocities: _Velocities
    model: FieldModel
    sources: TrackSources
    nodes: Indices
    frames: Sequence[int]
    shapes_from: int
    seed: int

    def __call__(self, block: int) -> Uncertain | None:
        samples = self.velocities.in_frame(self.frames[block])
        if len(samples.position) < FEWEST_PARTICLES:
            return None
        fitted = FittedVelocity.fit(
            self.model, samples, block_rng(self.seed, 1, self.frames[block])
        )
        velocity = fitted.uncertain(self.nodes, self.sources)
        return velocity if block == self.shapes_from else without_realisations(velocity)
