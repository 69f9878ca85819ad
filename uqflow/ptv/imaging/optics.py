"""How particles and noise look in each camera: the optical transfer function (OTF)."""

from dataclasses import dataclass

import numpy as np

from uqflow.ptv.arrays import Floats
from uqflow.ptv.cameras.soloff import Cameras

OTF_TERMS = 10  # Soloff's terms up to degree two
SIGMA_RANGE = (0.25, 6.0)  # px


@dataclass(frozen=True)
class Optics:
    """Everything here is measured on the recording itself.

    Attributes
    ----------
    log_sigma : ``(N, 2, 10)``, a spot's log width along columns and rows as a quadratic in space.
    size_spread : the standard deviation of log width between spots.
    light : ``(N,)``, the median light of a particle, in counts.
    light_spread : the relative standard deviation of light between the views of one particle.
    noise : ``(N, 3)``; a pixel at ``I`` counts above background has variance ``a + b I + c I²``.
        The last term takes up the misfit of the Gaussian shape.
    """

    log_sigma: Floats
    size_spread: float
    light: Floats
    light_spread: float
    noise: Floats

    @property
    def typical_sigma(self) -> Floats:
        """The widths ``(N, 2)`` in the middle of the volume."""
        return np.clip(np.exp(self.log_sigma[:, :, 0]), *SIGMA_RANGE)

    def sigma(self, cameras: Cameras, points: Floats) -> Floats:
        """The widths ``(n, N, 2)`` of the spots of points ``(n, 3)``."""
        terms = cameras.terms(points)[:, :OTF_TERMS]
        logarithm = terms @ self.log_sigma.reshape(-1, OTF_TERMS).T
        return np.exp(np.clip(logarithm, *np.log(SIGMA_RANGE))).reshape(
            len(points), len(cameras), 2
        )

    def plane_size_spread(self, camera: int) -> float:
        """`size_spread` for a spot whose depth is not known, so that defocus adds to it."""
        over_volume = np.sum(self.log_sigma[camera, :, 1:].mean(axis=0) ** 2) / 6
        return float(np.sqrt(self.size_spread**2 + over_volume))
