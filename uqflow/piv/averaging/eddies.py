"""The sampling error of means and stresses whose snapshots are no longer at hand.

The error of a mean over N snapshots is one snapshot's fluctuation over √N. So snapshots are made
up: random divergence-free eddies of one size, with the measured stresses at every node. Their size
is the one thing that the stresses do not state, and it is estimated from the fields.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from uqflow.compute.blocks import block_rng
from uqflow.fields.grid import Flags, Floats, Grid
from uqflow.fields.separable import transform
from uqflow.piv.pressure.momentum import Momentum
from uqflow.piv.propagation.curl import stream_function
from uqflow.piv.propagation.frame_effect import FrameEffect, mean_square
from uqflow.piv.propagation.response import Errors, Response
from uqflow.piv.propagation.solution import Solution
from uqflow.piv.propagation.sources import SAMPLING

_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 256, 32, 20_000_000
BATCH = 16
_SIZE_RATIO, _SIZES = 1.6, 6  # between the sizes that are tried, and their number
# The curl tells of the eddies only if its ψ² is at least this share of what they would leave.
_LEAST_CURL = 0.1


@dataclass(frozen=True)
class Eddies:
    """Made-up turbulence that has the measured Reynolds stresses at every node.

    ``stress`` is ``(component, component, node)`` in m²/s², and ``size`` the eddies' longitudinal
    integral length in m. The mean of N ``snapshots`` is wrong by one snapshot's fluctuation u′ over
    √N, and its stresses by (u′u′ − R)/√N. `errors` draws both from the same u′.
    """

    grid: Grid
    stress: Floats
    size: float
    snapshots: float

    def errors(self, frames: dict[int, int], batch: int, seed: int = 0) -> Errors:
        """A batch of the sampling errors. ``frames`` gives each offset's frame by its number."""
        weight = np.float32(self.snapshots**-0.5)
        made = {
            at: self._snapshots(block_rng(seed, 6, batch, n), BATCH) for at, n in frames.items()
        }
        stress = made[0][:, None] * made[0] - self.stress[..., None].astype(np.float32)
        return Errors({at: weight * each for at, each in made.items()}, weight * stress)

    def _snapshots(self, rng: np.random.Generator, count: int) -> Floats:
        """``(component, node, count)`` in m/s."""
        grid, components = self.grid, len(self.stress)
        values, vectors = np.linalg.eigh(self.stress.transpose(2, 0, 1))
        root = vectors * np.sqrt(values.clip(min=0))[:, None] @ vectors.transpose(0, 2, 1)
        velocity = np.einsum("nab,bsn->asn", root, self._unit_eddies(rng, components, count))
        # Scaling to the local stresses brings divergence in, which the mean flow would turn into
        # pressure that no real eddy has.
        velocity[: grid.ndim] -= _divergent_part(grid, velocity[: grid.ndim])
        energy = np.sum(velocity**2) / count
        velocity *= math.sqrt(values.clip(min=0).sum() / energy) if energy > 0 else 0.0
        return np.ascontiguousarray(velocity.transpose(0, 2, 1), np.float32)

    def _unit_eddies(self, rng: np.random.Generator, components: int, count: int) -> Floats:
        """The curl of noise that is blurred by a Gaussian: ``(component, count, node)``, std 1."""
        grid, width = self.grid, self.size / math.sqrt(math.pi)
        blurs: list[Floats] = []
        slopes: list[Floats] = []
        for axis, step in enumerate(grid.spacing):
            own = max(width, step / 2)
            places = grid.axis(axis)
            sources = np.arange(places[0] - 3 * own, places[-1] + 3 * own, own)
            distance = (places[:, None] - sources) / own
            blur = np.exp(-(distance**2) / 2)
            for matrices, matrix in ((blurs, blur), (slopes, -distance * blur)):
                matrices.append(matrix / np.linalg.norm(matrix, axis=1, keepdims=True))
        shape = (count, math.prod(blur.shape[1] for blur in blurs))
        velocity = np.zeros((components, count, grid.size))
        for a, b in zip(*np.triu_indices(grid.ndim, 1), strict=True):
            potential = rng.standard_normal(shape) / math.sqrt(grid.ndim - 1)
            velocity[a] += transform(potential, [*blurs[:b], slopes[b], *blurs[b + 1 :]])
            velocity[b] -= transform(potential, [*blurs[:a], slopes[a], *blurs[a + 1 :]])
        if components > grid.ndim:
            velocity[-1] = transform(rng.standard_normal(shape), blurs)
        return velocity


