"""Flows in a vessel that solve the Navier–Stokes equations exactly, so their pressure is known.

Each is axisymmetric, and is written in the distance ``s`` along the vessel's axis and the distance
``r`` from it, both in metres.
"""

from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
from scipy import special

from uqflow.core.arrays import Array


class VesselFlow(Protocol):
    """``s`` and ``r`` are arrays of one shape, and ``t`` is the time in s."""

    def holds_fluid(self, s: Array, r: Array) -> Array:
        """True inside the wall."""

    def velocity(self, s: Array, r: Array, t: float) -> tuple[Array, Array]:
        """The axial and the radial velocity in m/s, for points inside the wall."""

    def pressure(self, s: Array, r: Array, t: float) -> Array:
        """The pressure over the density in m²/s², for points inside the wall."""


@dataclass(frozen=True)
class Womersley:
    """Pulsing flow in a straight, rigid pipe.

    The velocity on the axis is the real part of Σₙ ``harmonics[n]`` · exp(iωₙt), with
    ωₙ = 2πn / ``period``. Harmonic 0 has Poiseuille's parabola. The others have the profile
    1 − J₀(κr)/J₀(κR), with κ² = −iωₙ/ν, which a pressure gradient of −iωₙρ drives.
    """

    radius: float
    viscosity: float
    period: float
    harmonics: tuple[complex, ...]

    def holds_fluid(self, s: Array, r: Array) -> Array:
        return r < self.radius

    def velocity(self, s: Array, r: Array, t: float) -> tuple[Array, Array]:
        radii = np.linspace(0, self.radius, 1000)
        axial = self.harmonics[0].real * (1 - (radii / self.radius) ** 2)
        for n, amplitude in enumerate(self.harmonics[1:], start=1):
            turn = np.exp(2j * np.pi * n * t / self.period)
            axial = axial + (amplitude * turn * self._profile(n, radii) / self._profile(n, 0)).real
        return np.interp(r, radii, axial), np.zeros_like(r)

    def pressure(self, s: Array, r: Array, t: float) -> Array:
        gradient = -4 * self.viscosity * self.harmonics[0].real / self.radius**2
        for n, amplitude in enumerate(self.harmonics[1:], start=1):
            rate = 2j * np.pi * n / self.period
            gradient -= (rate * amplitude * np.exp(rate * t) / self._profile(n, 0)).real
        return np.asarray(gradient * s)

    def _profile(self, n: int, r: Array | float) -> Array:
        kappa = np.sqrt(-2j * np.pi * n / (self.period * self.viscosity))
        # The scaled Bessel function does not overflow where the boundary layer is thin.
        ratio = special.jve(0, kappa * r) / special.jve(0, kappa * self.radius)
        return np.asarray(1 - ratio * np.exp(abs(kappa.imag) * (r - self.radius)))


@dataclass(frozen=True)
class Stenosis:
    """Steady flow through a narrowing: a parabolic stream plus a potential jet.

    Far from the throat the axial velocity is U(1 − ``shear`` · r²/R²), with U = ``speed`` and
    R = ``radius``. The jet adds ``jet`` · exp(−s²/2``length``²) on the axis. The wall is the stream
    surface that starts at R, and the fluid slips along it, as if its boundary layer were too thin
    to be seen.

    The vorticity over r is the same everywhere, Ω = 2U·shear/R², so the sum is an exact solution:
    p/ρ = −|u|²/2 − Ωψ − 2νΩs, where ψ is Stokes's stream function.
    """

    radius: float
    viscosity: float
    speed: float
    shear: float
    jet: float
    length: float

    def holds_fluid(self, s: Array, r: Array) -> Array:
        return np.asarray(r < np.interp(np.abs(s), *_wall_of(self)))

    def velocity(self, s: Array, r: Array, t: float) -> tuple[Array, Array]:
        return self.fields(s, r)[:2]

    def pressure(self, s: Array, r: Array, t: float) -> Array:
        axial, radial, stream = self.fields(s, r)
        vorticity = 2 * self.speed * self.shear / self.radius**2
        return -(axial**2 + radial**2) / 2 - vorticity * (stream + 2 * self.viscosity * s)

    def fields(self, s: Array, r: Array) -> tuple[Array, Array, Array]:
        """The axial velocity, the radial one and ψ. The jet is a sum of harmonic waves."""
        fall = self.shear * (r / self.radius) ** 2
        axial, radial = self.speed * (1 - fall), np.zeros_like(r)
        stream = self.speed * r**2 * (2 - fall) / 4
        step = 0.2  # of the wavenumber times the length; the jet repeats only 31 lengths away
        for scaled in np.arange(step / 2, 7, step):
            k = scaled / self.length
            amplitude = self.jet * step * np.sqrt(2 / np.pi) * np.exp(-(scaled**2) / 2)
            cos, first = amplitude * np.cos(k * s), special.i1(k * r)
            axial = axial + special.i0(k * r) * cos
            radial = radial + amplitude * first * np.sin(k * s)
            stream = stream + r * first * cos / k
        return axial, radial, stream


@cache
def _wall_of(flow: Stenosis) -> tuple[Array, Array]:
    """Distances from the throat, and the wall's radius at each."""
    along = np.linspace(0, 6 * flow.length, 200)
    radii = np.linspace(0, 1.5 * flow.radius, 300)
    stream = flow.fields(*np.meshgrid(along, radii, indexing="ij"))[2]
    level = flow.speed * flow.radius**2 * (2 - flow.shear) / 4
    return along, np.array([np.interp(level, np.maximum.accumulate(row), radii) for row in stream])
