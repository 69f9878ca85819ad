"""The covariance R of the measurement errors (§2.1, §4)."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from uqflow.piv.grid import Floats, Grid, Indices
from uqflow.piv.kernels import Kernel
from uqflow.piv.stationary import StationaryCovariance

# Two windows' errors are correlated by the share of their area that they have in common. Wendland's
# function has the same integral as that share with a support of this many windows.
SUPPORT_IN_WINDOWS = 1.75
# The share falls off with a cusp that Wendland's function lacks; a white part stands in for it.
WHITE_SHARE = 0.05


class NoiseCorrelation:
    """The correlation between the errors of one velocity component at two nodes."""

    def __init__(self, shape: tuple[int, ...], overlap: float) -> None:
        self.overlap = overlap
        self.window = 1 / (1 - overlap)  # in nodes
        self.is_white = overlap == 0
        support = 1.0 if self.is_white else SUPPORT_IN_WINDOWS * self.window
        ndim = len(shape)
        self._smooth = StationaryCovariance(
            Kernel((support,) * ndim, 1 - WHITE_SHARE),
            Grid(shape, (1.0,) * ndim, (0.0,) * ndim),
        )
        self.reach = self._smooth.reach

    def apply(self, fields: Floats) -> Floats:
        if self.is_white:
            return fields
        smooth = self._smooth.apply(fields.reshape(-1, 1, fields.shape[-1]))
        return smooth.reshape(fields.shape) + WHITE_SHARE * fields

    def draw(self, rng: np.random.Generator, count: int, components: int) -> Floats:
        white = rng.standard_normal((count, components, self._smooth.grid.size), np.float32)
        if self.is_white:
            return white
        smooth = self._smooth.draw(rng, count * components).reshape(white.shape)
        return smooth + WHITE_SHARE**0.5 * white

    def dense(self, nodes: Indices) -> Floats:
        return self._smooth.dense(nodes, nodes) + WHITE_SHARE * np.eye(len(nodes))

    def sparse(self) -> sparse.csr_array:
        return self._smooth.sparse() + WHITE_SHARE * sparse.eye_array(self._smooth.grid.size)

    def between(self, lags: Indices) -> Floats:
        """The correlation at integer lags ``(ndim, …)``."""
        smooth = self._smooth.kernel(list(lags.astype(float)))[0, 0]
        return smooth + WHITE_SHARE * ~lags.any(axis=0)

    def variance_of(self, matrices: list[Floats]) -> Floats:
        """The variances of a Kronecker product of ``matrices`` times noise of unit std."""
        white = reduce(np.kron, [np.sum(matrix**2, axis=1) for matrix in matrices])
        return self._smooth.series.variance_of({0: matrices}) + WHITE_SHARE * white


@dataclass(frozen=True)
class Noise:
    """R for one frame. ``std`` is ``(component, node)`` in m/s; components are independent."""

    std: Floats
    correlation: NoiseCorrelation

    def apply(self, fields: Floats) -> Floats:
        std = self.std.astype(fields.dtype)
        return std * self.correlation.apply(std * fields)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.std.astype(np.float32) * self.correlation.draw(rng, count, len(self.std))

    def dense(self, nodes: Indices) -> Floats:
        std = self.std[:, nodes].ravel()
        return np.kron(np.eye(len(self.std)), self.correlation.dense(nodes)) * np.outer(std, std)

    def sparse_blocks(self) -> list[sparse.csr_array]:
        """The covariance of each component."""
        correlation = self.correlation.sparse()
        scales = [sparse.diags_array(std) for std in self.std]
        return [sparse.csr_array(scale @ correlation @ scale) for scale in scales]