def fit_eddies(
    momentum: Momentum,
    means: dict[int, Floats],
    noise: Errors,
    snapshots: int | None,
    size: float | None,
) -> Eddies:
    """Eddies for a frame of means, with the ``size`` and number of ``snapshots`` that are known.

    The eddies are no larger than the pattern of the stresses. What the snapshots left unaveraged
    also shows as a curl of the mean acceleration, on the eddies' own scale; where it does, the size
    is the one that gives ψ the measured smoothness. Without ``snapshots``, their number is the one
    that gives ψ the measured amplitude. ``noise`` holds draws of the means' measurement noise.
    """
    poisson, response = momentum.geometry.poisson, Response(momentum, means)
    assert momentum.stress is not None
    grid, stream = poisson.grid, stream_function(poisson)
    stress, frames = momentum.stress * poisson.fluid, {at: at % 64 for at in momentum.offsets}

    def energies(rises: list[Floats]) -> Floats:
        """The typical ψ² and |∇ψ|². Means of absolute values give a body's corners less say."""
        psi = stream(rises).reshape(-1, *grid.shape, rises[0].shape[1])
        slopes = sum(np.abs(np.diff(psi, axis=1 + a)).mean() for a in range(grid.ndim))
        return np.array([np.abs(psi).mean(), slopes], float) ** 2

    seen, of_noise = energies(response.nominal.rises), energies(response.change(noise).rises)
    largest = size or _pattern_size(grid, stress, poisson.fluid)
    sizes = largest / _SIZE_RATIO ** np.arange(1 if size else _SIZES)
    best: tuple[float, Eddies] | None = None
    for candidate in sizes[(sizes > 2 * grid.mean_spacing) | (sizes == largest)]:
        eddies = Eddies(grid, stress, float(candidate), snapshots or 100)
        made = energies(response.change(eddies.errors(frames, 0)).rises)
        if not (made.min() > 0 and seen.min() > 0):
            return eddies
        share = max(seen[0] - of_noise[0], 1e-6 * made[0]) / made[0]
        if snapshots is None:
            eddies = Eddies(grid, stress, eddies.size, max(eddies.snapshots / share, 1))
        elif share < _LEAST_CURL and best is None:
            return eddies
        expected = share * made + of_noise
        misfit = abs(math.log(expected[1] / seen[1]))
        if best is None or misfit < best[0]:
            best = misfit, eddies
    assert best is not None
    return best[1]


def sampling_effect(eddies: Eddies, solution: Solution, index: int) -> FrameEffect:
    """What the sampling error of frame ``index``'s means and stresses does to its ``solution``.

    Up to 256 realisations of that error from ``eddies`` go through the Reynolds-averaged equation.
    """
    response = Response(solution.momentum, solution.means)
    frames = {at: index + at for at in solution.momentum.offsets}
    batches = np.clip(_MOST_VALUES // solution.means[0].size, _FEWEST_DRAWS, _DRAWS) // BATCH
    changes, inputs = [], dict[str, Floats]()
    for batch in range(batches):
        errors = eddies.errors(frames, batch)
        changes.append(response.pressure_change(errors))
        inputs = {k: inputs.get(k, 0) + each / batches for k, each in errors.variances().items()}
    source = replace(SAMPLING, over_frames="new")
    effect = FrameEffect.of(source, np.hstack(changes), solution.weights)
    return FrameEffect(effect.pressure.without_realisations(), effect.scalars, inputs)


def _pattern_size(grid: Grid, stress: Floats, fluid: Flags) -> float:
    """The size of eddies whose stresses would vary as fast as these do, in m.

    For the eddies here, var(R)/|∇R|² is size²/4π in a plane and size²/5π in a volume.
    """
    fields = grid.blurred(stress.reshape(-1, grid.size).T, fluid, 1.0)
    slope = 0.0
    for axis, step in enumerate(grid.spacing):
        low = np.flatnonzero(fluid & grid.neighbour(fluid, axis, 1))
        slope += mean_square((fields[low + grid.stride(axis)] - fields[low]).T / step).sum()
    variance = fields[fluid].var(axis=0).sum()
    longest = min((count - 1) * step for count, step in zip(grid.shape, grid.spacing, strict=True))
    if not slope > 1e-12 * np.mean(fields**2) / grid.mean_spacing**2:
        return longest / 3
    return min(math.sqrt((2 + grid.ndim) * math.pi * variance / slope), longest / 2)


def _divergent_part(grid: Grid, velocity: Floats) -> Floats:
    """∇φ with ∇²φ = ∇·u and φ = 0 beyond the grid, for ``(axis, count, node)``."""
    fields, axes = velocity.reshape(grid.ndim, -1, *grid.shape), range(1, grid.ndim + 1)
    divergence = sum(np.gradient(fields[a - 1], grid.spacing[a - 1], axis=a) for a in axes)
    waves = [
        (2 * np.sin(np.pi / 2 * np.arange(1, count + 1) / (count + 1)) / step) ** 2
        for count, step in zip(grid.shape, grid.spacing, strict=True)
    ]
    modes = fft.dstn(divergence, 1, axes=axes) / sum(np.ix_(*waves))
    potential = -fft.idstn(modes, 1, axes=axes)
    slopes = [np.gradient(potential, grid.spacing[a - 1], axis=a) for a in axes]
    return np.reshape(slopes, velocity.shape)
