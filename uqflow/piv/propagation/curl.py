"""The check of the error bar against the data: a true acceleration has no curl.

Round each cell of the grid the measured pressure rises should add up to zero. The stream function ψ
of what they leave, −∇²ψ = curl with ψ = 0 on the fluid's boundary, is in Pa, and responds to errors
much as the pressure does. Where ψ is larger than the stated errors explain, so is the pressure's
error. In a volume there is one ψ for each family of grid planes.
"""

import itertools
import math
from dataclasses import dataclass
from functools import reduce
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from uqflow.fields.cholesky import Cholesky
from uqflow.fields.grid import Flags, Floats, Grid, Indices
from uqflow.fields.separable import transform_columns
from uqflow.piv.pressure.poisson import Poisson
from uqflow.piv.propagation.discretisation import variance_beyond_noise
from uqflow.piv.propagation.effect import mean_square
from uqflow.piv.propagation.trial import Trial

PATCH_WIDTH = 2.0
"""In nodes: the width of the Gaussian under which ψ is compared locally."""

_SIGNIFICANT = 2.7  # standard deviations; chance alone passes this in about one frame of a hundred
_LOCAL_MARGIN = 4.0  # a patch counts where ψ² is this many times what is expected
_TRUNCATION_MARGIN = 1.5  # on its variance: the next order shows only part of that error
# The pressure's variance over ψ's is taken from the draws, within these bounds.
_GAIN_RANGE = (1.0, 4.0)
_MOST_ON_TRUNCATION = 2.0


class StreamFunction:
    """Takes pressure rises to ψ, by solving −∇²ψ = curl on the cells whose corners are all fluid.

    The curl is the sum of the rises round a cell, in Pa. A cell is stored at its lowest node, and
    ``cells`` flags those nodes. Where all nodes are fluid the solve is a sine transform, and
    otherwise a sparse factorisation.
    """

    def __init__(self, grid: Grid, fluid: Flags) -> None:
        self._grid, self._planes = grid, []
        self.cells = np.zeros(grid.size, bool)
        for a, b in itertools.combinations(range(grid.ndim), 2):
            edges = fluid & grid.neighbour(fluid, a, 1)
            cells = np.flatnonzero(edges & grid.neighbour(edges, b, 1))
            if len(cells):
                factor = None if fluid.all() else Cholesky(_cell_laplacian(grid, cells, a, b))
                self._planes.append((a, b, cells, factor))
                self.cells[cells] = True

    def __call__(self, rises: list[Floats]) -> Floats:
        """From ``(node, batch)`` per axis to ``(family of planes, node, batch)``, all in Pa."""
        grid = self._grid
        psi = np.zeros((max(len(self._planes), 1), *rises[0].shape), rises[0].dtype)
        for part, (a, b, cells, factor) in zip(psi, self._planes, strict=False):
            curl = rises[a][cells] - rises[a][cells + grid.stride(b)]
            curl += rises[b][cells + grid.stride(a)] - rises[b][cells]
            part[cells] = factor.solve(curl) if factor else _solve_box(grid, curl, a, b)
        return psi


def _cell_laplacian(grid: Grid, cells: Indices, a: int, b: int) -> sparse.csr_array:
    """−∇² among ``cells`` in the planes of axes a and b, for a step of 1 and ψ = 0 elsewhere."""
    node = sparse.eye_array(grid.size, format="csr")
    along_a, along_b = (node[cells] - node[cells + grid.stride(axis)] for axis in (a, b))
    return sparse.csr_array(along_a @ along_a.T + along_b @ along_b.T)


def _solve_box(grid: Grid, curl: Floats, a: int, b: int) -> Floats:
    """The inverse of `_cell_laplacian` times ``(cell, batch)``, if every node is fluid."""
    shape = [count - (axis in (a, b)) for axis, count in enumerate(grid.shape)]
    sines, eigenvalues = [], []
    for axis, count in enumerate(shape):
        angles = np.pi / (count + 1) * np.arange(1, count + 1)
        basis = (2 / (count + 1)) ** 0.5 * np.sin(np.outer(angles, np.arange(1, count + 1)))
        sines.append((basis if axis in (a, b) else np.eye(count)).astype(curl.dtype))
        eigenvalues.append((2 - 2 * np.cos(angles)) * (axis in (a, b)))
    modes = transform_columns(curl, sines, np)
    modes /= reduce(np.add.outer, eigenvalues).reshape(-1, 1).astype(curl.dtype)
    return np.asarray(transform_columns(modes, sines, np))


# Frames with the same gaps share a Poisson problem, and so its stream function.
_STREAM_FUNCTIONS: WeakKeyDictionary[Poisson, StreamFunction] = WeakKeyDictionary()


def stream_function(poisson: Poisson) -> StreamFunction:
    if poisson not in _STREAM_FUNCTIONS:
        _STREAM_FUNCTIONS[poisson] = StreamFunction(poisson.grid, poisson.fluid)
    return _STREAM_FUNCTIONS[poisson]


