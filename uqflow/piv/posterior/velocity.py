"""What is known of one frame's true velocity (§2.3), with a prior or without."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from uqflow.compute.blocks import block_rng
from uqflow.piv.numerics.batches import BatchMatrix, rolled_and_scaled
from uqflow.piv.numerics.grid import Flags, Floats, Grid
from uqflow.piv.numerics.memo import Memo
from uqflow.piv.posterior.kriging import Kriging
from uqflow.piv.posterior.sharp_features import find_sharp_features, spreading
from uqflow.piv.vectors.gaps import liveliness, out_of_view, small_gaps
from uqflow.piv.vectors.local_fit import fit_locally
from uqflow.piv.vectors.noise import Noise, NoiseCorrelation
from uqflow.piv.vectors.recording import Frame

Blocks = dict[tuple[int, int], Any]
"""A covariance by pair of components, sparse or dense. A pair that is absent is uncorrelated."""

PILOT = -1
"""The number of a small batch that no setting changes. It shows what noise does to the estimates
of the other errors, whatever the method."""

_MOST_KEPT_BYTES = 2**27  # of draws, for the frames that use them next
# On a grid of this many values, drawing noise for each frame takes longer than using it.
_LARGE, _FRAMES_PER_DRAW = 10_000, 64


@dataclass(frozen=True)
class Sampling:
    """Monte Carlo samples come in numbered batches of one size, of which the last may be cut."""

    seed: int
    samples: int
    batch_size: int
    pilot_size: int = 16

    @property
    def batches(self) -> int:
        return -(-self.samples // self.batch_size)

    def size(self, batch: int) -> int:
        return self.pilot_size if batch == PILOT else self.batch_size

    def rng(self, batch: int, *key: int) -> np.random.Generator:
        return block_rng(0, 4, *key) if batch == PILOT else block_rng(self.seed, *key, batch)

    def memo(self, values: int) -> Memo[Floats]:
        """A cache for all batches of ``values`` numbers per sample if they fit, else for two."""
        fit = 4 * values * self.batch_size * self.batches <= _MOST_KEPT_BYTES
        return Memo(self.batches + 1 if fit else 2)

    def dealt(self, draws: Floats, index: int, batch: int, std: Floats | float = 1.0) -> Floats:
        """Frame ``index``'s own order and signs of ``(…, sample)`` draws that frames share.

        Within a sample, nearby frames then take different draws, as independent errors must.
        ``std`` multiplies them: one number, or one for each entry of the leading axes.
        """
        signs = self.rng(batch, 2, index).choice(np.array([-1, 1], np.float32), draws.shape[-1])
        return rolled_and_scaled(draws, index, signs, np.broadcast_to(std, draws.shape[:-1]))


class UnitNoise:
    """Draws of correlated noise of unit std. On a large grid, runs of frames share them."""

    def __init__(self, correlation: NoiseCorrelation, shape: tuple[int, int], sampling: Sampling):
        """``shape`` is ``(component, node)``."""
        self.correlation, self.sampling, self._shape = correlation, sampling, shape
        self._run = _FRAMES_PER_DRAW if math.prod(shape) > _LARGE else 1
        self._runs: Memo[Memo[Floats]] = Memo(2 if self._run > 1 else 9)

    def draws(self, index: int, batch: int, std: Floats) -> Floats:
        """A new array ``(component, node, sample)`` for frame ``index``, scaled to ``std``."""
        run, sampling = index // self._run, self.sampling

        def draw() -> Floats:
            rng = sampling.rng(batch, 0, run)
            return _samples_last(self.correlation.draw(rng, sampling.size(batch), self._shape[0]))

        kept = self._runs.get(run, lambda: sampling.memo(math.prod(self._shape)))
        return sampling.dealt(kept.get(batch, draw), index, batch, std)


class Posterior(Protocol):
    """A Gaussian on the mesh. ``mean`` is ``(component, node)``, and holds where ``known``."""

    mean: Floats
    known: Flags

    def errors(self, batch: int) -> Floats:
        """Draws less the mean, ``(component, node, sample)``; independent of nearby frames'."""

    def covariance(self) -> Blocks: ...


class MeasuredVelocity:
    """No prior: the vectors themselves, with the covariance R (eqs. 11 and 13).

    Gaps of a few vectors are bridged by a local fit, whose noise and misfit are propagated too.
    """

    def __init__(self, grid: Grid, frame: Frame, unit: UnitNoise, index: int) -> None:
        self._noise, self._unit, self._index = Noise(frame.std, unit.correlation), unit, index
        self.known = frame.valid.copy()
        self._fill = sparse.eye_array(grid.size, format="csr")
        self._misfit = np.zeros_like(frame.std)
        self._filled = np.flatnonzero(small_gaps(grid, frame))
        if len(self._filled):
            self._bridge(grid, frame)
        self.mean = frame.velocity @ self._fill.T

    def _bridge(self, grid: Grid, frame: Frame) -> None:
        fit = fit_locally(grid, frame.velocity, frame.valid, self._filled)
        kept = np.flatnonzero(fit.reliable)
        self._filled, weights = self._filled[kept], fit.weights[kept]
        self._bridges = weights
        self._fill += self._fill[:, self._filled] @ weights
        self.known[self._filled] = True
        noise = frame.std**2 @ (weights**2).T
        excess = fit.scatter[:, kept] - noise / fit.amplification[kept]
        self._misfit[:, self._filled] = np.maximum(excess, 0) * (1 + fit.amplification[kept])

    def errors(self, batch: int) -> Floats:
        errors = self._unit.draws(self._index, batch, self._noise.std)
        if len(self._filled):
            bridges, std = BatchMatrix(self._bridges), np.sqrt(self._misfit[:, self._filled, None])
            shape = (*std.shape[:2], errors.shape[2])
            misfits = self._unit.sampling.rng(batch, 5, self._index).standard_normal(
                shape, np.float32
            )
            misfits *= std.astype(np.float32)
            for error, misfit in zip(errors, misfits, strict=True):
                error[self._filled] = bridges @ error + misfit
        return errors

    def covariance(self) -> Blocks:
        blocks = self._noise.sparse_blocks()
        if len(self._filled):
            blocks = [
                self._fill @ block @ self._fill.T + sparse.diags_array(misfit)
                for block, misfit in zip(blocks, self._misfit, strict=True)
            ]
        return {(a, a): block for a, block in enumerate(blocks)}

    def std(self) -> Floats:
        """``(component, node)``, in m/s."""
        variance = self._noise.std**2 + self._misfit
        if len(self._filled):
            variance[:, self._filled] += self._noise.variance_of(self._bridges)
        return np.sqrt(variance)


