"""The divergence-free velocity of one frame on a grid, with realisations of its error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from uqflow.core.errors import InputError
from uqflow.fields.grid import Floats, Indices
from uqflow.fields.stencils import Scheme, space_operator
from uqflow.fields.tracks.blending import TileBlend
from uqflow.fields.tracks.fit import Prior, Samples, TileFit
from uqflow.fields.tracks.kinematics import Motion
from uqflow.fields.tracks.spectrum import Waves
from uqflow.fields.tracks.tiles import Tiling
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.source import OverFrames, Source, decaying
from uqflow.uncertainty.uncertain import Uncertain

PER_TILE = 200  # particles, which give twice as many values as the basis has modes
FEWEST_PARTICLES = 30
_FRAMES_PER_FIT = 2.0  # that carry most of the weight, to either side, in the fit to a track


@dataclass(frozen=True)
class TrackSources:
    """The error sources of fields that are fitted to tracks."""

    noise: Source
    unresolved: Source

    @classmethod
    def of(cls, time_scale: float, frames: int) -> "TrackSources":
        """For a recording of so many ``frames``, in which a particle's acceleration changes over
        ``time_scale`` frames; 0 for independent snapshots.

        The fine scales that the particles miss last about as long as that. Noise lasts while the
        fits to a track share its positions.
        """

        def lasting(time: float) -> OverFrames:
            lags = decaying(time)
            return lags if isinstance(lags, str) else lags[: max(frames - 1, 1)]

        noise = lasting(min(time_scale, _FRAMES_PER_FIT))
        label = "Resolution in space: what the particles do not resolve"
        return cls(
            Source.noise("position_noise", "Particle position noise", over_frames=noise),
            Source("unresolved", label, over_frames=lasting(time_scale)),
        )


@dataclass(frozen=True)
class FieldModel:
    """What the fits of one kind of field share over all frames.

    ``waves`` are random fields with the spectrum of ``prior``. They are sampled at the particles
    and fitted like data. The fit less the field itself is then a realisation of what the particles
    do not resolve.
    """

    tiling: Tiling
    prior: Prior
    waves: Waves

    def __getstate__(self) -> dict[str, Any]:
        """The waves at the nodes are large, and are made again where they are needed."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @classmethod
    def of(
        cls, tiling: Tiling, prior: Prior, realisations: int, rng: np.random.Generator
    ) -> "FieldModel":
        centre = (tiling.low + tiling.high) / 2
        return cls(
            tiling, prior, Waves.draw(prior.spectrum, prior.basis, centre, realisations, rng)
        )

    @cached_property
    def waves_at_nodes(self) -> Floats:
        """``(node, component, realisation)``; of a gradient, its potential ``(node,
        realisation)``."""
        is_gradient = self.prior.basis.kind == "gradient"
        return (self.waves.potential_at if is_gradient else self.waves.at)(self.tiling.points)

    def at_nodes(self, coefficients: Floats) -> Floats:
        """A tile's field ``(node, component, batch)``, from ``(component, term, batch)``."""
        terms = self.prior.basis.at_nodes
        return (terms @ coefficients.astype(np.float32)).swapaxes(0, 1)


@dataclass(frozen=True)
class FittedVelocity:
    """A divergence-free velocity on the tiling's grid.

    ``fields`` is ``(node, component, 1 + 2n)`` in m/s: the fit, n realisations of the error that
    noise gives it, and n of what the particles do not resolve. ``trust`` ``(particle,)`` is the
    least weight that any tile gave a particle.
    """

    fields: Floats
    trust: Floats

    @classmethod
    def fit(cls, model: FieldModel, samples: Samples, rng: np.random.Generator) -> "FittedVelocity":
        """Fit the particles' velocities ``samples``, in m/s, tile by tile, and blend the tiles."""
        prior, size = model.prior, model.tiling.grid.size
        roots, waves = prior.noise_roots(samples), model.waves.at(samples.position)
        white, trust = rng.standard_normal(waves.shape), samples.trust.copy()
        count = waves.shape[-1]
        blend = TileBlend(size, 3 * (1 + 2 * count))
        for tile in model.tiling.tiles(samples.position):
            fit = TileFit(prior, tile, samples, roots)
            of_waves, scale, explained = fit.unresolved(waves)
            parts = [fit.field, fit.of_noise(white, explained), scale * of_waves]
            values = model.at_nodes(np.concatenate(parts, axis=-1))
            values[..., -count:] -= scale * model.waves_at_nodes[tile.nodes]
            blend.add(tile, values.reshape(len(values), -1))
            trust[tile.rows] = np.minimum(trust[tile.rows], fit.trust)
        return cls(blend.field().reshape(size, 3, -1), trust)

    def uncertain(self, nodes: Indices, sources: "TrackSources") -> Uncertain:
        """The velocity ``(component, node)`` at these flat indices of the grid."""
        fields = self.fields[nodes].T
        parts = zip((sources.noise, sources.unresolved), np.split(fields[1:], 2), strict=True)
        return Uncertain(fields[0], tuple(Effect.of(s, e, sampled=True) for s, e in parts))

    def laplacian_at(self, tiling: Tiling, position: Floats) -> Floats:
        """∇² of the fit and of its whole errors at points ``(p, 3)``, as ``(p, component, 1 +
        n)``."""
        grid, everywhere = tiling.grid, np.ones(tiling.grid.size, bool)
        parts = [space_operator(grid, everywhere, a, "second", Scheme(4)) for a in range(3)]
        laplacian = sparse.csr_array(sum(parts[1:], parts[0]), dtype=np.float32)
        errors = sum(np.split(self.fields[..., 1:], 2, axis=-1))
        fields = np.concatenate([self.fields[..., :1], errors], axis=-1)
        curved = (laplacian @ fields.reshape(grid.size, -1)).T.reshape(-1, *grid.shape)
        place = ((position - tiling.low) / grid.spacing).T
        values = [ndimage.map_coordinates(each, place, order=1, mode="nearest") for each in curved]
        return np.transpose(values).reshape(len(position), 3, -1)


def require_particles(count: int, where: str) -> None:
    if count < FEWEST_PARTICLES:
        raise InputError(
            f"only {count} particles are tracked {where}, and a field needs {FEWEST_PARTICLES}; "
            "seed more densely, or pool the frames."
        )


def central_frame(frames: Sequence[int], count: Callable[[int], int]) -> int:
    """The index of the frame nearest the middle of ``frames`` whose ``count`` of particles is
    enough."""
    order = sorted(range(len(frames)), key=lambda index: abs(index - len(frames) // 2))
    for index in order:
        if count(frames[index]) >= FEWEST_PARTICLES:
            return index
    raise InputError("none of the chosen frames has enough tracks; choose others.")


def without_realisations(field: Uncertain) -> Uncertain:
    return Uncertain(field.value, tuple(e.without_realisations() for e in field.effects))


def velocity_samples(motion: Motion) -> Samples:
    return Samples.screened(motion.position, motion.velocity, motion.velocity_cov)
