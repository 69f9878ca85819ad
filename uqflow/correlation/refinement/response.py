"""What the iterated windows do to waves and to noise, where the seeding is even."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import gaussian
from uqflow.correlation.refinement.equations import DAMPING

WIDE, FINE = 2.0, 0.6
"""The two other windows, as multiples of the chosen one."""

USUAL_SHARE = 0.6
"""The chosen window's share where the flow has no detail; the wide one has the rest. The noise is
then that of a square window of the chosen size, which is what users expect of that size."""

_WAVENUMBERS = np.linspace(-np.pi, np.pi, 64, endpoint=False)
SQUARED_WAVENUMBER = np.add.outer(_WAVENUMBERS**2, _WAVENUMBERS**2)


def spectrum(taps: tuple[float, ...]) -> Array:
    """The gain of the separable filter with these ``taps``, over all wavenumbers of the grid."""
    line = np.cos(np.outer(_WAVENUMBERS, np.arange(len(taps)) - len(taps) // 2)) @ np.array(taps)
    return np.outer(line, line)


def transfer(std: float) -> Array:
    """T = G / ((1 + λ)(1 − G) + G²): the share of each wave that `Equations.solved` keeps."""
    window = spectrum(gaussian(std))
    return np.asarray(window / ((1 + DAMPING) * (1 - window) + window**2))


def autocorrelation(power: Array, lags: Array) -> Array:
    """``(lag, lag)``, at ``lags`` in cells along both axes, of a field with that ``power``."""
    waves = np.cos(np.outer(lags, _WAVENUMBERS))
    return np.asarray(waves @ power @ waves.T / power.sum())


@dataclass(frozen=True)
class Response:
    """The variances that noise of unit variance in each cell leaves in several quantities.

    Attributes
    ----------
    chosen, wide : in the solutions with those windows.
    detail, shared : in their difference, and its covariance with the wide one.
    fine_detail, fine_shared : in the fine solution less the chosen, and its covariance with that.
    absorbed, fine_absorbed : the share of a cell's own noise that is missing from its residual,
        with the chosen and the fine window.
    """

    chosen: float
    wide: float
    detail: float
    shared: float
    fine_detail: float
    fine_shared: float
    absorbed: float
    fine_absorbed: float

    @property
    def usual(self) -> float:
        """In the blend with the `USUAL_SHARE`."""
        return self.wide + USUAL_SHARE * (2 * self.shared + USUAL_SHARE * self.detail)


@lru_cache(maxsize=16)
def response(std: float, leak: float) -> Response:
    """For a chosen window of ``std`` cells.

    Particles straddle cells, so the noise of neighbouring cells has the correlation ``leak``.
    """
    noise = spectrum((leak, 1.0, leak))
    wide, chosen, fine = (transfer(scale * std) for scale in (WIDE, 1, FINE))
    powers = (
        chosen**2,
        wide**2,
        (chosen - wide) ** 2,
        wide * (chosen - wide),
        (fine - chosen) ** 2,
    )
    others = (chosen * (fine - chosen), 1 - (1 - chosen) ** 2, 1 - (1 - fine) ** 2)
    return Response(*(float(np.mean(noise * power)) for power in (*powers, *others)))


@lru_cache(maxsize=16)
def noise_area(taps: tuple[float, ...], particle_variance: float) -> float:
    """In px²: how many pixels of filtered white noise act as one on a particle's position.

    The noise has passed the filter ``taps`` and the B-spline, with the joint gain H. The particle's
    gradient has the power k²·exp(−k²·``particle_variance``). This is H² under that, over its mean.
    """
    spline = np.sinc(_WAVENUMBERS / (2 * np.pi)) ** 4
    power = (spectrum(taps) * np.outer(spline, spline)) ** 2
    gradient = SQUARED_WAVENUMBER * np.exp(-SQUARED_WAVENUMBER * particle_variance)
    return float(np.average(power, weights=gradient) / power.mean())
