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
from uqflow.fields.memo import Memo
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
        self.on_devices: Memo[_Operators] = Memo(3)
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


class _Operators:
    """A geometry's matrices on a device, with the density and the viscosity in them."""

    def __init__(self, momentum: Momentum, device: Device, precision: str) -> None:
        geometry, poisson = momentum.geometry, momentum.geometry.poisson

        def operator(matrix: sparse.csr_array, factor: float = 1.0) -> Any:
            return batch_operator(matrix, device, precision, factor)

        self.first = [operator(matrix) for matrix in geometry.first]
        self.integral = [operator(matrix, -momentum.density) for matrix in geometry.integral]
        self.divergence = [operator(matrix, -momentum.density) for matrix in geometry.divergence]
        viscous = geometry.laplacian if momentum.viscosity else []
        self.friction = [operator(matrix, momentum.viscosity) for matrix in viscous]
        self.over_radius = operator(geometry.over_radius) if geometry.axisymmetric else None
        sides = np.flatnonzero(poisson.boundaries.bernoulli)
        self.sides = device.put(sides) if len(sides) else None
        lift = poisson.lift[:, sides] * poisson.boundaries.bernoulli[sides]
        self.lift = operator(sparse.csr_array(lift), -momentum.density / 2)


class PressureMap:
    """`Momentum` on a device, in one precision.

    ``velocities`` maps a frame's offset to ``(component, node, batch)`` in m/s. Pressures that the
    settings state are left out: they only add a field that is known.
    """

    def __init__(self, momentum: Momentum, device: Device, precision: str = "float64") -> None:
        geometry, poisson = momentum.geometry, momentum.geometry.poisson
        self._momentum, self._device = momentum, device
        self.solver = poisson.solver(device, precision)

        key = device, precision, momentum.density, momentum.viscosity
        self._operators = geometry.on_devices.get(
            key, lambda: _Operators(momentum, device, precision)
        )
        self._time = {
            offset: device.put((weight[:, None] / momentum.dt).astype(precision))
            for offset, weight in momentum.time.weights.items()
        }
        if momentum.trajectories is not None:
            self._covered = device.put(momentum.trajectories.covered[:, None])

    def forces(self, velocities: dict[int, Any], stress: Any = None) -> list[Any]:
        """−∇p/ρ: along each axis a, Duₐ/Dt − ν∇²uₐ + ∂Rₐᵦ/∂xᵦ as ``(node, batch)`` in m/s².

        ``velocities`` maps a frame's offset to ``(component, node, batch)`` in m/s, and ``stress``
        is R, ``(component, component, node, batch)``.
        """
        operators, totals = self._operators, self._acceleration(velocities)
        for a, total in enumerate(totals):
            if operators.friction:
                total -= operators.friction[a] @ velocities[0][a, ...]
            if stress is not None:
                total += sum(along @ stress[a, b, ...] for b, along in enumerate(operators.first))
            if operators.over_radius is not None:
                total += self._from_curvature(a, velocities[0], stress)
        return totals

    def rises(self, forces: list[Any]) -> list[Any]:
        """The pressure's rise from each node to the next: one ``(node, batch)`` in Pa per axis."""
        return [integral @ f for integral, f in zip(self._operators.integral, forces, strict=True)]

    def _from_curvature(self, axis: int, velocity: Any, stress: Any) -> Any:
        """The terms in 1/r of an axisymmetric flow. Without w, R_ww is taken to equal R_vv."""
        over_radius: Any = self._operators.over_radius
        if axis == 0 or velocity.shape[0] == 2:
            return 0.0 if axis or stress is None else over_radius @ stress[0, 1, ...]
        swirl = -velocity[2, ...] * (over_radius @ velocity[2, ...])
        if stress is None:
            return swirl
        return swirl + over_radius @ (stress[1, 1, ...] - stress[2, 2, ...])

    def source(self, forces: list[Any], velocity: Any, stress: Any = None) -> Any:
        """f of eq. 2. On Bernoulli sides it holds −ρ|u|²/2, or for a mean −ρ(|ū|² + tr R)/2."""
        xp, operators = self._device.xp, self._operators
        source = operators.divergence[0] @ forces[0]
        for divergence, force in zip(operators.divergence[1:], forces[1:], strict=True):
            source += divergence @ force
        if operators.sides is not None:
            squares = xp.sum(xp.take(velocity, operators.sides, axis=1) ** 2, axis=0)
            for a in range(0 if stress is None else stress.shape[0]):
                squares += xp.take(stress[a, a, ...], operators.sides, axis=0)
            source += operators.lift @ squares
        return source

    def _acceleration(self, velocities: dict[int, Any]) -> list[Any]:
        """Du/Dt along each axis."""
        xp, velocity, eulerian = self._device.xp, velocities[0], []
        first = self._operators.first
        for a in range(len(first)):
            total = first[0] @ velocity[a, ...]
            total *= velocity[0, ...]
            for b, along in enumerate(first[1:], start=1):
                total = add_product(total, velocity[b, ...], along @ velocity[a, ...], self._device)
            for offset, weight in self._time.items():
                total = add_product(total, weight, velocities[offset][a, ...], self._device)
            eulerian.append(total)
        if (trajectories := self._momentum.trajectories) is None:
            return eulerian
        traced = trajectories.acceleration(velocities, self._device)
        return [xp.where(self._covered, traced[a, ...], rest) for a, rest in enumerate(eulerian)]
