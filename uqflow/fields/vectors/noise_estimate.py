"""The velocity's std from the data themselves (§4), and the test of their divergence."""

import math
from dataclasses import dataclass, replace
from functools import cache, reduce

import numpy as np
from scipy import ndimage

from uqflow.core.errors import InputError
from uqflow.fields.grid import Floats, Grid
from uqflow.fields.stencils import derivative_weights
from uqflow.fields.vectors.frame import Frame
from uqflow.fields.vectors.noise import NoiseCorrelation
from uqflow.fields.vectors.outliers import find_outliers
from uqflow.uncertainty.robust import robust_std

_DOF_PER_TILE = 600  # gives each tile's std to 3%
_SMALLEST_TILE = 4
_CLIP = 4.5  # residuals beyond this many standard deviations are flow or outliers, not noise
# How second differences grow when their step doubles: from white noise not at all, and from
# windows that overlap by up to 85% by less than the second figure along each axis.
_SMOOTHED_GROWTH, _FLOW_GROWTH = 1.5, 2.2


@dataclass(frozen=True)
class NoiseEstimate:
    """``std`` is ``(component, node)``; ``dof`` are the degrees of freedom of a local value."""

    std: Floats
    dof: float
    source: str


def estimate_noise(grid: Grid, frames: list[Frame], correlation: NoiseCorrelation) -> NoiseEstimate:
    """Estimate each component's std, in m/s at every node, from frames that state none.

    Second differences along every axis remove a smooth flow and leave the noise. Their variance is
    taken in tiles and divided by what noise of unit std with this ``correlation`` would give. In a
    volume the true divergence is zero, so the measured one then sets the overall level (§4).
    """
    residuals = _small_scales(grid, frames, correlation, _lags(grid, correlation))
    rough = np.array([[_robust_std(part)] for part in residuals])
    if np.isnan(rough).any():
        raise InputError(
            "too few neighbouring vectors to estimate their noise; give --velocity-std, or store "
            "'u_std' and 'v_std'."
        )
    frames = [f.without(find_outliers(grid, replace(f, std=rough * f.valid))) for f in frames]
    # Proportions need no model of the correlation, and the nearest neighbours give them best.
    lags = (1, 1, 1) if grid.ndim == 3 else _lags(grid, correlation)
    residuals = _small_scales(grid, frames, correlation, lags)
    _, redundancy = _residual_statistics(lags, correlation.overlap)
    dof = np.isfinite(residuals[0]).sum() / max(redundancy, correlation.window**grid.ndim / 2)
    tiles = _tile_counts(grid, dof)
    variance = np.array([_tile_variance(part, tiles) for part in residuals])
    source = "small-scale residual"
    if grid.ndim == 3:
        spurious = np.array([_gradient(grid, frame).trace() for frame in frames])
        expected = np.tensordot(_derivative_gains(grid, correlation), variance, 1)
        if np.isfinite(spurious).any() and expected.min() > 0:
            variance *= _tile_variance(spurious, tiles) / expected
            source = "spurious divergence"
    std = [_spread(np.sqrt(part), grid) for part in variance]
    return NoiseEstimate(np.array(std), max(1.0, float(dof) / math.prod(tiles)), source)


def _small_scales(
    grid: Grid, frames: list[Frame], correlation: NoiseCorrelation, lags: tuple[int, ...]
) -> Floats:
    """Second differences along every axis in turn, ``(component, frame, *shape)``.

    They remove the flow, and are scaled to the noise's std.
    """
    residuals = np.stack([_with_gaps(grid, frame) for frame in frames], axis=1)
    for axis, lag in enumerate(lags, start=2):
        residuals = _filter(residuals, {-lag: 1.0, 0: -2.0, lag: 1.0}, axis)
    return residuals / _residual_statistics(lags, correlation.overlap)[0]


def roughness(
    grid: Grid, frame: Frame, correlation: NoiseCorrelation, nearest: bool = False
) -> float:
    """One robust estimate of a frame's noise std in m/s; NaN if too few vectors are adjacent.

    Differences between ``nearest`` neighbours contain less of the flow than those a window apart,
    but depend more on the model of the correlation.
    """
    lags = (1,) * grid.ndim if nearest else _lags(grid, correlation)
    return _robust_std(_small_scales(grid, [frame], correlation, lags))


def looks_smoothed(grid: Grid, frame: Frame) -> bool:
    """Whether neighbouring vectors share their noise.

    Second differences of white noise are the same over any step. Those of correlated noise grow
    with the step and level off, while those of a resolved flow keep growing fourfold per doubling
    and axis.
    """
    if min(grid.shape) < 12:
        return False
    white = NoiseCorrelation(grid.shape, 0.0)
    one, two, four = (
        _robust_std(_small_scales(grid, [frame], white, (lag,) * grid.ndim)) for lag in (1, 2, 4)
    )
    return two > _SMOOTHED_GROWTH * one and four < _FLOW_GROWTH**grid.ndim * two


