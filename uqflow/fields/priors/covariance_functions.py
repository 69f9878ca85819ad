"""Compactly supported covariance functions of the separation between two points."""

from dataclasses import dataclass

import numpy as np

from uqflow.fields.grid import Floats
from uqflow.fields.wendland import wendland


@dataclass(frozen=True)
class Kernel:
    """The covariance of ``components`` velocity components at two points (eqs. 5 to 7).

    ``length`` is the support along each axis, in the unit of the separations. A solenoidal kernel
    needs one length for all axes; a component without an axis (stereo PIV's third) stays smooth.
    """

    length: tuple[float, ...]
    variance: float = 1.0
    components: int = 1
    solenoidal: bool = False

    def __call__(self, separation: list[Floats]) -> Floats:
        """Evaluate at one broadcastable array per axis; gives ``(components, components, ...)``."""
        scaled = [lag / length for lag, length in zip(separation, self.length, strict=True)]
        distance = np.sqrt(sum(lag**2 for lag in scaled))
        covariance = np.zeros((self.components, self.components, *distance.shape))
        covariance[np.diag_indices(self.components)] = wendland(distance)
        if self.solenoidal:
            _fill_solenoidal(covariance, scaled, distance)
        covariance *= self.variance
        return covariance


def _fill_solenoidal(covariance: Floats, scaled: list[Floats], distance: Floats) -> None:
    """Write (∇∇ᵀ − I∇²)φ, scaled to unit variance.

    φ is Wendland's C⁶ function (1 − r)⁸(32r³ + 25r² + 8r + 1): the two derivatives then leave the
    velocity as smooth as under eq. 6.
    """
    inside = np.maximum(1 - distance, 0)
    isotropic = inside**7 * (16 * distance**2 + 7 * distance + 1)
    directed = 24 / (len(scaled) - 1) * inside**6 * (6 * distance + 1)
    for row, along in enumerate(scaled):
        for column, across in enumerate(scaled):
            covariance[row, column] = directed * along * across
        covariance[row, row] += isotropic - directed * distance**2
