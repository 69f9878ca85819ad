"""The term that a moving body adds to its load: ρ·V·a, for its volume V and its acceleration a.

It is estimated twice, and the two are weighted by their variances. The mask's centroid gives it
without any vector, but moves in steps. Continuity gives the momentum ρ·V·U inside the mask from the
vectors round it, but that includes any fluid which the mask hides.
"""

from math import factorial

import numpy as np
from scipy import ndimage

from uqflow.fields.grid import Floats
from uqflow.piv.loads.view import View
from uqflow.piv.measurement import step_of

_WINDOWS = (5, 7, 9, 13, 19, 27)  # frames of a local fit
_FEWEST_FREE = 2  # degrees of freedom that its residuals must have


def displaced_inertia(view: View, number: int, momentum: Floats) -> tuple[Floats, Floats] | None:
    """ρ·V·a of body ``number`` and its variance, ``(frame, axis)`` in N or N/m; zero at rest.

    ``momentum`` ``(frame, 3, axis)`` is each frame's `FrameLoad.momentum`. Returns None if the body
    moves, and there are too few frames to tell how.
    """
    measurement, frames, grid = view.series.recording.measurement, view.frames, view.grid
    none = np.zeros(momentum[:, 0].shape)
    stays = measurement.mask is None or len(measurement.mask.shape) == grid.ndim
    if stays or view.settings.steady or measurement.t is None:
        return none, none
    reach = max(_WINDOWS) // 2
    around = range(measurement.frames)[max(frames[0] - reach, 0) : frames[-1] + reach + 1]
    first, moves = view.bodies(frames[0]) == number, False
    centroids, cells = np.full((len(around), grid.ndim), np.nan), []
    for row, frame in enumerate(around):
        if (body := view.bodies(frame) == number).any():
            centroids[row], moves = (
                view.points[:, body].mean(axis=1),
                moves or bool(np.any(body != first)),
            )
            cells.append(body.sum())
    if not moves:
        return none, none

    dt, own = step_of(measurement.t), slice(frames[0] - around[0], frames[-1] - around[0] + 1)
    mass = (view.settings.density or 0.0) * np.prod(grid.spacing)  # of one cell
    volume, layer = (
        np.mean(cells),
        np.sum(first & ~ndimage.binary_erosion(first.reshape(grid.shape)).ravel()),
    )
    if (wall := view.settings.wall) is not None and view.bodies(frames[0]).max() == 1:
        volume, layer = wall.area / np.prod(grid.spacing), 0
    # Nodes enter and leave the mask, so the momentum jitters in proportion to theirs.
    estimates, jitter = [], np.linalg.norm(momentum[:, 2], axis=1)
    if fitted := _derivative(centroids, 2, dt):
        acceleration, variance = (each[own] for each in fitted)
        # Without a true wall, the mask is taken to be off by about one layer of nodes.
        estimates.append(
            (
                mass * volume * acceleration,
                mass**2 * (volume**2 * variance + (layer * acceleration) ** 2),
            )
        )
    if (inside := _derivative(momentum[:, 0], 1, dt, jitter)) and (
        rim := _derivative(momentum[:, 1], 1, dt)
    ):
        estimates.append((inside[0], inside[1] + rim[0] ** 2))
    if not estimates:
        return None
    values, variances = np.swapaxes(estimates, 0, 1)
    weights = 1 / (variances + 1e-200)
    return (weights * values).sum(axis=0) / weights.sum(axis=0), 1 / weights.sum(axis=0)


def _derivative(
    series: Floats, order: int, dt: float, jitter: Floats | None = None
) -> tuple[Floats, Floats] | None:
    """The derivative of ``series`` ``(frame, axis)`` and its variance, from local polynomials.

    The variance follows from the fits' residuals, which hold both the jitter and what the
    polynomial cannot follow. The window with the least is used. Gaps are bridged.
    ``jitter`` ``(frame,)`` is each frame's std, but for a factor.
    """
    count, degree, known = len(series), order + 2, np.isfinite(series[:, 0])
    windows = [
        w
        for w in sorted({*_WINDOWS, min(count, max(_WINDOWS))})
        if degree + _FEWEST_FREE < w <= known.sum()
    ]
    if not windows:
        return None
    frame = np.arange(count)
    series = np.column_stack([np.interp(frame, frame[known], each[known]) for each in series.T])
    fits, std = (
        [],
        np.ones(count) if jitter is None else np.interp(frame, frame[known], jitter[known]),
    )
    std = std + 0.1 * std.mean() + 1e-150  # a body that turns round still has the vectors' noise
    for window in windows:
        start = np.clip(frame - window // 2, 0, count - window)
        rows = start[:, None] + np.arange(window)
        design = ((rows - frame[:, None]) / window)[..., None] ** np.arange(degree + 1)
        design, values = design / std[rows, None], series[rows] / std[rows, None]
        solver, scale = np.linalg.pinv(design), factorial(order) / (window * dt) ** order
        terms, free = solver @ values, window - degree - 1
        residual = (
            ndimage.uniform_filter1d(
                np.sum((values - design @ terms) ** 2, axis=1), max(_WINDOWS), axis=0
            )
            / free
        )
        # Few residuals show their variance poorly, which Student's distribution allows for.
        independent = free * min(count, 2 * max(_WINDOWS)) / window
        gain = np.sum(solver[:, order] ** 2, axis=1)[:, None] * (independent + 2) / independent
        fits.append((scale * terms[:, order], scale**2 * gain * residual))
    return min(fits, key=lambda fit: fit[1].sum())