def divergence_excess(
    grid: Grid, frames: list[Frame], correlation: NoiseCorrelation
) -> tuple[float, float]:
    """How far the ``frames`` are from being divergence-free, as two ratios.

    The first is the RMS divergence over the one that their std and ``correlation`` explain. The
    second is the RMS of the unexplained part over that of the velocity gradient. Both are 0 if the
    divergence is mere rounding.
    """
    gains = _derivative_gains(grid, correlation)
    measured = explained = total = rounding = 0.0
    for frame in frames:
        gradient = _gradient(grid, frame)
        usable = np.isfinite(gradient).all(axis=(0, 1))
        measured += float(np.sum(gradient.trace()[usable] ** 2))
        explained += float(np.sum(gains @ frame.std[: grid.ndim, usable.ravel()] ** 2))
        total += float(np.sum(gradient[:, :, usable] ** 2))
        rounding += 1e-12 * float(np.sum(frame.velocity**2)) / grid.mean_spacing**2
    if measured <= rounding:
        return 0.0, 0.0
    ratio = math.sqrt(measured / explained) if explained else math.inf
    flow = max(total - grid.ndim * explained, measured)
    return ratio, math.sqrt(max(measured - explained, 0) / flow)


def _with_gaps(grid: Grid, frame: Frame) -> Floats:
    return np.where(frame.valid, frame.velocity, np.nan).reshape(-1, *grid.shape)


def _filter(fields: Floats, taps: dict[int, float], axis: int) -> Floats:
    """NaN wherever a tap has no data."""
    reach = max(taps)
    lines = np.moveaxis(fields, axis, 0)
    filtered = np.full_like(lines, np.nan)
    stop = len(lines) - reach
    filtered[reach:stop] = sum(w * lines[reach + at : stop + at] for at, w in taps.items())
    return np.moveaxis(filtered, 0, axis)


def _lags(grid: Grid, correlation: NoiseCorrelation) -> tuple[int, ...]:
    """The step of the differences, in nodes: just over a window, where errors are independent."""
    lag = 1 if correlation.is_white else math.ceil(1.2 * correlation.window)
    return tuple(max(1, min(lag, count // 4)) for count in grid.shape)


@cache
def _residual_statistics(lags: tuple[int, ...], overlap: float) -> tuple[float, float]:
    """The residual's std for noise of unit std, and how many residuals are worth one reading."""
    period = 8 * math.ceil(1 / (1 - overlap))
    shape = (period,) * len(lags)
    places = (np.indices(shape) + period // 2) % period - period // 2
    gains = [(2 - 2 * np.cos(2 * np.pi * lag * np.fft.fftfreq(period))) ** 2 for lag in lags]
    noise = np.fft.fftn(NoiseCorrelation(shape, overlap).between(places)).real
    spectrum = noise * reduce(np.multiply.outer, gains)
    return math.sqrt(spectrum.mean()), float(np.mean(spectrum**2) / spectrum.mean() ** 2)


def _derivative_taps(grid: Grid, axis: int) -> dict[int, float]:
    """A central first derivative, of fourth order so that truncation is not taken for noise."""
    offsets = (-2, -1, 1, 2) if grid.shape[axis] > 6 else (-1, 1)
    weights = derivative_weights(offsets, degree=3) / grid.spacing[axis]
    return dict(zip(offsets, weights.tolist(), strict=True))


def _gradient(grid: Grid, frame: Frame) -> Floats:
    velocity = _with_gaps(grid, frame)[: grid.ndim]
    return np.array([_filter(velocity, _derivative_taps(grid, a), a + 1) for a in range(grid.ndim)])


def _derivative_gains(grid: Grid, correlation: NoiseCorrelation) -> Floats:
    """The variance of each axis's derivative for noise of unit std.

    Only the divergent part of the noise shows in the divergence; this is the share that does.
    """
    gains = []
    for axis in range(grid.ndim):
        offsets, weights = np.array(list(_derivative_taps(grid, axis).items())).T
        lags = np.subtract.outer(offsets, offsets).astype(int)
        along = np.multiply.outer(np.arange(grid.ndim) == axis, lags)
        gains.append(weights @ correlation.between(along) @ weights)
    return np.array(gains)


def _tile_counts(grid: Grid, dof: float) -> tuple[int, ...]:
    edge = max(_SMALLEST_TILE, (grid.size * _DOF_PER_TILE / max(dof, 1)) ** (1 / grid.ndim))
    return tuple(max(1, int(count / edge)) for count in grid.shape)


def _tile_variance(residuals: Floats, tiles: tuple[int, ...]) -> Floats:
    """Of ``(frame, *shape)``. A tile with little data takes the value of the nearest with more."""
    edges = [
        np.linspace(0, count, parts + 1).astype(int)
        for count, parts in zip(residuals.shape[1:], tiles, strict=True)
    ]
    variance, count = np.zeros(tiles), np.zeros(tiles)
    for tile in np.ndindex(tiles):
        part = residuals[:, *(slice(e[k], e[k + 1]) for e, k in zip(edges, tile, strict=True))]
        part = part[np.abs(part) <= _CLIP * _robust_std(part)]
        variance[tile], count[tile] = np.sum(part**2) / max(part.size, 1), part.size
    scarce = count < 0.2 * count.max()
    nearest = ndimage.distance_transform_edt(scarce, return_distances=False, return_indices=True)
    return variance[tuple(nearest)]


def _spread(by_tile: Floats, grid: Grid) -> Floats:
    """Linear between the tiles' centres."""
    zoom = np.divide(grid.shape, by_tile.shape)
    return ndimage.zoom(by_tile, zoom, order=1, mode="nearest", grid_mode=True).ravel()


def _robust_std(residuals: Floats) -> float:
    finite = residuals[np.isfinite(residuals)]
    return float(robust_std(finite)) if finite.size else math.nan
