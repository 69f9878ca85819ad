"""The correlation between voxels of an error that is known from a few realisations."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from uqflow.core.arrays import Array
from uqflow.mri.acquisition.patterns import squared_radius
from uqflow.uncertainty.random_field import measured_correlation

_MEASURED_REACH, _REACH = 6, 12
"""In voxels: the lags that realisations determine, and all that are kept."""
_LONG_WAVES = 1.5
"""In voxels: the σ of the Gaussian filter G that picks what a sum over a vessel depends on."""
_GREATEST_TILT = 20.0


def from_realisations(samples: Sequence[tuple[Array, Array]], volume: tuple[int, ...]) -> Array:
    """The correlation over the lags ``(z, y, x)`` of an image of the shape ``volume``.

    Each of the ``samples`` holds errors over their std ``(realisation, z, y, x)`` in a window, and
    the voxels that count in it. Without any, the error is taken to be white.
    """
    reaches = [min(_REACH, size - 1) for size in volume]
    total = np.zeros([2 * reach + 1 for reach in reaches])
    for errors, where in samples:
        found = measured_correlation(errors[:, None], where, _MEASURED_REACH)[0, 0]
        margins = [
            (reach - size // 2,) * 2 for reach, size in zip(reaches, found.shape, strict=True)
        ]
        total += np.pad(found, margins) / len(samples)
    total[tuple(reaches)] = 1
    return total


def matched_to_sums(correlation: Array, sums: Sequence[tuple[Array, float]]) -> Array:
    """The ``correlation`` ρ, with its long waves scaled so that it gives the variances of ``sums``.

    A few realisations fix ρ at short lags, but a sum over a vessel depends on many small values at
    long ones. That sum's variance is known far better, from adjoint solves or from many points.
    Each of the ``sums`` has the weights times stds a ``(z, y, x)``, and the variance V.
    The spectrum of ρ is multiplied by exp(θ·G), with the θ that makes aᵀRa / V equal 1 on average.
    Bohman's window ends the lags in a way that keeps the spectrum positive on a grid of any size.
    """
    shape, reaches = correlation.shape, tuple(size // 2 for size in correlation.shape)
    power = np.maximum(np.fft.fftn(np.fft.ifftshift(correlation)).real, 0)
    long_waves = np.exp(-2 * (np.pi * _LONG_WAVES) ** 2 * squared_radius(shape).reshape(shape))
    angles = np.ix_(*(np.pi * np.abs(np.arange(-r, r + 1)) / (r + 1) for r in reaches))
    window = math.prod((1 - x / np.pi) * np.cos(x) + np.sin(x) / np.pi for x in angles)

    def tilted(tilt: float) -> Array:
        lags = np.fft.fftshift(np.fft.ifftn(power * np.exp(tilt * long_waves)).real) * window
        return lags / lags[reaches]

    if not sums:
        return tilted(0.0)
    products = np.mean([_lagged_products(a, reaches) / variance for a, variance in sums], axis=0)
    low, high = -_GREATEST_TILT, _GREATEST_TILT
    while high - low > 0.02:
        middle = (low + high) / 2
        low, high = (middle, high) if np.vdot(products, tilted(middle)) < 1 else (low, middle)
    return tilted(low)


def _lagged_products(values: Array, reaches: tuple[int, ...]) -> Array:
    """Σ a(x)·a(x + lag) of the ``values`` a, for the lags up to ``reaches`` along each axis."""
    padded = [size + reach for size, reach in zip(values.shape, reaches, strict=True)]
    products = scipy.fft.irfftn(np.abs(scipy.fft.rfftn(values, padded)) ** 2, padded)
    return products[np.ix_(*(np.arange(-reach, reach + 1) for reach in reaches))]
