"""What the cells' residuals tell: the noise level, and motion that is finer than the window.

This is the idea of correlation statistics (Wieneke 2015). The sums are pooled over more than a
window, so that a window with few particles does not judge itself.
"""

from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import filtered, gaussian, local_mean, ratio
from uqflow.correlation.refinement.equations import Equations

BROAD, NEAR = 2.5, 1.6
"""Stds of the Gaussians that pool, in stds of the window. The first holds some thirty particles,
which a noise level needs; the second spans 3 × 3 vectors."""

_MOST_ABSORBED = 0.9


def share_left(equations: Equations, in_window: Array, absorbed: float) -> Array:
    """The share of each cell's noise variance that stays in its residual: 1 less its leverage.

    The solution follows a cell the more, the larger its part of the window's precision
    ``in_window`` is. ``absorbed`` is the leverage in even seeding.
    """
    return 1 - np.minimum(absorbed * ratio(equations.precision, in_window), _MOST_ABSORBED)


def level_from_images(equations: Equations, std: float, noise_area: float) -> Array:
    """The φ in Var(m) = φ·J that the images' noise alone would give, ``(row, col)``.

    Noise of variance σ² in b − a, alike over ``noise_area`` px², gives Var(q) = 2·area·σ²·J.
    """
    weights = equations.precision.sum(axis=0)
    return 2 * noise_area * local_mean(equations.image_noise, weights, BROAD * std)


@dataclass(frozen=True)
class Scatter:
    """The ``squares`` of a solution's residuals and their `share_left`, both ``(2, row, col)``."""

    precision: Array
    squares: Array
    left: Array
    std: float

    @classmethod
    def about(cls, field: Array, equations: Equations, left: Array, std: float) -> "Scatter":
        return cls(equations.precision, equations.residual(field) ** 2, left, std)

    def level(self) -> Array:
        """The φ in Var(m) = φ·J that the residuals show, ``(row, col)``."""
        sums = np.array([self.squares.sum(axis=0), (self.precision * self.left).sum(axis=0)])
        return ratio(*filtered(sums, gaussian(BROAD * self.std)))

    def of_particles(self, from_images: Array) -> Array:
        """The variance s² in px² of the particles' true displacements about the solution.

        It adds s²·J² to a cell's variance, beyond the φ·J of the level ``from_images``.
        """
        expected = self.precision * self.left
        sums = np.array([self.squares - from_images * expected, self.precision * expected])
        return np.maximum(ratio(*filtered(sums, gaussian(NEAR * self.std))), 0)


def one_sidedness(equations: Equations, std: float) -> Array:
    """The factor on a window's variance where a body or the image's edge cuts it, ``(row, col)``.

    The field's slope then carries the result from the usable pixels' centroid, c stds away, to the
    node. As for a fitted line, the factor is 1 + c²/s², with s² = 0.36 for half a Gaussian.
    """
    seen = filtered(equations.pixels, gaussian(std))
    along_y, along_x = np.gradient(seen)
    return 1 + np.minimum(ratio(std**2 * (along_x**2 + along_y**2), seen**2), 4) / np.float32(0.36)
