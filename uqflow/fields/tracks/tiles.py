"""Overlapping boxes of equal size that cover the particles, and the grid that goes with them.

A fit to all particles at once would cost the cube of their number. Each tile is fitted on its own
with a fixed number of unknowns, so the cost grows with the number of tiles.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import spatial

from uqflow.core.errors import InputError
from uqflow.fields.grid import Flags, Floats, Grid, Indices

# A tile spans this many steps of the grid, and the next one starts this many steps further on.
SPAN, STRIDE = 9, 6
# A tile's weight at its nodes, towards a neighbour that takes over.
_FADE = (0.0, 0.25, 0.75)
# A volume this much thinner than it is wide is a light sheet.
_FLATTEST = 0.01
_NODES_AT_ONCE = 20_000


@dataclass(frozen=True)
class Tile:
    """One box of a `Tiling`.

    ``rows`` are the particles in it and ``unit`` ``(row, 3)`` their positions, from −1 to 1 across
    it. ``nodes`` are its nodes' flat indices in the grid, and ``weight`` its share at each.
    """

    rows: Indices
    unit: Floats
    nodes: Indices
    weight: Floats


@dataclass(frozen=True)
class Tiling:
    """``counts`` tiles along each axis, over the box from ``low`` to ``high`` ``(3,)`` in metres.

    Neighbours overlap by a third of their edge. The tiles' corners lie on ``grid``, which is also
    the result's grid, so finer tiles give a finer grid.
    """

    low: Floats
    high: Floats
    counts: tuple[int, ...]

    @cached_property
    def grid(self) -> Grid:
        steps = STRIDE * (np.array(self.counts) - 1) + SPAN
        spacing = (self.high - self.low) / steps
        return Grid(tuple((steps + 1).tolist()), tuple(spacing.tolist()), tuple(self.low.tolist()))

    @property
    def edges(self) -> Floats:
        """A tile's size ``(3,)`` in metres."""
        return SPAN * np.array(self.grid.spacing)

    @cached_property
    def points(self) -> Floats:
        """The positions ``(node, 3)`` of the grid's nodes."""
        return self.grid.positions().T * self.grid.spacing + self.low

    def tiles(self, position: Floats) -> Iterator[Tile]:
        """Every tile, with those of the particles at ``position`` ``(n, 3)`` that lie in it.

        A tile counts in proportion to its particles, so that a full one overrules an empty one.
        """
        grid = self.grid
        # In steps of the grid. A particle that smoothing moved just outside still counts.
        place = np.clip((position - self.low) / grid.spacing, 0, np.array(grid.shape) - 1)
        tree, numbers = spatial.KDTree(place), np.arange(grid.size).reshape(grid.shape)
        for index in np.ndindex(self.counts):
            corner = STRIDE * np.array(index)
            found = tree.query_ball_point(corner + SPAN / 2, SPAN / 2, p=np.inf, return_sorted=True)
            rows = np.array(found, int)
            unit = ((position[rows] - self.low) / grid.spacing - corner) / (SPAN / 2) - 1
            nodes = numbers[tuple(slice(start, start + SPAN + 1) for start in corner)].ravel()
            weight = reduce(np.multiply.outer, map(_ramp, index, self.counts)).ravel()
            yield Tile(rows, unit, nodes, weight * (len(rows) + 1))


def _ramp(index: int, count: int) -> Floats:
    weight = np.ones(SPAN + 1)
    if index > 0:
        weight[: len(_FADE)] = _FADE
    if index < count - 1:
        weight[-len(_FADE) :] = _FADE[::-1]
    return weight


@dataclass(frozen=True)
class Cloud:
    """The space that the particles fill.

    ``low`` and ``high`` ``(3,)`` are its bounding box in metres, and ``volume`` is that of its
    convex hull in m³. Each row of ``faces`` ``(face, 4)`` is a face's outward normal n and offset
    d; inside, n·x + d < 0.
    """

    low: Floats
    high: Floats
    volume: float
    faces: Floats

    @classmethod
    def of(cls, position: Floats) -> "Cloud":
        """The cloud of the positions ``(n, 3)`` in metres.

        A stray particle far from all others does not count, for it would stretch the grid over
        empty space. Raises `InputError` if the particles fill no volume.
        """
        inner = np.percentile(position, [1, 99], axis=0)
        within = np.abs(position - inner.mean(axis=0)) <= 0.6 * np.ptp(inner, axis=0)
        position = position[within.all(axis=1)]
        widths = np.sqrt(np.abs(np.linalg.eigvalsh(np.cov(position.T))))
        if not widths.min() > _FLATTEST * widths.max():
            raise InputError(
                "its particles lie in a plane or on a line, but tracks must fill a volume. Bin "
                "planar tracks onto a grid, and import them as PIV vectors."
            )
        hull = spatial.ConvexHull(position)
        return cls(position.min(axis=0), position.max(axis=0), hull.volume, hull.equations)

    def tiling(self, tile_volume: float) -> Tiling:
        """The finest tiling whose tiles are about cubes, with at least this volume in m³."""
        tiling = Tiling(self.low, self.high, (1, 1, 1))
        while True:
            counts = np.array(tiling.counts) + (np.arange(3) == tiling.edges.argmax())
            finer = Tiling(self.low, self.high, tuple(counts.tolist()))
            if np.prod(finer.edges) < tile_volume:
                return tiling
            tiling = finer

    def holds(self, tiling: Tiling) -> Flags:
        """``(node,)``: the nodes that lie in the hull, or within one step of the grid of it."""
        margin = np.linalg.norm(self.faces[:, :3] * tiling.grid.spacing, axis=1) - self.faces[:, 3]
        parts = np.array_split(tiling.points, tiling.grid.size // _NODES_AT_ONCE + 1)
        return np.concatenate(
            [np.all(part @ self.faces[:, :3].T < margin, axis=1) for part in parts]
        )
