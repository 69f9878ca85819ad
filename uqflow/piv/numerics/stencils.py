"""Finite differences in space and time that keep to the nodes and frames with data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from math import factorial

import numpy as np
from scipy import sparse

from uqflow.piv.numerics.grid import Flags, Floats, Grid

Offsets = tuple[int, ...]

# In order of preference: central, one-sided of second order, one-sided of first order.
THREE_POINTS = [(-1, 0, 1), (0, 1, 2), (-2, -1, 0)]
FOUR_POINTS: list[Offsets] = [(-1, 0, 1, 2), (-2, -1, 0, 1), (0, 1, 2, 3), (-3, -2, -1, 0)]
IN_SPACE = [*THREE_POINTS, (0, 1), (-1, 0)]
# In time a stencil may step over a frame without data.
IN_TIME = [
    *THREE_POINTS,
    *[(-1, 0, 2), (-2, 0, 1), (0, 1, 3), (-3, -1, 0), (0, 2, 3), (-3, -2, 0)],
    *[(0, 1), (-1, 0), (0, 2), (-2, 0)],
]


def doubled(candidates: Sequence[Offsets]) -> list[Offsets]:
    """The stencils of second order on a grid of twice the step."""
    return [tuple(2 * offset for offset in offsets) for offsets in candidates if len(offsets) > 2]


@cache
def derivative_weights(offsets: Offsets, order: int = 1, degree: int = 2) -> Floats:
    """The derivative at 0 of the polynomial that fits values at ``offsets`` best."""
    powers = np.vander(np.array(offsets, float), min(degree + 1, len(offsets)), increasing=True)
    return factorial(order) * np.linalg.pinv(powers)[order].round(14)


@dataclass(frozen=True)
class Stencil:
    """For each offset, its weight at every node, for a step of 1. ``covered`` nodes have some."""

    weights: dict[int, Floats]
    covered: Flags

    @property
    def truncation(self) -> Floats:
        """Each node's error is this times the third derivative; NaN without a stencil."""
        moment = sum((weight * offset**3 / 6 for offset, weight in self.weights.items()), 0.0)
        return np.where(self.covered, moment, np.nan)

    def along(self, grid: Grid, axis: int) -> sparse.csr_array:
        """The matrix that applies it along an axis."""
        offsets = sorted(self.weights)
        weights = np.reshape([self.weights[offset] for offset in offsets], (-1, grid.size)).T
        used = weights != 0
        columns = np.arange(grid.size)[:, None] + grid.stride(axis) * np.array(offsets, int)
        starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))]).astype(np.int32)
        entries = (weights[used], columns[used].astype(np.int32), starts)
        return sparse.csr_array(entries, (grid.size, grid.size))


def choose_stencil(
    candidates: Sequence[Offsets], available: Callable[[int], Flags], nodes: Flags, order: int = 1
) -> Stencil:
    """Give each node the first candidate whose offsets all have data there."""
    weights: dict[int, Floats] = {}
    left = nodes.copy()
    for offsets in candidates:
        chosen = left.copy()
        for offset in offsets:
            if chosen.any():  # asking for a frame costs its posterior
                chosen &= available(offset)
        if chosen.any():
            for offset, weight in zip(
                offsets, derivative_weights(offsets, order, max(order, 2)), strict=True
            ):
                if weight:
                    weights.setdefault(offset, np.zeros(len(nodes)))[chosen] = weight
            left &= ~chosen
    return Stencil(weights, nodes & ~left)


def space_stencil(
    grid: Grid, fluid: Flags, axis: int, candidates: Sequence[Offsets], order: int = 1
) -> Stencil:
    """A stencil along an axis that never reaches across a body or a gap."""

    @cache
    def reachable(offset: int) -> Flags:
        if offset == 0:
            return fluid
        return reachable(offset - np.sign(offset)) & grid.neighbour(fluid, axis, offset)

    return choose_stencil(candidates, reachable, fluid, order)


def differentiable(grid: Grid, nodes: Flags) -> Flags:
    """The largest set of the nodes in which each has a neighbour along every axis."""
    while True:
        kept = nodes.copy()
        for axis in range(grid.ndim):
            kept &= grid.neighbour(nodes, axis, 1) | grid.neighbour(nodes, axis, -1)
        if np.array_equal(kept, nodes):
            return kept
        nodes = kept
