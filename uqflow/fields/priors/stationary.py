"""A covariance that depends on separation alone."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from uqflow.compute.device import Device
from uqflow.fields.grid import Floats, Grid, Indices
from uqflow.fields.priors.covariance_functions import Kernel
from uqflow.fields.priors.fourier import FourierSeries


class StationaryCovariance:
    """The covariance matrix P of a ``kernel`` between the nodes of an even ``grid``.

    The matrix is never stored, since it depends on the separation alone. `apply` multiplies by it
    and `draw` samples it, both through a Fourier series on ``device``, with fields shaped ``(batch,
    component, node)``. `between` and `dense` give its entries, in m²/s², as NumPy arrays.
    """

    def __init__(self, kernel: Kernel, grid: Grid, device: Device | None = None) -> None:
        self.kernel, self.grid, self.device = kernel, grid, device or Device()
        self._support = tuple(
            math.ceil(length / step) - 1
            for length, step in zip(kernel.length, grid.spacing, strict=True)
        )
        # How many nodes apart two correlated nodes of this grid can be.
        self.reach = tuple(
            min(support, count - 1)
            for support, count in zip(self._support, grid.shape, strict=True)
        )

    @cached_property
    def series(self) -> FourierSeries:
        return FourierSeries(self.kernel, self.grid, self.reach, self.device)

    @cached_property
    def _whole_series(self) -> FourierSeries:
        """Only a series of the kernel's whole support has a spectrum that is never negative."""
        if self._support == self.reach:
            return self.series
        return FourierSeries(self.kernel, self.grid, self._support, self.device)

    def apply(self, fields: Any) -> Any:
        """Multiply by the covariance matrix, in the precision of ``fields``."""
        return self.series.apply(fields)

    def draw(self, rng: Any, count: int) -> Any:
        """Gaussian fields with exactly this covariance."""
        return self._whole_series.draw(rng, count)

    def between(self, lags: Indices) -> Floats:
        """The kernel at integer lags ``(ndim, …)``, as ``(component, component, …)``."""
        # The kernel is tabulated once for each lag. It is zero from one node beyond its support.
        ends = [
            min(int(np.abs(lag).max()), r + 1) for lag, r in zip(lags, self._support, strict=True)
        ]
        steps = zip(ends, self.grid.spacing, strict=True)
        table = self.kernel(list(np.ix_(*(h * np.arange(-end, end + 1) for end, h in steps))))
        entry = np.zeros(lags.shape[1:], np.intp)
        for lag, end in zip(lags, ends, strict=True):
            entry *= 2 * end + 1
            entry += np.clip(lag, -end, end) + end
        return np.take(table.reshape(*table.shape[:2], -1), entry, axis=2)

    def dense(self, rows: Indices, columns: Indices) -> Floats:
        """The covariance between two lists of nodes; the component varies slowest."""
        positions = self.grid.positions().astype(np.int32)
        blocks = self.between(positions[:, rows, None] - positions[:, None, columns])
        return blocks.transpose(0, 2, 1, 3).reshape(len(blocks) * len(rows), -1)
