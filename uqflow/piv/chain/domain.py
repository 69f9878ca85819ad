"""The engine's differences and least-squares integration, on the fluid's nodes alone.

A vessel fills a small share of its grid. So fields here are ``(node, batch)`` with one row per
fluid node, and the engine's matrices are cut down to match.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from uqflow.core.errors import InputError
from uqflow.fields.cholesky import Cholesky
from uqflow.fields.grid import Flags, Floats, Grid, Indices
from uqflow.fields.stencils import Operation, Scheme, space_operator
from uqflow.piv.pressure.boundaries import Boundaries, set_boundaries
from uqflow.piv.pressure.poisson import Poisson
from uqflow.piv.settings import PivSettings
from uqflow.piv.vectors.recording import UnusableFrame


@dataclass(frozen=True)
class Domain:
    """The nodes that get a pressure.

    ``fluid`` flags them among the nodes of ``grid``, in flat order. ``boundaries`` says which
    connected part each belongs to, and whether that part's level is set by the tap or by its own
    mean.
    """

    grid: Grid
    fluid: Flags
    boundaries: Boundaries

    @classmethod
    def of(cls, grid: Grid, fluid: Flags, settings: PivSettings) -> "Domain":
        try:
            return cls(grid, fluid, set_boundaries(grid, fluid, ~fluid, settings))
        except UnusableFrame:
            raise InputError("the tap lies outside the fluid; move it in.") from None

    @cached_property
    def nodes(self) -> Indices:
        """The fluid nodes' flat indices in the grid."""
        return np.flatnonzero(self.fluid)

    @cached_property
    def points(self) -> Floats:
        """Their positions ``(node, axis)`` in metres."""
        return self.grid.positions()[:, self.nodes].T * self.grid.spacing + self.grid.origin

    def cut(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """The fluid's rows and columns of a matrix over the whole grid."""
        return sparse.csr_array(matrix[self.nodes][:, self.nodes])

    def operators(self, operation: Operation, scheme: Scheme) -> list[sparse.csr_array]:
        """One matrix per axis. No stencil reaches beyond the fluid."""
        grid, axes = self.grid, range(self.grid.ndim)
        return [self.cut(space_operator(grid, self.fluid, a, operation, scheme)) for a in axes]

    def on_grid(self, values: Floats, outside: float = 0.0) -> Floats:
        """``(node, ...)`` spread over the whole grid, as ``(x, y[, z], ...)``."""
        whole = np.full((self.grid.size, *values.shape[1:]), outside, values.dtype)
        whole[self.nodes] = values
        return whole.reshape(*self.grid.shape, *values.shape[1:])

    def levelled(self, pressure: Floats) -> Floats:
        """``(node, batch)``, relative to the mean of each connected part, or to the tap."""
        parts, reference = self._levels
        return pressure - parts @ (reference @ pressure)

    @cached_property
    def _levels(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        return self.boundaries.floating[self.nodes], self.boundaries.reference[:, self.nodes]


class Differences:
    """The finite differences of one scheme, as sparse matrices ``(node, node)`` on the fluid.

    ``first`` (1/m), ``second`` (1/m²) and ``integral`` (m, from each node to the next) hold one
    matrix per axis. Stencils turn one-sided at the wall, so no value outside the fluid is used.
    """

    def __init__(self, domain: Domain, scheme: Scheme) -> None:
        self.first = domain.operators("first", scheme)
        self.second = domain.operators("second", scheme)
        self.integral = domain.operators("integral", scheme)
        self.laplacian = sum(self.second[1:], self.second[0])

    def divergence(self, vectors: Floats) -> Floats:
        """Of ``(component, node, batch)``."""
        return np.sum([along @ part for along, part in zip(self.first, vectors, strict=True)], 0)

    def convection(self, velocity: Floats) -> Floats:
        """(u·∇)u of ``(component, node, batch)``, in that shape."""
        total = np.zeros_like(velocity)
        for into, carried in zip(total, velocity, strict=True):
            for along, carrying in zip(self.first, velocity, strict=True):
                into += carrying * (along @ carried)
        return total

    def diffusion(self, velocity: Floats) -> Floats:
        """∇²u of ``(component, node, batch)``, in that shape."""
        return np.array([self.laplacian @ part for part in velocity])

    def rises(self, gradient: Floats) -> list[Floats]:
        """For each axis, the integral of ``gradient`` from every node to the next."""
        return [along @ part for along, part in zip(self.integral, gradient, strict=True)]


class Integrator:
    """The pressure whose differences match given rises best, by the engine's `Poisson`.

    ``weight`` is how far each node's gradient is trusted, ``(node,)``. With it the fluid is taken
    to be slender, and its matrix is factorised whatever its size.
    """

    def __init__(self, domain: Domain, weight: Floats | None = None) -> None:
        variance = None if weight is None else domain.on_grid(1 / weight, 1 / weight.min()).ravel()
        self._domain = domain
        self._poisson = poisson = Poisson(domain.grid, domain.fluid, domain.boundaries, variance, 1)
        self._collect = [domain.cut(matrix) for matrix in poisson.collect]
        self._factor = None if weight is None else Cholesky(domain.cut(poisson.matrix))

    def __call__(self, rises: list[Floats]) -> Floats:
        """The pressure ``(node, batch)``, from `Differences.rises` of its gradient."""
        domain = self._domain
        source = np.sum([into @ rise for into, rise in zip(self._collect, rises, strict=True)], 0)
        if self._factor is None:
            whole = domain.on_grid(source).reshape(domain.grid.size, -1)
            return self._poisson.pressure(whole)[domain.nodes]
        source[~self._poisson.free[domain.nodes]] = 0
        return domain.levelled(self._factor.solve(source))
