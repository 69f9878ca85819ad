"""The velocity's std from the data themselves (§4), and the test of their divergence."""

import math
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import ndimage

from uqflow.core.errors import InputError
from uqflow.fields.grid import Floats, Grid
from uqflow.fields.stencils import derivative_weights
from uqflow.fields.vectors.frame import Frame
from uqflow.fields.vectors.noise import Lags, NoiseCorrelation
from uqflow.fields.vectors.outliers import find_outliers
from uqflow.uncertainty.robust import robust_std

_ENOUGH_DOF = 600  # gives a std to 3%
_FINEST_EDGE = 5  # nodes
_CLIP = 4.5  # residuals beyond this many standard deviations are flow or outliers, not noise
_FEWEST_SNAPSHOTS = 3
_ENOUGH_PAIRS = 10_000  # give a correlation to about 0.02
# Deviations from the mean over the frames are noise if they are this rough, as a share of what
# noise would be. Unsteady flow is smoother.
_ROUGH_ENOUGH = 0.8
_LEAST_SEEN = 0.3  # the share of the frames in which a node must have all its neighbours
_EDDIES = 2.0  # a scatter of this many times the variance of its smallest scales holds flow
_CONFIDENCE = 2.5  # stds; two such intervals of one variance are disjoint in under 1 of 1000 cases
# A divergence shows smooth errors if it is this many times what white noise leaves, and varies over
# less than this share of the length of the flow's gradients. That of a 3-D flow has their length.
_SMOOTH_EXCESS, _SMOOTH_SCALE = 2.0, 0.5
_UNEVEN = 3.0  # its RMS over its robust std; beyond that it is a few unresolved features'
# How second differences grow when their step doubles: from white noise not at all, and from
# windows that overlap by up to 85% by less than the second figure along each axis.
_SMOOTHED_GROWTH, _FLOW_GROWTH = 1.5, 2.2
_SNAPSHOTS, _RESIDUAL = "scatter between the frames", "small-scale residual"
_DIVERGENCE = "spurious divergence"


@dataclass(frozen=True)
class NoiseEstimate:
    """``std`` is ``(component, node)``; ``dof`` are the degrees of freedom of a local value.

    ``lags`` is the correlation of overlapping windows, if the frames' scatter gave it.
    """

    std: Floats
    dof: float = math.inf
    source: str = ""
    lags: Lags | None = None

    @property
    def holds_flow(self) -> bool:
        """Whether fine detail of the flow passes for noise in it."""
        return self.source == _RESIDUAL


