"""The discretisation error, from a grid of twice the step against the fine one (§2.5).

Richardson's estimate is made for each derivative and then integrated. So every node gets one, and
no thin body or last row is lost to the coarse grid.
"""

import numpy as np

from uqflow.compute.device import Device
from uqflow.piv.grid import Floats
from uqflow.piv.momentum import Momentum, PressureMap
from uqflow.piv.series import Series
from uqflow.piv.stencils import THREE_POINTS, Stencil, doubled, space_stencil
from uqflow.piv.trajectories import windows


def discretisation_error(series: Series, index: int) -> Floats:
    """Computed minus true pressure, in Pa. It holds part of the noise as well."""
    momentum = series.momentum(index)
    geometry, grid = momentum.geometry, series.mesh
    means = series.means(index, momentum.offsets)
    acceleration = np.array(PressureMap(momentum, Device()).acceleration(means))[:, :, 0]
    error = _convective_error(momentum, means[0][:, :, 0]) + _temporal_error(series, index)
    if momentum.trajectories is not None:
        covered = momentum.trajectories.covered
        coarse = series.trajectories(
            index, doubled(windows(series.settings.trajectory_frames)), covered
        )
        traced = coarse.acceleration(series.means(index, [0, *coarse.offsets]), Device())[:, :, 0]
        share = _fine_share(momentum.trajectories.truncation, coarse.truncation)
        error = np.where(covered, share * (traced - acceleration), error)
    source = np.zeros(grid.size)
    for axis, divergence in enumerate(geometry.poisson.divergence):
        trapezoid = grid.spacing[axis] ** 2 / 12 * (geometry.second[axis] @ acceleration[axis])
        source += divergence @ (error[axis] + trapezoid)
    return geometry.poisson.pressure(-momentum.density * source)


def _fine_share(fine: Floats, coarse: Floats) -> Floats:
    """The fine error over (coarse − fine), from their truncation constants: ⅓ for like stencils."""
    apart = np.abs(coarse - fine) > np.abs(fine)
    return np.divide(fine, coarse - fine, out=np.zeros_like(fine), where=apart)


def _convective_error(momentum: Momentum, velocity: Floats) -> Floats:
    geometry = momentum.geometry
    grid, fluid = geometry.poisson.grid, geometry.poisson.fluid
    error = np.zeros((grid.ndim, grid.size))
    for axis, fine in enumerate(geometry.stencils):
        coarse = space_stencil(grid, fluid, axis, doubled(THREE_POINTS))
        change = coarse.along(grid, axis) / grid.spacing[axis] - geometry.first[axis]
        share = _fine_share(fine.truncation, coarse.truncation)
        error += velocity[axis] * share * (velocity[: grid.ndim] @ change.T)
    return error


def _temporal_error(series: Series, index: int) -> Floats:
    momentum, ndim = series.momentum(index), series.mesh.ndim
    fine = momentum.time
    if not fine.weights:
        return np.zeros((ndim, series.mesh.size))

    def rate(stencil: Stencil) -> Floats:
        means = series.means(index, list(stencil.weights))
        change = sum(weight * means[at][:ndim, :, 0] for at, weight in stencil.weights.items())
        return np.asarray(change) / momentum.dt

    coarse = series.time_stencil(index, doubled(THREE_POINTS), fine.covered)
    return _fine_share(fine.truncation, coarse.truncation) * (rate(coarse) - rate(fine))