@dataclass(frozen=True)
class CurlRatio:
    """ψ's mean square over what the stated errors explain, and the std of its logarithm."""

    value: float
    scatter: float

    def beyond(self, known: float) -> float:
        """The ratio if it is larger than ``known`` by more than chance, and else ``known``."""
        return self.value if self.value > known * math.exp(_SIGNIFICANT * self.scatter) else known


class CurlCheck:
    """One frame's ψ², against what its noise and its discretisation error explain.

    The ``trial`` gives three local mean squares of ψ, each ``(node,)`` in Pa²: S from the measured
    rises, N from draws of the noise, and D from the estimate of the truncation. If the error bar is
    right, S is about N + D. If S is larger, the check finds the factors w and d for which it is
    w·N + d·D, and a variance for each patch that still stands out.
    """

    def __init__(self, trial: Trial) -> None:
        poisson = trial.momentum.geometry.poisson
        self._grid, self._fluid, stream = poisson.grid, poisson.fluid, stream_function(poisson)
        draws = stream(trial.noise.rises)
        rounding = 1e-20 * max(np.abs(rise).max() for rise in trial.measured.rises) ** 2
        seen = np.mean(stream(trial.measured.rises)[:, :, 0] ** 2, axis=0)
        noise, truncation = mean_square(draws).mean(axis=0), np.zeros_like(seen)
        # If the noise is understated, so is its share in the estimate of the truncation.
        understated = math.sqrt(max(seen.sum() / noise.sum(), 1)) if noise.any() else 1.0
        estimates = stream(trial.truncation.rises), stream(trial.truncation_noise.rises)
        for error, its_noise in zip(*estimates, strict=True):
            beyond = variance_beyond_noise(
                self._grid, stream.cells, error[:, 0], understated * its_noise
            )
            truncation += _TRUNCATION_MARGIN * beyond / len(draws)
        fields = np.column_stack([np.maximum(seen - rounding, 0), noise, truncation])
        blurred = self._grid.blurred(fields, self._fluid, PATCH_WIDTH)
        self._seen, self._noise, self._truncation = blurred.T
        expected = self._noise + self._truncation
        typical = max(self._seen.sum() / expected.sum(), 1) if expected.any() else 1.0
        self._quiet_ratio = self._ratio_where_resolved()
        usual = np.maximum(typical * expected, self._quiet_ratio * self._noise)
        self._clipped = np.minimum(self._seen, _LOCAL_MARGIN * usual)
        totals = np.einsum("pns,pns->s", draws, draws, dtype=float)
        self._scatter = float(np.log(totals).std(ddof=1)) if totals.min() > 0 else 0.0
        self._scatter *= math.sqrt(1 + 1 / len(totals))

    def ratio(self) -> CurlRatio:
        """The factor w on the noise's variance, without the patches that stand out.

        It is ΣS/Σ(N + D), as if both were understated alike. It is more only if the half of the
        field with the least truncation shows more, and at most what leaves d = 1.
        """
        seen, noise, truncation = self._clipped.sum(), self._noise.sum(), self._truncation.sum()
        if not noise + truncation > 0:
            return CurlRatio(1.0, math.inf)
        common = CurlRatio(float(seen / (noise + truncation)), self._scatter)
        if common.beyond(1.0) == 1 or not noise > 0:
            return common
        alone = min(self._quiet_ratio, float((seen - truncation) / noise))
        return CurlRatio(max(common.value, alone), self._scatter)

    def truncation_factor(self, widening: float) -> float:
        """d, from 1 to w, which explains what is left of S when w is ``widening``.

        Where noise outweighs truncation, some of D is noise that grew with w already. A large d
        would count that twice, so it is then at most 2.
        """
        noise, truncation = widening * self._noise.sum(), self._truncation.sum()
        if not truncation > 0:
            return 1.0
        most = widening if truncation > noise else min(widening, _MOST_ON_TRUNCATION)
        return float(np.clip((self._clipped.sum() - noise) / truncation, 1, most))

    def local_variance(self, widening: float, pressure_variance: Floats) -> Floats:
        """The variance to add, ``(node,)`` in Pa², where S is over four times w·N + d·D.

        ``widening`` is w. The excess of ψ² becomes one of the pressure by the ratio that the noise
        has between the two; ``pressure_variance`` is the noise's, ``(node,)`` in Pa².
        """
        expected = widening * self._noise + self.truncation_factor(widening) * self._truncation
        excess = np.maximum(self._seen - _LOCAL_MARGIN * expected, 0)
        if not excess.any():
            return excess
        nearby = widening * self._grid.blurred(pressure_variance, self._fluid, PATCH_WIDTH)
        return excess * np.clip(nearby / (expected + 1e-300), *_GAIN_RANGE)

    def _ratio_where_resolved(self) -> float:
        """Σ(S − D)/ΣN over the half of the nodes with the least D/N; 0 without noise."""
        if not len(nodes := np.flatnonzero(self._noise > 0)):
            return 0.0
        share = self._truncation[nodes] / self._noise[nodes]
        quiet = nodes[share <= np.median(share)]
        return float((self._seen - self._truncation)[quiet].sum() / self._noise[quiet].sum())
