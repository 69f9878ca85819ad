"""One frame's pressure as a function of the velocities: ∇p = −ρ(Du/Dt − ν∇²u) (eq. 1)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from uqflow.compute.device import Device
from uqflow.piv.numerics.grid import Floats
from uqflow.piv.numerics.stencils import IN_SPACE, THREE_POINTS, Stencil, space_stencil
from uqflow.piv.pressure.poisson import Poisson, Solver
from uqflow.piv.pressure.trajectories import Trajectories


class Geometry:
    """The operators that depend on the fluid's shape alone. Derivatives are one matrix per axis."""

    def __init__(self, poisson: Poisson) -> None:
        self.poisson = poisson
        grid, fluid = poisson.grid, poisson.fluid
        self.stencils = [space_stencil(grid, fluid, a, IN_SPACE) for a in range(grid.ndim)]
        self.first = [s.along(grid, a) / grid.spacing[a] for a, s in enumerate(self.stencils)]
        self.second = [
            space_stencil(grid, fluid, axis, THREE_POINTS, order=2).along(grid, axis) / step**2
            for axis, step in enumerate(grid.spacing)
        ]

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        return sum(self.second[1:], self.second[0])


@dataclass(frozen=True)
class Momentum:
    """``time`` has no weights for a steady flow. Nodes without a trajectory are Eulerian."""

    geometry: Geometry
    density: float
    viscosity: float
    dt: float
    time: Stencil
    trajectories: Trajectories | None = None

    @property
    def offsets(self) -> list[int]:
        """The frames that the pressure depends on, counted from its own."""
        traced = self.trajectories.offsets if self.trajectories else set()
        return sorted({0, *self.time.weights, *traced})

    def imbalance(self, velocities: dict[int, Floats], pressure: Floats, variance: float) -> float:
        """The share of the acceleration that is no pressure gradient, and no noise either.

        ``variance`` is the vectors'. Twice its effect on a central difference is allowed for.
        """
        geometry, velocity = self.geometry, velocities[0][:, :, 0]
        grid, fluid = geometry.poisson.grid, geometry.poisson.fluid
        force = np.array(PressureMap(self, Device()).acceleration(velocities))[:, :, 0]
        force -= self.viscosity * (velocity[: grid.ndim] @ geometry.laplacian.T)
        left = force + np.array([along @ pressure for along in geometry.first]) / self.density
        gain = np.sum((velocity[: grid.ndim].T / grid.spacing) ** 2, axis=1)
        gain += 2 * sum(weight**2 for weight in self.time.weights.values()) / self.dt**2
        if self.trajectories is not None:
            gain += 4 * self.trajectories.covered / self.dt**2
        excess = np.mean(left[:, fluid] ** 2) - variance * np.mean(gain[fluid])
        # The floor keeps rounding errors from counting where nothing accelerates.
        total = np.mean(force[:, fluid] ** 2) + 1e-6 * np.mean(gain * np.sum(velocity**2, axis=0))
        return float(np.sqrt(excess / total)) if excess > 0 else 0.0

    def viscous_pressure(self, velocity: Floats) -> Floats:
        poisson, laplacian = self.geometry.poisson, self.geometry.laplacian
        source = sum(
            d @ (laplacian @ u) for d, u in zip(poisson.divergence, velocity, strict=False)
        )
        return poisson.pressure(self.density * self.viscosity * np.asarray(source))


class PressureMap:
    """`Momentum` on a device. Velocities are ``(component, node, batch)``, by offset of the frame.

    Pressures that the settings state are left out: they only add a field that is known.
    """

    def __init__(self, momentum: Momentum, device: Device) -> None:
        geometry, poisson = momentum.geometry, momentum.geometry.poisson
        self._momentum, self._device = momentum, device
        self._solver = poisson.solver if device.is_cpu else Solver(poisson, device)
        self._first = [device.sparse(matrix) for matrix in geometry.first]
        self._divergence = [device.sparse(matrix) for matrix in poisson.divergence]
        self._laplacian = device.sparse(geometry.laplacian) if momentum.viscosity else None
        self._time = {
            offset: device.put(weight[:, None] / momentum.dt)
            for offset, weight in momentum.time.weights.items()
        }
        sides = np.flatnonzero(poisson.boundaries.bernoulli)
        self._sides = device.put(sides) if len(sides) else None
        lift = poisson.lift[:, sides] * poisson.boundaries.bernoulli[sides]
        self._lift = device.sparse(sparse.csr_array(lift))

    def __call__(self, velocities: dict[int, Any]) -> Any:
        xp, velocity = self._device.xp, velocities[0]
        source: Any = 0
        for a, acceleration in enumerate(self.acceleration(velocities)):
            if self._laplacian is not None:
                acceleration -= self._momentum.viscosity * (self._laplacian @ velocity[a, ...])
            source += self._divergence[a] @ acceleration
        if self._sides is not None:
            source += self._lift @ (xp.sum(xp.take(velocity, self._sides, axis=1) ** 2, axis=0) / 2)
        return -self._momentum.density * self._solver.pressure(source)

    def acceleration(self, velocities: dict[int, Any]) -> list[Any]:
        """Du/Dt along each axis."""
        velocity, eulerian = velocities[0], []
        for a in range(len(self._first)):
            total: Any = 0
            for b, along in enumerate(self._first):
                total += velocity[b, ...] * (along @ velocity[a, ...])
            for offset, weight in self._time.items():
                total += weight * velocities[offset][a, ...]
            eulerian.append(total)
        if (trajectories := self._momentum.trajectories) is None:
            return eulerian
        traced = trajectories.acceleration(velocities, self._device)
        covered = self._device.put(trajectories.covered[:, None])
        where = self._device.xp.where
        return [where(covered, traced[a, ...], fixed) for a, fixed in enumerate(eulerian)]
