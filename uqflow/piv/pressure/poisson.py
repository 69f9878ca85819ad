"""The pressure from its gradient, by least squares: Ap = f (eq. 2).

Every pair of neighbouring fluid nodes asks that its pressure difference match the gradient's
integral between them. The normal equations are a Poisson problem whose Neumann sides, bodies and
gaps are compatible by construction.
"""

from functools import cached_property, reduce
from itertools import islice
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from uqflow.compute.conjugate_gradients import converge, iterates
from uqflow.compute.device import Device
from uqflow.core.errors import InputError
from uqflow.fields.cholesky import Cholesky
from uqflow.fields.grid import Flags, Floats, Grid, Indices
from uqflow.fields.memo import Memo
from uqflow.fields.separable import solve_separable, transform_columns
from uqflow.piv.pressure.boundaries import Boundaries

# Pairs that run along a body or a gap count this much. Their gradient is one-sided and often
# unresolved, and at full weight a corner's error spreads through the whole field.
_WALL_WEIGHT = 0.1
# Fluid nodes, by the grid's dimension; 1 serves the paper's worked example.
_MOST_FACTORISED = {1: np.inf, 2: 2_000_000, 3: 15_000}
_TOLERANCE = {"float32": 1e-4, "float64": 1e-10}  # of the residual, relative to the source
_MOST_STEPS = 5000


class Poisson:
    """The source is f = Σₐ ``collect[a]`` · Δₐp + ``lift`` · (the pressure on fixed nodes).

    Δₐp is the measured rise of the pressure from each node to the next along axis a. ``variance``,
    if given, is the relative variance of the gradient at each node, and pairs are weighted by its
    inverse (Zhang et al. 2020).

    ``matrix`` is A. It is symmetric, and has the rows of the identity at nodes that are not
    ``free``: outside the fluid, on fixed sides, and at one pin in each floating part.
    """

    def __init__(
        self,
        grid: Grid,
        fluid: Flags,
        boundaries: Boundaries,
        variance: Floats | None = None,
        wall_weight: float = _WALL_WEIGHT,
    ) -> None:
        self.is_plain_box = bool(fluid.all()) and variance is None
        self.grid, self.fluid, self.boundaries = grid, fluid, boundaries
        self._solvers: Memo[Solver] = Memo(3)
        fixed = boundaries.fixed
        inner = _selecting(fluid & ~fixed)
        laplacian = sparse.csr_array((grid.size, grid.size))
        self.collect = []
        at_wall = ndimage.maximum_filter(~fluid.reshape(grid.shape), 3).ravel()
        for axis, step in enumerate(grid.spacing):
            difference = _differences(grid, fluid, axis)
            trust = np.where(abs(difference) @ at_wall == 2, wall_weight, 1.0)
            if variance is not None:
                trust /= np.maximum(abs(difference) @ variance / 2, variance.min())
            weighted = sparse.csr_array(difference.T * (trust * (grid.mean_spacing / step) ** 2))
            laplacian += weighted @ difference
            self.collect.append(sparse.csr_array(inner @ weighted))
        self.lift = _selecting(fixed) - inner @ laplacian @ _selecting(fixed)
        self.pins: Indices = np.zeros(0, int)
        if boundaries.floating.shape[1]:
            self.pins = np.asarray(boundaries.floating.argmax(axis=0))
        self.free = fluid & ~fixed
        self.free[self.pins] = False
        free = _selecting(self.free)
        self.matrix = sparse.csr_array(free @ laplacian @ free + _selecting(~self.free))

    def solver(self, device: Device, precision: str = "float64") -> "Solver":
        return self._solvers.get((device, precision), lambda: Solver(self, device, precision))

    @cached_property
    def factor(self) -> Cholesky:
        return Cholesky(self.matrix)

    def pressure(self, source: Floats) -> Floats:
        """For one source or a column of them, relative to each floating part's reference."""
        columns = source.reshape(self.grid.size, -1)
        return self.solver(Device(), source.dtype.name).pressure(columns).reshape(source.shape)

    def stated_pressure(self, on_sides: Floats, at_tap: float) -> Floats:
        """The field that pressures given on the sides' nodes, and ``at_tap``, add, in Pa."""
        from_sides = self.pressure(self.lift @ on_sides) if on_sides.any() else 0.0
        return from_sides + self.boundaries.tapped * float(at_tap)

    def adjoint(self, functionals: Floats) -> Floats:
        """The transpose of `pressure`: one solve gives a scalar's weight on every source."""
        reference, floating = self.boundaries.reference, self.boundaries.floating
        return self.solver(Device()).solve(functionals - reference.T @ (floating.T @ functionals))


