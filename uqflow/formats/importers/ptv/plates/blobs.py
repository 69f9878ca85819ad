"""Spots that could be a target's dots, before their size and shade are known."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from uqflow.core.arrays import Array

_SMALLEST_WIDTH = 2**0.5
_WIDTHS_PER_IMAGE = 24
"""An image spans at least this many widths of a dot, since it must hold several dots."""
_MOST_ELONGATED = 8
"""The ratio of a spot's two curvatures. Above it, the spot is part of a line or an edge."""


@dataclass(frozen=True)
class Blobs:
    """Spots of one size and shade.

    Attributes
    ----------
    pixel : ``(n, 2)`` as column, row, good to a few tenths of a pixel.
    strength : ``(n,)``, in proportion to a spot's contrast.
    width : of the Gaussian filter that found them, in px. It suits discs of radius √2 · width.
    shade : +1 for bright spots, -1 for dark ones.
    """

    pixel: Array
    strength: Array
    width: float
    shade: int

    def only(self, rows: Array) -> "Blobs":
        return Blobs(self.pixel[rows], self.strength[rows], self.width, self.shade)

    def strongest_near(self, place: Array, reach: float, rank: int = 1) -> float:
        """The strength of the ``rank``-th strongest within ``reach`` px of ``place``, or 0."""
        near = np.sort(self.strength[np.linalg.norm(self.pixel - place, axis=1) < reach])
        return float(near[-rank]) if len(near) >= rank else 0.0


def binned(image: Array, factor: int) -> Array:
    """The means of blocks of ``factor`` × ``factor`` pixels."""
    rows, columns = (size // factor for size in image.shape)
    blocks = image[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor)
    return np.asarray(blocks.mean(axis=(1, 3), dtype=np.float32))


def find_blobs(image: Array) -> Iterator[Blobs]:
    """The bright and the dark spots of ``image`` ``(row, col)``, at widths √2 apart.

    A spot is a peak of σ²·√det H, where H is the Hessian of the image smoothed by the width σ.
    That is blind to a slope in the light, and largest where σ suits the spot (Lindeberg 1998).
    """
    width, factor, level = _SMALLEST_WIDTH, 1, np.asarray(image, np.float32)
    while width < min(image.shape) / _WIDTHS_PER_IMAGE:
        if width / factor > 3:
            factor, level = 2 * factor, binned(level, 2)
        smooth = ndimage.gaussian_filter(level, width / factor, mode="nearest")
        middle = smooth[1:-1, 1:-1]
        xx = smooth[1:-1, 2:] + smooth[1:-1, :-2] - 2 * middle
        yy = smooth[2:, 1:-1] + smooth[:-2, 1:-1] - 2 * middle
        xy = (smooth[2:, 2:] + smooth[:-2, :-2] - smooth[2:, :-2] - smooth[:-2, 2:]) / 4
        determinant, trace = xx * yy - xy**2, xx + yy
        response = (width / factor) ** 2 * np.sqrt(np.maximum(determinant, 0))
        is_round = determinant * (_MOST_ELONGATED + 1) ** 2 > _MOST_ELONGATED * trace**2
        is_peak = is_round & (response == ndimage.maximum_filter(response, 5))
        is_peak[[0, -1]] = is_peak[:, [0, -1]] = False
        for shade in (1, -1):
            rows, columns = np.nonzero(is_peak & (shade * trace < 0))
            pixel = (_summits(response, rows, columns) + 1) * factor + (factor - 1) / 2
            yield Blobs(pixel, response[rows, columns], width, shade)
        width *= 2**0.5


def _summits(values: Array, rows: Array, columns: Array) -> Array:
    """The peaks ``(n, 2)`` as column, row, by a parabola through three values along each axis."""
    before = np.column_stack([values[rows, columns - 1], values[rows - 1, columns]])
    after = np.column_stack([values[rows, columns + 1], values[rows + 1, columns]])
    curvature = np.maximum(2 * values[rows, columns, None] - before - after, 1e-30)
    return np.asarray(np.column_stack([columns, rows]) + (after - before) / (2 * curvature))
