"""The discretisation error, from a grid of twice the step against the fine one (§2.5).

Richardson's estimate is made for each derivative and then integrated. So every node gets one, and
no thin body or last row is lost to the coarse grid.
"""

import numpy as np

from uqflow.compute.device import Device
from uqflow.piv.numerics.grid import Flags, Floats
from uqflow.piv.numerics.stencils import FOUR_POINTS, THREE_POINTS, Stencil, doubled, space_stencil
from uqflow.piv.pressure.momentum import Momentum, PressureMap
from uqflow.piv.pressure.series import Series
from uqflow.piv.pressure.trajectories import windows


def discretisation_error(series: Series, index: int) -> tuple[Floats, bool]:
    """Computed minus true pressure in Pa, which holds part of the noise as well; and whether the
    frames sufficed, at most nodes, to include the time derivative's part."""
    momentum = series.momentum(index)
    geometry, grid = momentum.geometry, series.mesh
    means = series.means(index, momentum.offsets)
    acceleration = np.array(PressureMap(momentum, Device()).acceleration(means))[:, :, 0]
    error, timed = _temporal_error(series, index)
    error += _convective_error(momentum, means[0][:, :, 0])
    if momentum.trajectories is not None:
        covered = momentum.trajectories.covered
        coarse = series.trajectories(
            index, doubled(windows(series.settings.trajectory_frames)), covered
        )
        traced = coarse.acceleration(series.means(index, [0, *coarse.offsets]), Device())[:, :, 0]
        share = _fine_share(momentum.trajectories.truncation, coarse.truncation)
        error = np.where(covered, share * (traced - acceleration), error)
        timed = np.where(covered, share != 0, timed)
    source = np.zeros(grid.size)
    for axis, divergence in enumerate(geometry.poisson.divergence):
        trapezoid = grid.spacing[axis] ** 2 / 12 * (geometry.second[axis] @ acceleration[axis])
        source += divergence @ (error[axis] + trapezoid)
    poisson = geometry.poisson
    return poisson.pressure(-momentum.density * source), bool(timed[poisson.fluid].mean() > 0.5)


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


def _temporal_error(series: Series, index: int) -> tuple[Floats, Flags]:
    """And where it is known. Four frames in a row serve where there is no coarse stencil."""
    momentum, ndim = series.momentum(index), series.mesh.ndim
    fine = momentum.time
    if not fine.weights:
        return np.zeros((ndim, series.mesh.size)), fine.covered

    def rate(stencil: Stencil) -> Floats:
        means = series.means(index, list(stencil.weights))
        change = sum(weight * means[at][:ndim, :, 0] for at, weight in stencil.weights.items())
        return np.asarray(change) / momentum.dt

    coarse = series.time_stencil(index, doubled(THREE_POINTS), fine.covered)
    share = _fine_share(fine.truncation, coarse.truncation)
    third = series.time_stencil(index, FOUR_POINTS, fine.covered & (share == 0), order=3)
    error = share * (rate(coarse) - rate(fine)) + np.nan_to_num(fine.truncation) * rate(third)
    return error, (share != 0) | third.covered
