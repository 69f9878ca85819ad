"""One frame's pressure as a function of the velocities (eq. 1).

∇p = −ρ(Du/Dt − ν∇²u + ∇·R), where the Reynolds stresses R are present only if u is a mean. In an
axisymmetric flow x is the axis, r = y, and w the swirl. The bracket then also holds R_uv/r along x,
and (R_vv − R_ww − w²)/r along y.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from uqflow.compute.device import Device
from uqflow.fields.batches import add_product, batch_operator
from uqflow.fields.grid import Floats
from uqflow.fields.stencils import Operation, Scheme, Stencil, space_operator
from uqflow.piv.pressure.poisson import Poisson
from uqflow.piv.pressure.trajectories import Trajectories


class Geometry:
    """The operators that depend only on the fluid's shape and the scheme.

    Each is a ``(node, node)`` matrix, or a list of one per axis. ``first`` is ∂/∂xₐ, ``integral``
    integrates from each node to the next, and ``divergence`` takes ∂p/∂xₐ to the source f.
    """

    def __init__(self, poisson: Poisson, scheme: Scheme, axisymmetric: bool = False) -> None:
        self.poisson, self.scheme, self.axisymmetric = poisson, scheme, axisymmetric
        self.first, self.integral = self.along_axes("first"), self.along_axes("integral")

    def along_axes(self, operation: Operation) -> list[sparse.csr_array]:
        grid, fluid = self.poisson.grid, self.poisson.fluid
        return [space_operator(grid, fluid, a, operation, self.scheme) for a in range(grid.ndim)]

    @cached_property
    def divergence(self) -> list[sparse.csr_array]:
        return [c @ i for c, i in zip(self.poisson.collect, self.integral, strict=True)]

    @cached_property
    def over_radius(self) -> sparse.csr_array:
        """f/y, for a field f that vanishes on the axis. Beside the axis that is ∂f/∂y."""
        grid = self.poisson.grid
        y = grid.axis(1)[grid.positions()[1]]
        beside = np.abs(y) < 0.4 * grid.spacing[1]
        inverse = sparse.diags_array(1 / np.where(beside, np.inf, y))
        return sparse.csr_array(inverse + sparse.diags_array(1.0 * beside) @ self.first[1])

    @cached_property
    def laplacian(self) -> list[sparse.csr_array]:
        """∇² of the velocity's component along each axis."""
        first, *others = self.along_axes("second")
        plain = sum(others, first)
        if not self.axisymmetric:
            return [plain] * len(self.first)
        return [plain + self.over_radius @ self.first[1], plain + self.first[1] @ self.over_radius]

    @cached_property
    def reference(self) -> "Geometry":
        """The same with the next more accurate stencils."""
        return Geometry(self.poisson, Scheme(self.scheme.order, reference=True), self.axisymmetric)


@dataclass(frozen=True)
class Momentum:
    """The discrete momentum equation of one frame.

    Attributes
    ----------
    density, viscosity, dt : in kg/m³, m²/s and s.
    time : the time derivative's stencil. It has no weights for a steady flow.
    trajectories : they give Du/Dt at the nodes that they cover; the others are Eulerian.
    stress : R as ``(component, component, node)`` in m²/s², if the velocities are means.
    """

    geometry: Geometry
    density: float
    viscosity: float
    dt: float
    time: Stencil
    trajectories: Trajectories | None = None
    stress: Floats | None = None

    @property
    def offsets(self) -> list[int]:
        """The frames that the pressure depends on, counted from its own."""
        traced = self.trajectories.offsets if self.trajectories else set()
        return sorted({0, *self.time.weights, *traced})

    def viscous_pressure(self, velocity: Floats) -> Floats:
        """The part of the pressure that viscosity causes, for ``(component, node)``."""
        geometry = self.geometry
        if not self.viscosity:
            return np.zeros(velocity.shape[1])
        operators = geometry.poisson.collect, geometry.integral, geometry.laplacian
        parts = zip(*operators, velocity, strict=False)
        source = sum(c @ (i @ (laplacian @ u)) for c, i, laplacian, u in parts)
        return geometry.poisson.pressure(self.density * self.viscosity * np.asarray(source))


