"""Incompressible flows, and tracer particles carried through them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from uqflow.simulate.ptv_camera import Floats


class Flow(Protocol):
    """A velocity field in a lit box."""

    @property
    def volume(self) -> Floats:
        """The box ``(3, 2)``, in metres."""

    @property
    def peak_speed(self) -> float:
        """The largest speed, in m/s."""

    def velocity(self, points: Floats) -> Floats:
        """Return the velocity ``(n, 3)`` at points ``(n, 3)``."""

    def holds_fluid(self, points: Floats) -> np.ndarray:
        """Return which points lie in the fluid, lit or not."""

    def mean_velocity(self) -> Floats:
        """Return the velocity ``(3,)`` averaged over the fluid in the box."""


@dataclass(frozen=True)
class VortexRing:
    """A ring about the z axis: the Biot-Savart field of a circular filament with a soft core."""

    volume: Floats
    peak_speed: float
    radius: float
    core: float

    def velocity(self, points: Floats) -> Floats:
        """Return the velocity ``(n, 3)`` at points ``(n, 3)``."""
        across = np.linspace(0, self.radius, 40)[:, None] * [1.0, 0.0, 0.0]
        return self._induced(points) * self.peak_speed / np.abs(self._induced(across)).max()

    def holds_fluid(self, points: Floats) -> np.ndarray:
        """Return true for every point."""
        return np.ones(len(points), bool)

    def mean_velocity(self) -> Floats:
        """Return the box's mean velocity, by Gauss-Legendre quadrature."""
        nodes, weights = np.polynomial.legendre.leggauss(24)
        unit = np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1).reshape(-1, 3)
        points = self.volume.mean(axis=1) + unit * np.diff(self.volume)[:, 0] / 2
        return np.kron(np.kron(weights, weights), weights) @ self.velocity(points) / 8

    def _induced(self, points: Floats) -> Floats:
        total = np.zeros_like(points)
        for angle in np.linspace(0, 2 * np.pi, 24, endpoint=False):
            cos, sin = np.cos(angle), np.sin(angle)
            arm = points - self.radius * np.array([cos, sin, 0.0])
            softened = np.einsum("ni,ni->n", arm, arm) + self.core**2
            tangent_cross = np.array([[0, 0, cos], [0, 0, sin], [-cos, -sin, 0]])
            total += arm @ tangent_cross.T / (softened * np.sqrt(softened))[:, None]
        return total


@dataclass(frozen=True)
class Pipe:
    """Poiseuille flow along x."""

    volume: Floats
    peak_speed: float
    radius: float

    def velocity(self, points: Floats) -> Floats:
        """Return the velocity ``(n, 3)`` at points ``(n, 3)``."""
        profile = 1 - np.sum(points[:, 1:] ** 2, axis=1) / self.radius**2
        return self.peak_speed * np.maximum(profile, 0)[:, None] * np.array([1.0, 0.0, 0.0])

    def holds_fluid(self, points: Floats) -> np.ndarray:
        """Return which points lie inside the wall."""
        return np.sum(points[:, 1:] ** 2, axis=1) < self.radius**2

    def mean_velocity(self) -> Floats:
        """Return the bulk velocity."""
        return np.array([self.peak_speed / 2, 0.0, 0.0])


