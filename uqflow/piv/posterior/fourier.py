"""A stationary covariance as a real Fourier series on a larger, periodic grid."""

import itertools
import math
import operator
from functools import cached_property, reduce

import numpy as np

from uqflow.piv.numerics.grid import Floats, Grid
from uqflow.piv.numerics.separable import transform
from uqflow.piv.posterior.covariance_functions import Kernel

_MODES_IN_CACHE = 2**16


class FourierSeries:
    """A kernel's covariance matrix on a grid, diagonalised by sines and cosines.

    The grid is padded by ``reach`` nodes per axis to a period, so the matrix is exact for lags up
    to ``reach``. Each wave number has a cosine and a sine. Along its own axis a solenoidal
    component uses their derivatives instead, which makes the coupling between components real.
    """

    def __init__(self, kernel: Kernel, grid: Grid, reach: tuple[int, ...]) -> None:
        self._components = range(kernel.components)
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

    def apply(self, fields: Floats) -> Floats:
        """Multiply ``(batch, component, node)`` by the covariance, in its own precision."""
        single = fields.dtype == np.float32
        bases, spectrum = self._single if single else (self._bases, self._spectrum)
        result = np.empty_like(fields)
        for start in range(0, len(fields), self._at_once):
            part = fields[start : start + self._at_once]
            modes = [transform(part[:, a], bases[a]) for a in self._components]
            result[start : start + len(part)] = self._synthesise(modes, spectrum, bases)
        return result

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Gaussian fields, ``(count, component, node)``, in single precision."""
        parts = []
        for start in range(0, count, self._at_once):
            shape = (len(self._components), min(self._at_once, count - start), *self._shape)
            modes = list(rng.standard_normal(shape, np.float32))
            parts.append(self._synthesise(modes, self._root, self._single[0]))
        return np.concatenate(parts)

    def variance_of(self, functionals: dict[int, list[Floats]]) -> Floats:
        """The variances of Σₐ (Kronecker product of ``functionals[a]``) · component ``a``."""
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

    def _synthesise(
        self, modes: list[Floats], weights: dict[tuple[int, int], Floats], bases: list[list[Floats]]
    ) -> Floats:
        fields = []
        for a in self._components:
            terms = (
                weight * modes[b].reshape(-1, *self._shape)
                for (row, b), weight in weights.items()
                if row == a
            )
            mixed = reduce(operator.iadd, terms)
            fields.append(transform(mixed, [basis.T for basis in bases[a]]))
        return np.stack(fields, axis=1)

    @cached_property
    def _single(self) -> tuple[list[list[Floats]], dict[tuple[int, int], Floats]]:
        bases = [[basis.astype(np.float32) for basis in row] for row in self._bases]
        return bases, {pair: self._spread(value) for pair, value in self._spectrum.items()}

    @cached_property
    def _root(self) -> dict[tuple[int, int], Floats]:
        """Cholesky's factor for each wave vector; a solenoidal spectrum is all but singular."""
        floor = 1e-14 * self._spectrum[0, 0].max()
        root: dict[tuple[int, int], Floats] = {}
        for a, b in self._pairs:
            if b <= a:
                earlier = sum(root[a, k] * root[b, k] for k in range(b) if (a, k) in root)
                rest = self._spectrum[a, b] - earlier
                root[a, b] = np.sqrt(np.maximum(rest, floor)) if a == b else rest / root[b, b]
        return {pair: self._spread(value) for pair, value in root.items()}

    def _spread(self, weight: Floats) -> Floats:
        """Repeat along the last two axes, for NumPy is slow over short rows."""
        shape = weight.shape[:-3] + self._shape[-3:]
        return np.ascontiguousarray(np.broadcast_to(weight, shape), np.float32)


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
