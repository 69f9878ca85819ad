"""What a recording's first frame shows: its grey levels, and the shade of its particles."""

import numpy as np
from scipy import ndimage

from uqflow.core.arrays import Array

_LEAST_SKEWNESS, _SKEWNESS_NOISE = 0.3, 15
"""Noise and edges have a skewness of 0, which scatters by up to `_SKEWNESS_NOISE` / √pixels. Dense
particles have 1 or more, and sparse ones before a textured wall about 0.5."""
_GROUND_WINDOW, _PIXELS_TESTED = 15, 768
"""In pixels: the window whose mean is the local ground, and the side of the part that is tested."""


def has_dark_particles(image: Array) -> bool:
    """Whether the image is a shadowgraph: its ground is bright, and the small features that stand
    out from the local mean are mostly below it.
    """
    top, left = (max(0, (size - _PIXELS_TESTED) // 2) for size in image.shape)
    part = np.nan_to_num(image[top : top + _PIXELS_TESTED, left : left + _PIXELS_TESTED]).astype(
        float
    )
    ground = np.median(part)
    if ground - part.min() <= np.percentile(part, 99.9) - ground:
        return False
    detail = part - ndimage.uniform_filter(part, _GROUND_WINDOW)
    # A dead pixel is one pixel wide, unlike a particle's shadow, and the median removes it.
    detail = ndimage.median_filter(detail, footprint=ndimage.generate_binary_structure(2, 1))
    detail -= detail.mean()
    least = _LEAST_SKEWNESS + _SKEWNESS_NOISE / np.sqrt(detail.size)
    return bool(np.mean(detail**3) < -least * np.mean(detail**2) ** 1.5)


def grey_levels(image: Array) -> str:
    """A phrase on the grey levels, from which the user can tell 12-bit data in a 16-bit file."""
    text = f"{image.dtype}, up to {np.nanmax(image):g} in the first frame"
    if image.dtype != np.uint16 or not image.any():
        return text
    used = int(np.bitwise_or.reduce(image, axis=None))
    return f"{text} ({len(f'{used:b}'.rstrip('0'))} of 16 bits in use)"
