"""Steady plane flows in pixels and pulse separations. Points are ``(2, …)``: column, then row."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from uqflow.core.arrays import Array

_STEPS = 2
_WAVES = 96


class Flow(Protocol):
    def velocity(self, points: Array) -> Array: ...


def carried(flow: Flow, points: Array, time: float) -> Array:
    """Where the flow takes ``points`` in ``time``, by the classical Runge–Kutta method."""
    step = time / _STEPS
    for _ in range(_STEPS):
        first = flow.velocity(points)
        second = flow.velocity(points + step / 2 * first)
        third = flow.velocity(points + step / 2 * second)
        fourth = flow.velocity(points + step * third)
        points = points + step / 6 * (first + 2 * second + 2 * third + fourth)
    return points


@dataclass(frozen=True)
class StuartVortices:
    """A row of vortices between two streams of ±``speed``, which solves Euler's equations.

    The stream function is ψ = U·h·ln(cosh(y/h) + ε·cos(x/h)), with the ``thickness`` h, the
    ``concentration`` ε, and x and y measured from the ``centre``.
    """

    speed: float
    thickness: float
    centre: float
    concentration: float = 0.4

    def velocity(self, points: Array) -> Array:
        x, y, inner = self._scaled(points)
        return self.speed * np.array([np.sinh(y), self.concentration * np.sin(x)]) / inner

    def pressure(self, points: Array) -> Array:
        """Over the density, and zero in the streams. The head is constant along a streamline."""
        inner, speed = self._scaled(points)[2], np.hypot(*self.velocity(points))
        head = self.speed**2 * (1 - (1 - self.concentration**2) / inner / inner)
        return np.asarray((head - speed**2) / 2)

    def _scaled(self, points: Array) -> tuple[Array, Array, Array]:
        x, y = (points - self.centre) / self.thickness
        y = np.clip(y, -50, 50)
        return x, y, np.cosh(y) + self.concentration * np.cos(x)


@dataclass(frozen=True)
class RandomEddies:
    """A ``stream`` (two components) with solenoidal waves of the spectrum k^(−5/3).

    Their lengths run from ``shortest`` to ``longest``; ``intensity`` is one component's RMS.
    """

    stream: tuple[float, float]
    intensity: float
    shortest: float
    longest: float
    seed: int = 0

    def velocity(self, points: Array) -> Array:
        rng = np.random.default_rng(self.seed)
        wavenumbers = 2 * np.pi / np.geomspace(self.shortest, self.longest, _WAVES)
        amplitudes = wavenumbers ** (-1 / 3)  # each stands for a band as wide as its wavenumber
        amplitudes *= 2 * self.intensity / np.linalg.norm(amplitudes)
        velocity = np.multiply.outer(self.stream, np.ones(points.shape[1:]))
        x, y = points.astype(np.float32)
        for wavenumber, amplitude in zip(wavenumbers, amplitudes, strict=True):
            angle, phase = rng.uniform(0, 2 * np.pi, 2)
            along_x, along_y = np.cos(angle), np.sin(angle)
            wave = np.cos(
                float(wavenumber * along_x) * x + float(wavenumber * along_y) * y + float(phase)
            )
            velocity[0] -= float(amplitude * along_y) * wave
            velocity[1] += float(amplitude * along_x) * wave
        return velocity
