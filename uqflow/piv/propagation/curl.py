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

from uqflow.piv.numerics.cholesky import Cholesky
from uqflow.piv.numerics.grid import Flags, Floats, Grid, Indices
from uqflow.piv.numerics.separable import transform_columns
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
    """One frame's ψ, against that of its noise and its discretisation error."""

    def __init__(self, trial: Trial) -> None:
        poisson = trial.momentum.geometry.poisson
        self._grid, self._fluid, stream = poisson.grid, poisson.fluid, stream_function(poisson)
        draws = stream(trial.noise.rises)
        rounding = 1e-20 * max(np.abs(rise).max() for rise in trial.measured.rises) ** 2
        seen = np.mean(stream(trial.measured.rises)[:, :, 0] ** 2, axis=0)
        expected = mean_square(draws).mean(axis=0)
        # If the noise is understated, so is its share in the estimate of the truncation.
        understated = math.sqrt(max(seen.sum() / expected.sum(), 1)) if expected.any() else 1.0
        truncations = stream(trial.truncation.rises), stream(trial.truncation_noise.rises)
        for error, noise in zip(*truncations, strict=True):
            beyond = variance_beyond_noise(
                self._grid, stream.cells, error[:, 0], understated * noise
            )
            expected += _TRUNCATION_MARGIN * beyond / len(draws)
        self._seen = self._grid.blurred(np.maximum(seen - rounding, 0), self._fluid, PATCH_WIDTH)
        self._expected = self._grid.blurred(expected, self._fluid, PATCH_WIDTH)
        totals = np.einsum("pns,pns->s", draws, draws, dtype=float)
        usable = totals.min() > 0
        self._scatter = float(np.log(totals).std(ddof=1)) if usable else 0.0
        self._scatter *= math.sqrt(1 + 1 / len(totals))

    def ratio(self) -> CurlRatio:
        """Over the whole frame, without the patches that stand out from the rest."""
        expected = self._expected.sum()
        if not expected > 0:
            return CurlRatio(1.0, math.inf)
        ceiling = _LOCAL_MARGIN * max(self._seen.sum() / expected, 1) * self._expected
        return CurlRatio(float(np.minimum(self._seen, ceiling).sum() / expected), self._scatter)

    def local_variance(self, factor: float, pressure_variance: Floats) -> Floats:
        """The variance to add, ``(node,)`` in Pa², where ψ stands out in a patch.

        ``factor`` is the one on all variances already, and ``pressure_variance`` is the noise's.
        """
        excess = np.maximum(self._seen - _LOCAL_MARGIN * factor * self._expected, 0)
        if not excess.any():
            return excess
        nearby = self._grid.blurred(pressure_variance, self._fluid, PATCH_WIDTH)
        return excess * np.clip(nearby / (self._expected + 1e-300), *_GAIN_RANGE)