@dataclass(frozen=True)
class Eddies:
    """A uniform ``stream`` ``(3,)`` through random waves: u = stream + Σ a·cos(k·x + φ), a ⊥ k.

    ``waves`` k are ``(modes, 3)`` in rad/m, ``amplitudes`` a the same in m/s, and ``phases`` φ
    ``(modes,)``. The pattern stands still, so only new phases give the long-run mean.
    """

    volume: Floats
    stream: Floats
    waves: Floats
    amplitudes: Floats
    phases: Floats

    @classmethod
    def random(
        cls, volume: Floats, stream: Floats, rms: float, longest: float, rng: np.random.Generator
    ) -> "Eddies":
        """With Kolmogorov's spectrum from the wavelength ``longest`` to a sixth of it, and a
        component's ``rms`` in m/s."""
        number = 2 * np.pi / longest * np.geomspace(1, 6, 48)[:, None]
        along, other = rng.normal(size=(2, len(number), 3))
        across = np.cross(along, other)
        along, across = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (along, across))
        amplitudes = across * number ** (-1 / 3)
        amplitudes *= rms * np.sqrt(6 / np.sum(amplitudes**2))
        return cls(
            volume, stream, along * number, amplitudes, rng.uniform(0, 2 * np.pi, len(number))
        )

    @property
    def peak_speed(self) -> float:
        return float(np.linalg.norm(self.stream) + 2 * np.linalg.norm(self.amplitudes))

    def velocity(self, points: Floats) -> Floats:
        """Return the velocity ``(n, 3)`` at points ``(n, 3)``."""
        return self.stream + np.cos(points @ self.waves.T + self.phases) @ self.amplitudes

    def holds_fluid(self, points: Floats) -> np.ndarray:
        """Return true for every point."""
        return np.ones(len(points), bool)

    def mean_velocity(self) -> Floats:
        """Return the mean over all phases."""
        return self.stream


def acceleration(flow: Flow, points: Floats, dt: float) -> Floats:
    """A steady flow's (u·∇)u ``(n, 3)``, by a central difference over a thousandth of ``dt``."""
    move = 1e-3 * dt * flow.velocity(points)
    return (flow.velocity(points + move) - flow.velocity(points - move)) / (2e-3 * dt)


@dataclass(frozen=True)
class Tracers:
    """The particles in the lit box at one instant."""

    position: Floats
    identity: np.ndarray
    traits: Floats  # (n, 2) standard normal numbers that a particle keeps: brightness and size


def carry(
    flow: Flow, count: int, dt: float, rng: np.random.Generator, first_identity: int = 0
) -> Iterator[Tracers]:
    """Yield ``count`` tracers, then their successors every ``dt``, without end.

    Fresh tracers drift in from a shell around the box, so the seeding stays uniform.
    """
    position = np.empty((0, 3))
    drawn = 0
    while len(position) < count:
        trial = rng.uniform(flow.volume[:, 0], flow.volume[:, 1], (max(count, 100), 3))
        position = np.concatenate([position, trial[flow.holds_fluid(trial)]])
        drawn += len(trial)
    per_cubic_metre = count * drawn / max(len(position), 1) / np.prod(np.diff(flow.volume))
    position, traits = position[:count], rng.normal(size=(count, 2))
    identity = first_identity + np.arange(count)
    unused = first_identity + count
    shell = flow.volume + flow.peak_speed * dt * np.array([-1.0, 1.0])
    while True:
        yield Tracers(position, identity, traits)
        fresh = rng.uniform(
            shell[:, 0], shell[:, 1], (rng.poisson(per_cubic_metre * np.prod(np.diff(shell))), 3)
        )
        fresh = fresh[flow.holds_fluid(fresh) & ~_inside(flow.volume, fresh)]
        fresh = _advect(flow, fresh, dt)
        position = np.concatenate([_advect(flow, position, dt), fresh[_inside(flow.volume, fresh)]])
        entered = len(position) - len(identity)
        identity = np.concatenate([identity, unused + np.arange(entered)])
        traits = np.concatenate([traits, rng.normal(size=(entered, 2))])
        unused += entered
        lit = _inside(flow.volume, position)
        position, identity, traits = position[lit], identity[lit], traits[lit]


def _inside(box: Floats, points: Floats) -> np.ndarray:
    return np.all((points >= box[:, 0]) & (points <= box[:, 1]), axis=1)


def _advect(flow: Flow, points: Floats, dt: float) -> Floats:
    """Move by ``dt``, in steps short enough that a path's derivatives are the flow's."""
    for _ in range(steps := 4 if isinstance(flow, Eddies) else 1):
        points = _runge_kutta(flow, points, dt / steps)
    return points


def _runge_kutta(flow: Flow, points: Floats, dt: float) -> Floats:
    k1 = flow.velocity(points)
    k2 = flow.velocity(points + dt / 2 * k1)
    k3 = flow.velocity(points + dt / 2 * k2)
    k4 = flow.velocity(points + dt * k3)
    return points + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
