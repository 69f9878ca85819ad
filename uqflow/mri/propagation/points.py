"""Sending sigma points or Gaussian draws through the reconstruction, in blocks.

These are the paper's steps U3 (place the points), U4 (reconstruct each) and U5 (take the moments).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.compute.device import Device
from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array
from uqflow.mri.operators.arrays import moved, on_cpu, real_view
from uqflow.mri.propagation.effort import working_memory
from uqflow.mri.propagation.response import Response
from uqflow.uncertainty.moments import Moments
from uqflow.uncertainty.sigma_points import SigmaPoints

_CACHED_PIXELS = 2**15
"""A CPU batch holds this many pixels, so that an iteration stays in the core's own cache."""
_STREAMED_PIXELS = 2**17
"""The pixels in a CPU batch of a solver that needs one iteration. Nothing is reused from the cache
then, so larger batches, with fewer Python calls, are faster.
"""


@dataclass(frozen=True)
class PointMoments:
    """Moments over the points of the differences from the measured data's result.

    ``phase`` (rad) and ``magnitude`` are over ``(component, pixel)``, and ``image`` is over
    ``(encoding, pixel, real and imaginary)``. ``scalars``, ``(point, scalar)``, keeps every point's
    values, and ``realisations`` the first points' phases. All are still scaled by α.
    """

    phase: Moments
    magnitude: Moments
    image: Moments
    scalars: Array
    realisations: Array

    def merge(self, other: "PointMoments") -> "PointMoments":
        return PointMoments(
            self.phase.merge(other.phase),
            self.magnitude.merge(other.magnitude),
            self.image.merge(other.image),
            np.concatenate([self.scalars, other.scalars]),
            self.realisations,
        )


@dataclass(frozen=True)
class Points:
    """Reconstructs one block of ``count`` points, and returns their `PointMoments`.

    Without ``sigma_points`` it draws Gaussian ones. On a GPU all points are one block, so nothing
    comes back to the host until the last is done.
    """

    response: Response
    sigma_points: SigmaPoints | None
    count: int
    seed: tuple[int, ...]
    device: Device
    realisations: int = 0

    @property
    def per_block(self) -> int:
        if not self.device.is_cpu:
            return self.count
        return 32 if self.count <= 4096 else 128

    @property
    def point_memory(self) -> int:
        encoding = self.response.solver.encoding
        itemsize = np.dtype(self.response.dtype).itemsize
        return working_memory(encoding.sampled.size, encoding.coils, itemsize)

    @property
    def _batch(self) -> int:
        if not self.device.is_cpu:
            return self.device.batch_size(self.point_memory, self.count)
        pixels = _CACHED_PIXELS if self.response.iterations > 1 else _STREAMED_PIXELS
        return max(1, min(pixels // self.response.solver.encoding.sampled.size, self.per_block))

    def run(self, runner: Runner) -> PointMoments:
        """Reconstruct all points in ``runner``'s blocks, and merge their moments in block order."""
        blocks = math.ceil(self.count / self.per_block)
        stage = "Monte Carlo" if self.sigma_points is None else "Sigma points"
        memory = self.point_memory * self._batch if self.device.is_cpu else 0
        return runner.reduce(stage, self, blocks, PointMoments.merge, memory)

    def __call__(self, block: int) -> PointMoments:
        device, xp = self.device, self.device.xp
        response = moved(self.response, device, self.response.dtype)
        first, last = block * self.per_block, min((block + 1) * self.per_block, self.count)
        draw, batch = self.drawer(first, last, block), self._batch
        totals: list[Moments | None] = [None] * 3
        scalars, realisations = [], []
        for start in range(first, last, batch):
            change = response.change(draw(start, min(start + batch, last)))
            phase, magnitude = response.outputs.fields(change)
            fields = zip(totals, (phase, magnitude, _parts(change, device)), strict=True)
            totals = [_add(total, values, xp) for total, values in fields]
            scalars.append(response.outputs.scalars(change, phase))
            if start == first or start < self.realisations:
                realisations.append(
                    phase[: min(max(self.realisations - start, 0), phase.shape[0]), ...]
                )
        phases, magnitudes, images = (
            Moments(sums.count, *map(device.get, (sums.sums, sums.minimum, sums.maximum)))
            for sums in totals
            if sums
        )
        rows = device.get(xp.concat(scalars)), device.get(xp.concat(realisations))
        return PointMoments(phases, magnitudes, images, *rows)

    def drawer(self, first: int, last: int, block: int) -> Callable[[int, int], Any]:
        """A function that makes the white noise ``(point, N′)`` of points ``start`` to ``stop``.

        They must lie between ``first`` and ``last``, and be asked for in order. The noise is made
        on the device: sigma points from their indices, and Gaussian draws from the generator of
        ``block``.
        """
        device, dtype, size = self.device, self.response.dtype, self.response.dimension
        if self.sigma_points is not None:
            return self.sigma_points.batches(first, last, dtype, device.xp, device.put)
        xp, rng, real = device.xp, device.rng(*self.seed, block), np.finfo(dtype).dtype

        def gaussian(start: int, stop: int) -> Any:
            parts = rng.standard_normal((stop - start, 2 * size), real)
            if on_cpu(parts):
                return parts.view(dtype)
            return parts[:, ::2] + 1j * xp.astype(parts[:, 1::2], getattr(xp, np.dtype(dtype).name))

        return gaussian


def _parts(change: Any, device: Device) -> Any:
    if on_cpu(change):
        return real_view(change, *change.shape, 2)
    return device.xp.stack([device.xp.real(change), device.xp.imag(change)], axis=-1)


def _add(total: Moments | None, values: Any, xp: Any) -> Moments:
    """``total`` with ``values`` ``(batch, …)`` counted in on their device, maybe in place."""
    if not on_cpu(values):
        new = Moments.of(values, xp=xp, get=lambda same: same)
        if total is None:
            return new
        extremes = xp.minimum(total.minimum, new.minimum), xp.maximum(total.maximum, new.maximum)
        return Moments(total.count + new.count, total.sums + new.sums, *extremes)
    if total is None:
        total = Moments(0, np.zeros((2, *values.shape[1:])), values[0].copy(), values[0].copy())
    rows = values.reshape(len(values), -1)
    _add_fused(rows, total.sums.reshape(2, -1), total.minimum.ravel(), total.maximum.ravel())
    return Moments(total.count + len(values), total.sums, total.minimum, total.maximum)


@kernel
def _add_fused(rows: Array, sums: Array, minimum: Array, maximum: Array) -> None:
    for row in range(len(rows)):
        for i in range(rows.shape[1]):
            wide = np.float64(rows[row, i])
            sums[0, i] += wide
            sums[1, i] += wide * wide
        for i in range(rows.shape[1]):
            minimum[i], maximum[i] = min(minimum[i], rows[row, i]), max(maximum[i], rows[row, i])
