"""What one error source does to a frame's pressure, to its probes and forces, and to its inputs."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage, sparse

from uqflow.fields.grid import Flags, Floats, Grid
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.source import Source


@dataclass(frozen=True)
class FrameEffect:
    """The `Effect` of one source on the quantities of a frame.

    Attributes
    ----------
    pressure : on the field ``(node,)`` in Pa. It has realisations only if the result stores them.
    scalars : on the probes, differences and forces, ``(scalar,)``, always with realisations.
    inputs : the variance ``(node,)`` that it gives each velocity component and stress, by name.
    length : the correlation length in nodes, if the field's error is known only by that.
    """

    pressure: Effect
    scalars: Effect
    inputs: dict[str, Floats] = field(default_factory=dict)
    length: float = 0.0

    @property
    def source(self) -> Source:
        return self.pressure.source

    @classmethod
    def of(cls, source: Source, errors: Floats, weights: sparse.csr_array) -> "FrameEffect":
        """From the pressure's ``errors``, ``(node, realisation)``, and the scalars' ``weights``."""
        return cls(Effect.of(source, errors.T), Effect.of(source, (weights @ errors).T))

    @classmethod
    def of_moments(
        cls, source: Source, variance: Floats, covariance: Floats, samples: float = math.inf
    ) -> "FrameEffect":
        """From the pressure's ``variance`` ``(node,)`` and the scalars' ``covariance``."""
        scalars = Effect.of(source, np.zeros((1, len(covariance))))
        if covariance.any():
            scalars = Effect.of_covariance(source, covariance)
        return cls(Effect(source, variance), replace(scalars, samples=samples))

    @classmethod
    def of_patches(
        cls, source: Source, variance: Floats, weights: sparse.csr_array, grid: Grid, length: float
    ) -> "FrameEffect":
        """From a ``variance`` whose errors have the correlation exp(−r²/2ℓ²), for ℓ in nodes."""
        covariance = np.zeros((weights.shape[0],) * 2)
        if variance.any() and covariance.size:
            rows = weights.toarray() * np.sqrt(variance)
            spread = rows.reshape(-1, *grid.shape)
            bell = np.exp(-0.5 * (np.arange(-int(5 * length), int(5 * length) + 1) / length) ** 2)
            for axis in range(grid.ndim):
                spread = ndimage.convolve1d(spread, bell, axis + 1, mode="constant")
            covariance = rows @ spread.reshape(rows.shape).T
        return replace(cls.of_moments(source, variance, covariance), length=length)

    def in_gas(self, density_ratio: Floats | float) -> "FrameEffect":
        """With the field's errors turned from the enthalpy's into the pressure's."""
        return replace(self, pressure=self.pressure.scaled(density_ratio))


def total_variance(effects: Iterable[FrameEffect]) -> Floats:
    return np.asarray(sum(effect.pressure.variance for effect in effects))


def mean_square(errors: Floats) -> Floats:
    """Over the last axis, in double precision."""
    return np.einsum("...s,...s->...", errors, errors, dtype=float) / errors.shape[-1]


def correlation_length(grid: Grid, where: Flags, fields: Floats) -> float:
    """The ℓ in nodes of ``fields`` ``(node, batch)``: their std over their RMS slope along an axis.

    For a correlation exp(−r²/2ℓ²) that is exact.
    """
    slope = 0.0
    for axis in range(grid.ndim):
        if len(low := np.flatnonzero(where & grid.neighbour(where, axis, 1))):
            slope += float(np.mean((fields[low + grid.stride(axis)] - fields[low]) ** 2))
    variance = grid.ndim * float(fields[where].var(axis=0).mean()) if slope else 0.0
    return min(math.sqrt(variance / (slope or 1.0)), max(grid.shape) / 4)
