"""The error sources of velocity fields that come with a std at most."""

from collections.abc import Iterator

import numpy as np

from uqflow.core.errors import InputError
from uqflow.core.result import Label, Result
from uqflow.fields.grid import Grid
from uqflow.fields.vectors.frame import Frame, spread_frames
from uqflow.fields.vectors.noise import NoiseCorrelation
from uqflow.fields.vectors.noise_estimate import estimate_noise, smooth_error_correlation
from uqflow.uncertainty.field_error import FieldError, Part
from uqflow.uncertainty.forms import Noise
from uqflow.uncertainty.propagation import frame_count
from uqflow.uncertainty.source import Source


def velocity_errors(fields: Result, window_overlap: float = 0.0) -> list[FieldError]:
    """The noise of PIV vectors: each one's std, and the correlation of overlapping windows.

    Parameters
    ----------
    fields : holds ``x``, ``y``, ``[z]`` in m, and ``u``, ``v``, ``[w]`` as ``([t,] [z,] y, x)`` in
        m/s, with NaN for a missing vector. A component without a ``_std`` gets one that is
        estimated from the data, and a warning says so.
    window_overlap : the share of an interrogation window that its neighbour covers.
    """
    names = [name for name in "uvw" if name in fields]
    axes = [fields[name] for name in "xyz" if name in fields]
    steps = tuple(float(axis[-1] - axis[0]) / (len(axis) - 1) for axis in axes)
    grid = Grid(tuple(map(len, axes)), tuple(map(abs, steps)), tuple(float(a.min()) for a in axes))
    falling = tuple(axis for axis, step in enumerate(steps) if step < 0)
    correlation, dof = NoiseCorrelation(grid.shape, window_overlap), np.inf
    if bare := [name for name in names if f"{name}_std" not in fields]:
        frames = list(_frames(fields, names, grid, falling))
        if not frames:
            raise InputError("every vector is masked or missing; check 'mask' and the NaNs.")
        if lags := correlation.is_white and smooth_error_correlation(grid, frames):
            correlation = NoiseCorrelation(grid.shape, lags)
        estimate = estimate_noise(grid, frames, correlation, bool(lags))
        for name in bare:
            std = np.flip(estimate.std[names.index(name)].reshape(grid.shape), falling).T
            label = Label(Part().dims(fields, name), "m s-1", f"estimated noise of {name}")
            fields.put(f"{name}_std", label, std)
        dof = estimate.dof
        fields.warn(f"No std is given, so it was estimated from the {estimate.source}.")
    form = Noise({name: f"{name}_std" for name in names}, in_space=correlation.table())
    return [FieldError(Source.noise("noise", "Velocity noise", dof), form)]


def _frames(
    fields: Result, names: list[str], grid: Grid, falling: tuple[int, ...]
) -> Iterator[Frame]:
    for index in spread_frames(frame_count(fields, "u") or 1, grid):
        stored = (Part(index).read(fields, name) for name in names)
        velocity = np.array([np.flip(each.T, falling).ravel() for each in stored], float)
        if (valid := np.isfinite(velocity).all(axis=0)).any():
            yield Frame(np.where(valid, velocity, 0), np.zeros_like(velocity), valid, 0 * valid > 0)
