"""From image errors to position errors (eqs. 5 and 10), for all particles of a frame at once."""

from dataclasses import dataclass

import numpy as np

from uqflow.ptv.arrays import Booleans, Floats, apply, block_diagonal, invert_2x2, invert_3x3
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.reconstruction.observations import Observations

UNKNOWN = 1e3  # px; keeps the equations regular for a particle that one camera sees


@dataclass(frozen=True)
class Solution:
    """A weighted triangulation. The 2N image coordinates run column, row, camera by camera.

    Attributes
    ----------
    position, covariance : ``(n, 3)`` and ``(n, 3, 3)``.
    gradient, gain : C ``(n, 2N, 3)`` of eq. 5, and B ``(n, 3, 2N)`` of eq. 10, with weights.
    weight : ``(n, 2N, 2N)``, the inverse covariance of the image coordinates.
    disparity, known : ``(n, 2N)``; where a camera has no spot, 0 and false.
    """

    position: Floats
    covariance: Floats
    gradient: Floats
    gain: Floats
    weight: Floats
    disparity: Floats
    known: Booleans

    @property
    def chi_squared(self) -> Floats:
        return np.sum(self.disparity * apply(self.weight, self.disparity), axis=1)

    @property
    def dof(self) -> np.ndarray:
        return np.maximum(self.known.sum(axis=1) - 3, 0)

    def disparity_variance(self, image_covariance: Floats) -> Floats:
        """Return the variance ``(n, 2N)``, in px², that the disparities should have.

        Fitting the position absorbs the share h (the leverage) of each image error's variance, so a
        disparity keeps only 1 − h of it.
        """
        own = np.einsum("ncii->nci", image_covariance).reshape(self.known.shape)
        absorbed = np.sum((self.gradient @ self.covariance) * self.gradient, axis=-1)
        return np.where(self.known, np.maximum(own - absorbed, 1e-6 * own), own)


def solve(cameras: Cameras, observed: Observations, image_covariance: Floats) -> Solution:
    """Intersect each particle's lines of sight by weighted least squares.

    ``image_covariance`` ``(n, N, 2, 2)``, in px², is that of the observed spot centres, and W its
    inverse. With the mapping's gradient C (eq. 5), the position has the covariance (CᵀWC)⁻¹, and B
    = (CᵀWC)⁻¹CᵀW turns image errors into position errors (eq. 10). The disparity is what remains
    between the spots and the projected position.
    """
    shape = (len(observed), 2 * len(cameras))
    known = np.repeat(observed.used, 2, axis=1)
    gradient = cameras.gradient(observed.position).reshape(*shape, 3)
    weight = block_diagonal(invert_2x2(image_covariance) * observed.used[..., None, None])
    weighted = gradient.mT @ weight
    covariance = invert_3x3(weighted @ gradient + np.eye(3) / (UNKNOWN * cameras.pixel_size) ** 2)
    gain = covariance @ weighted
    position = observed.position
    disparity = (observed.pixel - cameras.project(position)).reshape(shape) * known
    for _ in range(2):
        position = position + apply(gain, disparity)
        disparity = (observed.pixel - cameras.project(position)).reshape(shape) * known
    return Solution(position, covariance, gradient, gain, weight, disparity, known)
