"""Probes, pressure differences and forces: weighted sums of the pressure."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from uqflow.piv.boundaries import point_weights
from uqflow.piv.grid import AXIS_NAMES, Flags, Floats, Grid, Indices
from uqflow.piv.momentum import Geometry
from uqflow.piv.poisson import Poisson
from uqflow.piv.settings import PivSettings

MOST_BODIES = 16


@dataclass(frozen=True)
class Scalars:
    """The scalars of a run, in the order probes, differences, forces (body by body)."""

    probes: list[tuple[float, ...]]
    pairs: list[tuple[int, int]]
    bodies: int
    ndim: int

    @classmethod
    def of(cls, grid: Grid, body: Flags, settings: PivSettings) -> "Scalars":
        return cls(settings.probe, settings.pairs, int(label_bodies(grid, body).max()), grid.ndim)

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
        self, weights: sparse.csr_array, geometry: Geometry, pressure: Floats
    ) -> Floats:
        """What the pressure's curvature adds to a probe between nodes, and to its differences."""
        grid, rows = geometry.poisson.grid, weights[: len(self.probes)]
        errors = np.zeros(len(self.probes))
        for place, step, second in zip(
            grid.positions(), grid.spacing, geometry.second, strict=True
        ):
            spread = (rows @ place**2 - (rows @ place) ** 2) * step**2
            errors += spread / 2 * (rows @ (second @ pressure))
        differences = [errors[first - 1] - errors[second - 1] for first, second in self.pairs]
        return np.concatenate([errors, differences, np.zeros(self.bodies * self.ndim)])

    def weights(self, poisson: Poisson, body: Flags) -> tuple[sparse.csr_array, Flags]:
        """``(scalar, node)``, and which scalars this frame determines."""
        grid, region = poisson.grid, poisson.boundaries.region
        rows = [point_weights(grid, region, point) for point in self.probes]
        for first, second in self.pairs:
            a, b = rows[first - 1], rows[second - 1]
            known = a is not None and b is not None and _has_one_level(poisson, abs(a) + abs(b))
            rows.append(a - b if known and a is not None else None)
        labels = label_bodies(grid, body)
        for label in range(1, self.bodies + 1):
            force = _force_weights(poisson, labels == label, body)
            known = labels.max() == self.bodies and force is not None
            rows += [
                force[[axis]] if known and force is not None else None for axis in range(self.ndim)
            ]
        empty = sparse.csr_array((1, grid.size))
        stacked = sparse.vstack(
            [empty[:0], *(empty if r is None else r for r in rows)], format="csr"
        )
        return stacked, np.array([row is not None for row in rows], bool)


def label_bodies(grid: Grid, body: Flags) -> Indices:
    """1, 2, … for the largest bodies in the order of their lowest x, and 0 elsewhere."""
    labels, count = ndimage.label(body.reshape(grid.shape), np.ones((3,) * grid.ndim))
    sizes = np.bincount(labels.ravel(), minlength=1)[1:]
    largest = np.sort(np.argsort(-sizes, kind="stable")[:MOST_BODIES])
    renumbered = np.zeros(count + 1, int)
    renumbered[largest + 1] = np.arange(1, len(largest) + 1)
    return renumbered[labels.ravel()]


def _has_one_level(poisson: Poisson, weights: sparse.csr_array) -> bool:
    """Pressures of separate parts can be combined only if none is relative to its own mean."""
    boundaries, nodes = poisson.boundaries, weights.indices
    return len(set(boundaries.region[nodes])) == 1 or not boundaries.relative[nodes].any()


def _force_weights(poisson: Poisson, own: Flags, body: Flags) -> sparse.csr_array | None:
    """−∮ p n dS, one row per axis; None if a gap hides part of the surface.

    The surface lies halfway between body and fluid nodes, and p is extrapolated there linearly.
    """
    grid, fluid = poisson.grid, poisson.fluid
    rows = np.zeros((grid.ndim, grid.size))
    for axis, row in enumerate(rows):
        area = np.prod(grid.spacing) / grid.spacing[axis]
        for towards in (1, -1):
            beside = ~body & grid.neighbour(own, axis, towards)
            if (beside & ~fluid).any():
                return None
            backed = beside & grid.neighbour(fluid, axis, -towards)
            behind = grid.neighbour(backed, axis, towards)
            row += towards * area * (beside + 0.5 * backed - 0.5 * behind)
    weights = sparse.csr_array(rows)
    return weights if _has_one_level(poisson, weights) else None
