"""Exact solutions of the Navier–Stokes equations. Points are ``(axis, …)`` in the order x, y, z."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exp1

from uqflow.core.arrays import Array

_WAVES = 12
_QUADRATURE_POINTS = 16


@dataclass(frozen=True)
class LambOseen:
    """The vortex of Azijli et al. (eqs. 20 to 22), frozen at the age at which it has ``radius``."""

    circulation: float = 0.02
    radius: float = (4 * 2e-7) ** 0.5
    density: float = 1.2

    @property
    def peak_speed(self) -> float:
        return 0.638173 * self.circulation / (2 * np.pi * self.radius)

    def velocity(self, points: Array) -> Array:
        squared = self._scaled_square(points)
        rate = -self.circulation / (2 * np.pi * self.radius**2) * np.expm1(-squared) / squared
        return np.array([-rate * points[1], rate * points[0]])

    def pressure(self, points: Array) -> Array:
        """Zero far away. Eq. 22's Ei is E₁."""
        squared = self._scaled_square(points)
        shape = exp1(2 * squared) - exp1(squared) - np.expm1(-squared) ** 2 / (2 * squared)
        return self.density * (self.circulation / (2 * np.pi * self.radius)) ** 2 * shape

    def mean_pressure(self, points: Array, wander: float) -> Array:
        """The mean over Gaussian shifts of the centre, of std ``wander`` in m along each axis."""
        shifts, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_POINTS)
        mean = np.zeros(points.shape[1:])
        for i, j in np.ndindex(len(shifts), len(shifts)):
            shifted = np.array([points[0] - wander * shifts[i], points[1] - wander * shifts[j]])
            mean += weights[i] * weights[j] * self.pressure(shifted)
        return mean / weights.sum() ** 2

    def _scaled_square(self, points: Array) -> Array:
        return np.maximum((points[0] ** 2 + points[1] ** 2) / self.radius**2, 1e-12)


@dataclass(frozen=True)
class ConvectedEddies:
    """A Beltrami flow carried along x: helical waves of one length, in random directions.

    Their vorticity is parallel to their velocity u′, so p = −ρ|u′|²/2 and they only decay.
    ``intensity`` is the RMS of one component of u′, in m/s.
    """

    speed: float
    intensity: float
    wavelength: float
    density: float
    viscosity: float
    seed: int = 0

    def velocity(self, points: Array, time: float) -> Array:
        velocity = self._eddies(points, time)
        velocity[0] += self.speed
        return velocity

    def pressure(self, points: Array, time: float) -> Array:
        return -self.density / 2 * np.sum(self._eddies(points, time) ** 2, axis=0)

    def _eddies(self, points: Array, time: float) -> Array:
        rng, wavenumber = np.random.default_rng(self.seed), 2 * np.pi / self.wavelength
        velocity = np.zeros(points.shape)
        for _ in range(_WAVES):
            along, across = np.linalg.qr(rng.standard_normal((3, 2)))[0].T
            distance = np.tensordot(along, points, 1) - along[0] * self.speed * time
            phase = wavenumber * distance + rng.uniform(0, 2 * np.pi)
            velocity += np.multiply.outer(across, np.cos(phase))
            velocity -= np.multiply.outer(np.cross(along, across), np.sin(phase))
        decay = np.exp(-self.viscosity * wavenumber**2 * time)
        return self.intensity * np.sqrt(3 / _WAVES) * decay * velocity
