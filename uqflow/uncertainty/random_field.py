"""Stationary Gaussian fields on a grid: drawing them by FFT, and measuring their correlation."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from uqflow.uncertainty.effect import covariance_root
from uqflow.uncertainty.source import Array

_GAUSSIAN_REACH = 5  # lengths; the correlation is then 4·10⁻⁶, so the cut adds no roughness


@dataclass(frozen=True)
class Spectrum:
    """The filter that turns white noise on a ``padded`` grid into a correlated field of ``shape``.

    ``root`` is the square root of the power spectrum, on the frequencies of a real FFT. With
    several components that are tied together, it is a matrix ``(component, component, …)``.
    """

    root: Array
    shape: tuple[int, ...]
    padded: tuple[int, ...]

    @classmethod
    def of(cls, correlation: Array, shape: tuple[int, ...]) -> "Spectrum":
        """From the ``correlation`` ``([component, component,] *lags)``, with no lag at n // 2.

        The grid is padded by the longest lag, so that its two ends are not tied together. The
        filter is scaled to unit variance.
        """
        ndim = len(shape)
        lags, axes = correlation.shape[-ndim:], tuple(range(-ndim, 0))
        padded = tuple(
            fft.next_fast_len(size + count // 2, real=True)
            for size, count in zip(shape, lags, strict=True)
        )
        wrapped = np.zeros((*correlation.shape[:-ndim], *padded))
        at = [(np.arange(n) - n // 2) % size for n, size in zip(lags, padded, strict=True)]
        index: Any = (..., *np.ix_(*at))
        np.add.at(wrapped, index, correlation)
        power = fft.rfftn(wrapped, axes=axes)
        if math.prod(correlation.shape[:-ndim]) == 1:
            root = np.sqrt(np.maximum(power.real, 0)).reshape(power.shape[-ndim:])
            variance = fft.irfftn(root**2, padded).flat[0]
            return cls((root / math.sqrt(variance)).astype(np.float32), shape, padded)
        matrices = np.moveaxis(power, (0, 1), (-2, -1))
        root = np.moveaxis(covariance_root((matrices + matrices.conj().mT) / 2), (-2, -1), (0, 1))
        variances = fft.irfftn(np.sum(np.abs(root) ** 2, axis=1), padded, axes=axes)
        root = (root.T / np.sqrt(variances.reshape(len(root), -1)[:, 0])).T
        return cls(root.astype(np.complex64), shape, padded)

    def coloured(self, white: Array) -> Array:
        """From ``(realisation, component, …, *padded)`` to the same with ``*shape``."""
        axes = tuple(range(-len(self.shape), 0))
        waves = fft.rfftn(white, axes=axes)
        if self.root.ndim == len(self.shape):
            waves *= self.root
        else:
            waves = np.einsum("ab...,rb...->ra...", self.root, waves)
        field = fft.irfftn(waves, self.padded, axes=axes, overwrite_x=True)
        return np.asarray(field[(..., *map(slice, self.shape))])


def gaussian_correlation(length: float, shape: tuple[int, ...]) -> Array:
    """exp(−r² / 2ℓ²) at the lags of a grid of ``shape``, for a ``length`` ℓ in nodes."""
    reach = math.ceil(_GAUSSIAN_REACH * length)
    lags = np.ix_(*(np.arange(-reach, reach + 1) if size > 1 else np.zeros(1) for size in shape))
    return np.asarray(np.exp(-sum(lag**2 for lag in lags) / (2 * length**2)))


def measured_correlation(standardised: Array, where: Array, reach: int) -> Array:
    """The correlation ``(component, component, *lags)`` of errors, up to ``reach`` nodes apart.

    ``standardised`` is ``(realisation, component, *shape)``: errors over their std. Only the nodes
    ``where`` count. Entry (a, b, l) is the mean of e_a(x + l)·e_b(x) over all such pairs of nodes.
    """
    axes = tuple(range(-where.ndim, 0))
    reaches = [min(reach, size - 1) for size in where.shape]
    padded = [
        fft.next_fast_len(size + r, True) for size, r in zip(where.shape, reaches, strict=True)
    ]
    at = (..., *np.ix_(*(np.arange(-r, r + 1) for r in reaches)))
    cross: Array = np.zeros(())
    for errors in standardised:
        waves = fft.rfftn(np.where(where, errors, 0), padded, axes=axes)
        cross = cross + waves[:, None] * waves.conj()
    pairs = fft.irfftn(np.abs(fft.rfftn(where.astype(float), padded)) ** 2, padded)[at]
    covariance = fft.irfftn(cross, padded, axes=axes)[at] / np.maximum(pairs, 1)
    std = np.sqrt(np.diag(covariance[(..., *reaches)])) + np.finfo(float).tiny ** 0.25
    return np.asarray((covariance.T / np.outer(std, std)).T)
