"""Spurious vectors: the normalised median test, confirmed by a local fit."""

import itertools

import numpy as np
from scipy import ndimage

from uqflow.fields.grid import Flags, Floats, Grid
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
        residual = _normalised_residual(grid, np.where(frame.valid, values, np.nan), floor)
        suspect |= residual > threshold
    targets = np.flatnonzero(suspect)
    if len(targets):
        fit = fit_locally(grid, frame.velocity, frame.valid & ~suspect, targets)
        miss = frame.velocity[:, targets] - frame.velocity @ fit.weights.T
        gain = 1 + fit.amplification
        # At an edge the fit extrapolates, and misses the flow by more than it scatters.
        variance = gain * np.maximum(std[:, targets] ** 2, np.sqrt(gain) * fit.scatter)
        outliers[targets] = fit.reliable & (miss**2 > _FIT_THRESHOLD**2 * variance).any(axis=0)
    return outliers


def _normalised_residual(grid: Grid, values: Floats, floor: Floats) -> Floats:
    padded = np.pad(values.reshape(grid.shape), 1, constant_values=np.nan)
    neighbours = np.stack(
        [
            padded[tuple(slice(at, at + n) for at, n in zip(start, grid.shape, strict=True))]
            for start in itertools.product(range(3), repeat=grid.ndim)
            if set(start) != {1}
        ],
        axis=-1,
    ).reshape(grid.size, -1)
    count = np.isfinite(neighbours).sum(axis=1)
    median = _median(neighbours, count)
    scale = _median(np.abs(neighbours - median[:, None]), count) + floor
    return np.abs(values - median) / np.where((count >= 3) & (scale > 0), scale, np.inf)


def _median(rows: Floats, count: np.ndarray) -> Floats:
    """Of each row's ``count`` finite entries; many times as fast as `numpy.nanmedian`."""
    middle = np.stack([np.maximum(count - 1, 0) // 2, count // 2], axis=1)
    return np.take_along_axis(np.sort(rows, axis=1), middle, axis=1).mean(axis=1)
