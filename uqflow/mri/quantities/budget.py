"""Mean velocity and flow rate of each region (eq. 36), with everything that may be wrong in them.

Each is a weighted sum of the components' mean phases, so every error of those phases carries over
by the same weights, the ``gains``.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.corrections.background import Background
from uqflow.mri.flow.components import Components
from uqflow.mri.flow.correlation import Correlation
from uqflow.mri.quantities.curve import RegionCurve, stated_effects
from uqflow.mri.quantities.readings import Reading, ScalarErrors, Slice
from uqflow.mri.quantities.sources import (
    ALIASING,
    BACKGROUND,
    BACKGROUND_OFFSET,
    type_b_source,
)
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import excess_variance
from uqflow.uncertainty.moments import Moments
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain

_PARTIAL_VOLUME = Source("partial_volume", "Partial volume at the wall")
_SCATTER = Source("tissue_scatter", "Scatter of static tissue beyond its noise")
_PROFILE_SHARE = 0.5
"""The relative std of the profile's correction. A turbulent profile needs half as much again."""
_EVEN, _UNEVEN = 0.002, 0.04
"""Relative stds of the flow from blur away from the wall, where the signal weights each spin: in an
even fluid, and per unit of unevenness. They are the errors in simulated tubes, jets and inflow."""
_HISTOGRAM_BINS = 40
_ALWAYS_OMITTED = "motion, acceleration and turbulence during the scan"


def region_curves(slice_: Slice, settings: MriSettings) -> Iterator[RegionCurve]:
    """Each region's flow rate, where it has one, and the mean velocity of each component.

    A mean velocity is venc / π times a mean phase. A flow rate is the area times the mean velocity
    along the region's normal (eq. 36). Each comes as a curve over the frames, with all its errors.
    """
    per_radian = slice_.components.per_radian
    for readings in slice_.readings.values():
        regions = [reading.region for reading in readings]
        areas = [each.area * each.through for each in regions if each.through is not None]
        if len(areas) == len(regions) and np.isfinite(areas).all():
            gains = np.array(areas) * per_radian
            yield _curve("flow_rate", gains, readings, slice_, settings)
        for unit in np.diag(per_radian):
            gains = np.tile(unit, (len(readings), 1))
            yield _curve("mean_velocity", gains, readings, slice_, settings)


def _curve(
    quantity: str, gains: Array, readings: list[Reading], slice_: Slice, settings: MriSettings
) -> RegionCurve:
    """``gains`` ``(frame, component)`` turn the mean phases into the quantity."""
    errors = [slice_.errors[reading.frame] for reading in readings]
    values = np.sum(gains * [reading.mean for reading in readings], axis=1)
    nodes = np.array([reading.nodes for reading in readings])
    fit = fit_noise(slice_.background, gains, nodes)
    effects = [_noise(gains, readings, errors, fit, slice_.correlation)]
    effects += _reconstruction_error(gains, readings, errors)
    effects += _scatter(gains, readings, effects, fit)
    effects += background_effects(slice_.background, gains, nodes)
    effects.append(Effect.of(ALIASING, [np.sum(gains * [r.aliasing for r in readings], axis=1)]))
    verdict = slice_.verdicts[readings[0].region.label]
    effects += _partial_volume(gains, readings, slice_.correlation, verdict.seen)
    if quantity == "flow_rate":
        effects.append(_tilt(readings, slice_.components))
    terms = velocity_terms(values, gains, slice_, settings)
    stated, omitted = stated_effects(
        terms | _area_terms(quantity, values, gains, readings, settings)
    )
    unseen = [item for each in errors for item in each.omitted]
    unseen += slice_.background.omitted if settings.type_b.velocity_offset is None else []
    omitted |= {item: item for item in unseen}
    if not verdict.has_wall:
        omitted["partial_volume"] = "partial volume, since the flow does not end at the mask's edge"
    clouds = [
        _cloud(*each, settings) for each in zip(values, gains, fit, readings, errors, strict=True)
    ]
    plain = None
    if verdict.sums:
        plain = np.sum(gains * [reading.plain_mean for reading in readings], axis=1)
        for (details, _), value in zip(clouds, plain, strict=True):
            details["plain_sum"] = float(value)
    return RegionCurve(
        quantity=quantity,
        slice=slice_.number,
        label=readings[0].region.label,
        component=int(np.abs(gains[0]).argmax()),
        frames=np.array([reading.frame for reading in readings]),
        values=Uncertain(values, (*effects, *stated)),
        fit_noise=fit,
        omitted=omitted | {"motion": _ALWAYS_OMITTED},
        details=[details for details, _ in clouds],
        deviations=[deviations for _, deviations in clouds],
        missed_share=verdict.missed_share,
        has_whole_voxels=verdict.has_wall and not verdict.sums,
        plain_sum=plain,
    )


