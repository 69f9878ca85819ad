"""A recording of the Arnold–Beltrami–Childress flow, for ``ptv-uq`` and then ``piv-pressure``."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from uqflow.core.arrays import Array
from uqflow.core.settings import si
from uqflow.ptv.measurement import Measurement
from uqflow.simulate.case import Case, Truth
from uqflow.simulate.ptv import Recording

_AMPLITUDES = np.sqrt([3.0, 2.0, 1.0])  # A, B, C
_FASTEST = np.sqrt(12)  # the largest speed that those amplitudes give
_TRUE_NODES = 48


@dataclass(frozen=True)
class AbcFlow:
    """u = (A sin kz + C cos ky, B sin kx + A cos kz, C sin ky + B cos kx), in a lit box.

    Its vorticity is parallel to its velocity, so it is a steady solution of Euler's equations with
    p = −ρ|u|²/2. ``volume`` is the box ``(3, 2)`` and ``wavelength`` is 2π/k, both in metres.
    """

    volume: Array
    peak_speed: float
    wavelength: float

    def velocity(self, points: Array) -> Array:
        """Return the velocity ``(n, 3)`` at points ``(n, 3)``."""
        angles = 2 * np.pi * points / self.wavelength
        return self._from_waves(np.sin(angles), np.cos(angles))

    def pressure(self, points: Array) -> Array:
        """Return the pressure over the density ``(n,)``, in m²/s²."""
        return -np.sum(self.velocity(points) ** 2, axis=-1) / 2

    def holds_fluid(self, points: Array) -> Array:
        """Return true for every point."""
        return np.ones(len(points), bool)

    def mean_velocity(self) -> Array:
        """Return the box's mean velocity."""
        low, high = 2 * np.pi * self.volume.T / self.wavelength
        sin, cos = np.cos(low) - np.cos(high), np.sin(high) - np.sin(low)
        return self._from_waves(sin / (high - low), cos / (high - low))

    def _from_waves(self, sin: Array, cos: Array) -> Array:
        a, b, c = _AMPLITUDES * self.peak_speed / _FASTEST
        return sin[..., [2, 0, 1]] * [a, b, c] + cos[..., [1, 2, 0]] * [c, a, b]


class AbcRecording(Recording):
    """An ABC flow in 42 × 42 × 24 mm with its pressure, filmed by four cameras at 35° in a plus."""

    ppp: float = Field(0.03, gt=0, le=0.3, description="Particles in the volume per image pixel.")
    frames: int = Field(7, ge=1, description="Frames to record.")
    displacement: float = Field(5.0, ge=0, description="Largest displacement per frame, in px.")
    wavelength: Annotated[float, si("m")] = Field(0.042, gt=0, description="Of the flow.")
    density: Annotated[float, si("kg m-3")] = Field(1000, gt=0, description="Of the fluid.")

    @property
    def pixel_size(self) -> float:
        return 0.046 / self.size

    def flow(self) -> AbcFlow:
        volume = np.array([[-21.0, 21.0], [-21.0, 21.0], [-12.0, 12.0]]) * 1e-3
        return AbcFlow(volume, self.peak_speed, self.wavelength)

    def simulate(self) -> tuple[Measurement, Truth]:
        """The truth also has ``pressure`` on a grid of its own, whose axes are x, y and z."""
        measurement, truth = super().simulate()
        flow = self.flow()
        axes = [np.linspace(low, high, _TRUE_NODES) for low, high in flow.volume]
        points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1)
        truth |= {name: (axis, "m") for name, axis in zip("xyz", axes, strict=True)}
        return measurement, truth | {"pressure": (self.density * flow.pressure(points), "Pa")}


CASES: dict[str, type[Case]] = {"abc": AbcRecording}
