"""The energy and the loss beside a wall that a sum over voxels misses.

For the profile u = Σ aⱼ fⱼ(d), both the exact integral and the voxels' sum are quadratic in a.
Their difference is aᵀ M a in each patch, and M depends on the wall alone.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from uqflow.core.arrays import Array
from uqflow.derive.gradients import Gradients
from uqflow.derive.vessel import Lumen
from uqflow.fields.wall.point_spread import DEPTHS, step
from uqflow.fields.wall.profile import Profile

_OUTERMOST = -1.0  # cells; further out, a voxel holds little of the fluid and all of its noise
_BINS = 16  # rows of `DEPTHS` that count as one depth


def _fading(depths: Array) -> Array:
    """From 1 on the wall to 0 at 3.5 cells, where voxels resolve the profile."""
    return np.cos(np.pi / 2 * np.clip((depths - 1.5) / 2, 0, 1)) ** 2


class Unresolved:
    """The voxels that a vessel's integrals run over, and the correction at its wall.

    Attributes
    ----------
    known, shares : on the voxels: those that take part, and how much of each counts.
    volume : of the fluid.
    """

    def __init__(self, lumen: Lumen, profile: Profile, counted: Array | None = None) -> None:
        surface, voxels = profile.wall.surface, profile.voxels
        self.profile, self.grid = profile, replace(lumen.flow.grid, shape=surface.depth.shape)
        # Frames share one set of nodes, and so one set of stencils.
        typical = lumen.vessel.wall.surface
        self.known = typical.depth > -(2.5 + 2 * lumen.vessel.motion) * typical.cell
        self.known |= lumen.vessel.template is not None
        self._inside = surface.depth > 0
        self.counted = (
            (profile.depths > _OUTERMOST) | ~profile.is_walled if counted is None else counted
        )
        self.shares = np.ones(surface.depth.shape)
        opening = voxels[~profile.is_walled]
        self.shares.flat[opening] = surface.share.flat[opening]
        self._cell = abs(math.prod(self.grid.spacing))
        self.volume = float(surface.share.sum() * self._cell)
        gradients = Gradients.of(self.grid, self.known.ravel(), lumen.flow.settings.order)
        exact, walled = self._exact(), ~profile.wall.is_open[:, None, None]
        self._matrices = (exact[[0, 1, 1]] - self._of_voxels(gradients)) * walled

    def fluid_velocity(self, velocity: Array, near: Array) -> Array:
        """``(realisation, component, *voxels)``: the measured ``velocity`` in the core, and the
        fitted one ``near`` the wall, ``(realisation, voxel, component)``."""
        whole = (velocity * self._inside).reshape(*velocity.shape[:2], -1)
        whole[..., self.profile.voxels] = near.mT * self.counted
        return whole.reshape(velocity.shape)

    def coefficients(self, near: Array) -> list[Array]:
        """``(patch, shape, realisation, component)``, without the thinner layer and with it."""
        columns = near.swapaxes(0, 1).reshape(near.shape[1], -1)
        found = self.profile.coefficients(columns)
        return [each.reshape(*each.shape[:2], len(near), -1) for each in found]

    def products(self, first: Array, second: Array) -> Array:
        """``(3, realisation)``: what ∫u·u and, by two stencils, ∫2 S:S lack."""
        flat = first.reshape(*first.shape[:2], -1)
        weighted = (self._matrices @ flat).reshape(3, *first.shape)
        return np.asarray(np.sum(weighted * second, axis=(1, 2)).sum(axis=-1))

    def _exact(self) -> Array:
        """``(2, patch, shape, shape)``: ∫fⱼfₖ dV and ∫fⱼ′fₖ′ dV, from the volume at each depth."""
        wall = self.profile.wall
        view, nearest, count = wall.view, wall.surface.nearest, len(self.profile.shapes)
        for axis, factor in enumerate(view.factors):
            nearest = np.repeat(nearest, factor, axis)
        depths = DEPTHS[_BINS // 2 :: _BINS]
        near = (nearest >= 0) & (view.rows < _BINS * np.searchsorted(depths, 4))
        owners = wall.patches.owners[nearest[near]]
        size = len(wall.patches) * len(depths)
        volumes = np.bincount(owners * len(depths) + view.rows[near] // _BINS, minlength=size)
        volumes = volumes.reshape(-1, len(depths)) * self._cell / math.prod(view.factors)
        values = np.array([shape(DEPTHS) for shape in self.profile.shapes])
        slopes = np.array([(s(DEPTHS + 1e-6) - s(DEPTHS)) / 1e-6 for s in self.profile.shapes])
        found = []
        for terms in (values, slopes / wall.surface.cell):
            products = terms[:, None] * terms * (step(DEPTHS) * _fading(DEPTHS))
            means = view.averaged(products.reshape(count**2, -1))[:, _BINS // 2 :: _BINS]
            found.append((volumes @ means.T).reshape(-1, count, count))
        return np.array(found)

    def _of_voxels(self, gradients: Gradients) -> Array:
        """``(3, patch, shape, shape)``: the same sums as voxels and their stencils make them."""
        profile, surface = self.profile, self.profile.wall.surface
        depths = surface.depth / surface.cell
        deep = np.array([shape(np.maximum(depths, 0)) for shape in profile.shapes])
        images = gradients.gather(self.fluid_velocity(deep[None], profile.terms[None]))
        gradient = gradients.tensor(images)[..., 0]
        finer = gradient - gradients.tensor_error(images)[..., 0]
        nodes = np.flatnonzero(gradients.nodes)
        weights = (
            self._cell * _fading(depths.ravel()[nodes]) * (surface.nearest.ravel()[nodes] >= 0)
        )
        owners = profile.wall.patches.owners[surface.nearest.ravel()[nodes]]
        found = np.zeros((3, len(profile.wall.patches), len(deep), len(deep)))
        for sums, terms in zip(found, (images[:, None, :, 0], finer, gradient), strict=True):
            np.add.at(sums, owners, np.einsum("jan,kan,n->njk", terms, terms, weights))
        return found


@lru_cache(maxsize=1)
def unresolved_beside(lumen: Lumen, profile: Profile) -> tuple[Unresolved, Unresolved]:
    """For a ``profile`` and for its widened one. Those of a still wall are made once."""
    own = Unresolved(lumen, profile)
    return own, Unresolved(lumen, profile.widened, own.counted)
