"""The pressure of one frame, from its particles' own accelerations: ∇p = −ρ(a − ν∇²u).

A divergence-free field is fitted to the velocities, which gives the viscous term. A field without
curl is fitted to a − ν∇²u, and its potential is the pressure. The errors are found by doing the
same to simulated data: to noise, and to random fields as rough as the measured ones.
"""

from dataclasses import dataclass, replace

import numpy as np

from uqflow.compute.blocks import block_rng
from uqflow.fields.grid import Floats
from uqflow.fields.tracks.blending import TileBlend
from uqflow.fields.tracks.fit import Samples, TileFit
from uqflow.fields.tracks.kinematics import Motion, TrackModel, motion_in
from uqflow.fields.tracks.particles import Particles
from uqflow.fields.tracks.tiles import Tiling
from uqflow.fields.tracks.velocity import (
    FEWEST_PARTICLES,
    FieldModel,
    FittedVelocity,
    TrackSources,
    velocity_samples,
    without_realisations,
)
from uqflow.piv.chain.domain import Domain
from uqflow.piv.chain.gauges import Gauges
from uqflow.piv.chain.solution import Estimate
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.uncertain import Uncertain

# The velocity's std and the two lesser sources need fewer realisations than the main ones.
FEW_SAMPLES = 16


def force_samples(
    motion: Motion, velocity: FittedVelocity, tiling: Tiling, viscosity: float
) -> tuple[Samples, Floats]:
    """a − ν∇²u at the particles in m/s², and errors ``(n, 3, realisation)`` of its viscous part.

    A particle whose velocity did not fit is not trusted with its acceleration either.
    """
    viscous: Floats = np.zeros((len(motion.position), 3, 1))
    if viscosity:
        viscous = viscosity * velocity.laplacian_at(tiling, motion.position)
    covariance = motion.acceleration_cov + np.eye(3) * motion.truncation[..., None] ** 2
    samples = Samples.screened(motion.position, motion.acceleration - viscous[..., 0], covariance)
    return replace(samples, trust=samples.trust * velocity.trust), viscous[..., 1:]


@dataclass(frozen=True)
class InstantWork:
    """The pressure of the frames; called with n, it gives the `Estimate` of ``frames[n]``.

    Each track is fitted under ``model``, then the ``velocity`` field, then the ``force`` a − ν∇²u,
    whose potential is −p/ρ. A frame with too few tracks gives None. ``density`` is in kg/m³ and the
    kinematic ``viscosity`` in m²/s. Only the block ``shapes_from`` keeps its fields' realisations.
    """

    particles: Particles
    model: TrackModel
    velocity: FieldModel
    force: FieldModel
    domain: Domain
    gauges: Gauges
    frames: range
    density: float
    viscosity: float
    seed: int
    shapes_from: int

    def __call__(self, block: int) -> Estimate | None:
        frame = self.frames[block]
        motion, rng = motion_in(self.particles, self.model, frame), block_rng(self.seed, 1, frame)
        if len(motion.position) < FEWEST_PARTICLES:
            return None
        velocity = FittedVelocity.fit(self.velocity, velocity_samples(motion), rng)
        samples, viscous = force_samples(motion, velocity, self.force.tiling, self.viscosity)
        sources = TrackSources.of(self.model.time_scale, self.particles.frames)
        pressure, trust = self._pressure(motion, samples, viscous, sources, rng)
        readings, flow = (
            self.gauges.readings(pressure),
            velocity.uncertain(self.domain.nodes, sources),
        )
        if block != self.shapes_from:
            pressure, flow = without_realisations(pressure), without_realisations(flow)
        scaling = {"length": 2 * pressure.value, "time": -2 * pressure.value}
        tallies = {"particles_per_frame": len(trust), "rejected_share": float(np.mean(trust < 0.5))}
        return Estimate(pressure, readings, flow, scaling, tallies)

    def _pressure(
        self,
        motion: Motion,
        samples: Samples,
        viscous: Floats,
        sources: TrackSources,
        rng: np.random.Generator,
    ) -> tuple[Uncertain, Floats]:
        """The pressure ``(node,)`` in Pa, and the trust ``(n,)`` that the particles ended with."""
        force, prior = self.force, self.force.prior
        roots, waves = prior.noise_roots(samples), force.waves.at(samples.position)
        white, realisations = rng.standard_normal(waves.shape), waves.shape[-1]
        trust = samples.trust.copy()
        # Neighbouring tracks bend alike, so the error of their fits is a smooth field too.
        pattern = waves[..., :FEW_SAMPLES] / np.sqrt(prior.spectrum.variance)
        lesser = np.concatenate([motion.truncation[..., None] * pattern, viscous], axis=-1)
        blend = TileBlend(force.tiling.grid.size, 1 + 2 * realisations + lesser.shape[-1])
        potential = prior.basis.potential_at_nodes.astype(np.float32)
        for tile in force.tiling.tiles(samples.position):
            fit = TileFit(prior, tile, samples, roots)
            of_waves, scale, explained = fit.unresolved(waves)
            parts = [fit.field, fit.of_noise(white, explained), scale * of_waves]
            coefficients = np.concatenate([*parts, fit.smooth(lesser[tile.rows])], axis=-1)
            values = potential @ coefficients.reshape(potential.shape[1], -1).astype(np.float32)
            values[:, 1 + realisations : 1 + 2 * realisations] -= (
                scale * force.waves_at_nodes[tile.nodes]
            )
            blend.add(tile, values)
            trust[tile.rows] = np.minimum(trust[tile.rows], fit.trust)
        joined = self.domain.levelled(-self.density * blend.potential()[self.domain.nodes])
        ends = np.cumsum([1, realisations, realisations, pattern.shape[-1]])
        pressure, *fields = np.split(joined, ends, axis=1)
        fields[2] = fields[2] * self._pattern_scale(pressure)
        fit_error = replace(
            sources.unresolved, key="track_fit", label="Resolution in time: the fit to each track"
        )
        of_viscosity = replace(sources.unresolved, key="viscous", label="Viscous term")
        named = zip(
            (sources.noise, sources.unresolved, fit_error, of_viscosity), fields, strict=True
        )
        effects = (Effect.of(source, each.T, sampled=True) for source, each in named if each.size)
        return Uncertain(pressure[:, 0], tuple(effects)), trust

    def _pattern_scale(self, pressure: Floats) -> float:
        """The factor, at most 1, on the pressure of the track fits' simulated errors.

        Those borrow their pattern from the prior, whose long waves make much pressure from little
        acceleration. The real error is a time derivative of the acceleration, and so is no coarser
        than that. It is therefore given no more pressure per acceleration than the flow shows.
        """
        of_flow = np.std(pressure) / (self.model.acceleration / self.particles.dt**2)
        drawn = self.density * self.domain.levelled(self.force.waves_at_nodes[self.domain.nodes])
        of_pattern = np.sqrt(np.mean(drawn**2) / self.force.prior.spectrum.variance)
        return float(min(of_flow / of_pattern, 1.0))