class Solver:
    """Solves for ``(node, batch)`` on a device, in one precision.

    A plain box is diagonal in sines and cosines. Any other fluid is factorised if the CPU can, and
    else iterated on with the box for a preconditioner.
    """

    def __init__(self, poisson: Poisson, device: Device, precision: str = "float64") -> None:
        grid, boundaries = poisson.grid, poisson.boundaries
        self._xp, self._tolerance = device.xp, _TOLERANCE[precision]
        self._is_box = poisson.is_plain_box
        self._floating = device.sparse(boundaries.floating.astype(precision))
        self._reference = device.sparse(boundaries.reference.astype(precision))
        self._has_floating, self._has_fixed = len(poisson.pins) > 0, boundaries.fixed.any()
        self._fixed = device.put(boundaries.fixed[:, None].astype(precision))
        self._free = device.put(poisson.free[:, None].astype(precision))
        self._factor = None
        small = poisson.fluid.sum() <= _MOST_FACTORISED[grid.ndim]
        if not self._is_box and device.is_cpu and small:
            self._factor = poisson.factor
            return
        if not self._is_box:  # iterations need double precision to converge
            self._matrix, precision = device.sparse(poisson.matrix), "float64"
        modes, eigenvalues = _box_modes(grid, boundaries)
        self._lines = None
        if self._is_box and device.is_cpu and grid.ndim > 1:
            unit = (grid.mean_spacing / grid.spacing[0]) ** 2
            first = unit * np.round(modes[0] * eigenvalues[0] @ modes[0].T / unit)
            line = np.array([first.diagonal(), np.append(first.diagonal(1), 0)])
            line[0, line[0] == 0] = np.inf  # a fixed side
            others = [np.asfortranarray(m, precision) for m in modes[1:]]
            self._lines = others, line, reduce(np.add.outer, eigenvalues[1:]).ravel()
        total = reduce(np.add.outer, eigenvalues).ravel()
        if not self._has_fixed:  # the constant; a pin holds it that stiffly
            total[0] = np.inf if self._is_box else 1 / grid.size
        inverse = 1 / total
        self._to_modes = [device.put(np.ascontiguousarray(m.T, precision)) for m in modes]
        self._to_nodes = [device.put(m.astype(precision)) for m in modes]
        self._inverse = device.put(inverse[:, None].astype(precision))
        self._steps = None
        if not (self._is_box or device.is_cpu):
            # Testing for convergence makes the host wait for the device. So the steps are counted
            # once, for a random source, and every batch takes a quarter more.
            source = self._free * device.rng(0, 8).standard_normal((grid.size, 1), self._xp.float64)
            self._steps = 2 + 5 * self._converge(source)[1] // 4

    def pressure(self, source: Any) -> Any:
        """`solve`, with each floating part relative to its mean or to the tap."""
        solution = self.solve(source)
        if self._has_floating:
            solution = solution - self._floating @ (self._reference @ solution)
        return solution

    def solve(self, source: Any) -> Any:
        """A⁻¹ times ``source``, both ``(node, batch)`` in Pa.

        At a node with a fixed pressure the source is that pressure. Over a part of the fluid
        without such a node the source must sum to zero, and the solution's level there is
        arbitrary; `pressure` sets it.
        """
        if self._is_box:
            inner = self._solve_box(source)
        elif self._factor is not None:
            inner = self._factor.solve(source * self._free)
        else:
            wide = self._xp.astype(source * self._free, self._xp.float64)
            if self._steps is None:
                inner = self._converge(wide)[0]
            else:
                system = self._matrix.__matmul__, wide, self._precondition
                steps = iterates(*system, batch_axis=-1, xp=self._xp)
                inner = next(islice(steps, self._steps, None)).solution
            inner = self._xp.astype(inner, source.dtype)
        return inner + self._fixed * source if self._has_fixed else inner

    def _solve_box(self, source: Any) -> Any:
        if self._lines is not None:
            return solve_separable(source, *self._lines)
        modes = transform_columns(source, self._to_modes, self._xp)
        return transform_columns(self._inverse * modes, self._to_nodes, self._xp)

    def _precondition(self, residual: Any) -> Any:
        return self._free * self._solve_box(residual)

    def _converge(self, source: Any) -> tuple[Any, int]:
        """The solution, and the number of steps that reach the tolerance."""
        solution, steps = converge(
            self._matrix.__matmul__,
            source,
            self._precondition,
            tolerance=self._tolerance,
            most_steps=_MOST_STEPS,
            batch_axis=-1,
            xp=self._xp,
        )
        if steps is None:
            raise InputError(
                "the pressure did not converge, for the fluid is a maze of gaps; fill them with "
                "--prior smooth, or mask the scattered vectors."
            )
        return solution, steps


def _selecting(nodes: Flags) -> sparse.csr_array:
    matrix = sparse.diags_array(nodes.astype(float), format="csr")
    matrix.eliminate_zeros()
    return matrix


def _differences(grid: Grid, fluid: Flags, axis: int) -> sparse.csr_array:
    """The next node's value less each node's own; a row of zeros unless both are fluid."""
    paired = fluid & grid.neighbour(fluid, axis, 1)
    low = np.flatnonzero(paired)
    columns = np.column_stack([low, low + grid.stride(axis)]).astype(np.int32).ravel()
    starts = np.concatenate([[0], 2 * np.cumsum(paired)]).astype(np.int32)
    entries = (np.tile([-1.0, 1.0], len(low)), columns, starts)
    return sparse.csr_array(entries, (grid.size, grid.size))


def _box_modes(grid: Grid, boundaries: Boundaries) -> tuple[list[Floats], list[Floats]]:
    """Each axis's eigenvectors as columns, and their eigenvalues."""
    modes, eigenvalues = [], []
    for name, count, step in zip("xyz", grid.shape, grid.spacing, strict=False):
        difference = np.diff(np.eye(count), axis=0) * grid.mean_spacing / step
        low, high = (
            bool(np.any(boundaries.shares.get(f"{name}_{end}", 0))) for end in ("min", "max")
        )
        inner = difference[:, int(low) : count - high]
        values, vectors = np.linalg.eigh(inner.T @ inner)
        modes.append(np.pad(vectors, [(int(low), int(high)), (0, 0)]))
        eigenvalues.append(values)
    return modes, eigenvalues
