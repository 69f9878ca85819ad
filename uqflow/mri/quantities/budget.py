"""Mean velocity and flow rate of each region (eq. 36), with everything that may be wrong in them.

Each is a weighted sum of the components' mean phases, so every error of those phases carries over
by the same weights, the ``gains``.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.type_b import unset
from uqflow.mri.corrections.background import Background
from uqflow.mri.corrections.partial_volume import (
    edge_is_in_the_fluid,
    flow_ends_nearby,
    is_significant,
)
from uqflow.mri.flow.components import Components
from uqflow.mri.flow.correlation import Correlation
from uqflow.mri.quantities.readings import Reading, ScalarErrors, Slice
from uqflow.mri.quantities.series import Effect, Series, stated_effect
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.moments import Moments

ALIASING = "Velocity aliasing (not unwrapped)"
_PARTIAL_VOLUME = "Partial volume at the wall"
_SCATTER = "Scatter of static tissue beyond its noise"
_WALL_MODEL_SHARE = 0.15
"""The relative std of a partial-volume estimate, whose band misses some of the ringing."""
_BACKGROUND_DOF = 20.0
"""The model takes the field to be equally rough everywhere, which a real one is not. Its error is
therefore held to be known to about 16% (GUM G.4.2)."""
_HISTOGRAM_BINS = 40
_ALWAYS_OMITTED = "motion, acceleration and turbulence during the scan"


def region_series(slice_: Slice, settings: MriSettings) -> Iterator[Series]:
    """Each region's flow rate, where it has one, and the mean velocity of each component.

    A mean velocity is venc / π times a mean phase. A flow rate is the area times the mean velocity
    along the region's normal (eq. 36). Each comes as a series over the frames, with all its errors.
    """
    per_radian = slice_.components.per_radian
    for readings in slice_.readings.values():
        regions = [reading.region for reading in readings]
        areas = [each.area * each.through for each in regions if each.through is not None]
        if len(areas) == len(regions) and np.isfinite(areas).all():
            gains = np.array(areas) * per_radian
            yield _series("flow_rate", gains, readings, slice_, settings)
        for unit in np.diag(per_radian):
            gains = np.tile(unit, (len(readings), 1))
            yield _series("mean_velocity", gains, readings, slice_, settings)


def _series(
    quantity: str, gains: Array, readings: list[Reading], slice_: Slice, settings: MriSettings
) -> Series:
    """``gains`` ``(frame, component)`` turn the mean phases into the quantity."""
    errors = [slice_.errors[reading.frame] for reading in readings]
    values = np.sum(gains * [reading.mean for reading in readings], axis=1)
    nodes = np.array([reading.nodes for reading in readings])
    fit = fit_noise(slice_.background, gains, nodes)
    effects = [_noise(gains, readings, errors, fit), *_own_error(gains, readings, errors)]
    own_error = effects[1].sizes[:, 0] if len(effects) > 1 else None
    effects += _scatter(gains, readings, effects, fit, slice_.correlation)
    effects += background_effects(slice_.background, gains, nodes)
    if (aliasing := np.sum(gains * [reading.aliasing for reading in readings], axis=1)).any():
        effects.append(Effect(ALIASING, "shared", aliasing[:, None]))
    wall = _partial_volume(gains, readings, slice_.correlation, own_error)
    effects += wall or []
    if quantity == "flow_rate":
        effects += _tilt(readings, slice_.components)
    stated, missing = _type_b(quantity, values, gains, readings, slice_.components, settings)
    omitted = [*missing, *(item for each in errors for item in each.omitted)]
    omitted += slice_.background.omitted if settings.type_b.velocity_offset is None else []
    omitted += ["partial volume, since the flow does not end at the mask's edge"] * (wall is None)
    clouds = [
        _cloud(*each, settings) for each in zip(values, gains, fit, readings, errors, strict=True)
    ]
    return Series(
        quantity=quantity,
        slice=slice_.number,
        label=readings[0].region.label,
        component=int(np.abs(gains[0]).argmax()),
        frames=np.array([reading.frame for reading in readings]),
        values=values,
        effects=effects + stated,
        correlation=slice_.correlation,
        fit_noise=fit,
        omitted=(*dict.fromkeys(omitted), _ALWAYS_OMITTED),
        details=[details for details, _ in clouds],
        draws=[draws for _, draws in clouds],
        missed_share=_missed_share(gains, readings),
        has_whole_voxels=wall == [],
    )


def _stds(gains: Array, readings: list[Reading], covariances: list[Array]) -> Array:
    """The quantity's std in each frame, from the covariance of that frame's scalars."""
    variances = [
        gain @ covariance[np.ix_(reading.scalars, reading.scalars)] @ gain
        for gain, reading, covariance in zip(gains, readings, covariances, strict=True)
    ]
    return np.sqrt(np.maximum(variances, 0))


def _noise(gains: Array, readings: list[Reading], errors: list[ScalarErrors], fit: Array) -> Effect:
    """The receiver's noise, in the region and in the tissue that the background was fitted to."""
    source = f"Receiver noise ({errors[0].source})" + ", with the background fit" * bool(fit.any())
    stds = np.hypot(_stds(gains, readings, [each.covariance for each in errors]), fit)
    dof = min(each.dof for each in errors)
    return Effect(source, "noise", stds[:, None], "B" if errors[0].stated else "A", dof)


