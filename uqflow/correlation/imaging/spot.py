"""A Gaussian particle as the pixels and the method's own steps show it, along one axis."""

import numpy as np
from scipy.special import ndtr

from uqflow.core.arrays import Array
from uqflow.correlation.imaging.deformation import spline_weights

SHIFTS = np.linspace(0, 2, 65)
"""Displacements in px. Each image moves by half, so everything repeats after two pixels."""

PIXEL_VARIANCE = 1 / 12
_PLACES = np.arange(16) / 16
_LEAST_STD = 0.15  # px, of the light on the sensor


def deformed_spots(variance: float, taps: tuple[float, ...], fill: float = 1.0) -> Array:
    """Both images of a particle, rightly deformed: ``(2, shift, place within a pixel, pixel)``.

    ``variance`` is the recorded spot's in px², ``taps`` the filter that the images pass, and
    ``fill`` the live share of a pixel's edge.
    """
    std = max(variance - fill**2 * PIXEL_VARIANCE, _LEAST_STD**2) ** 0.5
    reach = int(5 * std) + 6
    past = np.multiply.outer([-0.5, 0.5], SHIFTS)[..., None, None] % 1
    offsets = np.arange(-reach, reach + 1) - _PLACES[:, None] - past
    image = ndtr((offsets + fill / 2) / std) - ndtr((offsets - fill / 2) / std)
    image = sum(tap * np.roll(image, at - 1, -1) for at, tap in enumerate(taps))
    return np.asarray(
        sum(w * np.roll(image, 1 - at, -1) for at, w in enumerate(spline_weights(past)))
    )