def estimate_noise(
    grid: Grid, frames: list[Frame], correlation: NoiseCorrelation, smooth: bool = False
) -> NoiseEstimate:
    """Estimate each component's std, in m/s at every node, from frames that state none.

    Each candidate is a residual that holds the noise and as little of the flow as can be: the
    deviation from the mean over the frames if the flow is steady, and else second differences along
    every axis. Its square, over what noise of unit std with this ``correlation`` would give, is
    averaged by `local_variance`. The divergence sets the level in a volume (§4), and also the
    pattern if the errors are ``smooth``.
    """
    near = (1,) * grid.ndim
    measured = np.stack([_with_gaps(grid, frame) for frame in frames], axis=1)
    rough = np.array([[_robust_std(part)] for part in _high_pass(measured, correlation, near)])
    if np.isnan(rough).any():
        raise InputError(
            "too few neighbouring vectors to estimate their noise; give --velocity-std, or store "
            "'u_std' and 'v_std'."
        )
    frames = [f.without(find_outliers(grid, replace(f, std=rough * f.valid))) for f in frames]
    fields = np.stack([_with_gaps(grid, frame) for frame in frames], axis=1)
    gains, wide = derivative_gains(grid, correlation), _lags(grid, correlation)
    spurious = (
        np.array([velocity_gradient(grid, frame).trace() for frame in frames]) / gains.sum() ** 0.5
    )
    redundancy = _residual_statistics(near, correlation.lags)[1]
    if smooth:
        variance, dof = local_variance(spurious, correlation.window**grid.ndim / 4)
        return NoiseEstimate(np.tile(variance.ravel() ** 0.5, (len(rough), 1)), dof, _DIVERGENCE)
    if (deviations := _deviations(fields)) is not None:
        fields = deviations
        alike = float(np.sum(correlation.between(np.arange(-9, 10)[None]) ** 2)) ** grid.ndim
        variance, dof = _by_component(fields, alike)
        unit = fields / np.sqrt(np.where(variance > 0, variance, np.inf))[:, None]
        share = _robust_std(_high_pass(unit, correlation, wide)) / (_robust_std(unit) or math.inf)
        if share > _ROUGH_ENOUGH:
            residuals = _high_pass(fields, correlation, near)
            std = min(share, 1) * np.sqrt(_without_eddies(variance, residuals, redundancy))
            lags = _measured_lags(unit, correlation.reach)
            return NoiseEstimate(std.reshape(len(rough), -1), dof, _SNAPSHOTS, lags)
    residuals = _high_pass(fields, correlation, near)
    usual = np.array([_robust_std(part) for part in residuals]).reshape(-1, 1, *near)
    # A vortex core has large differences too. A bad patch, unlike it, is not free of divergence.
    limit = usual**2
    if np.isfinite(spurious).any():
        limit = np.maximum(limit, local_variance(spurious, redundancy)[0])
    residuals[residuals**2 > _CLIP**2 * limit] = np.nan
    variance, dof = _by_component(residuals, redundancy)
    # The nearest neighbours give the proportions best, but the level only through the correlation.
    expected = np.tensordot(gains, variance[: grid.ndim], 1) / gains.sum()
    if grid.ndim == 3 and np.isfinite(spurious).any() and expected.min() > 0:
        level, source = _robust_std(spurious / np.sqrt(expected)), _DIVERGENCE
    else:
        wider, source = _robust_std(_high_pass(fields, correlation, wide)), _RESIDUAL
        level = wider / (_robust_std(_high_pass(fields, correlation, near)) or 1.0)
    std = np.nan_to_num(level, nan=1.0) * np.sqrt(variance)
    return NoiseEstimate(std.reshape(len(rough), -1), dof, source)


def local_variance(residuals: Floats, redundancy: float) -> tuple[Floats, float]:
    """The variance at each node of ``residuals``, ``(frame, *shape)`` with NaN for none.

    Their squares are averaged over ever wider boxes round the node, for as long as all the
    confidence intervals intersect (Goldenshluger and Nemirovski 1997). So even noise is known
    closely, and a patch keeps its edge. ``redundancy`` neighbours are worth one reading. Also
    returns the typical degrees of freedom.
    """
    known = np.isfinite(residuals)
    squares, counts = np.sum(np.where(known, residuals, 0) ** 2, axis=0), known.sum(axis=0) * 1.0
    last, before = np.zeros((2, 2, *counts.shape))  # the mean and its readings, for two widths
    low, ended = np.zeros(counts.shape), np.zeros(counts.shape, bool)
    high = np.full(counts.shape, np.inf)
    for width in (1, 3, 5, 9, 15, 25, 41, 81, 161):
        if (ended | (last[1] >= _ENOUGH_DOF)).all() and width > _FINEST_EDGE:
            break
        total, count = (
            np.maximum(ndimage.uniform_filter(each, width, mode="constant"), 0) * width**each.ndim
            for each in (squares, counts)
        )
        readings = np.maximum(count / min(redundancy, width**count.ndim), 1e-9)
        # The cube root of χ²/ν is nearly normal (Wilson and Hilferty).
        mean, bias = total / np.maximum(count, 0.5), 2 / (9 * np.maximum(readings, 1))
        root, spread = np.cbrt(mean), _CONFIDENCE * np.sqrt(bias)
        low = np.maximum(low, root / (1 - bias + spread) * (count > 0.5))
        upper = root / np.maximum(1 - bias - spread, 1e-9)
        high = np.minimum(high, np.where(count > 0.5, upper, np.inf))
        going = (last[1] < _ENOUGH_DOF) & (count > 0.5)
        if width > _FINEST_EDGE:  # a wide box that comes before a conflict has crossed the edge
            last = np.where(going & (low > high) & ~ended & (before[1] > 0), before, last)
        ended = low > high
        taken = going & (low <= high)
        before, last = np.where(taken, last, before), np.where(taken, [mean, readings], last)
    variance, dof = last
    # A lone low value is chance, and would claim a precision that no vector there has.
    variance = np.maximum(variance, ndimage.median_filter(variance, 3, mode="nearest"))
    return variance, max(float(np.median(dof)), 1.0)


