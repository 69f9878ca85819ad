"""What a camera records of particles in a light sheet."""

import math

import numpy as np
from scipy.special import ndtr

from uqflow.core.arrays import Array

BLACK, WHITE = 100, 4095
_ELECTRONS_PER_COUNT = 4


def light_of(size: int, points: Array, peaks: Array, diameters: Array, fill: float) -> Array:
    """The counts ``(size, size)`` from Gaussian spots, each averaged over the pixels' live area.

    ``points`` is ``(2, n)`` as column and row, ``diameters`` are at e⁻² of the ``peaks``, and
    ``fill`` is the live share of a pixel's edge.
    """
    std = diameters[:, None] / 4
    reach = math.ceil(diameters.max(initial=1))
    pixels = np.rint(points).astype(int)[..., None] + np.arange(-reach, reach + 1)
    offsets = pixels - points[..., None]
    shares = ndtr((offsets + fill / 2) / std) - ndtr((offsets - fill / 2) / std)
    shares *= math.sqrt(2 * math.pi) * std / fill * ((pixels >= 0) & (pixels < size))
    columns, rows = np.clip(pixels, 0, size - 1)
    spots = peaks[:, None, None] * shares[1][:, :, None] * shares[0][:, None, :]
    places = size * rows[:, :, None] + columns[:, None, :]
    return np.bincount(places.ravel(), spots.ravel(), size * size).reshape(size, size)


def recorded(light: Array, read_noise: float, rng: np.random.Generator) -> Array:
    """A 12-bit image of ``light``, with shot noise, and ``read_noise`` in counts."""
    std = np.sqrt(read_noise**2 + light / _ELECTRONS_PER_COUNT)
    counts = BLACK + light + std * rng.standard_normal(light.shape)
    return np.clip(np.rint(counts), 0, WHITE).astype(np.uint16)
