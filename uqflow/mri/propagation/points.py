"""Sending sigma points or Gaussian draws through the reconstruction, in blocks.

These are the paper's steps U3 (place the points), U4 (reconstruct each) and U5 (take the moments).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.compute.blocks import Runner, block_rng
from uqflow.compute.device import Device
from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array
from uqflow.mri.operators.arrays import moved, on_cpu, real_view
from uqflow.mri.propagation.response import Response
from uqflow.uncertainty.moments import Moments
from uqflow.uncertainty.sigma_points import SigmaPoints

_CACHED_PIXELS = 2**15
"""A CPU batch holds this many pixels, so that an iteration stays in the core's own cache."""
_STREAMED_PIXELS = 2**17
"""The pixels in a CPU batch of a solver that needs one iteration. Nothing is reused from the cache
then, so larger batches, with fewer Python calls, are faster.
"""
_ARRAYS_PER_COIL, _ARRAYS_PER_IMAGE = 5, 16


@dataclass(frozen=True)
class Tally:
    """Moments over the points of the differences from the measured data's result.

    ``phase`` (rad) and ``magnitude`` are over ``(component, pixel)``, and ``image`` is over
    ``(encoding, pixel, real and imaginary)``. ``scalars``, ``(point, scalar)``, keeps every point's
    values. All are still scaled by α.
    """

    phase: Moments
    magnitude: Moments
    image: Moments
    scalars: Array

    def merge(self, other: "Tally") -> "Tally":
        return Tally(
            self.phase.merge(other.phase),
            self.magnitude.merge(other.magnitude),
            self.image.merge(other.image),
            np.concatenate([self.scalars, other.scalars]),
        )


def working_memory(pixels: int, coils: int, itemsize: int = 8) -> int:
    """The bytes that one point needs, for ``pixels`` in all encodings together."""
    return pixels * itemsize * (_ARRAYS_PER_COIL * coils + _ARRAYS_PER_IMAGE)


@dataclass(frozen=True)
class Points:
    """The work of one block. Without ``sigma_points`` it draws ``count`` Gaussian ones."""

    response: Response
    sigma_points: SigmaPoints | None
    count: int
    seed: tuple[int, ...]
    device: Device

    @property
    def per_block(self) -> int:
        if not self.device.is_cpu:
            return 1024
        return 32 if self.count <= 4096 else 128

    @property
    def _point_memory(self) -> int:
        encoding = self.response.solver.encoding
        itemsize = np.dtype(self.response.dtype).itemsize
        return working_memory(encoding.sampled.size, encoding.coils, itemsize)

    @property
    def _cpu_batch(self) -> int:
        pixels = _CACHED_PIXELS if self.response.iterations > 1 else _STREAMED_PIXELS
        return max(1, min(pixels // self.response.solver.encoding.sampled.size, self.per_block))

    def run(self, runner: Runner) -> Tally:
        blocks = math.ceil(self.count / self.per_block)
        stage = "Monte Carlo" if self.sigma_points is None else "Sigma points"
        return runner.reduce(stage, self, blocks, Tally.merge, self._point_memory * self._cpu_batch)

    def __call__(self, block: int) -> Tally:
        device, dtype = self.device, self.response.dtype
        response = moved(self.response, device, dtype)
        first, last = block * self.per_block, min((block + 1) * self.per_block, self.count)
        batch = self._cpu_batch
        if not device.is_cpu:
            batch = device.batch_size(self._point_memory, self.per_block)
        rng = block_rng(*self.seed, block)
        totals: list[Moments | None] = [None] * 3
        scalars = []
        for start in range(first, last, batch):
            change = response.change(self._white(start, min(start + batch, last), dtype, rng))
            phase, magnitude = response.readout.fields(change)
            fields = zip(totals, (phase, magnitude, _parts(change, device)), strict=True)
            totals = [_add(total, values, device) for total, values in fields]
            scalars.append(device.get(response.readout.scalars(change, phase)))
        return Tally(*totals, np.concatenate(scalars))  # type: ignore[arg-type, call-arg]

    def _white(self, start: int, stop: int, dtype: Any, rng: np.random.Generator) -> Any:
        if self.sigma_points is not None:
            return self.sigma_points.points(start, stop, dtype, self.device.xp, self.device.put)
        encoding = self.response.solver.encoding
        shape = (stop - start, 2 * encoding.coils * len(encoding.positions))
        return self.device.put(rng.standard_normal(shape, np.finfo(dtype).dtype).view(dtype))


def _parts(change: Any, device: Device) -> Any:
    if on_cpu(change):
        return real_view(change, *change.shape, 2)
    return device.xp.stack([device.xp.real(change), device.xp.imag(change)], axis=-1)


def _add(total: Moments | None, values: Any, device: Device) -> Moments:
    """``total`` with ``values`` ``(batch, …)`` counted in. On the CPU it is overwritten."""
    if not on_cpu(values):
        new = Moments.of(values, xp=device.xp, get=device.get)
        return new if total is None else total.merge(new)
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
