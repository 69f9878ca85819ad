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
from uqflow.fields.tracks.velocity import FieldModel, FittedVelocity, velocity_samples
from uqflow.piv.chain.domain import Domain
from uqflow.piv.chain.gauges import Gauges
from uqflow.piv.chain.solution import Error, Estimate

NOISE = "Particle position noise"
UNRESOLVED = "Resolution in space: what the particles do not resolve"
TRUNCATION = "Resolution in time: the fit to each track"
VISCOUS = "Viscous term"

FEWEST_PARTICLES = 30
# The velocity's std and the two lesser lines need fewer draws than the pressure's main ones.
FEW_DRAWS = 16


def force_samples(
    motion: Motion, velocity: FittedVelocity, tiling: Tiling, viscosity: float
) -> tuple[Samples, Floats]:
    """a − ν∇²u at the particles in m/s², and example errors ``(n, 3, draw)`` of its viscous part.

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
    kinematic ``viscosity`` in m²/s.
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

    def __call__(self, block: int) -> Estimate | None:
        frame = self.frames[block]
        motion, rng = motion_in(self.particles, self.model, frame), block_rng(self.seed, 1, frame)
        if len(motion.position) < FEWEST_PARTICLES:
            return None
        velocity = FittedVelocity.fit(self.velocity, velocity_samples(motion), rng)
        samples, viscous = force_samples(motion, velocity, self.force.tiling, self.viscosity)
        pressure, fields, trust = self._pressure(motion, samples, viscous, rng)
        errors = {name: Error.of(each, self.gauges) for name, each in fields.items()}
        fitted = velocity.fields[self.domain.nodes]
        return Estimate(
            pressure,
            fitted[..., 0].T,
            np.sqrt(np.mean(fitted[..., 1:] ** 2, axis=-1)).T,
            errors,
            {"length": 2 * pressure, "time": -2 * pressure},
            {"particles_per_frame": len(trust), "rejected_share": float(np.mean(trust < 0.5))},
        )

    def _pressure(
        self, motion: Motion, samples: Samples, viscous: Floats, rng: np.random.Generator
    ) -> tuple[Floats, dict[str, Floats], Floats]:
        """The pressure ``(node,)`` in Pa, its example errors ``(node, draw)`` by their lines'
        names, and the trust ``(n,)`` that the particles ended with."""
        force, prior = self.force, self.force.prior
        roots, waves = prior.noise_roots(samples), force.waves.at(samples.position)
        white, draws = rng.standard_normal(waves.shape), waves.shape[-1]
        trust = samples.trust.copy()
        # Neighbouring tracks bend alike, so the error of their fits is a smooth field too.
        pattern = waves[..., :FEW_DRAWS] / np.sqrt(prior.spectrum.variance)
        lesser = np.concatenate([motion.truncation[..., None] * pattern, viscous], axis=-1)
        blend = TileBlend(force.tiling.grid.size, 1 + 2 * draws + lesser.shape[-1])
        potential = prior.basis.potential_at_nodes.astype(np.float32)
        for tile in force.tiling.tiles(samples.position):
            fit = TileFit(prior, tile, samples, roots)
            of_waves, scale, explained = fit.unresolved(waves)
            parts = [fit.field, fit.of_noise(white, explained), scale * of_waves]
            coefficients = np.concatenate([*parts, fit.smooth(lesser[tile.rows])], axis=-1)
            values = potential @ coefficients.reshape(potential.shape[1], -1).astype(np.float32)
            values[:, 1 + draws : 1 + 2 * draws] -= scale * force.waves_at_nodes[tile.nodes]
            blend.add(tile, values)
            trust[tile.rows] = np.minimum(trust[tile.rows], fit.trust)
        joined = self.domain.levelled(-self.density * blend.potential()[self.domain.nodes])
        ends = np.cumsum([1, draws, draws, pattern.shape[-1]])
        pressure, *fields = np.split(joined, ends, axis=1)
        fields[2] = fields[2] * self._pattern_scale(pressure)
        named = zip((NOISE, UNRESOLVED, TRUNCATION, VISCOUS), fields, strict=True)
        return pressure[:, 0], {name: each for name, each in named if each.size}, trust

    def _pattern_scale(self, pressure: Floats) -> float:
        """The factor, at most 1, on the pressure of the track fits' example errors.

        Those borrow their pattern from the prior, whose long waves make much pressure from little
        acceleration. The real error is a time derivative of the acceleration, and so is no coarser
        than that. It is therefore given no more pressure per acceleration than the flow shows.
        """
        of_flow = np.std(pressure) / (self.model.acceleration / self.particles.dt**2)
        drawn = self.density * self.domain.levelled(self.force.waves_at_nodes[self.domain.nodes])
        of_pattern = np.sqrt(np.mean(drawn**2) / self.force.prior.spectrum.variance)
        return float(min(of_flow / of_pattern, 1.0))