def _own_error(gains: Array, readings: list[Reading], errors: list[ScalarErrors]) -> list[Effect]:
    """The frames have much the same object and pattern, so this is taken to be shared."""
    if not (known := [each.own_error for each in errors if each.own_error]):
        return []
    covariances = [e.own_error.covariance if e.own_error else 0 * e.covariance for e in errors]
    stds = _stds(gains, readings, covariances)
    return [Effect(known[0].source, "shared", stds[:, None], dof=min(own.dof for own in known))]


def _scatter(
    gains: Array, readings: list[Reading], known: list[Effect], fit: Array, correlation: Correlation
) -> list[Effect]:
    """What static tissue shows beyond the region's ``known`` errors, less their ``fit`` noise.

    A patch of tissue like the region has the excess variance A in its mean over N frames, and B in
    one frame. B − A changes from frame to frame, like noise. The rest, A − (B − A) / N, does not
    average out.
    """
    shown = [(reading.lasting_scatter, reading.scatter) for reading in readings]
    in_mean, in_frame = (np.sum(gains**2 * own, axis=1) for own in zip(*shown, strict=True))
    if not (in_mean.any() or in_frame.any()):
        return []
    weights = np.full(len(gains), 1 / len(gains))
    stated = sum(effect.of_sum(weights, correlation) ** 2 for effect in known)
    lasting = max(in_mean.mean() - stated + correlation.variance_of_sum(weights * fit), 0)
    stated_by_frame = sum(effect.sizes[:, 0] ** 2 for effect in known) - fit**2
    passing = np.sqrt(np.maximum(in_frame - stated_by_frame - lasting, 0))
    lasting = max(lasting - correlation.variance_of_sum(weights * passing), 0)
    return [
        Effect(_SCATTER, "shared", np.full((len(gains), 1), math.sqrt(lasting))),
        Effect(_SCATTER, "noise", passing[:, None]),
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
        sizes = _through(background.offset[..., None], gains, nodes).sum(axis=1, keepdims=True)
        effects.append(Effect("Background phase (seen, not removed)", "offset", sizes))
    if background.error is not None:
        sizes = _through(background.error, gains, nodes)
        source = "Background phase (model error)"
        effects.append(Effect(source, "shared", sizes, dof=_BACKGROUND_DOF, common=True))
    return effects


def _partial_volume(
    gains: Array, readings: list[Reading], correlation: Correlation, own_error: Array | None
) -> list[Effect] | None:
    """The partial-volume error as a known offset, with the doubt and the noise of that estimate.

    ``own_error`` ``(frame,)`` is the reconstruction's, which can account for a blurred wall. There
    are no effects if the wall's voxels are whole ones, and None comes back if there is no wall to
    judge.
    """
    offset, dephasing, doubt, variance = np.zeros((4, len(readings)))
    by_component = list(zip(*(reading.walls for reading in readings), strict=True))
    if not any(map(flow_ends_nearby, by_component)) or _missed_share(gains, readings):
        return None
    for walls, gain in zip(by_component, gains.T, strict=True):
        if gain.any() and flow_ends_nearby(walls) and is_significant(walls, correlation.area):
            offset += gain * [wall.error for wall in walls]
            dephasing += gain * [wall.dephasing for wall in walls]
            doubt += gain * [wall.doubt for wall in walls]
            variance += (gain * [wall.noise for wall in walls]) ** 2 * max(correlation.area, 1)
    # A reconstruction blurs the wall too, and that error has its own line.
    hidden = own_error is not None and (
        abs(offset.sum()) < 2.5 * math.hypot(own_error.sum(), variance.sum() ** 0.5)
    )
    if hidden or not offset.any():
        return []
    # An interpolated image's true voxel is as large as the patch that shares one noise value.
    dephasing *= max(correlation.area, 1) ** (1 if correlation.space.shape[0] == 1 else 2 / 3)
    doubts = np.column_stack([_WALL_MODEL_SHARE * offset, dephasing, doubt])
    return [
        Effect(_PARTIAL_VOLUME, "offset", offset[:, None]),
        Effect(_PARTIAL_VOLUME, "shared", doubts),
        Effect(_PARTIAL_VOLUME, "noise", np.sqrt(variance)[:, None]),
    ]


def _missed_share(gains: Array, readings: list[Reading]) -> float:
    """The flow between the wall and a mask drawn inside it, over that in the mask."""
    component = int(np.abs(gains[0]).argmax())
    walls = [reading.walls[component] for reading in readings]
    if not (flow_ends_nearby(walls) and edge_is_in_the_fluid(walls)):
        return 0.0
    held = sum(abs(reading.mean[component] - reading.aliasing[component]) for reading in readings)
    return sum(abs(wall.error) for wall in walls) / max(held, 1e-30)


def _tilt(readings: list[Reading], components: Components) -> list[Effect]:
    """A staircase of voxels fixes an oblique plane's normal only so well."""
    sizes = np.array(
        [
            each.region.area * each.region.tilt @ (each.mean * components.per_radian)
            for each in readings
        ]
    )
    return [Effect("Tilt of the mask's plane", "shared", sizes)] if sizes.any() else []


def _type_b(
    quantity: str,
    values: Array,
    gains: Array,
    readings: list[Reading],
    components: Components,
    settings: MriSettings,
) -> tuple[list[Effect], list[str]]:
    """The effects of the config's Type B terms, and the ``not_covered`` entries of the others."""
    first, areas = readings[0].region, np.array([reading.region.area for reading in readings])
    # The change as the whole outline moves outwards, per metre.
    per_shift = np.sum(gains * [reading.along_rim for reading in readings], axis=1) / areas
    slopes = {}
    if quantity == "flow_rate":
        slopes["pixel_size"] = ("Pixel size", first.pixel_edge, 2 * values / first.pixel_edge)
    else:
        per_shift -= values * [reading.region.rim.sum() for reading in readings] / areas
    if np.isfinite(per_shift).all():
        slopes["mask_edge"] = ("Mask edge", 0.0, per_shift)
    effects, missing = velocity_terms(values, gains, components, settings)
    for name, (source, nominal, slope) in slopes.items():
        if (term := getattr(settings.type_b, name)) is None:
            missing.append(unset(source, name))
        else:
            effects.append(stated_effect(source, term, nominal, "m", slope))
    return effects, missing


def velocity_terms(
    values: Array, gains: Array, components: Components, settings: MriSettings
) -> tuple[list[Effect], list[str]]:
    """The Type B terms of velocity itself, and the ``not_covered`` entry if venc has none.

    ``values`` ``(frame,)`` is the quantity, and ``gains`` ``(frame, component)`` its change per
    radian. An error of venc scales it, so the sensitivity is value / venc. An offset adds to every
    component's velocity, independently, so the sensitivity is the norm of the gains per m/s.
    """
    venc, terms = float(components.venc[np.abs(gains[0]).argmax()]), settings.type_b
    effects = []
    if terms.venc is not None:
        effects.append(stated_effect("Velocity encoding", terms.venc, venc, "m s-1", values / venc))
    if terms.velocity_offset is not None:
        slope = np.linalg.norm(gains / components.per_radian, axis=1)
        effects.append(
            stated_effect("Velocity offset", terms.velocity_offset, venc, "m s-1", slope)
        )
    return effects, [unset("Velocity encoding", "venc")] * (terms.venc is None)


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