def _variances(
    key: str, gains: Array, readings: list[Reading], errors: list[ScalarErrors]
) -> Array:
    """The quantity's variance in each frame from the source ``key``; 0 where a frame lacks it."""
    variances = np.zeros(len(gains))
    for index, (gain, reading, frame) in enumerate(zip(gains, readings, errors, strict=True)):
        if effect := frame.effects.get(key):
            variances[index] = np.mean((effect.errors[:, reading.scalars] @ gain) ** 2)
            variances[index] *= reading.noise_ratio**2
    return variances


def _noise(
    gains: Array,
    readings: list[Reading],
    errors: list[ScalarErrors],
    fit: Array,
    correlation: Correlation,
) -> Effect:
    """The receiver's noise, in the region and in the tissue that the background was fitted to."""
    source = min((each.effects["noise"].source for each in errors), key=lambda source: source.dof)
    label = source.label + ", with the background fit" * bool(fit.any())
    source = replace(source, label=label)
    return Effect.over_frames(
        source, [np.sqrt(_variances("noise", gains, readings, errors) + fit**2)]
    )


def _reconstruction_error(
    gains: Array, readings: list[Reading], errors: list[ScalarErrors]
) -> list[Effect]:
    """Its source says how far the frames share it.

    A frame's own estimate rests on few realisations. The ratio of the quantity's error to that of
    its pixels is much the same in all frames, so each frame gets the mean of its own variance and
    the one that the pooled ratio predicts.
    """
    key = "reconstruction"
    if not (known := [each.effects[key].source for each in errors if key in each.effects]):
        return []
    variances = _variances(key, gains, readings, errors)
    pixels = np.sum(gains**2 * [reading.pixel_error for reading in readings], axis=1)
    pooled = pixels * variances.sum() / max(pixels.sum(), 1e-300)
    return [Effect.over_frames(known[0], [np.sqrt((variances + pooled) / 2)])]


def _scatter(
    gains: Array, readings: list[Reading], known: list[Effect], fit: Array
) -> list[Effect]:
    """What static tissue shows beyond the region's ``known`` errors, less their ``fit`` noise.

    A patch of tissue like the region has the excess variance A in its mean over N frames, and B in
    one frame. B − A changes from frame to frame, like noise. The rest, A − (B − A) / N, does not
    average out.
    """
    shown = [(reading.lasting_scatter, reading.scatter) for reading in readings]
    gains = gains * [[reading.noise_ratio] for reading in readings]
    in_mean, in_frame = (np.sum(gains**2 * part, axis=1) for part in zip(*shown, strict=True))
    if not (in_mean.any() or in_frame.any()):
        return []
    changing, count = replace(_SCATTER, over_frames=known[0].source.over_frames), len(gains)
    stated = sum(np.mean(effect.errors.mean(axis=1) ** 2) for effect in known)
    lasting = excess_variance(in_mean.mean() ** 0.5, stated - changing.variance_of_sum(fit / count))
    stated_by_frame = sum(effect.variance for effect in known) - fit**2
    passing = np.sqrt(excess_variance(np.sqrt(in_frame), stated_by_frame + lasting))
    lasting = excess_variance(np.sqrt(lasting), changing.variance_of_sum(passing / count))
    return [
        Effect.of(_SCATTER, np.full((1, count), np.sqrt(lasting))),
        Effect.over_frames(changing, [passing]),
    ]


def _through(factors: Array, gains: Array, nodes: Array) -> Array:
    """``(frame, component · k)``: what the fields ``(component, node, k)`` do to the quantity."""
    return np.hstack(
        [gain[:, None] * (nodes @ own) for gain, own in zip(gains.T, factors, strict=True)]
    )


def fit_noise(background: Background, gains: Array, nodes: Array) -> Array:
    """The std in each frame from the noise of its background fit.

    ``nodes`` ``(frame, node)`` average a field over the pixels that the quantity reads.
    """
    if background.noise is None:
        return np.zeros(len(gains))
    return np.linalg.norm(_through(background.noise, gains, nodes), axis=1)


def background_effects(background: Background, gains: Array, nodes: Array) -> list[Effect]:
    """The background phase that is left, and the error of knowing it. Arguments as above."""
    effects = []
    if background.offset is not None:
        sizes = _through(background.offset[..., None], gains, nodes).sum(axis=1)
        effects.append(Effect.of(BACKGROUND_OFFSET, [sizes]))
    if background.error is not None and background.error.size:
        effects.append(Effect.of_modes(BACKGROUND, _through(background.error, gains, nodes).T))
    return effects


