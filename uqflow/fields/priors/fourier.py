"""A stationary covariance as a real Fourier series on a larger, periodic grid."""

import itertools
import math
import operator
from functools import cached_property, reduce
from typing import Any

import numpy as np

from uqflow.compute.device import Device
from uqflow.fields.grid import Floats, Grid
from uqflow.fields.priors.covariance_functions import Kernel
from uqflow.fields.resident import Resident
from uqflow.fields.separable import transform

_MODES_IN_CACHE = 2**16


class FourierSeries:
    """A kernel's covariance matrix on a grid, diagonalised by sines and cosines.

    The grid is padded by ``reach`` nodes per axis to a period, so the matrix is exact for lags up
    to ``reach``. Each wave number has a cosine and a sine. Along its own axis a solenoidal
    component uses their derivatives instead, which makes the coupling between components real.
    """

    def __init__(self, kernel: Kernel, grid: Grid, reach: tuple[int, ...], device: Device) -> None:
        self._components, self._device = range(kernel.components), device
        self._pairs = [
            (a, b)
            for a, b in itertools.product(self._components, repeat=2)
            if a == b or (kernel.solenoidal and max(a, b) < grid.ndim)
        ]
        periods = [count + extra for count, extra in zip(grid.shape, reach, strict=True)]
        self._bases = [
            [
                _basis(count, period, derivative=kernel.solenoidal and axis == component)
                for axis, (count, period) in enumerate(zip(grid.shape, periods, strict=True))
            ]
            for component in self._components
        ]
        # Cosine and sine share a coefficient: axes of length 1 here broadcast over the two.
        self._shape = tuple(n for period in periods for n in (2, period // 2 + 1))
        shared = tuple(n for period in periods for n in (1, period // 2 + 1))
        self._at_once = max(1, _MODES_IN_CACHE // math.prod(self._shape))
        lags = [np.arange(extent + 1) for extent in reach]
        table = kernel(list(np.ix_(*(lag * h for lag, h in zip(lags, grid.spacing, strict=True)))))
        self._spectrum = {
            (a, b): _spectrum(table[a, b], periods, {a} ^ {b}).reshape(shared)
            for a, b in self._pairs
        }
        self._to_modes = Resident(self._bases, device)
        self._to_nodes = Resident([[basis.T for basis in row] for row in self._bases], device)

    def apply(self, fields: Any) -> Any:
        """Multiply ``(batch, component, node)`` by the covariance, in its own precision."""
        xp, bases, parts = self._device.xp, self._to_modes.like(fields), []
        for part in self._parts(fields.shape[0]):
            modes = [transform(fields[part, a, :], bases[a], xp) for a in self._components]
            parts.append(self._synthesise(modes, self._weights.like(fields)))
        return xp.concat(parts) if len(parts) > 1 else parts[0]

    def draw(self, rng: Any, count: int) -> Any:
        """Gaussian fields, ``(count, component, node)``, in single precision."""
        xp, parts = self._device.xp, []
        for part in self._parts(count):
            shape = (part.stop - part.start, len(self._components), math.prod(self._shape))
            white = rng.standard_normal(shape, xp.float32)
            modes = [white[:, a, :] for a in self._components]
            parts.append(self._synthesise(modes, self._root.of("float32")))
        return xp.concat(parts)

    def variance_of(self, functionals: dict[int, list[Floats]]) -> Floats:
        """The prior variances of linear functionals that are products along the axes.

        ``functionals[a]`` holds one matrix ``(row, node)`` per axis, and their Kronecker product
        acts on component a; the components' results are summed. Returns one variance per
        combination of rows, flat. The preconditioner needs these as its diagonal.
        """
        in_modes = {
            a: [rows @ basis.T for rows, basis in zip(matrices, self._bases[a], strict=True)]
            for a, matrices in functionals.items()
        }
        variance = np.zeros(1)
        for a, b in self._pairs:
            if a in in_modes and b in in_modes:
                products = [
                    (left * right).reshape(len(left), 2, -1).sum(axis=1)
                    for left, right in zip(in_modes[a], in_modes[b], strict=True)
                ]
                variance = variance + transform(self._spectrum[a, b].reshape(1, -1), products)[0]
        return variance

    def _parts(self, count: int) -> list[slice]:
        """The CPU takes as many fields at a time as fit its cache, and a GPU takes all."""
        step = self._at_once if self._device.is_cpu else count
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def _synthesise(self, modes: list[Any], weights: dict[tuple[int, int], Any]) -> Any:
        """Mix the components' ``modes`` by the matrix ``weights``, and sum each series."""
        xp, fields = self._device.xp, []
        for a, bases in enumerate(self._to_nodes.like(modes[0])):
            terms = (
                weight * xp.reshape(modes[b], (-1, *self._shape))
                for (row, b), weight in weights.items()
                if row == a
            )
            fields.append(transform(reduce(operator.iadd, terms), bases, xp))
        return xp.stack(fields, axis=1)

    @cached_property
    def _weights(self) -> Resident:
        return self._resident(self._spectrum)

    @cached_property
    def _root(self) -> Resident:
        """Cholesky's factor for each wave vector; a solenoidal spectrum is all but singular."""
        floor = 1e-14 * self._spectrum[0, 0].max()
        root: dict[tuple[int, int], Floats] = {}
        for a, b in self._pairs:
            if b <= a:
                earlier = sum(root[a, k] * root[b, k] for k in range(b) if (a, k) in root)
                rest = self._spectrum[a, b] - earlier
                root[a, b] = np.sqrt(np.maximum(rest, floor)) if a == b else rest / root[b, b]
        return self._resident(root)

    def _resident(self, weights: dict[tuple[int, int], Floats]) -> Resident:
        """On the CPU they are repeated along the last axis, for NumPy is slow over short rows."""
        if self._device.is_cpu:
            weights = {
                pair: np.broadcast_to(weight, weight.shape[:-3] + self._shape[-3:])
                for pair, weight in weights.items()
            }
        return Resident(weights, self._device)


def _phases(count: int, period: int) -> Floats:
    return 2 * np.pi / period * np.outer(np.arange(period // 2 + 1), np.arange(count))


def _basis(count: int, period: int, derivative: bool) -> Floats:
    """Rows of cosines, then of sines, orthonormal over one period."""
    phases = _phases(count, period) + (np.pi / 2 if derivative else 0)
    unpaired = 2 * np.arange(len(phases)) % period == 0
    scale = np.sqrt(np.where(unpaired, 1, 2) / period)[:, None]
    return np.concatenate([scale * np.cos(phases), scale * np.sin(phases)])


def _spectrum(table: Floats, periods: list[int], odd_axes: set[int]) -> Floats:
    """The Fourier transform of a function given at lags ≥ 0: odd along two axes, or along none."""
    matrices = []
    for axis, (count, period) in enumerate(zip(table.shape, periods, strict=True)):
        wave = np.sin if axis in odd_axes else np.cos
        matrices.append(wave(_phases(count, period)) * np.where(np.arange(count), 2, 1))
    return transform(table.reshape(1, -1), matrices)[0] * (-1 if odd_axes else 1)
