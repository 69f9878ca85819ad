"""The check of the error bar against the data: a true acceleration has no curl.

Round each cell of the grid the measured pressure rises should add up to zero. The stream function ψ
of what they leave, −∇²ψ = curl with ψ = 0 on the fluid's boundary, is in Pa, and responds to errors
much as the pressure does. Where ψ is larger than the stated errors explain, so is the pressure's
error. In a volume there is one ψ for each family of grid planes.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from uqflow.fields.cholesky import Cholesky
from uqflow.fields.grid import Flags, Floats, Grid, Indices
from uqflow.fields.separable import solve_separable
from uqflow.piv.pressure.poisson import Poisson
from uqflow.piv.propagation.frame_effect import FrameEffect, correlation_length, mean_square
from uqflow.piv.propagation.sources import CURL
from uqflow.piv.propagation.trial import Trial
from uqflow.uncertainty.excess import excess_variance

_WIDTH = 2.0  # in nodes, of the Gaussian under which ψ² is compared locally
_SIGNIFICANT = 2.7  # standard deviations; chance alone passes this in about one frame of a hundred
_LOCAL_RATIO = 4.0  # ψ² under that Gaussian is about one reading, so this is two of its stds
# The pressure's variance over ψ's is 1 far from a boundary, and up to 4 in a corner, where the
# mirror images of an error add up in the pressure.
_GAIN_RANGE = (1.0, 4.0)


class StreamFunction:
    """Takes pressure rises to ψ, by solving −∇²ψ = curl on the cells whose corners are all fluid.

    The curl is the sum of the rises round a cell, in Pa. A cell is stored at its lowest node.
    Where all nodes are fluid the solve is a sine transform, and
    otherwise a sparse factorisation.
    """

    def __init__(self, grid: Grid, fluid: Flags) -> None:
        self._grid, self._planes = grid, []
        for a, b in itertools.combinations(range(grid.ndim), 2):
            edges = fluid & grid.neighbour(fluid, a, 1)
            cells = np.flatnonzero(edges & grid.neighbour(edges, b, 1))
            if len(cells):
                solve = _box_solver(grid, a, b) if fluid.all() else _solver(grid, cells, a, b)
                self._planes.append((a, b, cells, solve))

    def __call__(self, rises: list[Floats]) -> Floats:
        """From ``(node, batch)`` per axis to ``(family of planes, node, batch)``, all in Pa."""
        grid = self._grid
        psi = np.zeros((max(len(self._planes), 1), *rises[0].shape), rises[0].dtype)
        for part, (a, b, cells, solve) in zip(psi, self._planes, strict=False):
            along_a, along_b, end = rises[a], rises[b], grid.size - grid.stride(a)
            curl = along_b[grid.stride(a) :] - along_b[:end]
            curl += along_a[:end] - along_a[grid.stride(b) :][:end]
            part[cells] = solve(curl.take(cells, axis=0))
        return psi


def _solver(grid: Grid, cells: Indices, a: int, b: int) -> Callable[[Floats], Floats]:
    """Inverts −∇² among ``cells`` in the planes of axes a and b, with ψ = 0 elsewhere."""
    node = sparse.eye_array(grid.size, format="csr")
    along_a, along_b = (node[cells] - node[cells + grid.stride(axis)] for axis in (a, b))
    return Cholesky(sparse.csr_array(along_a @ along_a.T + along_b @ along_b.T)).solve


def _box_solver(grid: Grid, a: int, b: int) -> Callable[[Floats], Floats]:
    """The same for ``(cell, batch)``, if every node is fluid."""
    shape = [count - (axis in (a, b)) for axis, count in enumerate(grid.shape)]
    sines, eigenvalues = [], []
    for axis, count in enumerate(shape):
        angles = np.pi / (count + 1) * np.arange(1, count + 1)
        basis = (2 / (count + 1)) ** 0.5 * np.sin(np.outer(angles, np.arange(1, count + 1)))
        sines.append(basis if axis in (a, b) else np.eye(count))
        eigenvalues.append((2 - 2 * np.cos(angles)) * (axis in (a, b)))
    line = np.array([np.full(shape[0], 2.0), np.append(-np.ones(shape[0] - 1), 0)]) * (a == 0)
    shifts = reduce(np.add.outer, eigenvalues[1:]).ravel()
    return lambda curl: solve_separable(
        curl, [m.astype(curl.dtype) for m in sines[1:]], line, shifts
    )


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


def noise_ratio(trial: Trial) -> CurlRatio:
    """The factor on the noise's variance that one frame's ψ calls for.

    It is Σψ² over that of the noise's realisations, unless the typical node shows less: a bad patch
    must not widen the whole field.
    """
    poisson = trial.momentum.geometry.poisson
    psi, squares = _squares(trial)
    if not squares.sum(axis=0).min() > 0:
        return CurlRatio(1.0, math.inf)
    ratio = _total_ratio(psi, squares)
    local = poisson.grid.blurred(
        np.column_stack([mean_square(psi), squares]), poisson.fluid, _WIDTH
    )
    if ratio.value <= 1 or not len(local := local[local.min(axis=1) > 0]):
        return ratio
    logarithms = np.log(local).mean(axis=0)
    typical = math.exp(logarithms[0] - logarithms[1:].mean())
    return CurlRatio(min(ratio.value, max(typical, 1)), ratio.scatter)


def unexplained_error(
    trial: Trial, weights: sparse.csr_array, widening: float, filtered: bool
) -> FrameEffect:
    """The pressure error that ψ shows beyond ``widening`` times the variance of the trial's noise.

    An error of the acceleration that has no preferred direction gives ψ and the pressure the same
    variance, but a quarter wavelength apart. So ψ²'s excess is pooled over ψ's own length if the
    whole field's is significant, and else counts only where it stands out. ``weights`` is
    ``(scalar, node)``. A velocity that a prior has ``filtered`` keeps the errors that are no noise,
    so some excess is expected, and it need not be significant.
    """
    poisson = trial.momentum.geometry.poisson
    grid, fluid = poisson.grid, poisson.fluid
    psi, squares = _squares(trial)
    seen, noise = np.sqrt(mean_square(psi)), widening * squares.mean(axis=1)
    pool, length = partial(grid.blurred, where=fluid, width=_WIDTH), _WIDTH
    variance = excess_variance(seen, _LOCAL_RATIO * noise, pool)
    ratio = _total_ratio(psi, squares)
    if (ratio.value if filtered else ratio.beyond(widening)) > widening:
        length = max(correlation_length(grid, fluid, psi), _WIDTH)
        variance = np.maximum(variance, excess_variance(seen, noise, partial(pool, width=length)))
    if variance.any():
        gain = pool(widening * mean_square(trial.noise), width=length)
        gain /= pool(noise, width=length) + np.finfo(float).tiny ** 0.5
        given = poisson.boundaries.fixed & (poisson.boundaries.bernoulli == 0)
        variance *= np.clip(gain, *_GAIN_RANGE) * ~given
    return FrameEffect.of_patches(CURL, variance, weights, grid, length)


def _squares(trial: Trial) -> tuple[Floats, Floats]:
    """The measured ψ, ``(node, family of planes)``, and the noise's ψ², ``(node, realisation)``.

    They are those of the more accurate stencils, so that the discretisation is not counted twice.
    """
    stream = stream_function(trial.momentum.geometry.poisson)
    psi = stream(trial.reference.rises)[:, :, 0].T
    rounding = 1e-10 * max(np.abs(rise).max() for rise in trial.reference.rises)
    squares = np.mean(np.square(stream(trial.reference_noise.rises), dtype=float), axis=0)
    return psi * (np.abs(psi) > rounding), squares


def _total_ratio(psi: Floats, squares: Floats) -> CurlRatio:
    seen, totals = float(mean_square(psi).sum()), squares.sum(axis=0)
    if not totals.min() > 0:
        return CurlRatio(math.inf if seen else 0.0, 0.0)
    scatter = float(np.log(totals).std(ddof=1)) * math.sqrt(1 + 1 / len(totals))
    return CurlRatio(seen / float(totals.mean()), scatter)