class SharedErrors:
    """Posterior draws, which serve every frame that has the same gaps and the same noise."""

    def __init__(self, kriging: Kriging, sampling: Sampling, values: int) -> None:
        self.kriging, self.sampling = kriging, sampling
        self._batches = sampling.memo(values)

    def noise(self, batch: int) -> Floats:
        """The measurement noise behind `errors`; it is cheaper to draw again than to keep."""
        return self.kriging.noise.draw(self.sampling.rng(batch, 3), self.sampling.size(batch))

    def errors(self, batch: int) -> Floats:
        def draw() -> Floats:
            rng = self.sampling.rng(batch, 1)
            return _samples_last(
                self.kriging.draw_errors(rng, self.noise(batch), self.sampling.samples)
            )

        return self._batches.get(batch, draw)


class KrigedVelocity:
    """The posterior under a smooth or solenoidal prior (eqs. 8 and 9).

    At the ``sharp`` nodes the measured vectors stand, with their noise. If there are wide gaps,
    ``inflation`` is the factor by which each node's error is raised.
    """

    def __init__(
        self, grid: Grid, frame: Frame, shared: SharedErrors, refine: int, index: int, keep: bool
    ) -> None:
        self._shared, self._index = shared, index
        self._grid, self._frame, self._refine = grid, frame, refine
        unknown = frame.body | out_of_view(grid, frame)
        self.known = ~grid.refine_values(unknown, refine)
        self.mean = shared.kriging.mean(frame.velocity)
        smoothed = self.mean[:, shared.kriging.prior.nodes]
        sharp = find_sharp_features(grid, frame, smoothed) if keep else np.zeros(grid.size, bool)
        self.sharp = np.flatnonzero(sharp)
        wide = ~frame.valid & ~unknown & ~small_gaps(grid, frame)
        self.inflation: Floats | None = None
        if wide.any():
            self.inflation = grid.refine_values(liveliness(grid, frame, smoothed, wide), refine)
        if len(self.sharp):
            self._on_mesh = shared.kriging.prior.nodes[sharp]
            self._spread = spreading(grid, sharp, refine)
            self.mean += (frame.velocity - smoothed)[:, sharp] @ self._spread.T

    def errors(self, batch: int) -> Floats:
        errors = self._shared.errors(batch)
        if len(self.sharp):
            noise = _samples_last(self._shared.noise(batch)[:, :, self.sharp])
            spread = self._spread.astype(np.float32)
            errors = errors - np.array([spread @ part for part in errors[:, self._on_mesh] + noise])
        inflation = 1.0 if self.inflation is None else self.inflation
        return self._shared.sampling.dealt(errors, self._index, batch, inflation)

    def removed(self) -> Floats:
        """What the prior took from the vectors, and what it would take if only noise were there.

        Returns ``(component, mesh node, 1 + sample)`` in m/s: the data, then the `PILOT` batch.
        """
        nodes, valid = self._shared.kriging.prior.nodes, self._frame.valid
        spread = spreading(self._grid, valid, self._refine)
        noise = self._shared.sampling.dealt(
            _samples_last(self._shared.noise(PILOT)), self._index, PILOT
        )
        taken = (self._frame.velocity - self.mean[:, nodes])[:, :, None]
        both = np.concatenate([taken, self.errors(PILOT)[:, nodes] + noise], axis=2)
        return np.array([spread @ part for part in both[:, valid]])

    def covariance(self) -> Blocks:
        components, size = self.mean.shape
        matrix = self._shared.kriging.covariance
        if len(self.sharp):
            matrix = self._with_sharp_features(matrix)
        blocks = matrix.reshape(components, size, components, size)
        if self.inflation is not None:
            blocks = blocks * np.outer(self.inflation, self.inflation)[:, None]
        pairs = itertools.product(range(components), repeat=2)
        return {(a, b): blocks[a, :, b] for a, b in pairs if blocks[a, :, b].any()}

    def _with_sharp_features(self, matrix: Floats) -> Floats:
        """The covariance of e − T·m, where m is the error e plus the noise at the sharp nodes."""
        kriging, (components, size) = self._shared.kriging, self.mean.shape
        rows = np.add.outer(size * np.arange(components), self._on_mesh).ravel()
        with_noise = kriging.covariance_with_noise(self.sharp)
        with_misfit = matrix[:, rows] + with_noise
        of_misfit = with_misfit[rows] + with_noise[rows].T + kriging.noise.dense(self.sharp)
        spread = sparse.block_diag([self._spread] * components, format="csr")
        half = spread @ (spread @ of_misfit / 2 - with_misfit).T
        return matrix + half + half.T


def _samples_last(draws: Floats) -> Floats:
    return np.ascontiguousarray(draws.transpose(1, 2, 0))
