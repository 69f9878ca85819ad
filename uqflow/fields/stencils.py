"""Finite differences and quadrature that keep to the nodes and frames with data.

A node takes the central stencil of the order asked for if it has enough neighbours. Nearer to an
edge, a body or a gap the order falls, down to 2 at the last node: one-sided stencils of high order
would amplify the noise many times.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from math import factorial
from typing import Literal

import numpy as np
from scipy import sparse

from uqflow.fields.grid import Flags, Floats, Grid

Offsets = tuple[int, ...]
Operation = Literal["first", "second", "integral"]
"""The first or second derivative at a node, or the integral from it to the next node."""

# In time, a stencil may step over a frame without data. These are tried in turn.
_OVER_A_HOLE: list[Offsets] = [
    *[(-1, 0, 2), (-2, 0, 1), (0, 1, 3), (-3, -1, 0), (0, 2, 3), (-3, -2, 0)],
    *[(0, 1), (-1, 0), (0, 2), (-2, 0)],
]


@dataclass(frozen=True)
class Scheme:
    """Which stencils to use.

    Attributes
    ----------
    order : 2, 4 or 6; the power of the step with which a central stencil's error falls.
    reference : take the next more accurate stencil instead, to estimate that error.
    phase_step : radians by which the signal advances per step. Where there is no further point for
        a reference stencil, the error is that of one point less, scaled down by this.
    """

    order: int
    reference: bool = False
    phase_step: float = 1.0

    @property
    def offsets(self) -> range:
        """All that a stencil of this order, or its reference, may use."""
        reach = max(3, self.order // 2 + 1)
        return range(-reach, reach + 1)


@dataclass(frozen=True)
class Stencil:
    """For each offset, its weight at every node, for a step of 1. ``covered`` nodes have some."""

    weights: dict[int, Floats]
    covered: Flags


@cache
def derivative_weights(offsets: Offsets, order: int = 1, degree: int = 2) -> Floats:
    """The derivative at 0 of the polynomial that fits values at ``offsets`` best."""
    powers = np.vander(np.array(offsets, float), min(degree + 1, len(offsets)), increasing=True)
    return factorial(order) * np.linalg.pinv(powers)[order].round(14)


def time_stencil(available: dict[int, Flags], nodes: Flags, scheme: Scheme) -> Stencil:
    """The first derivative at ``nodes``. ``available[offset]`` flags that frame's known nodes."""
    table, row = _tabulate("first", {at: has & nodes for at, has in available.items()}, scheme)
    columns = zip(scheme.offsets, table.T, strict=True)
    weights = {offset: column[row] for offset, column in columns if column.any()}
    return Stencil(weights, np.asarray(table.any(axis=1))[row])


def space_operator(
    grid: Grid, fluid: Flags, axis: int, operation: Operation, scheme: Scheme
) -> sparse.csr_array:
    """The ``(node, node)`` matrix of an operation along an axis, with lengths in metres.

    No stencil reaches across a body or a gap. Nodes that have none get a row of zeros.
    """
    reachable = {0: fluid}
    for offset in sorted(scheme.offsets, key=abs)[1:]:
        nearer = reachable[offset - np.sign(offset)]
        reachable[offset] = nearer & grid.neighbour(fluid, axis, offset)
    table, row = _tabulate(operation, reachable, scheme)
    power = {"first": -1, "second": -2, "integral": 1}[operation]
    rows = sparse.csr_array(table * grid.spacing[axis] ** power)[row]
    nodes = np.repeat(np.arange(grid.size, dtype=np.int32), np.diff(rows.indptr))
    columns = nodes + (rows.indices + scheme.offsets[0]) * np.int32(grid.stride(axis))
    return sparse.csr_array((rows.data, columns, rows.indptr), (grid.size, grid.size))


def differentiable(grid: Grid, nodes: Flags) -> Flags:
    """The largest set of the nodes in which each has a neighbour along every axis."""
    while True:
        kept = nodes.copy()
        for axis in range(grid.ndim):
            kept &= grid.neighbour(nodes, axis, 1) | grid.neighbour(nodes, axis, -1)
        if np.array_equal(kept, nodes):
            return kept
        nodes = kept


def _tabulate(
    operation: Operation, available: dict[int, Flags], scheme: Scheme
) -> tuple[Floats, np.ndarray]:
    """Weights ``(pattern, offset)`` for each pattern of available offsets, and each node's row."""
    bits = {offset: 1 << bit for bit, offset in enumerate(scheme.offsets)}
    pattern = np.zeros(len(available[0]), np.int16)
    for offset, flags in available.items():
        pattern += flags * np.int16(bits[offset])
    present = np.bincount(pattern) > 0
    table = [
        _weights(operation, tuple(at for at, bit in bits.items() if code & bit), scheme)
        for code in np.flatnonzero(present)
    ]
    return np.array(table), (np.cumsum(present) - 1)[pattern]


@lru_cache(maxsize=8192)
def _weights(operation: Operation, available: Offsets, scheme: Scheme) -> Floats:
    used = _choose(operation, available, scheme.order)
    weights = _interpolating(operation, used, scheme)
    if not (scheme.reference and used):
        return weights
    below = [at for at in available if at < used[0]][-1:]
    above = [at for at in available if at > used[-1]][:1]
    if below or above:
        return _interpolating(operation, (*below, *used, *above), scheme)
    if len(used) < 3:
        return weights
    fewer = used[1:] if -used[0] >= used[-1] else used[:-1]
    # For a sine wave, this is about the stencil's error over that of the one with a point less.
    share = scheme.phase_step**2 / 8 if operation == "second" else scheme.phase_step / 2
    return weights + share * (weights - _interpolating(operation, fewer, scheme))


def _choose(operation: Operation, available: Offsets, order: int) -> Offsets:
    """The offsets of the stencil; none if the operation cannot be done."""
    span = 1 if operation == "integral" else 0  # the stencil is centred on the nodes 0 to span
    if 0 not in available or span not in available:
        return ()
    before = next(count for count in range(len(available)) if -count - 1 not in available)
    after = next(count for count in range(len(available)) if span + count + 1 not in available)
    if not span and before + after < 2:
        return next((used for used in _OVER_A_HOLE if set(used) <= set(available)), ())
    half, short = order // 2 - span, min(before, after)
    most = half if short >= half else max(short + 1, 1 if span else 2)
    return tuple(range(-min(before, most), span + min(after, most) + 1))


def _interpolating(operation: Operation, used: Offsets, scheme: Scheme) -> Floats:
    """The operation on the polynomial through ``used``, as weights of all the scheme's offsets."""
    powers = np.arange(len(used))
    of_powers = {"first": powers == 1, "second": 2 * (powers == 2), "integral": 1 / (powers + 1)}
    weights = np.zeros(len(scheme.offsets))
    if used:
        values = np.array(used, float) ** powers[:, None]
        weights[np.array(used) - scheme.offsets[0]] = np.linalg.solve(values, of_powers[operation])
    return np.where(np.abs(weights) < 1e-11, 0, weights)
