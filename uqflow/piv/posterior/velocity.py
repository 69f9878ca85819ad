"""What is known of one frame's true velocity (§2.3), with a prior or without."""

import itertools
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from uqflow.compute.blocks import block_rng
from uqflow.piv.numerics.grid import Flags, Floats, Grid
from uqflow.piv.numerics.memo import Memo
from uqflow.piv.posterior.kriging import Kriging
from uqflow.piv.posterior.sharp_features import find_sharp_features, spreading
from uqflow.piv.vectors.gaps import liveliness, out_of_view, small_gaps
from uqflow.piv.vectors.local_fit import fit_locally
from uqflow.piv.vectors.noise import Noise
from uqflow.piv.vectors.recording import Frame

Blocks = dict[tuple[int, int], Any]
"""A covariance by pair of components, sparse or dense. A pair that is absent is uncorrelated."""

# Draws are kept for the frames that use them next: those of one frame, and those that many share.
_MOST_OWN_BYTES, _MOST_SHARED_BYTES = 2**23, 2**27


@dataclass(frozen=True)
class Sampling:
    """Monte Carlo samples come in numbered batches of one size, of which the last may be cut."""

    seed: int
    samples: int
    batch_size: int

    @property
    def batches(self) -> int:
        return -(-self.samples // self.batch_size)

    def memo(self, values: int, most_bytes: int) -> Memo[Floats]:
        """Room for all batches of ``values`` single numbers per sample, or else for none."""
        fit = 4 * values * self.batch_size * self.batches <= most_bytes
        return Memo(self.batches if fit else 0)


class Posterior(Protocol):
    """A Gaussian on the mesh. ``mean`` is ``(component, node)``, and holds where ``known``."""

    mean: Floats
    known: Flags

    def errors(self, batch: int) -> Floats:
        """Draws less the mean, ``(sample, component, node)``; independent of nearby frames'."""

    def covariance(self) -> Blocks: ...


class MeasuredVelocity:
    """No prior: the vectors themselves, with the covariance R (eqs. 11 and 13).

    Gaps of a few vectors are bridged by a local fit, whose noise and misfit are propagated too.
    """

    def __init__(
        self, grid: Grid, frame: Frame, noise: Noise, index: int, sampling: Sampling
    ) -> None:
        self._noise, self._index, self._sampling = noise, index, sampling
        self._batches = sampling.memo(frame.std.size, _MOST_OWN_BYTES)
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
        self._fill += self._fill[:, self._filled] @ weights
        self.known[self._filled] = True
        noise = frame.std**2 @ (weights**2).T
        excess = fit.scatter[:, kept] - noise / fit.amplification[kept]
        self._misfit[:, self._filled] = np.maximum(excess, 0) * (1 + fit.amplification[kept])

    def errors(self, batch: int) -> Floats:
        return self._batches.get(batch, lambda: self._draw(batch))

    def _draw(self, batch: int) -> Floats:
        rng = block_rng(self._sampling.seed, 0, self._index, batch)
        errors = self._noise.draw(rng, self._sampling.batch_size)
        if len(self._filled):
            bridged = errors.reshape(-1, errors.shape[2]) @ self._fill[self._filled].T
            bridged = bridged.reshape(*errors.shape[:2], -1)
            misfit = np.sqrt(self._misfit[:, self._filled]) * rng.standard_normal(bridged.shape)
            errors[:, :, self._filled] = bridged + misfit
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
        variance = self._noise.std**2 + self._misfit
        for node in self._filled:
            row = slice(*self._fill.indptr[node : node + 2])
            nodes = self._fill.indices[row]
            scaled = self._noise.std[:, nodes] * self._fill.data[row]
            variance[:, node] += np.sum(scaled @ self._noise.correlation.dense(nodes) * scaled, 1)
        return np.sqrt(variance)


class SharedErrors:
    """Posterior draws, which serve every frame that has the same gaps and the same noise."""

    def __init__(self, kriging: Kriging, sampling: Sampling, values: int) -> None:
        self.kriging, self.sampling = kriging, sampling
        self._batches = sampling.memo(values, _MOST_SHARED_BYTES)

    def noise(self, batch: int) -> Floats:
        """The measurement noise behind `errors`; it is cheaper to draw again than to keep."""
        rng = block_rng(self.sampling.seed, 3, batch)
        return self.kriging.noise.draw(rng, self.sampling.batch_size)

    def errors(self, batch: int) -> Floats:
        def draw() -> Floats:
            rng = block_rng(self.sampling.seed, 1, batch)
            return self.kriging.draw_errors(rng, self.noise(batch), self.sampling.samples)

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
        """Within a sample, nearby frames take different draws; signs decorrelate the samples."""
        errors = self._shared.errors(batch)
        if len(self.sharp):
            misfit = errors[:, :, self._on_mesh] + self._shared.noise(batch)[:, :, self.sharp]
            spread = misfit.reshape(-1, len(self.sharp)) @ self._spread.T.astype(np.float32)
            errors = errors - spread.reshape(errors.shape)
        if self.inflation is not None:
            errors = errors * self.inflation.astype(np.float32)
        rng = block_rng(self._shared.sampling.seed, 2, self._index, batch)
        signs = rng.choice(np.array([-1, 1], np.float32), (len(errors), 1, 1))
        return signs * np.roll(errors, self._index, axis=0)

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
