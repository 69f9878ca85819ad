"""The pressure in a lumen as a function of its velocities: ∇p = −ρ(∂u/∂t + u·∇u − ν∇²u + ∇·R).

A voxel at the wall is partly tissue, and the boundary layer is thinner than a voxel, so the
gradient is wrong there. But the pressure hardly changes across a vessel, and can be taken from its
core. So the least squares trusts each voxel by a power of the speed that laminar flow would have in
it. With the first power, a straight vessel's drop is that of the virtual work-energy method
(vWERP). The third leaves less to the wall, and has the smaller error.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import ndimage, sparse

from uqflow.fields.cholesky import Cholesky
from uqflow.fields.grid import Flags, Floats
from uqflow.fields.stencils import Scheme
from uqflow.piv.chain.domain import Differences, Domain, Integrator
from uqflow.piv.chain.vessel.timing import Timing

CORE_POWER = 3
# Further than this many voxels from any wall, all voxels are trusted alike.
_WALL_REACH = 10.0


@dataclass(frozen=True)
class LumenPressure:
    """The steps from a scan's velocities to its pressure: clean them, take ∇p, and integrate it.

    Unlike the engine's `Momentum`, it takes all frames at once, and the lumen's voxels alone.

    Velocities are ``(component, node, frame, batch)`` in m/s, and pressures ``(node, frame,
    batch)`` in Pa, relative to their mean or to the tap. ``order`` is that of the differences,
    ``density`` is in kg/m³ and the kinematic ``viscosity`` in m²/s. In turbulent flow,
    ``stress_force`` is −∇·R of the measured Reynolds stresses, in m/s² and shaped like a velocity,
    and ``balance`` ``(node, frame, 1)`` is the share of `unbalanced` that others take up.
    """

    domain: Domain
    timing: Timing
    order: int
    density: float
    viscosity: float
    stress_force: Floats | None = None
    balance: Floats | None = None

    def including(self, **turbulence: Floats) -> Self:
        """With a ``stress_force`` or a ``balance``, and the operators that are made already."""
        other = copy(self)
        vars(other).update(vars(self), **turbulence)
        return other

    def __getstate__(self) -> dict[str, Any]:
        """The operators are made again where they are needed; only the inputs travel."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def of_cleaned(self, velocity: Floats) -> Floats:
        """The pressure of velocities that are `cleaned` already."""
        return self.integrate(self.gradient(velocity, self.differences))

    def cleaned(self, velocity: Floats) -> Floats:
        """The velocity without its divergence, and without the averaging over each frame."""
        if self.timing.sharpening.trace() != len(self.timing.sharpening):
            velocity = self.timing.sharpening @ velocity
        return self.without_divergence(velocity, self.differences)

    def without_divergence(self, velocity: Floats, differences: Differences) -> Floats:
        """u − ∇φ, where ∇²φ = ∇·u in the core and φ = 0 at the wall.

        The fluid is incompressible, so its divergence is error, and that part of the noise does
        most of the harm to the pressure at a point. A slice is left as it is, since flow may leave
        its plane.
        """
        if self.domain.grid.ndim == 2 or not self.core.any():
            return velocity
        flat = _flat(velocity)
        factor, gradients = self._projection
        potential = factor.solve(differences.divergence(flat)[self.core])
        return (flat + np.array([along @ potential for along in gradients])).reshape(velocity.shape)

    def gradient(self, velocity: Floats, differences: Differences) -> Floats:
        """∇p in Pa/m, shaped like the velocity."""
        flat = _flat(velocity)
        force = self.viscosity * differences.diffusion(flat) - differences.convection(flat)
        force = force.reshape(velocity.shape)
        if not self.timing.is_steady:
            force -= self.timing.derivative @ velocity
        if self.stress_force is not None:
            force += self.stress_force
        return self._balanced(self.density * force)

    def convective_gradient(self, velocity: Floats) -> Floats:
        """The part −ρ u·∇u of ∇p."""
        return -self.density * self.differences.convection(_flat(velocity)).reshape(velocity.shape)

    def of_force(self, force: Floats) -> Floats:
        """The pressure that a further ``force`` per unit mass adds; shaped like a velocity."""
        return self.integrate(self._balanced(self.density * force))

    def force_of_stresses(self, stresses: Mapping[tuple[int, int], Floats]) -> Floats:
        """−∇·R, from entries ``(node, frame, batch)`` of the symmetric R by their two axes."""
        force = np.zeros((self.domain.grid.ndim, *next(iter(stresses.values())).shape))
        for pair, values in stresses.items():
            for component, axis in {pair, pair[::-1]}:
                force[component] -= self._slopes(values)[axis]
        return force

    def unbalanced(self, gradient: Floats) -> Floats:
        """What no pressure can give of ``gradient``, if all voxels count alike. It has all the
        curl, and adds up to nothing over a cross-section."""
        return gradient - self._slopes(self.integrate(gradient, integrator=self._even_integrator))

    def _balanced(self, gradient: Floats) -> Floats:
        if self.balance is None:
            return gradient
        return gradient - self.balance * self.unbalanced(gradient)

    def least_stress(self, force: Floats) -> Floats:
        """The size ``(node, frame, batch)`` of the least stress whose divergence is ``force``."""
        potentials = (self._diffusion.solve(part) for part in _flat(force))
        squares = sum(np.sum(self._slopes(each) ** 2, axis=0) for each in potentials)
        return np.sqrt(squares).reshape(force.shape[1:])

    def pooled(self, values: Floats, width: float, weight: Floats | None = None) -> Floats:
        """The mean of ``values`` ``(node, …)`` over the fluid nearby, under a Gaussian of ``width``
        voxels times ``weight``, which broadcasts to them."""
        domain, axes = self.domain, range(self.domain.grid.ndim)
        weight = np.ones((len(values), *[1] * (values.ndim - 1))) if weight is None else weight

        def summed(field: Floats) -> Floats:
            whole = ndimage.gaussian_filter(
                domain.on_grid(field), width, mode="constant", axes=axes
            )
            return np.asarray(whole.reshape(-1, *field.shape[1:])[domain.nodes])

        return summed(values * weight) / np.maximum(summed(weight), 1e-300)

    def _slopes(self, values: Floats) -> Floats:
        flat = values.reshape(len(values), -1)
        return np.reshape([along @ flat for along in self.differences.first], (-1, *values.shape))

    def integrate(
        self,
        gradient: Floats,
        differences: Differences | None = None,
        integrator: Integrator | None = None,
    ) -> Floats:
        """The field whose gradient matches ``gradient`` best; by default with the usual scheme."""
        rises = (differences or self.differences).rises(_flat(gradient))
        return (integrator or self.integrator)(rises).reshape(gradient.shape[1:])

    @cached_property
    def differences(self) -> Differences:
        return Differences(self.domain, Scheme(self.order))

    @cached_property
    def integrator(self) -> Integrator:
        return Integrator(self.domain, self.laminar_speed**CORE_POWER)

    @cached_property
    def _even_integrator(self) -> Integrator:
        return Integrator(self.domain, np.ones(len(self.domain.nodes)))

    @cached_property
    def _diffusion(self) -> Cholesky:
        """The factor of −∇², screened so that it also holds where there is no wall."""
        screening = (_WALL_REACH * self.domain.grid.mean_spacing) ** -2
        matrix = self._stiffness + screening * sparse.eye_array(len(self.domain.nodes))
        return Cholesky(sparse.csr_array(matrix))

    @cached_property
    def laminar_speed(self) -> Floats:
        """``(node,)``, from 0 at the wall to 1: the solution c of −∇²c = const with c = 0 outside.

        In a straight vessel of any cross-section, that is the profile of steady laminar flow.
        """
        speed = self._diffusion.solve(np.ones((len(self.domain.nodes), 1)))[:, 0]
        return np.asarray(speed / speed.max())

    @cached_property
    def core(self) -> Flags:
        """``(node,)``: the voxels that have fluid on all sides."""
        grid, fluid = self.domain.grid, self.domain.fluid
        sides = [grid.neighbour(fluid, a, step) for a in range(grid.ndim) for step in (-1, 1)]
        return np.asarray(np.all(sides, axis=0)[self.domain.nodes])

    @cached_property
    def at_wall(self) -> Flags:
        """``(node,)``: the voxels next to one that is not fluid. The image's edge is no wall."""
        beside = ndimage.binary_dilation(~self.domain.fluid.reshape(self.domain.grid.shape))
        return np.asarray(beside.ravel()[self.domain.nodes])

    @cached_property
    def _stiffness(self) -> sparse.csr_array:
        """−∇², for a field that is 0 in the wall and free at the image's edge."""
        grid, matrix = self.domain.grid, sparse.csr_array((1, 1))
        for count, step in zip(grid.shape, grid.spacing, strict=True):
            slope = sparse.csr_array(np.diff(np.eye(count), axis=0) / step)
            matrix = sparse.kronsum(slope.T @ slope, matrix, format="csr")
        return self.domain.cut(matrix)

    @cached_property
    def _projection(self) -> tuple[Cholesky, list[sparse.csr_array]]:
        """The factor of −∇² in the core, and the gradients of a field that lives there."""
        core = np.flatnonzero(self.core)
        gradients = [sparse.csr_array(-along[core].T) for along in self.differences.first]
        return Cholesky(self._stiffness[core][:, core]), gradients


def _flat(vectors: Floats) -> Floats:
    """With the frames and realisations as one batch."""
    return vectors.reshape(*vectors.shape[:2], -1)
