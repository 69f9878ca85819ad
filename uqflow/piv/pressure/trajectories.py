"""The Lagrangian acceleration, along pseudo-trajectories through nearby frames."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.compute.device import Device
from uqflow.compute.kernels import kernel
from uqflow.fields.grid import Flags, Floats, Grid, Indices
from uqflow.fields.memo import Memo
from uqflow.fields.stencils import Offsets, derivative_weights
from uqflow.piv.posterior.velocity import Posterior

_OVERSHOOT = 0.3  # of a cell; flow along a side must not count as leaving through it
_WIDTH = 4  # nodes of the cubic interpolation


def windows(half: int) -> list[Offsets]:
    """Runs of frames in order of preference: long before short, central before one-sided."""
    return [
        tuple(range(shift - reach, shift + reach + 1))
        for reach in range(half, 0, -1)
        for shift in sorted(range(-reach, reach + 1), key=abs)
    ]


@dataclass(frozen=True)
class _Bundle:
    """The trajectories that start at ``nodes`` and run through the frames of one ``window``.

    ``start`` is their position in nodes, ``(ndim, node, 1)``, and ``rate`` turns a velocity into
    nodes per frame. ``cells[offset]`` is ``(ndim, node)``: where each one's interpolation stencil
    starts in that frame. Samples keep the stencils of the mean.
    """

    window: Offsets
    nodes: Any
    start: Any
    rate: Any
    cells: dict[int, Any]

    def on(self, device: Device) -> "_Bundle":
        nodes, start, rate = map(device.put, (self.nodes, self.start, self.rate))
        cells = {offset: device.put(each) for offset, each in self.cells.items()}
        return _Bundle(self.window, nodes, start, rate, cells)


class Trajectories:
    """Each node takes the first window through which its trajectory stays among known vectors.

    ``frame_at(offset)`` is the posterior of a nearby frame, or None. A step is Heun's, and the
    acceleration is the slope at 0 of the parabola that fits the velocities best.
    """

    def __init__(
        self,
        grid: Grid,
        dt: float,
        nodes: Flags,
        candidates: Sequence[Offsets],
        frame_at: Callable[[int], Posterior | None],
    ) -> None:
        self._grid, self._dt = grid, dt
        self._bundles: list[_Bundle] = []
        self._placed: Memo[tuple[list[_Bundle], Any]] = Memo(2)
        self._coarse: tuple[Trajectories, Floats] | None = None
        self._frame_at, self._candidates = frame_at, candidates
        # Each node's error is this times dt² and the velocity's third derivative along the path.
        self.truncation = np.full(grid.size, np.nan)
        for window in candidates:
            left = np.flatnonzero(nodes & ~self.covered)
            if not len(left):
                break
            # Farthest first, so that a window beyond the recording costs no posterior.
            if frame_at(max(window, key=abs)) is None:
                continue
            frames = {at: frame for at in window if (frame := frame_at(at)) is not None}
            if len(frames) == len(window) and len((bundle := self._plan(frames, left)).nodes):
                self._bundles.append(bundle)
                moment = derivative_weights(window) @ np.array(window) ** 3 / 6
                self.truncation[bundle.nodes] = moment

    @property
    def covered(self) -> Flags:
        return np.isfinite(self.truncation)

    @property
    def offsets(self) -> set[int]:
        own = {offset for bundle in self._bundles for offset in bundle.window}
        return own | (self._coarse[0].offsets if self._coarse else set())

    def extrapolated(self) -> tuple["Trajectories", Flags]:
        """A more accurate acceleration, by Richardson's extrapolation from every second frame.

        Also flags the nodes at which such a trajectory exists; at the others nothing changes.
        """
        doubled = [tuple(2 * offset for offset in window) for window in self._candidates]
        coarse = Trajectories(self._grid, self._dt, self.covered, doubled, self._frame_at)
        gap = coarse.truncation - self.truncation
        known = np.abs(gap) > np.abs(self.truncation)
        better = copy.copy(self)
        better._coarse = coarse, np.divide(self.truncation, gap, np.zeros_like(gap), where=known)
        return better, known

    def acceleration(self, velocities: dict[int, Any], device: Device) -> Any:
        """Du/Dt along the trajectories, ``(axis, node, batch)`` in m/s²; 0 at nodes without one.

        ``velocities`` maps a frame's offset to ``(component, node, batch)`` in m/s on ``device``.
        Each sample of the batch follows its own trajectory, and its acceleration is Σ wₖ·u(xₖ,
        tₖ)/dt, with the weights wₖ of a parabola's slope.
        """
        xp = device.xp
        parts = [xp.zeros_like(velocities[0][: self._grid.ndim, :1, :])]
        bundles, place = self._placed.get(device, lambda: self._place(device))
        for bundle in bundles:
            along = self._trace(bundle, velocities, device, lambda at, _, b=bundle: b.cells[at])
            weights = (derivative_weights(bundle.window) / self._dt).tolist()
            parts.append(sum(w * along[at] for at, w in zip(bundle.window, weights, strict=True)))
        fine = xp.take(xp.concat(parts, axis=1), place, axis=1)
        if self._coarse is None:
            return fine
        coarse, share = self._coarse
        return fine - device.put(share[:, None]) * (coarse.acceleration(velocities, device) - fine)

    def _place(self, device: Device) -> tuple[list[_Bundle], Any]:
        """The bundles on a device, and each node's row among their results, counted from 1."""
        place = np.zeros(self._grid.size, np.int64)
        for bundle in self._bundles:
            place[bundle.nodes] = place.max() + 1 + np.arange(len(bundle.nodes))
        return [bundle.on(device) for bundle in self._bundles], device.put(place)

    def _plan(self, frames: dict[int, Posterior], nodes: Indices) -> _Bundle:
        grid, cells, stays = self._grid, {}, np.ones(len(nodes), bool)
        last = np.array(grid.shape)[:, None] - 1

        def choose_cells(offset: int, position: Floats) -> Indices:
            position = position[:, :, 0]
            cells[offset] = np.clip(np.floor(position) - 1, 0, last + 1 - _WIDTH).astype(np.int64)
            inside = ((position > -_OVERSHOOT) & (position < last + _OVERSHOOT)).all(axis=0)
            complete = _complete_stencils(grid, frames[offset].known)
            stays[~(inside & complete[np.ravel_multi_index(cells[offset], grid.shape)])] = False
            return cells[offset]

        means = {offset: frame.mean[:, :, None] for offset, frame in frames.items()}
        start = np.array(np.unravel_index(nodes, grid.shape), float)[:, :, None]
        rate = self._dt / np.reshape(grid.spacing, (-1, 1, 1))
        self._trace(_Bundle(tuple(frames), nodes, start, rate, {}), means, Device(), choose_cells)
        kept = {offset: cell[:, stays] for offset, cell in cells.items()}
        return _Bundle(tuple(frames), nodes[stays], start[:, stays], rate, kept)

    def _trace(
        self,
        bundle: _Bundle,
        velocities: dict[int, Any],
        device: Device,
        cells_at: Callable[..., Indices],
    ) -> dict[int, Any]:
        """The velocity on the trajectories in each frame. Positions are counted in nodes."""
        grid, xp, rate = self._grid, device.xp, bundle.rate
        along = {0: xp.take(velocities[0][: grid.ndim, ...], bundle.nodes, axis=1)}
        for side in (1, -1):
            position, before = bundle.start, 0
            for offset in sorted((at for at in bundle.window if at * side > 0), key=abs):
                field, travel = velocities[offset][: grid.ndim, ...], (offset - before) * rate
                predicted = position + travel * along[before]
                cells = cells_at(offset, predicted)
                arriving = interpolate(grid, field, cells, predicted, device)
                position = position + travel * (along[before] + arriving) / 2
                along[offset], before = interpolate(grid, field, cells, position, device), offset
        return along


