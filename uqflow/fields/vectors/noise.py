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


class NoiseCorrelation:
    """The correlation between the errors of one velocity component at two nodes.

    Two windows' errors are correlated by the share of their area that they have in common, which is
    a product of one triangle per axis. Each triangle is replaced by Wendland's function with the
    same integral, and a white part for the triangle's cusp. `apply` and `draw` work on ``device``.
    """

    def __init__(self, shape: tuple[int, ...], overlap: float, device: Device | None = None):
        self.device = device or Device()
        self.overlap, self.is_white = overlap, overlap == 0
        self.window = 1 / (1 - overlap)  # in nodes
        self._shape = shape
        self._white = 1.0 if self.is_white else min(0.15, 0.6 / self.window)
        self._support = 1.0
        if not self.is_white:
            self._support = (self.window - self._white) / (1 - self._white) / _WENDLAND_INTEGRAL
        self.reach = math.ceil(self._support) - 1  # in nodes

    def between(self, lags: Indices) -> Floats:
        """The correlation at integer lags ``(ndim, …)``."""
        distance = np.arange(self.reach + 2)
        line = (1 - self._white) * wendland(distance / self._support) + self._white * (
            distance == 0
        )
        return reduce(np.multiply, (line.take(np.abs(lag), mode="clip") for lag in lags))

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
class Noise:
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
