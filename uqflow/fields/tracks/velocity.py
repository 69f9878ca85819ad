"""The divergence-free velocity of one frame on a grid, with realisations of its error."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from uqflow.fields.grid import Floats
from uqflow.fields.stencils import Scheme, space_operator
from uqflow.fields.tracks.blending import TileBlend
from uqflow.fields.tracks.fit import Prior, Samples, TileFit
from uqflow.fields.tracks.kinematics import Motion
from uqflow.fields.tracks.spectrum import Waves
from uqflow.fields.tracks.tiles import Tiling


@dataclass(frozen=True)
class FieldModel:
    """What the fits of one kind of field share over all frames.

    ``waves`` are random fields with the spectrum of ``prior``. They are sampled at the particles
    and fitted like data. The fit less the field itself is then an example of what the particles do
    not resolve.
    """

    tiling: Tiling
    prior: Prior
    waves: Waves

    def __getstate__(self) -> dict[str, Any]:
        """The waves at the nodes are large, and are made again where they are needed."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @classmethod
    def of(cls, tiling: Tiling, prior: Prior, draws: int, rng: np.random.Generator) -> "FieldModel":
        centre = (tiling.low + tiling.high) / 2
        return cls(tiling, prior, Waves.draw(prior.spectrum, prior.basis, centre, draws, rng))

    @cached_property
    def waves_at_nodes(self) -> Floats:
        """``(node, component, draw)``; of a gradient, its potential ``(node, draw)``."""
        is_gradient = self.prior.basis.kind == "gradient"
        return (self.waves.potential_at if is_gradient else self.waves.at)(self.tiling.points)

    def at_nodes(self, coefficients: Floats) -> Floats:
        """A tile's field ``(node, component, batch)``, from ``(component, term, batch)``."""
        terms = self.prior.basis.at_nodes
        return (terms @ coefficients.astype(np.float32)).swapaxes(0, 1)


@dataclass(frozen=True)
class FittedVelocity:
    """A fitted velocity. ``fields`` is ``(node, component, 1 + draws)`` in m/s: the fit, and then
    its example errors. ``trust`` ``(n,)`` is the least weight that any tile gave a particle."""

    fields: Floats
    trust: Floats

    @classmethod
    def fit(cls, model: FieldModel, samples: Samples, rng: np.random.Generator) -> "FittedVelocity":
        """Fit a divergence-free field to the particles' velocities, tile by tile, and join the
        tiles.

        ``samples`` are in m/s. Each example error is the fit to one draw of noise, plus what the
        fit misses of one of the model's waves.
        """
        prior, size = model.prior, model.tiling.grid.size
        roots, waves = prior.noise_roots(samples), model.waves.at(samples.position)
        white, trust = rng.standard_normal(waves.shape), samples.trust.copy()
        blend = TileBlend(size, 3 * (1 + waves.shape[-1]))
        for tile in model.tiling.tiles(samples.position):
            fit = TileFit(prior, tile, samples, roots)
            of_waves, scale, explained = fit.unresolved(waves)
            errors = fit.of_noise(white, explained) + scale * of_waves
            values = model.at_nodes(np.concatenate([fit.field, errors], axis=-1))
            values[..., 1:] -= scale * model.waves_at_nodes[tile.nodes]
            blend.add(tile, values.reshape(len(values), -1))
            trust[tile.rows] = np.minimum(trust[tile.rows], fit.trust)
        return cls(blend.field().reshape(size, 3, -1), trust)

    def laplacian_at(self, tiling: Tiling, position: Floats) -> Floats:
        """∇² of ``fields`` at points ``(n, 3)``, as ``(n, component, 1 + draws)``."""
        grid, everywhere = tiling.grid, np.ones(tiling.grid.size, bool)
        parts = [space_operator(grid, everywhere, a, "second", Scheme(4)) for a in range(3)]
        laplacian = sparse.csr_array(sum(parts[1:], parts[0]), dtype=np.float32)
        curved = (laplacian @ self.fields.reshape(grid.size, -1)).T.reshape(-1, *grid.shape)
        place = ((position - tiling.low) / grid.spacing).T
        values = [ndimage.map_coordinates(each, place, order=1, mode="nearest") for each in curved]
        return np.transpose(values).reshape(len(position), 3, -1)


def velocity_samples(motion: Motion) -> Samples:
    return Samples.screened(motion.position, motion.velocity, motion.velocity_cov)