def _partial_volume(
    gains: Array, readings: list[Reading], correlation: Correlation, seen: float
) -> list[Effect]:
    """The doubts of the sums up to the wall: of its position, of the profile's correction, of any
    flow that the mask shows outside it, of the core, and of a reconstruction's blur.

    Only where the magnitude shows the wall, for the share ``seen``, does it also show how blurred
    the image is. Elsewhere the whole correction is in doubt.
    """
    walls = [reading.wall for reading in readings if reading.wall is not None]
    if not walls:
        return []
    gains = gains / [[reading.region.site_count] for reading in readings]

    def of(name: str) -> Array:
        return np.asarray(np.einsum("f...c,fc->...f", [getattr(w, name) for w in walls], gains))

    def std(name: str) -> Array:
        return np.asarray(np.linalg.norm([getattr(wall, name) for wall in walls] * gains, axis=1))

    # Flow outside the wall would pulse as the vessel's does. It counts from two stds on.
    pulse = of("total") / max(np.linalg.norm(of("total")), 1e-300)
    noise = np.sum((pulse * std("leftover_noise")) ** 2) * max(correlation.area, 1)
    leftover = pulse * np.sqrt(excess_variance(pulse @ of("leftover"), 4 * noise))
    profile = of("correction") * (1 + seen * (_PROFILE_SHARE - 1))
    modes = [*of("position"), std("position_noise") * np.sign(pulse), profile, leftover]
    modes.append(of("total") * [np.hypot(_EVEN, _UNEVEN * wall.unevenness) for wall in walls])
    # A phase has an edge to blur only as far as there is flow. A blur acts as partial volume does,
    # so it puts no more in doubt than the whole change from the plain sum.
    smeared, change = np.abs(pulse) @ std("smeared"), np.linalg.norm(of("total") - of("plain"))
    modes.append(pulse * np.minimum(smeared, change))
    return [Effect.of_modes(_PARTIAL_VOLUME, modes)]


def _tilt(readings: list[Reading], components: Components) -> Effect:
    """A staircase of voxels fixes an oblique plane's normal only so well."""
    sizes = np.array(
        [
            each.region.area * each.region.tilt @ (each.mean * components.per_radian)
            for each in readings
        ]
    )
    return Effect.of_modes(Source("tilt", "Tilt of the mask's plane"), sizes.T)


def _area_terms(
    quantity: str, values: Array, gains: Array, readings: list[Reading], settings: MriSettings
) -> dict[str, tuple[Source | None, Array]]:
    """The Type B terms of the region's size, as `stated_effects` takes them."""
    edge, areas = readings[0].region.pixel_edge, np.array([each.region.area for each in readings])
    # The change as the whole outline moves outwards, per metre.
    per_shift = np.sum(gains * [reading.along_rim for reading in readings], axis=1) / areas
    terms = {}
    if quantity == "flow_rate":
        terms["pixel_size"] = type_b_source("pixel_size", edge, "m", settings), 2 * values / edge
    else:
        per_shift -= values * [reading.region.rim.sum() for reading in readings] / areas
    if np.isfinite(per_shift).all():
        terms["mask_edge"] = type_b_source("mask_edge", 0.0, "m", settings), per_shift
    return terms


def velocity_terms(
    values: Array, gains: Array, slice_: Slice, settings: MriSettings
) -> dict[str, tuple[Source | None, Array]]:
    """The Type B terms and errors of scale of velocity itself, as `stated_effects` takes them.

    ``values`` ``(frame,)`` is the quantity, and ``gains`` ``(frame, component)`` its change per
    radian. An error of venc scales it, so the sensitivity is value / venc. An offset adds to every
    component's velocity, independently, so the sensitivity is the norm of the gains per m/s.
    """
    components = slice_.components
    venc = float(components.venc[np.abs(gains[0]).argmax()])
    terms = {"venc": (type_b_source("venc", venc, "m s-1", settings), values / venc)}
    if offset := type_b_source("velocity_offset", venc, "m s-1", settings):
        terms["velocity_offset"] = offset, np.linalg.norm(gains / components.per_radian, axis=1)
    return terms | {source.key: (source, values) for source in slice_.scale_errors}


def _cloud(
    value: float,
    gain: Array,
    fit: float,
    reading: Reading,
    errors: ScalarErrors,
    settings: MriSettings,
) -> tuple[dict[str, Any], Array | None]:
    """One frame's JSON keys about its points, and their deviations if they are random draws.

    Only Monte Carlo's histogram is a probability density, so the others are named otherwise.
    """
    details: dict[str, Any] = {"std_precision": errors.precision}
    if errors.points is None or errors.point_mean is None:
        return details, None
    gain = gain * reading.noise_ratio
    draws = errors.points[:, reading.scalars] @ gain
    if fit and settings.method == "mc":
        draws = draws + np.random.default_rng(settings.seed).normal(0, fit, len(draws))
    moments = Moments.of(draws, order=4)
    counts, edges = np.histogram(draws, _HISTOGRAM_BINS)
    kind = "Monte Carlo distribution" if settings.method == "mc" else "sigma-point distribution"
    details |= {
        "sigma_point_mean": float(value + errors.point_mean[reading.scalars] @ gain),
        "skewness": float(moments.skewness),
        "kurtosis": float(moments.kurtosis),
        "minimum": float(value + draws.min()),
        "maximum": float(value + draws.max()),
        "histogram": {"kind": kind, "edges": (value + edges).tolist(), "counts": counts.tolist()},
    }
    return details, draws if settings.method == "mc" else None
