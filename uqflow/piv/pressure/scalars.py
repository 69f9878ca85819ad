"""Probes, pressure differences and forces: weighted sums of the pressure."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from uqflow.fields.grid import AXIS_NAMES, Flags, Floats, Grid, Indices
from uqflow.fields.outline import Outline
from uqflow.fields.vectors.gaps import label_bodies
from uqflow.piv.pressure.interpolation import point_weights
from uqflow.piv.pressure.poisson import Poisson


@dataclass(frozen=True)
class Scalars:
    """The single numbers that a run reports, each a weighted sum of the pressure field.

    In order they are the pressure at each of the ``probes`` (positions in m), the difference for
    each of the ``pairs`` (probes counted from 1), and the pressure force on each of the ``bodies``
    along each axis of the ``measured`` grid. ``order`` is the scheme's. A probe may lie on a body's
    true ``wall``.
    """

    probes: list[tuple[float, ...]]
    pairs: list[tuple[int, int]]
    bodies: int
    measured: Grid
    order: int
    wall: Outline | None = None

    @property
    def ndim(self) -> int:
        return self.measured.ndim

    @property
    def names(self) -> list[str]:
        return [
            *(f"probe_{number + 1}" for number in range(len(self.probes))),
            *(f"difference_{first}_{second}" for first, second in self.pairs),
            *(f"force_{b + 1}_{a}" for b in range(self.bodies) for a in AXIS_NAMES[: self.ndim]),
        ]

    @property
    def force_unit(self) -> str:
        return "N" if self.ndim == 3 else "N m-1"

    @property
    def units(self) -> list[str]:
        pressures = len(self.probes) + len(self.pairs)
        return ["Pa"] * pressures + [self.force_unit] * (self.bodies * self.ndim)

    @property
    def area_powers(self) -> Floats:
        """The power of length by which each scalar exceeds a pressure."""
        return np.array([0 if unit == "Pa" else self.ndim - 1 for unit in self.units], float)

    def interpolation_error(
        self, poisson: Poisson, functionals: sparse.csr_array
    ) -> sparse.csr_array:
        """The matrix ``(scalar, node)`` that turns a pressure into errors of its interpolation.

        It is the probes' and differences' ``functionals`` less those of the next order.
        """
        rows = self._at_probes(poisson, reference=True)
        forces = sparse.csr_array((self.bodies * self.ndim, poisson.grid.size))
        errors = functionals[: len(rows)] - _stacked(rows, poisson.grid.size)
        return sparse.vstack([errors, forces], format="csr")

    def functionals(self, poisson: Poisson, body: Flags) -> tuple[sparse.csr_array, Flags]:
        """The matrix ``(scalar, node)`` that turns a pressure field into the scalars.

        Also flags the scalars that this frame determines; the others have rows of zeros. ``body``
        flags the nodes of the measured grid that are inside a body.
        """
        rows = self._at_probes(poisson)
        labels = label_bodies(self.measured, body) if self.bodies else body
        for label in range(1, self.bodies + 1):
            force = _force_weights(poisson, self.measured, labels == label, body)
            known = labels.max() == self.bodies and force is not None
            rows += [
                force[[axis]] if known and force is not None else None for axis in range(self.ndim)
            ]
        return _stacked(rows, poisson.grid.size), np.array([row is not None for row in rows], bool)

    def _at_probes(
        self, poisson: Poisson, reference: bool = False
    ) -> list[sparse.csr_array | None]:
        """The weights of each probe and of each difference."""
        grid, region = poisson.grid, poisson.boundaries.region
        # Interpolation errs more than integration of the same order, so it takes the next.
        order = self.order + 2 * (self.order > 2)
        rows = [point_weights(grid, region, at, order, reference, self.wall) for at in self.probes]
        for first, second in self.pairs:
            a, b = rows[first - 1], rows[second - 1]
            known = a is not None and b is not None and _has_one_level(poisson, abs(a) + abs(b))
            rows.append(a - b if known and a is not None else None)
        return rows


def _stacked(rows: list[sparse.csr_array | None], size: int) -> sparse.csr_array:
    empty = sparse.csr_array((1, size))
    return sparse.vstack([empty[:0], *(empty if r is None else r for r in rows)], format="csr")


def _has_one_level(poisson: Poisson, weights: sparse.csr_array) -> bool:
    """Pressures of separate parts can be combined only if none is relative to its own mean."""
    boundaries, nodes = poisson.boundaries, weights.indices
    return len(set(boundaries.region[nodes])) == 1 or not boundaries.relative[nodes].any()


def _force_weights(
    poisson: Poisson, measured: Grid, own: Flags, body: Flags
) -> sparse.csr_array | None:
    """−∮ p n dS, one row per axis; None if a gap hides part of the surface.

    The surface lies halfway between the measured nodes of body and fluid, whatever the mesh.
    """
    grid, fluid = poisson.grid, poisson.fluid
    refine = (grid.shape[0] - 1) // (measured.shape[0] - 1)
    rows = np.zeros((grid.ndim, grid.size))
    for axis, row in enumerate(rows):
        area = np.prod(grid.spacing) / grid.spacing[axis]
        for towards in (1, -1):
            beside = ~body & measured.neighbour(own, axis, towards)
            surface = _surface_weights(grid, np.flatnonzero(beside), refine, axis, towards)
            if surface[~fluid].any():
                return None
            if refine % 2:  # these nodes are half a step short of the surface
                backed = surface * grid.neighbour(fluid, axis, -towards)
                surface += (backed - np.roll(backed, -towards * grid.stride(axis))) / 2
            row += towards * area * surface
    weights = sparse.csr_array(rows)
    return weights if _has_one_level(poisson, weights) else None


def _surface_weights(mesh: Grid, beside: Indices, refine: int, axis: int, towards: int) -> Floats:
    """Quadrature weights at the mesh's nodes on, or just before, the faces of measured cells."""
    surface = np.zeros(mesh.size)
    surface[mesh.every(refine)[beside] + towards * (refine // 2) * mesh.stride(axis)] = 1
    across = np.ones(refine) if refine % 2 else np.convolve(np.ones(refine), [0.5, 0.5])
    surface = surface.reshape(mesh.shape)
    for other in set(range(mesh.ndim)) - {axis}:
        surface = ndimage.convolve1d(surface, across, other, mode="constant")
    return surface.ravel()
