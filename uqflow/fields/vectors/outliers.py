"""Spurious vectors: the normalised median test, confirmed by a local fit."""

import numpy as np
from scipy import ndimage

from uqflow.compute.kernels import kernel
from uqflow.fields.grid import Flags, Floats, Grid, Indices
from uqflow.fields.vectors.frame import Frame
from uqflow.fields.vectors.local_fit import fit_locally

_MEDIAN_THRESHOLD = 2.0
_WALL_THRESHOLD = 4.0  # beside a body, where the boundary layer makes true jumps
_FIT_THRESHOLD = 5.0  # in standard deviations: Gaussian noise passes it but once in a million
_LEAST_STD = 5e-3  # as a share of the velocity's spread, for data that state none


def find_outliers(grid: Grid, frame: Frame) -> Flags:
    """Flag vectors that neither their own std nor the flow round them explains.

    The median test takes the vector's std for its noise floor. It also suspects the crests of a
    vortex and steep edges, so a suspect is an outlier only if a quadratic misses it as well.
    """
    outliers = np.zeros(grid.size, bool)
    if not frame.valid.any():
        return outliers
    low, high = np.percentile(frame.velocity[:, frame.valid], [2, 98], axis=1)
    std = np.maximum(frame.std, _LEAST_STD * np.max(high - low))
    suspect = np.zeros(grid.size, bool)
    at_wall = ndimage.maximum_filter(frame.body.reshape(grid.shape), 5).ravel()
    threshold = np.where(at_wall, _WALL_THRESHOLD, _MEDIAN_THRESHOLD)
    for values, floor in zip(frame.velocity, std, strict=True):
        miss, scale = _from_neighbours(grid, np.where(frame.valid, values, np.nan))
        if (known := np.isfinite(miss)).any():  # a std that is stated too small makes no outliers
            np.maximum(floor, np.median(miss[known]), out=floor)
        suspect |= miss > threshold * (scale + floor)
    targets = np.flatnonzero(suspect)
    if len(targets):
        fit = fit_locally(grid, frame.velocity, frame.valid & ~suspect, targets)
        miss = frame.velocity[:, targets] - frame.velocity @ fit.weights.T
        gain = 1 + fit.amplification
        # At an edge the fit extrapolates, and misses the flow by more than it scatters.
        variance = gain * np.maximum(std[:, targets] ** 2, np.sqrt(gain) * fit.scatter)
        outliers[targets] = fit.reliable & (miss**2 > _FIT_THRESHOLD**2 * variance).any(axis=0)
    return outliers


def _from_neighbours(grid: Grid, values: Floats) -> tuple[Floats, Floats]:
    """Each value's distance from its neighbours' median, and their median distance from that.

    Both are NaN where there are fewer than three neighbours.
    """
    padded = np.pad(values.reshape(grid.shape), 1, constant_values=np.nan)
    nodes = np.arange(padded.size).reshape(padded.shape)
    around = nodes[(slice(3),) * grid.ndim].ravel()
    steps = np.delete(around - around[len(around) // 2], len(around) // 2)
    median, scale = _medians(padded.ravel(), nodes[(slice(1, -1),) * grid.ndim].ravel(), steps)
    return np.abs(values - median), scale


@kernel
def _medians(values: Floats, nodes: Indices, steps: Indices) -> Floats:
    """Per node, the median of the finite values at ``steps`` from it, and their deviation's."""
    result, near = np.full((2, len(nodes)), np.nan), np.empty(len(steps))
    for row, node in enumerate(nodes):
        count = 0
        for step in steps:
            near[count] = values[node + step]
            count += near[count] == near[count]
        for figure in range(2 * (count >= 3)):
            for k in range(1, count):  # a sorting network without branches
                for at in range(k, 0, -1):
                    low, high = near[at - 1], near[at]
                    near[at - 1], near[at] = min(low, high), max(low, high)
            result[figure, row] = (near[(count - 1) // 2] + near[count // 2]) / 2
            for k in range(count):
                near[k] = abs(near[k] - result[0, row])
    return result
