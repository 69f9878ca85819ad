"""The load on a body from the momentum balance (van Oudheusden et al. 2007, Exp. Fluids 43, 153).

Let T = ρ(uu + R) + pI − τ be the flux of momentum, and φ a window that is 1 on the body. For a
rigid motion V, a translation or a rotation, the force or the moment is

    ∫ V·T·∇φ dv − d/dt ∫ ρφ V·u dv.

For a force, continuity moves the last integral to where φ falls: it is −∫ρx(u·∇φ)dv, less the
momentum of the fluid that the body displaces (see ``inertia``). So a force needs no vector near the
wall. A moment's unsteady term has no such form, and does need them.

The pressure is integrated again for this, by least squares that trust the vectors less the nearer
they are to the wall. The result's own pressure would spread the wall's errors to every contour.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from uqflow.fields.grid import Floats
from uqflow.fields.stencils import Scheme
from uqflow.piv.loads.windows import Windows
from uqflow.piv.pressure.boundaries import set_boundaries
from uqflow.piv.pressure.momentum import Geometry
from uqflow.piv.pressure.poisson import Poisson
from uqflow.piv.settings import PivSettings

_TRUSTED_FROM = 6.0  # nodes from the wall; nearer, a stencil may cross a boundary layer
_ELSEWHERE = 0.02  # the weight outside a window: it only keeps the least squares well posed


def load_names(ndim: int) -> list[str]:
    """The forces, and then the moments; ``moment`` is the one about z."""
    return ["x", "y", "moment"] if ndim == 2 else ["x", "y", "z", "moment_x", "moment_y", "moment"]


@dataclass(frozen=True)
class Balance:
    """The loads as functions of the fields, for one body's ``windows``.

    Attributes
    ----------
    arm : ``(axis, node)``, the nodes' places in metres from the centre of moments.
    motions : V, ``(load, axis, node)``.
    of_gradient : ``(window, load, axis, node)``; times ∇p, it gives ∫p V·∇φ dv.
    first, laplacian : the differences ∂/∂xₐ and ∇².
    """

    windows: Windows
    arm: Floats
    motions: Floats
    of_gradient: Floats
    first: list[sparse.csr_array]
    laplacian: sparse.csr_array

    @classmethod
    def of(cls, windows: Windows, centre: Floats, order: int) -> "Balance":
        grid, known, ndim = windows.grid, windows.known, windows.grid.ndim
        arm = (grid.positions().T * grid.spacing + grid.origin - centre).T
        turns = (
            [[-arm[1], arm[0]]] if ndim == 2 else np.cross(np.eye(3)[..., None], arm[None], axis=1)
        )
        motions = np.concatenate([np.eye(ndim)[..., None] * np.ones(grid.size), turns])
        trust = np.clip(windows.clearance / (_TRUSTED_FROM * grid.mean_spacing), 0.1, 1) ** 3
        level = set_boundaries(grid, known, ~known, PivSettings())
        of_gradient, geometry = [], None
        for number, slope in enumerate(windows.slopes):
            # The windows that check the first take their pressure from their own vectors. With one
            # pressure for all, they would share its error and agree.
            within = ndimage.binary_dilation(slope.any(axis=0).reshape(grid.shape)).ravel()
            weight = trust * np.where(within, 1, _ELSEWHERE if number else 1)
            poisson = Poisson(grid, known, level, 1 / weight, 1.0)
            geometry = geometry or Geometry(poisson, Scheme(order))
            adjoint = poisson.adjoint(np.einsum("kan,an->nk", motions, slope))
            pairs = zip(poisson.collect, geometry.integral, strict=True)
            of_gradient.append([rise.T @ (collect.T @ adjoint) for collect, rise in pairs])
        assert geometry is not None
        weights = np.transpose(of_gradient, (0, 3, 1, 2))
        return cls(windows, arm, motions, weights, geometry.first, geometry.laplacian[0])

    def steady(
        self, velocity: Floats, stress: Floats | None, density: Floats, viscosity: float
    ) -> Floats:
        """The loads ``(window, load, batch)`` without their unsteady terms; per span in a plane.

        ``velocity`` is ``(axis, node, batch)`` in m/s, ``stress`` R ``(axis, axis, node, batch)``
        in m²/s², and ``density`` ``(node,)`` in kg/m³. The kinematic ``viscosity`` is in m²/s.
        """
        slopes = self.windows.slopes * density
        gradient = np.array([[along @ part for along in self.first] for part in velocity])
        acceleration = np.einsum("bnr,abnr->anr", velocity, gradient)
        flux = velocity[:, None] * velocity
        if viscosity:
            acceleration -= viscosity * np.array([self.laplacian @ part for part in velocity])
            flux -= viscosity * (gradient + gradient.swapaxes(0, 1))
        if stress is not None:
            acceleration += [
                sum(m @ r for m, r in zip(self.first, row, strict=True)) for row in stress
            ]
            flux += stress
        loads = -np.tensordot(self.of_gradient * density, acceleration, 2)
        for load, slope in zip(loads, slopes, strict=True):
            load += np.tensordot(self.motions[:, :, None] * slope, flux, 3)
            # No net mass crosses a contour. What seems to is error, and would carry the stream's
            # whole momentum into the force. That force acts at the window's centre.
            stream = np.tensordot(weight := np.linalg.norm(slope, axis=0), velocity, (0, 1))
            spurious = stream / weight.sum() * np.tensordot(slope, velocity, 2)
            load -= (self.motions @ weight / weight.sum()) @ spurious
        return loads

    def unsteady(self, density: Floats) -> Floats:
        """``(window, load, axis, node)``: times ∂u/∂t, the loads' unsteady terms for a body at
        rest."""
        windows, ndim = self.windows, len(self.arm)
        forces = self.arm[:, None] * windows.slopes[:, None]
        inside = windows.values * windows.known * np.prod(windows.grid.spacing)
        moments = -self.motions[ndim:] * inside[:, None, None]
        return np.asarray((np.concatenate([forces, moments], axis=1) - self.of_gradient) * density)

    def filled(self, field: Floats, known: np.ndarray) -> Floats:
        """``(axis, node)``, with the nearest ``known`` node's value at the others."""
        grid = self.windows.grid
        nearest = ndimage.distance_transform_edt(
            ~known.reshape(grid.shape), return_distances=False, return_indices=True
        )
        return field[:, np.ravel_multi_index(tuple(nearest), grid.shape).ravel()]