def _complete_stencils(grid: Grid, known: Flags) -> Flags:
    for axis in range(grid.ndim):
        known = np.all([grid.neighbour(known, axis, step) for step in range(_WIDTH)], axis=0)
    return known


def interpolate(grid: Grid, field: Any, cells: Any, position: Any, device: Device) -> Any:
    """Interpolate ``field``, ``(component, node, batch)``, by a cubic along each axis.

    ``position`` is ``(axis, point, batch)``, counted in nodes. ``cells``, ``(axis, point)``, gives
    the first of the four nodes that each point uses along each axis. All are on ``device``. Returns
    ``(component, point, batch)``.
    """
    xp = device.xp
    first: Any = sum(cells[axis, :] * grid.stride(axis) for axis in range(grid.ndim))
    # The bounds only keep a trajectory that has left the field from running off to infinity.
    local = xp.clip(position - xp.astype(cells[:, :, None], xp.float64), -2.0, 5.0)
    if device.is_cpu:
        offsets = np.indices((_WIDTH,) * (grid.ndim - 1) + (1,)).reshape(grid.ndim, -1)
        steps = np.array([grid.stride(axis) for axis in range(grid.ndim)]) @ offsets
        return _interpolate(np.ascontiguousarray(field), first, offsets, steps, local)
    weights = [_cubic(local[axis, ...]) for axis in range(grid.ndim)]

    def along(axis: int, nodes: Any) -> Any:
        if axis == grid.ndim:
            return xp.take(field, nodes, axis=1)
        step = grid.stride(axis)
        return sum(w * along(axis + 1, nodes + k * step) for k, w in enumerate(weights[axis]))

    return along(0, first)


def _cubic(s: Any) -> tuple[Any, Any, Any, Any]:
    """Lagrange's weights of the nodes 0, 1, 2 and 3."""
    low, high = s * (s - 1), (s - 2) * (s - 3)
    return (1 - s) * high / 6, s * high / 2, (3 - s) * low / 2, (s - 2) * low / 6


_compiled_cubic = kernel(_cubic)


@kernel
def _interpolate(
    field: Floats, first: Indices, offsets: Indices, steps: Indices, local: Floats
) -> Floats:
    """``offsets`` and ``steps`` lead to the stencil's lines along the last axis."""
    ndim, points, batch = local.shape
    result = np.zeros((len(field), points, batch))
    weights, product = np.empty((ndim, _WIDTH, batch)), np.empty(batch)
    last = weights[ndim - 1]
    for point in range(points):
        for axis in range(ndim):
            w = weights[axis]
            for s in range(batch):
                w[0, s], w[1, s], w[2, s], w[3, s] = _compiled_cubic(local[axis, point, s])
        for line in range(len(steps)):
            node, across, up = first[point] + steps[line], offsets[0, line], offsets[1, line]
            for s in range(batch):
                product[s] = weights[0, across, s] * (weights[1, up, s] if ndim == 3 else 1.0)
            for c in range(len(field)):
                for s in range(batch):
                    low = last[0, s] * field[c, node, s] + last[1, s] * field[c, node + 1, s]
                    high = last[2, s] * field[c, node + 2, s] + last[3, s] * field[c, node + 3, s]
                    result[c, point, s] += product[s] * (low + high)
    return result
