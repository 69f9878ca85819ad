"""Each cell's linear equation for the displacement, and their solution under a Gaussian window."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import filtered, gaussian, ratio, smoothed, with_curvature
from uqflow.correlation.grids.lattice import Lattice
from uqflow.correlation.refinement.products import CellSums

_SWEEPS = 3
DAMPING = 0.1
"""The share of the surrounding precision that holds a window to the smoothed field."""
_LONGEST_STEP = 1.5  # px: about a particle's radius, beyond which the equations do not hold
# No particle counts as matching better than this share of its energy, so that none rules a window.
_BEST_MATCH = 0.003
_AROUND = (0.25, 0.5, 0.25)


@dataclass(frozen=True)
class Equations:
    """J·d̄ = m + noise in each cell, where d̄ is the cell's mean displacement in px.

    Both sides are divided by the images' mismatch around the cell. So a particle that left the
    light sheet counts little, and J is a precision up to a factor that varies slowly.

    Attributes
    ----------
    curvature : J as xx, yy and xy, ``(3, row, col)``.
    measured : m, ``(2, row, col)``.
    image_noise : the weighted mean square of b − a that no shift explains, ``(row, col)``.
    pixels : how many of the cell's are usable, ``(row, col)``.
    """

    curvature: Array
    measured: Array
    image_noise: Array
    pixels: Array

    @classmethod
    def of(cls, sums: CellSums, predictor: Array, cells: Lattice) -> "Equations":
        """From the ``sums`` of images that were deformed by the ``predictor`` on the ``cells``."""
        # The deformation strains each particle image by the flow's strain E, though a particle is
        # rigid. That adds E·∇(ab) to the slope, which would pass for noise.
        (u_y, v_y), (u_x, v_x) = np.gradient(predictor, cells.step, axis=(1, 2))
        slope = sums.slope - times((u_x, v_y, (u_y + v_x) / 2), sums.gradient)
        # The peak flattens away from its top. For Gaussian particles this term undoes that.
        outer = np.array([slope[0] ** 2, slope[1] ** 2, slope[0] * slope[1]])
        curvature = sums.curvature + ratio(outer, sums.energy)
        shifted = ratio(outer[:2], 2 * np.maximum(curvature[:2], 0.2 * sums.energy)).sum(axis=0)
        mismatch, energy = filtered(np.array([sums.mismatch, sums.energy]), _AROUND)
        seen = sums.pixels[::2, ::2] > 0
        usual = np.median(mismatch[::2, ::2][seen]) if seen.any() else 0
        weight = ratio(
            np.float32(1), usual + mismatch + _BEST_MATCH * energy + 1e-4 * energy.mean()
        )
        curvature *= weight * (curvature[0] + curvature[1] > 0)
        # The images were deformed by the predictor's linear interpolant, whose cell mean this is.
        measured = weight * slope + times(curvature, with_curvature(predictor, 1 / 8))
        image_noise = weight * np.maximum(sums.mismatch - shifted, 0) / np.float32(cells.step**2)
        return cls(curvature, measured, image_noise, sums.pixels)

    @cached_property
    def precision(self) -> Array:
        """J's diagonal, ``(2, row, col)``."""
        return np.maximum(self.curvature[:2], 0)

    def residual(self, field: Array) -> Array:
        """m − J·d̄, for the displacement ``field`` at the cells' centres."""
        return self.measured - times(self.curvature, with_curvature(field, 1 / 24))

    def solved(self, start: Array, std: float, around: Array) -> Array:
        """The displacement under Gaussian windows G of ``std`` cells, iterated from ``start``.

        Each sweep smooths the field, and adds the shift that then remains in each window:
        d ← G·d + (G·J)⁻¹·G·(m − J·G·d). Unlike one window's mean, the limit keeps a parabola.
        A window with far less precision than there is ``around`` it stays near the smoothed field.
        """

        inverse, field = _inverse(filtered(self.curvature, gaussian(std)), DAMPING * around), start
        for _ in range(_SWEEPS):
            field = smoothed(field, std)
            step = times(inverse, filtered(self.residual(field), gaussian(std)))
            field += np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        return field


def times(matrix: Array | tuple[Array, ...], vector: Array) -> Array:
    """A field of symmetric matrices (xx, yy, xy) times a field of vectors."""
    product = matrix[2] * vector[::-1]
    product[0] += matrix[0] * vector[0]
    product[1] += matrix[1] * vector[1]
    return np.asarray(product)


def _inverse(curvature: Array, ridge: Array) -> Array:
    """Of each matrix plus ``ridge`` times the identity, made safely positive first."""
    xx, yy = np.maximum(curvature[:2], 0)
    most = 0.8 * np.sqrt(xx * yy)
    xy, xx, yy = np.clip(curvature[2], -most, most), xx + ridge, yy + ridge
    return ratio(np.array([yy, xx, -xy]), xx * yy - xy * xy)