def smooth_error_correlation(grid: Grid, frames: list[Frame]) -> Lags | None:
    """The correlation of errors that are smooth over several vectors, as optical flow leaves them.

    Differences between neighbours hardly see such errors, but the divergence does. For errors with
    the correlation exp(−r²/2ℓ²), its std over its RMS slope along an axis is ℓ·√(d/(d + 2)) in d
    dimensions. Returns None if the divergence is that of white noise, or of a 3-D flow.
    """
    white, frame = NoiseCorrelation(grid.shape, 0.0), frames[len(frames) // 2]
    gradient = velocity_gradient(grid, frame)
    divergence, size = gradient.trace(), float(derivative_gains(grid, white).sum()) ** 0.5
    explained = max(roughness(grid, frame, white), 1e-6 * np.abs(frame.velocity).max())
    if min(grid.shape) < 12 or not _robust_std(divergence) > _SMOOTH_EXCESS * size * explained:
        return None

    if np.sqrt(np.nanmean(divergence**2)) > _UNEVEN * _robust_std(divergence):
        return None

    def length(fields: Floats) -> float:
        slopes = [_robust_std(np.diff(fields, axis=-1 - axis)) for axis in range(grid.ndim)]
        return _robust_std(fields) / (float(np.sqrt(np.mean(np.square(slopes)))) or math.inf)

    if not 0 < (found := length(divergence)) < _SMOOTH_SCALE * length(gradient):
        return None
    found *= math.sqrt(1 + 2 / grid.ndim)
    return tuple(np.exp(-0.5 * (np.arange(1, math.ceil(5 * found)) / found) ** 2).tolist())


def _measured_lags(unit: Floats, reach: int) -> Lags | None:
    """The correlation up to ``reach`` nodes of standardised ``(component, frame, *shape)``."""
    if not 0 < reach < min(unit.shape[2:]) / 2 or np.isfinite(unit).sum() < _ENOUGH_PAIRS:
        return None
    lines = [np.moveaxis(unit, axis, 0) for axis in range(2, unit.ndim)]
    covariance = [
        np.mean([np.nanmean(line[lag:] * line[: len(line) - lag]) for line in lines])
        for lag in range(reach + 2)
    ]
    flow = max(covariance[-1], 0)  # what is still alike beyond the windows is unsteady flow
    return tuple(float((each - flow) / (covariance[0] - flow)) for each in covariance[1:-1])


def _without_eddies(scatter: Floats, residuals: Floats, redundancy: float) -> Floats:
    """The ``scatter`` between frames, but the variance of its smallest scales where it holds flow.

    ``scatter`` is ``(component, *shape)``, and ``residuals`` are those scales in each frame. In
    most of the field both are noise, which gives their ratio.
    """
    fine, seen = _by_component(residuals, redundancy)[0], np.isfinite(residuals).mean(axis=1)
    known = (scatter > 0) & (fine > 0)
    fine = fine * (np.median(scatter[known] / fine[known]) if known.any() else 1.0)
    pool = partial(ndimage.uniform_filter, size=3, axes=range(1, scatter.ndim))
    # Among many gaps, as in a patch of bad vectors, the smallest scales are not seen.
    eddies = (pool(scatter) > _EDDIES * pool(fine)) & (pool(seen) > _LEAST_SEEN)
    return np.where(eddies, np.minimum(fine, scatter), scatter)


def _by_component(residuals: Floats, redundancy: float) -> tuple[Floats, float]:
    variances, dofs = zip(*(local_variance(part, redundancy) for part in residuals), strict=True)
    return np.array(variances), min(dofs)


def _deviations(fields: Floats) -> Floats | None:
    """``(component, frame, *shape)`` less its mean over the frames, scaled to keep the noise's std.

    None if the frames are too few, or copies of each other.
    """
    counts = np.isfinite(fields).sum(axis=1, keepdims=True)
    mean = np.nansum(fields, axis=1, keepdims=True) / np.maximum(counts, 1)
    gain = np.sqrt(counts / np.where(counts >= _FEWEST_SNAPSHOTS, counts - 1, np.nan))
    deviations = gain * (fields - mean)
    return deviations if _robust_std(deviations) > 1e-12 * _robust_std(fields) else None


def _high_pass(fields: Floats, correlation: NoiseCorrelation, lags: tuple[int, ...]) -> Floats:
    """Second differences along each of the last axes in turn, scaled to the noise's std."""
    for axis, lag in enumerate(lags, start=fields.ndim - len(lags)):
        fields = _filter(fields, {-lag: 1.0, 0: -2.0, lag: 1.0}, axis)
    return fields / _residual_statistics(lags, correlation.lags)[0]


def roughness(
    grid: Grid, frame: Frame, correlation: NoiseCorrelation, nearest: bool = False
) -> float:
    """One robust estimate of a frame's noise std in m/s; NaN if too few vectors are adjacent.

    Differences between ``nearest`` neighbours contain less of the flow than those a window apart,
    but depend more on the model of the correlation.
    """
    lags = (1,) * grid.ndim if nearest else _lags(grid, correlation)
    return _robust_std(_high_pass(_with_gaps(grid, frame), correlation, lags))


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
        _robust_std(_high_pass(_with_gaps(grid, frame), white, (lag,) * grid.ndim))
        for lag in (1, 2, 4)
    )
    return two > _SMOOTHED_GROWTH * one and four < _FLOW_GROWTH**grid.ndim * two


