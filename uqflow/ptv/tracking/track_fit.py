"""A parabola in time through the nearest frames of each track (section 2.5)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from uqflow.ptv.arrays import Floats, Integers, apply, diagonal
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.reconstruction.intersection import sensitivity, through_calibration
from uqflow.ptv.tracking.tracks import NONE, TrackedFrame
from uqflow.ptv.tracking.velocity import HIGHEST_CORRELATION, Correlation
from uqflow.ptv.uncertainty.location import Located

TERMS = 3
TRACKS_AT_ONCE = 512


@dataclass(frozen=True)
class TrackFit:
    """``value`` and ``std`` are ``(3, n, 3)``: position, velocity and acceleration per frame.

    Both are NaN where a track is too short. ``chi_squared`` and ``dof`` are sums over all fits.
    """

    value: Floats
    std: Floats
    chi_squared: float
    dof: int


def fit_parabolas(
    times: Floats, values: Floats, covariance: Floats
) -> tuple[Floats, Floats, Floats]:
    """Generalised least squares for ``values`` ``(..., w)`` with ``covariance`` ``(..., w, w)``.

    Returns the matrix ``(..., 3, w)`` for value, slope and curvature at time 0, their
    variances ``(..., 3)``, and χ².
    """
    design = np.column_stack([np.ones_like(times), times, times**2 / 2])
    weight = np.linalg.inv(covariance)
    variance = np.linalg.inv(design.T @ weight @ design)
    gain = variance @ design.T @ weight
    residual = values - apply(gain, values) @ design.T
    return gain, diagonal(variance).copy(), np.sum(residual * apply(weight, residual), axis=-1)


def fit_tracks(
    cameras: Cameras, frames: Sequence[TrackedFrame], centre: int, correlation: Correlation
) -> TrackFit:
    """Fit a parabola in time to the track of each particle of ``frames[centre]``.

    x(t) = x₀ + u t + a t² / 2 is fitted to all of ``frames`` that the track reaches, weighted by
    the positions' covariance over time. Returns x₀, u and a at the centre frame, in metres and
    frames, with their standard uncertainties; NaN for tracks under three frames.
    """
    rows = _follow(frames, centre)
    value, std = (np.full((TERMS, len(rows), 3), np.nan) for _ in range(2))
    chi_squared, dof = 0.0, 0
    known = np.isfinite(frames[centre].located.covariance[:, 0, 0])
    spans = np.column_stack([np.argmax(rows != NONE, axis=1), np.sum(rows != NONE, axis=1)])
    for first, length in np.unique(spans[known & (spans[:, 1] >= TERMS)], axis=0):
        members = np.flatnonzero(known & np.all(spans == (first, length), axis=1))
        window = range(first, first + length)
        for part in np.array_split(members, len(members) // TRACKS_AT_ONCE + 1):
            points = [frames[k].located[rows[part, k]] for k in window]
            times = np.array(window, float) - centre
            value[:, part], std[:, part], misfit = _fit(cameras, points, times, correlation)
            chi_squared, dof = chi_squared + misfit, dof + 3 * len(part) * int(length - TERMS)
    return TrackFit(value, std, chi_squared, dof)


def _follow(frames: Sequence[TrackedFrame], centre: int) -> Integers:
    """Each particle's row ``(n, w)`` in every frame that its track reaches without a NaN."""
    rows = np.full((len(frames[centre].located), len(frames)), NONE)
    rows[:, centre] = np.arange(len(rows))
    outwards = [(k, k + 1) for k in range(centre, len(frames) - 1)]
    for here, there in outwards + [(k, k - 1) for k in range(centre, 0, -1)]:
        links = frames[here].after if there > here else frames[here].before
        reached = np.append(links, NONE)[rows[:, here]]
        known = np.append(np.isfinite(frames[there].located.covariance[:, 0, 0]), False)
        rows[:, there] = np.where(known[reached], reached, NONE)
    return rows


def _fit(
    cameras: Cameras, points: list[Located], times: Floats, correlation: Correlation
) -> tuple[Floats, Floats, float]:
    """Fit parabolas to the same particles at ``times``; return values, their std and the total χ².

    A particle's errors in frames i and j have the covariance ρ^|i − j| σᵢσⱼ, for each source.
    """
    lag = np.abs(times[:, None] - times)
    sources = [
        ([correlation.image_variance(at) for at in points], correlation.image),
        ([at.variance("pairs") for at in points], HIGHEST_CORRELATION),
        ([at.variance("tracker") for at in points], correlation.tracker),
        ([at.variance("vibration") for at in points], 0.0),
    ]
    covariance = np.zeros((len(points[0]), 3, len(times), len(times)))
    for variances, rho in sources:
        sigma = np.sqrt(np.stack(variances, axis=-1))
        covariance += rho**lag * sigma[..., :, None] * sigma[..., None, :]
    position = np.stack([at.position for at in points], axis=-1)
    gain, variance, chi_squared = fit_parabolas(times, position, covariance)
    # The calibration is the same in every frame, so its effects are fitted like the positions.
    effects = np.stack([sensitivity(cameras, at.position, at.gain) for at in points], axis=2)
    fitted = gain @ effects
    for term in range(TERMS):
        variance[..., term] += diagonal(through_calibration(cameras, fitted[:, :, term]))
    value = apply(gain, position)
    return (
        np.moveaxis(value, -1, 0),
        np.sqrt(np.moveaxis(variance, -1, 0)),
        float(chi_squared.sum()),
    )
