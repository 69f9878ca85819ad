"""The covariance R of the measurement errors (§2.1, §4)."""

import math
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from scipy import linalg, sparse

from uqflow.compute.device import Device
from uqflow.fields.grid import Floats, Indices
from uqflow.fields.resident import Resident
from uqflow.fields.separable import transform
from uqflow.fields.wendland import wendland

_WENDLAND_INTEGRAL = 16 / 27
_ROWS_AT_ONCE = 128
_LEAST_POWER = 1e-4  # of the noise at any wavelength, over its mean

Lags = tuple[float, ...]


def window_correlation(overlap: float) -> Lags:
    """The noise's correlation at lags of 1, 2, … nodes, for windows with this ``overlap``.

    Two windows' errors are correlated by the share of their area that they have in common, which is
    a triangle along each axis. It is replaced by Wendland's function with the same integral, and a
    white part for the triangle's cusp.
    """
    window = 1 / (1 - overlap)  # in nodes
    white = min(0.15, 0.6 / window)
    support = (window - white) / (1 - white) / _WENDLAND_INTEGRAL if overlap else 1.0
    return tuple(((1 - white) * wendland(np.arange(1, math.ceil(support)) / support)).tolist())


class NoiseCorrelation:
    """The correlation between the errors of one velocity component at two nodes.

    It is the product of one factor per axis. ``lags`` gives that at 1, 2, … nodes, or is the
    overlap of the windows. `apply` and `draw` work on ``device``.
    """

    def __init__(self, shape: tuple[int, ...], lags: Lags | float, device: Device | None = None):
        self.device, self._shape = device or Device(), shape
        self.lags = lags if isinstance(lags, tuple) else window_correlation(lags)
        self.reach, self.is_white = len(self.lags), not self.lags
        self.window = max(1 + 2 * sum(self.lags), 1.0)  # the integral, in nodes
        # A measured correlation may not be positive definite. A little white noise makes it so.
        line = np.array([1.0, *self.lags, 0.0])
        least = 2 * np.fft.rfft(line, 16 * len(line)).real.min() - 1
        line[1:] /= 1 + max(_LEAST_POWER - least, 0)
        self._line = line

    def between(self, lags: Indices) -> Floats:
        """The correlation at integer lags ``(ndim, …)``."""
        return reduce(np.multiply, (self._line.take(np.abs(lag), mode="clip") for lag in lags))

    def table(self) -> list[Any] | None:
        """The correlation at all lags, as a result stores it; None if the noise is white."""
        lags = np.indices((2 * self.reach + 1,) * len(self._shape)) - self.reach
        return None if self.is_white else list(self.between(lags).round(7).tolist())

    def apply(self, fields: Any) -> Any:
        """Multiply ``(…, node)`` by the correlation matrix."""
        return fields if self.is_white else self._along_axes(fields, self._resident_lines)

    def draw(self, rng: Any, count: int, components: int) -> Any:
        """Correlated Gaussian noise of unit std, ``(count, component, node)``."""
        shape = (count, components, math.prod(self._shape))
        white = rng.standard_normal(shape, self.device.xp.float32)
        return white if self.is_white else self._along_axes(white, self._roots)

    def dense(self, nodes: Indices) -> Floats:
        places = np.array(np.unravel_index(nodes, self._shape), np.int32)
        return self.between(places[..., :, None] - places[..., None, :])

    def sparse(self) -> sparse.csr_array:
        return reduce(partial(sparse.kron, format="csr"), map(sparse.csr_array, self._lines))

    def variance_of(self, matrices: list[Floats]) -> Floats:
        """The variances of a Kronecker product of ``matrices`` times noise of unit std."""
        pairs = zip(matrices, self._lines, strict=True)
        return reduce(np.kron, [np.sum(matrix @ line * matrix, axis=1) for matrix, line in pairs])

    @cached_property
    def _lines(self) -> list[Floats]:
        return [linalg.toeplitz(self.between(np.arange(count)[None])) for count in self._shape]

    @cached_property
    def _resident_lines(self) -> Resident:
        return Resident(self._lines, self.device)

    @cached_property
    def _roots(self) -> Resident:
        return Resident([np.linalg.cholesky(line) for line in self._lines], self.device)

    def _along_axes(self, fields: Any, matrices: Resident) -> Any:
        xp = self.device.xp
        rows = xp.reshape(fields, (-1, fields.shape[-1]))
        return xp.reshape(transform(rows, matrices.like(fields), xp), fields.shape)


@dataclass(frozen=True)
class NoiseCovariance:
    """The covariance R = S·C·S of one frame's measurement errors.

    S is diagonal with ``std``, ``(component, node)`` in m/s, and C is the ``correlation`` between
    nodes. The components are independent of each other. `apply` and `draw` work on the
    correlation's device, with fields shaped ``(batch, component, node)``.
    """

    std: Floats
    correlation: NoiseCorrelation

    @cached_property
    def _std(self) -> Resident:
        return Resident(self.std, self.correlation.device)

    def apply(self, fields: Any) -> Any:
        std = self._std.like(fields)
        return std * self.correlation.apply(std * fields)

    def draw(self, rng: Any, count: int) -> Any:
        return self._std.of("float32") * self.correlation.draw(rng, count, len(self.std))

    def dense(self, nodes: Indices) -> Floats:
        std = self.std[:, nodes].ravel()
        return np.kron(np.eye(len(self.std)), self.correlation.dense(nodes)) * np.outer(std, std)

    def variance_of(self, weights: sparse.csr_array) -> Floats:
        """The noise variance of weighted sums of a few vectors each, ``(component, row)`` in m²/s².

        ``weights`` is W, ``(row, node)``, and the result is the diagonal of W·R·Wᵀ. Only the
        entries of R among each row's own nodes are formed.
        """
        if self.correlation.is_white:
            return self.std**2 @ (weights**2).T
        lengths = np.diff(weights.indptr)
        used = np.arange(lengths.max(initial=0)) < lengths[:, None]
        nodes, padded = np.zeros(used.shape, int), np.zeros(used.shape)
        nodes[used], padded[used] = weights.indices, weights.data
        scaled, variance = self.std[:, nodes] * padded, np.zeros((len(self.std), len(nodes)))
        for start in range(0, len(nodes), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            spread = self.correlation.dense(nodes[rows]) @ scaled[:, rows, :, None]
            variance[:, rows] = np.sum(spread[..., 0] * scaled[:, rows], axis=2)
        return variance

    def sparse_blocks(self) -> list[sparse.csr_array]:
        """The covariance of each component."""
        correlation = self.correlation.sparse()
        scales = [sparse.diags_array(std) for std in self.std]
        return [sparse.csr_array(scale @ correlation @ scale) for scale in scales]
