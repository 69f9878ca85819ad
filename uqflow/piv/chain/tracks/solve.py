"""From particle tracks to the pressure of each frame, or to the mean pressure, stage by stage."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from uqflow.compute.blocks import Runner, block_rng
from uqflow.core.result import Result
from uqflow.fields.stencils import differentiable
from uqflow.fields.tracks.fit import Prior
from uqflow.fields.tracks.kinematics import TrackModel, has_accelerations, motion_in, tune_tracks
from uqflow.fields.tracks.particles import Particles, order_particles
from uqflow.fields.tracks.pooled import Vectors, survey_vectors
from uqflow.fields.tracks.table import Tracks
from uqflow.fields.tracks.tiles import Cloud, Tiling
from uqflow.fields.tracks.tuning import tune_prior
from uqflow.fields.tracks.velocity import (
    PER_TILE,
    FieldModel,
    FittedVelocity,
    central_frame,
    require_particles,
    velocity_samples,
)
from uqflow.piv.chain.domain import Domain
from uqflow.piv.chain.gauges import place_gauges
from uqflow.piv.chain.solution import Solution
from uqflow.piv.chain.tracks import instant, mean
from uqflow.piv.chain.tracks.instant import FEW_SAMPLES
from uqflow.piv.settings import PivSettings

_SAMPLES = 48
_BYTES_PER_SAMPLE = 250  # for each particle, at a frame's peak
_FEWEST_SNAPSHOTS = 10
_NOT_COVERED = ["particles that lag the fluid"]


def solve_tracks(tracks: Tracks, settings: PivSettings, runner: Runner, result: Result) -> Solution:
    """Compute the pressure of each frame or, if the tracks give no acceleration, its mean.

    The mean is also what ``settings.steady`` asks for. The grid and the smoothness are chosen from
    the data. ``settings`` must hold the density and the viscosity. Warnings go to ``result``. The
    frames are computed only as the `Solution` is read, so one is in memory at a time.
    """
    particles = order_particles(
        tracks, result, settings.dt, settings.position_std, settings.length_unit
    )
    frames = settings.frame_range(particles.frames)
    if not settings.steady and has_accelerations(particles):
        solution = _each_frame(particles, frames, settings, runner, result)
        numbers = range(particles.first + frames.start, particles.first + frames.stop)
        return replace(
            solution, frames=numbers, times=tracks.start + particles.dt * np.array(numbers)
        )
    if not settings.steady:
        result.warn(
            "Most tracks have only two frames, which give no acceleration. So this is the mean "
            "pressure over the recording, from the Reynolds-averaged equation.",
            "note",
        )
    return _mean_of_frames(particles, frames, settings, runner, result)


def _each_frame(
    particles: Particles, frames: range, settings: PivSettings, runner: Runner, result: Result
) -> Solution:
    # Learn from the data how tracks wiggle, how fine a grid they fill, and how smooth the flow is.
    viscosity, realisations = settings.kinematic_viscosity or 0.0, settings.samples or _SAMPLES
    memory = _BYTES_PER_SAMPLE * realisations * np.bincount(particles.frame).max()
    runner.require_memory(memory, "one frame of tracks")
    job = partial(_survey, particles, viscosity, settings.seed)
    model, cloud, tiling, priors = runner.once("Noise and smoothness", job)
    _check_noise(particles, model, result)

    # Fit each frame, with simulated data for its errors.
    domain = _domain(cloud, tiling, settings)
    gauges, rng = place_gauges(domain, settings), block_rng(settings.seed, 0)
    velocity = FieldModel.of(tiling, priors[0], FEW_SAMPLES, rng)
    force = FieldModel.of(tiling, priors[1], realisations, rng)
    fluid = (settings.density or 0.0, viscosity)
    middle = central_frame(frames, lambda frame: len(motion_in(particles, model, frame).position))
    work = instant.InstantWork(
        particles, model, velocity, force, domain, gauges, frames, *fluid, settings.seed, middle
    )
    estimates = runner.map("Pressure", work, len(frames), memory)

    noise = np.sqrt(np.median(np.einsum("naa->na", particles.covariance), axis=0)) * model.noise
    findings = _describe(tiling, priors[0], realisations) | {
        "position_noise": noise.tolist(),
        "position_noise_source": "stated, and scaled to the tracks"
        if particles.is_stated
        else "estimated from the tracks",
        "track_time_scale": model.time_scale * particles.dt,
        "acceleration_length": priors[1].spectrum.length,
    }
    return Solution(
        domain, gauges, frames, None, estimates, "frames", _NOT_COVERED, findings, middle
    )


def _survey(
    particles: Particles, viscosity: float, seed: int
) -> tuple[TrackModel, Cloud, Tiling, tuple[Prior, Prior]]:
    """All that the frames share. The priors, of the velocity and of the force, are tuned on the
    frame nearest the middle among those with the most particles."""
    model, counts = tune_tracks(particles), np.bincount(particles.frame)
    full = np.flatnonzero(counts >= 0.8 * counts.max())
    motion = motion_in(particles, model, int(full[len(full) // 2]))
    require_particles(len(motion.position), "in a frame")
    cloud = Cloud.of(particles.position)
    tiling = cloud.tiling(PER_TILE * cloud.volume / len(motion.position))
    samples, rng = velocity_samples(motion), block_rng(seed, 2)
    of_velocity = tune_prior(samples, tiling, "solenoidal")
    velocity = FittedVelocity.fit(FieldModel.of(tiling, of_velocity, 2, rng), samples, rng)
    samples = instant.force_samples(motion, velocity, tiling, viscosity)[0]
    return model, cloud, tiling, (of_velocity, tune_prior(samples, tiling, "gradient"))


def _mean_of_frames(
    particles: Particles, frames: range, settings: PivSettings, runner: Runner, result: Result
) -> Solution:
    # Pool the vectors, and learn from them how fine a grid they support.
    vectors, realisations = Vectors.of(particles, frames), settings.samples or _SAMPLES
    require_particles(len(vectors.snapshot), "in the chosen frames")
    runner.require_memory(
        _BYTES_PER_SAMPLE / 4 * realisations * len(vectors.snapshot), "the pooled vectors"
    )
    cloud = Cloud.of(vectors.samples.position)
    job = partial(survey_vectors, vectors, cloud, PER_TILE)
    vectors, tiling, prior = runner.once("Noise and smoothness", job)

    # Fit the mean velocity and the stresses, and integrate.
    domain, rng = _domain(cloud, tiling, settings), block_rng(settings.seed, 0)
    gauges, velocity = (
        place_gauges(domain, settings),
        FieldModel.of(tiling, prior, realisations, rng),
    )
    fluid = (settings.density or 0.0, settings.kinematic_viscosity or 0.0)
    inputs = (vectors, velocity, domain, gauges, fluid, settings.order, settings.seed)
    estimate = runner.once("Mean pressure", partial(mean.mean_estimate, *inputs))

    if vectors.groups < _FEWEST_SNAPSHOTS:
        result.warn(
            f"The mean rests on only {vectors.groups} snapshot(s). If the flow is unsteady, that "
            "is too few to show its sampling error, and the pressure lacks the time derivative."
        )
    omitted = [*_NOT_COVERED, "changes of the flow that are slower than the recording"]
    findings = _describe(tiling, prior, realisations) | {"vectors": len(vectors.snapshot)}
    findings["snapshot_groups"] = vectors.groups
    return Solution(domain, gauges, None, None, [estimate], "mean", omitted, findings)


def _domain(cloud: Cloud, tiling: Tiling, settings: PivSettings) -> Domain:
    return Domain.of(tiling.grid, differentiable(tiling.grid, cloud.holds(tiling)), settings)


def _check_noise(particles: Particles, model: TrackModel, result: Result) -> None:
    if particles.is_stated and (ratio := float(model.noise.max())) > 2:
        result.warn(
            f"The tracks jitter {ratio:.2g} times as much as their stated position noise allows. "
            "The error bars use the jitter.",
            "note",
        )


def _describe(tiling: Tiling, velocity: Prior, realisations: int) -> dict[str, Any]:
    return {
        "samples": realisations,
        "grid_spacing": list(tiling.grid.spacing),
        "tiles": list(tiling.counts),
        "velocity_length": velocity.spectrum.length,
    }
