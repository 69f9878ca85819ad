"""What is known of a field before the fit: it is a sum of waves whose sizes fall off smoothly."""

from dataclasses import dataclass

import numpy as np

from uqflow.fields.grid import Floats
from uqflow.fields.tracks.basis import Basis, Kind

# Wavenumbers times half a tile's edge. The basis follows those up to about 6.
_SHELLS = np.geomspace(0.3, 30, 18)
_DIRECTIONS = 120  # per shell, for the covariance of a tile's modes
_DRAWN_PER_SHELL = 24
_POINTS_AT_ONCE = 4096
# A shell with less than this share of the variance is not drawn.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Spectrum:
    """Matérn's isotropic spectrum.

    ``variance`` is that of one component, and ``length`` the correlation length in metres. The
    field has ``smoothness`` derivatives; where that is large its covariance is a Gaussian.
    """

    variance: float
    length: float
    smoothness: float

    def in_shells(self, wavenumbers: Floats) -> Floats:
        """The variance in each shell, for wavenumbers in rad/m that rise in equal ratios."""
        scaled, nu = wavenumbers * self.length, self.smoothness
        power = 3 * np.log(scaled) - (nu + 1.5) * np.log1p(scaled**2 / (2 * nu))
        power = np.exp(power - power.max())
        return np.asarray(self.variance * power / power.sum())


def shell_wavenumbers(basis: Basis) -> Floats:
    return np.asarray(_SHELLS / (np.prod(basis.edges) ** (1 / 3) / 2))


def shell_covariances(basis: Basis) -> Floats:
    """For each shell of wavenumbers, the covariance of a tile's modes if that shell has variance 1.

    Returns ``(shell, mode, mode)`` for the modes of `Basis.span`. It is the mean, over directions
    and polarisations, of the outer product of a plane wave's coefficients. Any isotropic spectrum's
    covariance is a weighted sum of these, which makes it cheap to tune.
    """
    turns = np.arange(_DIRECTIONS) * np.pi * (3 - np.sqrt(5))  # a spiral over half the sphere
    z = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    ring = np.sqrt(1 - z**2)
    directions = np.column_stack([ring * np.cos(turns), ring * np.sin(turns), z])
    swings, covariances = _polarisations(directions, basis.kind), []
    for wavenumber in shell_wavenumbers(basis):
        waves = basis.of_waves(wavenumber * directions)
        parts = np.array([waves.real, waves.imag])[:, None] @ basis.span
        modes = np.einsum("pwc,rcwm->prwm", swings, parts).reshape(-1, parts.shape[-1])
        covariances.append(modes.T @ modes * basis.components / (len(swings) * _DIRECTIONS))
    return np.array(covariances)


def _polarisations(directions: Floats, kind: Kind) -> Floats:
    """``(polarisation, wave, component)``: along a wave for a gradient, and else across it."""
    if kind != "solenoidal":
        return directions[None] if kind == "gradient" else np.ones((1, len(directions), 1))
    across = np.cross(directions, [0.36, 0.48, 0.8])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    return np.array([across, np.cross(directions, across)])


@dataclass(frozen=True)
class Waves:
    """Random fields with a given spectrum, which can be evaluated anywhere.

    ``wavevectors`` is ``(wave, 3)`` and ``swings`` ``(wave, component)``. ``amplitudes`` is
    ``(2 · wave, realisation)``: those of the cosines, then of the sines. Phases count from
    ``centre``.
    """

    wavevectors: Floats
    swings: Floats
    amplitudes: Floats
    centre: Floats

    @classmethod
    def draw(
        cls,
        spectrum: Spectrum,
        basis: Basis,
        centre: Floats,
        realisations: int,
        rng: np.random.Generator,
    ) -> "Waves":
        """Make ``realisations`` Gaussian fields with ``spectrum``, of the kind that ``basis``
        holds.

        Each shell of wavenumbers gets plane waves in random directions, which all realisations
        share. The realisations differ in the waves' amplitudes. ``centre`` is ``(3,)`` in metres.
        """
        wavenumbers = shell_wavenumbers(basis)
        variances = spectrum.in_shells(wavenumbers)
        shell = np.repeat(
            np.flatnonzero(variances > _NEGLIGIBLE * variances.sum()), _DRAWN_PER_SHELL
        )
        directions = rng.standard_normal((len(shell), 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        options, waves = _polarisations(directions, basis.kind), np.arange(len(shell))
        size = np.sqrt(basis.components * variances[shell] / _DRAWN_PER_SHELL)
        amplitudes = np.tile(size, 2)[:, None] * rng.standard_normal((2 * len(shell), realisations))
        swings = options[waves % len(options), waves]
        return cls(wavenumbers[shell, None] * directions, swings, amplitudes, centre)

    def at(self, points: Floats) -> Floats:
        """The fields ``(n, component, realisation)`` at points ``(n, 3)``."""
        weights = np.tile(self.swings, (2, 1))[:, :, None] * self.amplitudes[:, None]
        return self._summed(points, weights.reshape(len(weights), -1)).reshape(
            -1, *weights.shape[1:]
        )

    def potential_at(self, points: Floats) -> Floats:
        """``(n, realisation)``: the fields whose gradients these are, if they are gradients."""
        of_cos, of_sin = np.split(self.amplitudes, 2)
        wavenumbers = np.tile(np.linalg.norm(self.wavevectors, axis=1), 2)
        return self._summed(points, np.vstack([-of_sin, of_cos]) / wavenumbers[:, None])

    def _summed(self, points: Floats, weights: Floats) -> Floats:
        total, weights = np.empty((len(points), weights.shape[1]), np.float32), weights.astype("f4")
        for start in range(0, len(points), _POINTS_AT_ONCE):
            rows = slice(start, start + _POINTS_AT_ONCE)
            phase = ((points[rows] - self.centre) @ self.wavevectors.T).astype(np.float32)
            total[rows] = np.hstack([np.cos(phase), np.sin(phase)]) @ weights
        return total
