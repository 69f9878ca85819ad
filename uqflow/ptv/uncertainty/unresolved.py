"""The errors of two particles so close in space that no camera resolves them.

They are rare but large, and disparity cannot show them, since all cameras err alike. A pair that
was taken for one particle is about twice as bright, wider and stretched, and the seeding density
gives its prior odds. A pair that was found shares its light out wrongly in every camera.
"""

from dataclasses import dataclass

import numpy as np

from uqflow.ptv.arrays import Floats, robust_spread, tree_of
from uqflow.ptv.reconstruction.close_pairs import stretch_patterns
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.reconstruction.particles import Rig

HALF_DISTANCES = np.linspace(0.1, 0.9, 9)  # px
DIRECTIONS = 30
TAIL = 12.0  # Student degrees of freedom of the measured elongation


@dataclass(frozen=True)
class PairModel:
    """What single particles are like.

    Attributes
    ----------
    density : particles per m³.
    median, spread : ``(2,)``, of their log light and their log width.
    roughness : their typical χ² of elongation, per degree of freedom.
    """

    rig: Rig
    density: float
    median: Floats
    spread: Floats
    roughness: float

    @property
    def width(self) -> float:
        """The standard deviation of the usual spot, in metres."""
        return float(self.rig.optics.sigma.mean()) * self.rig.cameras.pixel_size

    def covariance(self, observed: Observations) -> Floats:
        """Return each particle's expected squared error ``(n, 3, 3)``, in m², from perhaps being a
        pair.

        A pair at ±h from the fitted position leaves an error of h. For a grid of h, the prior odds
        from the seeding density are multiplied by the likelihood ratios of the spots' stretch,
        light and width. The result is the sum of h hᵀ times its probability.
        """
        cameras = self.rig.cameras
        excess = _light_and_width(observed) - self.median
        rows = np.flatnonzero(excess[:, 0] > np.log(2) - 2.5 * self.spread[0])
        directions, pattern = stretch_patterns(cameras, DIRECTIONS)
        halves = (HALF_DISTANCES[:, None, None] * directions).reshape(-1, 3)
        pattern = (HALF_DISTANCES[:, None, None] ** 2 * pattern).reshape(len(halves), -1)
        squared = np.sum(halves**2, axis=1)
        # The partner lies in a shell at twice the half distance, and each pair counts once.
        shell = 4 * np.pi * 8 * squared * np.diff(HALF_DISTANCES)[0] / DIRECTIONS / 2
        odds = self.density * cameras.pixel_size**3 * shell
        odds = (
            odds
            * self._stretch_odds(observed[rows], pattern)
            * self._size_odds(excess[rows], squared)
        )
        chance = odds / (1 + odds.sum(axis=1, keepdims=True))
        outer = (halves[:, :, None] * halves[:, None]).reshape(-1, 9) * cameras.pixel_size**2
        covariance = np.zeros((len(observed), 3, 3))
        covariance[rows] = (chance @ outer).reshape(-1, 3, 3)
        return covariance

    def shared_error(self, observed: Observations) -> Floats:
        """What a close neighbour adds ``(n,)`` to one frame's particles, over their image variance.

        N errors with the correlation ρ have a mean whose variance is 1 + (N − 1) ρ times that of
        independent ones. ρ is taken as the overlap integral of the two spots.
        """
        apart = tree_of(observed.position).query(observed.position, k=[2])[0][:, 0]
        return (observed.used.sum(axis=1) - 1) * np.exp(-((apart / (2 * self.width)) ** 2))

    def _stretch_odds(self, observed: Observations, pattern: Floats) -> Floats:
        """The likelihood of the elongations for each possible pair, over that for one particle."""
        shape = (len(observed), pattern.shape[1])
        measured, weight = (part.reshape(shape) for part in observed.elongation)
        weight = weight / self.roughness
        as_one = TAIL + np.sum(weight * measured**2, axis=1, keepdims=True)
        as_two = as_one - 2 * (weight * measured) @ pattern.T + weight @ pattern.T**2
        return (as_one / as_two) ** ((TAIL + shape[1]) / 2)

    def _size_odds(self, excess: Floats, squared: Floats) -> Floats:
        """Likewise for light and width. The mean of two particles varies √2 less than one."""
        sigma = self.rig.optics.sigma.mean()
        as_one = np.sum((excess / self.spread) ** 2, axis=1, keepdims=True)
        light = (excess[:, :1] - np.log(2) - self.spread[0] ** 2 / 4) / self.spread[0]
        width = (excess[:, 1:] - np.log1p(squared / (3 * sigma**2)) / 2) / self.spread[1]
        return 2 * ((TAIL + as_one) / (TAIL + 2 * light**2 + 2 * width**2)) ** (TAIL / 2 + 1)


def fit_pairs(rig: Rig, observed: Observations, density: float) -> PairModel:
    sizes = _light_and_width(observed)
    elongation, weight = observed.elongation
    chi_squared = np.sum(weight * elongation**2, axis=(1, 2))
    roughness = max(1.0, float(np.median(chi_squared / (2 * observed.used.sum(axis=1)))))
    spread = np.maximum(robust_spread(sizes, axis=0), [0.08, 0.03])
    return PairModel(rig, density, np.median(sizes, axis=0), spread, roughness)


def _light_and_width(observed: Observations) -> Floats:
    both = np.stack([observed.log_light, observed.log_width], axis=-1)
    # A camera that does resolve a pair sees one ordinary spot, so the brighter spots count more.
    weight = (observed.used * np.exp(2 * both[..., 0]))[..., None]
    return np.sum(weight * both, axis=1) / np.maximum(weight.sum(axis=1), 1e-12)
