"""Equal sub-volumes, which give way to coarser ones where they hold too few particles."""

from dataclasses import dataclass

import numpy as np

from uqflow.ptv.arrays import Floats, Integers
from uqflow.ptv.cameras.soloff import Cameras

FEWEST_PARTICLES = 50


def cell_of(cameras: Cameras, points: Floats, counts: int | tuple[int, ...]) -> Integers:
    """The cell that holds each point, or the nearest, in a grid whose x index runs fastest."""
    shape = np.broadcast_to(counts, 3)
    index = np.clip((cameras.to_unit(points) + 1) / 2 * shape, 0, shape - 1).astype(np.int64)
    return (index[:, 2] * shape[1] + index[:, 1]) * shape[0] + index[:, 0]


@dataclass(frozen=True)
class Subvolumes:
    """A grid of ``per_axis``³ cells, each with the particles that its statistics come from.

    ``groups[group_of_cell[cell]]`` are the rows of those particles. Sparse cells share the group of
    a larger cell around them.
    """

    per_axis: int
    group_of_cell: Integers
    groups: list[Integers]


def divide(cameras: Cameras, points: Floats, per_axis: int) -> Subvolumes:
    """Group ``points`` ``(n, 3)``, in metres, into ``per_axis``³ sub-volumes (section 2.2).

    A histogram of disparities needs 50 particles. A cell with fewer uses those of the enclosing
    cell in a grid half as fine, and so on up to the whole volume.
    """
    centres = cameras.lattice(per_axis)
    centres = centres[np.argsort(cell_of(cameras, centres, per_axis))]
    group_of_cell = np.full(len(centres), -1)
    groups: list[Integers] = []
    level = per_axis
    while (open_ := group_of_cell < 0).any():
        cell, parent = cell_of(cameras, points, level), cell_of(cameras, centres, level)
        enough = (np.bincount(cell, minlength=level**3) >= FEWEST_PARTICLES) | (level == 1)
        for number in np.unique(parent[open_ & enough[parent]]):
            group_of_cell[open_ & (parent == number)] = len(groups)
            groups.append(np.flatnonzero(cell == number))
        level = (level + 1) // 2
    return Subvolumes(per_axis, group_of_cell, groups)
