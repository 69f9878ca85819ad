"""A field's value between its nodes."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.core.result import Result

Stencil = list[tuple[tuple[int, ...], float]]


def probe_stencil(
    result: Result, name: str, position: Sequence[float], step: int = 1, reach: int = 1
) -> Stencil:
    """The nodes around ``position`` (x, y[, z] in metres), with their interpolation weights.

    Each entry is an index ``([z,] y, x)`` into the field ``name``, and its weight in the
    polynomial through ``reach`` nodes to either side, or as many as the field has; 1 is linear.
    With ``step``, the indices are for that field thinned to every step-th node.
    """
    axes = [dim for dim in "xyz" if dim in result.labels[name].dims]
    if len(axes) != len(position) or not all(axis in result for axis in axes):
        wanted = ",".join(axis for axis in axes if axis in result).upper() or "no position"
        raise InputError(f"{name} takes {wanted} as --probe, but {len(position)} numbers came.")
    neighbours = []
    for axis, coordinate in reversed(list(zip(axes, position, strict=True))):
        nodes = result[axis][::step]
        steps = (coordinate - nodes[0]) / (nodes[-1] - nodes[0]) * (len(nodes) - 1)
        if not 0 <= (steps := round(float(steps), 9)) <= len(nodes) - 1:
            raise InputError(
                f"the probe's {axis} = {coordinate:g} m is outside the field, which spans "
                f"{nodes.min():g} to {nodes.max():g} m; check its unit."
            )
        below, part = int(steps), steps % 1
        half = min(reach, below + 1, len(nodes) - 1 - below)
        used = range(below + 1 - half, below + 1 + half) if part else [below]
        neighbours.append(
            [
                (at, math.prod((steps - other) / (at - other) for other in used if other != at))
                for at in used
            ]
        )
    return [
        (tuple(index for index, _ in corner), float(np.prod([weight for _, weight in corner])))
        for corner in product(*neighbours)
    ]


def at_probe(field: Sliceable, stencil: Stencil) -> Array:
    """Interpolate a field ``(…, [z,] y, x)`` with a stencil. The result has the shape ``(…)``."""
    return np.sum([weight * field[(..., *index)] for index, weight in stencil], axis=0)
