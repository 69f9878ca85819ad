"""What is known of one frame's true velocity (§2.3), with a prior or without."""

import itertools
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from uqflow.fields.batches import batch_operator
from uqflow.fields.grid import Flags, Floats, Grid
from uqflow.fields.memo import Memo
from uqflow.fields.resident import Resident
from uqflow.fields.vectors.frame import Frame
from uqflow.fields.vectors.gaps import liveliness, out_of_view, small_gaps
from uqflow.fields.vectors.local_fit import fit_locally
from uqflow.fields.vectors.noise import NoiseCovariance
from uqflow.piv.posterior.sampling import PILOT, SharedErrors, UnitNoise
from uqflow.piv.posterior.sharp_features import restoring, spreading

Blocks = dict[tuple[int, int], Any]
"""A covariance by pair of components, sparse or dense. A pair that is absent is uncorrelated."""


class Posterior(Protocol):
    """What the later stages need of a frame's velocity: a Gaussian on the mesh.

    ``mean`` is ``(component, node)`` in m/s, and holds at the nodes flagged ``known``. Monte Carlo
    takes draws of its errors from `errors`, and the exact moments take its `covariance`, in m²/s².
    """

    mean: Floats
    known: Flags

    def errors(self, batch: int) -> Any:
        """Draws less the mean, ``(component, node, sample)`` on the sampling's device.

        They are independent of those of nearby frames.
        """

    def covariance(self) -> Blocks: ...


class MeasuredVelocity:
    """No prior: the vectors themselves, with the covariance R (eqs. 11 and 13).

    Gaps of a few vectors are bridged by a local fit, whose noise and misfit are propagated too.
    """

    def __init__(self, grid: Grid, frame: Frame, unit: UnitNoise, index: int) -> None:
        self._noise, self._unit, self._index = (
            NoiseCovariance(frame.std, unit.correlation),
            unit,
            index,
        )
        self.known, self._std = frame.valid.copy(), Resident(frame.std, unit.sampling.device)
        self._fill = sparse.eye_array(grid.size, format="csr")
        self._misfit = np.zeros_like(frame.std)
        self._bridged: Memo[list[Any]] = Memo(3)  # the neighbouring frames use them again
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

    def errors(self, batch: int) -> Any:
        """One batch of the vectors' errors, ``(component, node, sample)`` in m/s.

        A measured vector gets a draw of the correlated noise. A bridged one gets the local fit of
        its neighbours' draws, plus an independent error for the fit's misfit.
        """
        sampling, std = self._unit.sampling, self._std.of("float32")
        errors, xp = self._unit.draws(self._index, batch, std), sampling.device.xp
        if not len(self._filled):
            return errors
        bridges, misfit, place = self._bridging
        shape = (errors.shape[0], len(self._filled), errors.shape[2])

        def bridge() -> list[Any]:
            misfits = misfit * sampling.rng(batch, 5, self._index).standard_normal(
                shape, xp.float32
            )
            return [bridges @ errors[a, ...] + misfits[a, ...] for a in range(shape[0])]

        for a, bridged in enumerate(self._bridged.get(batch, bridge)):
            if place is None:
                errors[a, self._filled] = bridged
            else:  # a missing vector's own std is zero
                errors[a, ...] += place @ bridged
        return errors

    @cached_property
    def _bridging(self) -> tuple[Any, Any, Any]:
        """On the device: the fits' weights, their misfits' std, and what puts them in place."""
        device, place = self._unit.sampling.device, None
        if not device.is_cpu:  # the array API cannot assign to a list of rows
            rows = sparse.eye_array(len(self.known), format="csr")[:, self._filled]
            place = batch_operator(rows, device, "float32")
        misfit = np.sqrt(self._misfit[:, self._filled, None]).astype(np.float32)
        return batch_operator(self._bridges, device, "float32"), device.put(misfit), place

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


class KrigedVelocity:
    """The posterior under a smooth or solenoidal prior (eqs. 8 and 9).

    The vectors at the ``sharp`` nodes are filtered less, or not at all. If there are wide gaps,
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
        restore = sparse.csr_array((grid.size, grid.size))
        if keep:  # the misfit is judged by the std that the prior was given, which has a floor
            as_given = replace(frame, std=shared.kriging.noise.std)
            restore = restoring(grid, as_given, smoothed, shared.kriging.prior.measured)
        self.sharp = sharp = np.unique(restore.indices).astype(int)
        wide = ~frame.valid & ~unknown & ~small_gaps(grid, frame)
        self.inflation: Floats | None = None
        if wide.any():
            self.inflation = grid.refine_values(liveliness(grid, frame, smoothed, wide), refine)
        device = shared.sampling.device
        scale = 1.0 if self.inflation is None else self.inflation
        self._scale = Resident(np.broadcast_to(scale, self.mean.shape), device)
        if len(self.sharp):
            self._on_mesh = shared.kriging.prior.nodes[sharp]
            self._spread = spreading(grid, np.ones(grid.size, bool), refine) @ restore[:, sharp]
            self.mean += (frame.velocity - smoothed)[:, sharp] @ self._spread.T
            self._keeping = (
                device.put(self.sharp),
                device.put(self._on_mesh),
                batch_operator(self._spread, device, "float32"),
            )

    def errors(self, batch: int) -> Any:
        """One batch of draws less the mean, ``(component, node, sample)`` in m/s.

        At the sharp nodes the posterior's error gives way to that of the measured vectors.
        """
        sampling, errors = self._shared.sampling, self._shared.errors(batch)
        if len(self.sharp):
            xp, (sharp, on_mesh, spread) = sampling.device.xp, self._keeping
            noise = sampling.samples_last(xp.take(self._shared.noise(batch), sharp, axis=2))
            misfits = xp.take(errors, on_mesh, axis=1) + noise
            errors = errors - xp.stack([spread @ misfits[a, ...] for a in range(len(self.mean))])
        return sampling.dealt(errors, self._index, batch, self._scale.of("float32"))

    def removed(self) -> Floats:
        """What the prior took from the vectors, and what it would take if only noise were there.

        Returns ``(component, mesh node, 1 + sample)`` in m/s: the data, then the `PILOT` batch.
        """
        nodes, valid = self._shared.kriging.prior.nodes, self._frame.valid
        sampling, spread = self._shared.sampling, spreading(self._grid, valid, self._refine)
        xp, noise = sampling.device.xp, sampling.samples_last(self._shared.noise(PILOT))
        noise = sampling.dealt(noise, self._index, PILOT, xp.ones_like(noise[..., 0]))
        errors = xp.take(self.errors(PILOT), sampling.device.put(nodes), axis=1)
        drawn = sampling.device.get(errors + noise)
        taken = (self._frame.velocity - self.mean[:, nodes])[:, :, None]
        return np.array([spread @ part for part in np.concatenate([taken, drawn], 2)[:, valid]])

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