def divergence_excess(
    grid: Grid, frames: list[Frame], correlation: NoiseCorrelation
) -> tuple[float, float]:
    """How far the ``frames`` are from being divergence-free.

    Returns the RMS divergence over the one that their std and ``correlation`` explain, and the RMS
    of the unexplained part over that of the velocity gradient. Both are 0 if the divergence is mere
    rounding.
    """
    gains = derivative_gains(grid, correlation)
    measured = explained = total = rounding = 0.0
    for frame in frames:
        gradient = velocity_gradient(grid, frame)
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
def _residual_statistics(lags: tuple[int, ...], correlation: Lags) -> tuple[float, float]:
    """The residual's std for noise of unit std, and how many residuals are worth one reading."""
    period = 4 * (len(correlation) + max(lags) + 1)
    places = (np.arange(period) + period // 2) % period - period // 2
    noise = np.fft.fft(NoiseCorrelation((period,), correlation).between(places[None])).real
    spectra = [noise * (2 - 2 * np.cos(2 * np.pi * lag * places / period)) ** 2 for lag in lags]
    variance = math.prod(float(each.mean()) for each in spectra)
    return math.sqrt(variance), math.prod(float(np.mean(each**2)) for each in spectra) / variance**2


def _derivative_taps(grid: Grid, axis: int) -> dict[int, float]:
    """A central first derivative, of fourth order so that truncation is not taken for noise."""
    offsets = (-2, -1, 1, 2) if grid.shape[axis] > 6 else (-1, 1)
    weights = derivative_weights(offsets, degree=3) / grid.spacing[axis]
    return dict(zip(offsets, weights.tolist(), strict=True))


def velocity_gradient(grid: Grid, frame: Frame) -> Floats:
    """∂uᵦ/∂xₐ as ``(a, b, *shape)`` in 1/s; NaN where a stencil lacks a vector."""
    velocity = _with_gaps(grid, frame)[: grid.ndim]
    return np.array([_filter(velocity, _derivative_taps(grid, a), a + 1) for a in range(grid.ndim)])


def derivative_gains(grid: Grid, correlation: NoiseCorrelation) -> Floats:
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


def _robust_std(residuals: Floats) -> float:
    finite = residuals[np.isfinite(residuals)]
    return float(robust_std(finite)) if finite.size else math.nan
