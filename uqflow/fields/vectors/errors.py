"""The error sources of velocity fields that come with a std at most."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from uqflow.core.errors import InputError
from uqflow.core.result import Label, Result
from uqflow.fields.grid import Floats, Grid
from uqflow.fields.vectors.bias import BIAS, patch_bias
from uqflow.fields.vectors.frame import Frame, spread_frames
from uqflow.fields.vectors.noise import NoiseCorrelation
from uqflow.fields.vectors.noise_estimate import estimate_noise, smooth_error_correlation
from uqflow.fields.vectors.outliers import find_outliers
from uqflow.uncertainty.field_error import FieldError, Part
from uqflow.uncertainty.forms import Noise, Stored
from uqflow.uncertainty.propagation import frame_count
from uqflow.uncertainty.source import Source


def velocity_errors(fields: Result, window_overlap: float = 0.0) -> list[FieldError]:
    """The noise of PIV vectors: each one's std, and the correlation of overlapping windows.

    Parameters
    ----------
    fields : holds ``x``, ``y``, ``[z]`` in m, and ``u``, ``v``, ``[w]`` as ``([t,] [z,] y, x)`` in
        m/s, with NaN for a missing vector. A component without a ``_std`` gets one that is
        estimated from the data, and a warning says so. A biased patch is then a further source.
    window_overlap : the share of an interrogation window that its neighbour covers.
    """
    names = [name for name in "uvw" if name in fields]
    axes = [fields[name] for name in "xyz" if name in fields]
    steps = tuple(float(axis[-1] - axis[0]) / (len(axis) - 1) for axis in axes)
    grid = Grid(tuple(map(len, axes)), tuple(map(abs, steps)), tuple(float(a.min()) for a in axes))
    falling = tuple(axis for axis, step in enumerate(steps) if step < 0)
    correlation, dof = NoiseCorrelation(grid.shape, window_overlap), np.inf
    others: list[FieldError] = []
    if bare := [name for name in names if f"{name}_std" not in fields]:
        frames = list(_frames(fields, names, grid, falling))
        if not frames:
            raise InputError("every vector is masked or missing; check 'mask' and the NaNs.")
        if lags := correlation.is_white and smooth_error_correlation(grid, frames):
            correlation = NoiseCorrelation(grid.shape, lags)
        estimate = estimate_noise(grid, frames, correlation, bool(lags))

        def put(name: str, values: Floats, description: str) -> None:
            stored = np.flip(values.reshape(grid.shape), falling).T
            fields.put(name, Label(Part().dims(fields, "u"), "m s-1", description), stored)

        frames = [replace(frame, std=estimate.std * frame.valid) for frame in frames]
        frames = [frame.without(find_outliers(grid, frame)) for frame in frames]
        bias = patch_bias(grid, frames, correlation) if bare == names else None
        for name in bare:
            put(f"{name}_std", estimate.std[names.index(name)], f"estimated noise of {name}")
            if bias is not None:
                put(f"errors/bias_{name}", bias[names.index(name)], f"error of {name} in a patch")
        if bias is not None:
            others = [FieldError(BIAS, Stored({name: f"errors/bias_{name}" for name in names}))]
            fields.warn("A patch of vectors is pulled towards zero, as under a reflection.")
        dof, correlation = (
            estimate.dof,
            NoiseCorrelation(grid.shape, estimate.lags or correlation.lags),
        )
        fields.warn(f"No std is given, so it was estimated from the {estimate.source}.")
    form = Noise({name: f"{name}_std" for name in names}, in_space=correlation.table())
    return [FieldError(Source.noise("noise", "Velocity noise", dof), form), *others]


def _frames(
    fields: Result, names: list[str], grid: Grid, falling: tuple[int, ...]
) -> Iterator[Frame]:
    for index in spread_frames(frame_count(fields, "u") or 1, grid):
        stored = (Part(index).read(fields, name) for name in names)
        velocity = np.array([np.flip(each.T, falling).ravel() for each in stored], float)
        if (valid := np.isfinite(velocity).all(axis=0)).any():
            yield Frame(np.where(valid, velocity, 0), np.zeros_like(velocity), valid, 0 * valid > 0)