class PressureMap:
    """`Momentum` on a device, in one precision.

    ``velocities`` maps a frame's offset to ``(component, node, batch)`` in m/s. Pressures that the
    settings state are left out: they only add a field that is known.
    """

    def __init__(self, momentum: Momentum, device: Device, precision: str = "float64") -> None:
        geometry, poisson = momentum.geometry, momentum.geometry.poisson
        self._momentum, self._device = momentum, device
        self.solver = poisson.solver(device, precision)

        def operator(matrix: sparse.csr_array, factor: float = 1.0) -> Any:
            return batch_operator(matrix, device, precision, factor)

        self._first = [operator(matrix) for matrix in geometry.first]
        self._integral = [operator(matrix, -momentum.density) for matrix in geometry.integral]
        self._collect = [operator(matrix) for matrix in poisson.collect]
        self._friction = self._stress = None
        if momentum.viscosity:
            self._friction = [operator(each, momentum.viscosity) for each in geometry.laplacian]
        self._over_radius = operator(geometry.over_radius) if geometry.axisymmetric else None
        if momentum.stress is not None:
            self._stress = device.put(momentum.stress[..., None].astype(precision))
        self._time = {
            offset: device.put((weight[:, None] / momentum.dt).astype(precision))
            for offset, weight in momentum.time.weights.items()
        }
        if momentum.trajectories is not None:
            self._covered = device.put(momentum.trajectories.covered[:, None])
        sides = np.flatnonzero(poisson.boundaries.bernoulli)
        self._sides = device.put(sides) if len(sides) else None
        lift = poisson.lift[:, sides] * poisson.boundaries.bernoulli[sides]
        self._lift = operator(sparse.csr_array(lift), -momentum.density / 2)

    def __call__(self, velocities: dict[int, Any]) -> Any:
        """The pressure, ``(node, batch)`` in Pa."""
        return self.solver.pressure(self.source(self.rises(velocities), velocities[0]))

    def rises(self, velocities: dict[int, Any], stress: Any = None) -> list[Any]:
        """The pressure's rise from each node to the next: one ``(node, batch)`` in Pa per axis.

        Along axis a it is the integral of −ρ(Duₐ/Dt − ν∇²uₐ + ∂Rₐᵦ/∂xᵦ) over one step, with
        stencils of the run's order. ``velocities`` maps a frame's offset to ``(component, node,
        batch)`` in m/s. ``stress``, ``(component, component, node, batch)``, replaces the
        momentum's own R.
        """
        stress, rises = self._stress if stress is None else stress, []
        for a, total in enumerate(self._acceleration(velocities)):
            if self._friction is not None:
                total -= self._friction[a] @ velocities[0][a, ...]
            if stress is not None:
                total += sum(along @ stress[a, b, ...] for b, along in enumerate(self._first))
            if self._over_radius is not None:
                total += self._from_curvature(a, velocities[0], stress)
            rises.append(self._integral[a] @ total)
        return rises

    def _from_curvature(self, axis: int, velocity: Any, stress: Any) -> Any:
        """The terms in 1/r of an axisymmetric flow. Without w, R_ww is taken to equal R_vv."""
        over_radius: Any = self._over_radius
        if axis == 0 or velocity.shape[0] == 2:
            return 0.0 if axis or stress is None else over_radius @ stress[0, 1, ...]
        swirl = -velocity[2, ...] * (over_radius @ velocity[2, ...])
        if stress is None:
            return swirl
        return swirl + over_radius @ (stress[1, 1, ...] - stress[2, 2, ...])

    def source(self, rises: list[Any], velocity: Any, stress: Any = None) -> Any:
        """f of eq. 2. On Bernoulli sides it holds −ρ|u|²/2, or for a mean −ρ(|ū|² + tr R)/2."""
        xp, stress = self._device.xp, self._stress if stress is None else stress
        source = self._collect[0] @ rises[0]
        for collect, rise in zip(self._collect[1:], rises[1:], strict=True):
            source += collect @ rise
        if self._sides is not None:
            squares = xp.sum(xp.take(velocity, self._sides, axis=1) ** 2, axis=0)
            for a in range(0 if stress is None else stress.shape[0]):
                squares += xp.take(stress[a, a, ...], self._sides, axis=0)
            source += self._lift @ squares
        return source

    def _acceleration(self, velocities: dict[int, Any]) -> list[Any]:
        """Du/Dt along each axis."""
        xp, velocity, eulerian = self._device.xp, velocities[0], []
        for a in range(len(self._first)):
            total = self._first[0] @ velocity[a, ...]
            total *= velocity[0, ...]
            for b, along in enumerate(self._first[1:], start=1):
                total = add_product(total, velocity[b, ...], along @ velocity[a, ...], self._device)
            for offset, weight in self._time.items():
                total = add_product(total, weight, velocities[offset][a, ...], self._device)
            eulerian.append(total)
        if (trajectories := self._momentum.trajectories) is None:
            return eulerian
        traced = trajectories.acceleration(velocities, self._device)
        return [xp.where(self._covered, traced[a, ...], own) for a, own in enumerate(eulerian)]
