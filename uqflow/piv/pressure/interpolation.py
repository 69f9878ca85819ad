"""The pressure at a point between the nodes."""

import itertools
from functools import reduce

import numpy as np
from scipy import sparse

from uqflow.fields.grid import Flags, Floats, Grid, Indices
from uqflow.fields.outline import Outline

_LEAST_WEIGHT = 0.1


def point_weights(
    grid: Grid,
    region: Indices,
    point: tuple[float, ...],
    order: int = 2,
    reference: bool = False,
    wall: Outline | None = None,
) -> sparse.csr_array | None:
    """The weights that give the pressure at ``point`` (in m), as one row ``(1, node)``.

    They are those of the polynomial through ``order`` nodes per axis, or through fewer where a body
    or gap leaves no room. ``region`` numbers the connected parts of the fluid, and is 0 elsewhere;
    only nodes of one part are used. Returns None if the point lies in a body or gap.

    With ``reference`` the polynomial is the next more accurate one, or the next less accurate where
    none fits. The difference between the two estimates the error. A point on a body's true
    ``wall``, or under its mask, is extrapolated to.
    """
    corners, weights = grid.cell_weights(point)
    weights = weights * (region[corners] > 0)
    part = region == region[corners[weights.argmax()]]
    kept = part[corners] & (weights > 0)
    is_hidden = bool(weights[kept].sum() < _LEAST_WEIGHT)
    if wall is not None and (near := wall.point_weights(grid, region > 0, point, is_hidden)):
        return near[reference]
    if is_hidden:
        return None
    place = (np.array(point) - grid.origin) / grid.spacing
    fitting = ((n, _polynomial(grid, part, place, n, 1e-6)) for n in range(order, 2, -1))
    width, row = next(((n, row) for n, row in fitting if row is not None), (2, None))
    if reference:
        others = (_polynomial(grid, part, place, width + more, 1.0) for more in (2, 1, -1))
        row = next((row for row in others if row is not None), None)
    if row is None:
        row = _linear(grid, part, place, corners[kept], weights[kept] / weights[kept].sum())
    return sparse.csr_array(row[None])


def _polynomial(grid: Grid, part: Flags, place: Floats, width: int, reach: float) -> Floats | None:
    """Lagrange's weights on the most central block of ``width`` nodes per axis within ``part``.

    ``place`` is in nodes, and may lie up to ``reach`` outside the block.
    """
    starts = [
        [s for s in range(count - width + 1) if s - reach <= at <= s + width - 1 + reach]
        for at, count in zip(place, grid.shape, strict=True)
    ]
    centred, nodes = place - (width - 1) / 2, np.arange(width)
    for start in sorted(itertools.product(*starts), key=lambda s: np.sum((s - centred) ** 2)):
        block = tuple(slice(first, first + width) for first in start)
        if width > 1 and part.reshape(grid.shape)[block].all():
            lines = [
                [np.prod((at - nodes[nodes != k]) / (k - nodes[nodes != k])) for k in nodes]
                for at in place - start
            ]
            row = np.zeros(grid.shape)
            row[block] = reduce(np.multiply.outer, np.array(lines))
            return np.where(np.abs(row) > 1e-12, row, 0).ravel()
    return None


def _linear(grid: Grid, part: Flags, place: Floats, corners: Indices, weights: Floats) -> Floats:
    """Beside a body or gap the corners that are left lie to one side; a slope makes up the rest."""
    row = np.zeros(grid.size)
    row[corners] = weights
    for axis, position in enumerate(np.unravel_index(corners, grid.shape)):
        short = place[axis] - weights @ position
        back = -1 if short > 0 else 1
        backed = grid.neighbour(part, axis, back)[corners]
        if abs(short) > 1e-9 and backed.any():
            slope = abs(short) * weights[backed] / weights[backed].sum()
            row[corners[backed]] += slope
            row[corners[backed] + back * grid.stride(axis)] -= slope
    return row
