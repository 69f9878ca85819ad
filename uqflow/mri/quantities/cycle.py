"""The measurands of one cycle: its volumes, its regurgitant fraction and its peaks.

Forward is the direction of the net flow. The forward and backward volumes are both positive, while
the stroke volume and the peaks keep the sign of the flow rate.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.quantities.budget import background_effects, fit_noise, velocity_terms
from uqflow.mri.quantities.curve import RegionCurve, measurand_of, stated_effects
from uqflow.mri.quantities.peak import blurred_peak, find_peak, with_signal
from uqflow.mri.quantities.readings import Profile, Slice
from uqflow.mri.quantities.rectified import (
    Statistic,
    shrinkage,
    standard_draws,
    symmetric_root,
    without_bias,
)
from uqflow.mri.quantities.sources import ALIASING, KnownOffset, type_b_source
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.measurand import Measurand, evaluate
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain

_NEAR = 3.0
"""In noise stds: frames this near to zero, or to the peak, may really be at it."""
_BETWEEN_FRAMES = "a higher peak between the frames, or in a jet narrower than a voxel"


def durations(times: Array, period: float) -> Array:
    """The time that each frame stands for: half the way to either neighbour, round the cycle."""
    gaps = np.diff(times, append=times[0] + period)
    return (gaps + np.roll(gaps, 1)) / 2


def lost_frames(times: Array) -> Array:
    """How many frames are missing after each but the last of evenly spaced ``times``.

    Times that are no whole multiples of their usual step were meant to be uneven, and lack none.
    """
    steps = np.diff(times) / np.quantile(np.diff(times), 0.5, method="lower")
    whole = np.maximum(np.rint(steps), 1)
    return (whole - 1) * bool(np.all(np.abs(steps - whole) < 0.2))


def cycle_measurands(
    flow: RegionCurve, slice_: Slice, times: Array, period: float, settings: MriSettings
) -> dict[str, Measurand]:
    """The six measurands of a cycle, by name, from one region's ``flow`` rate Q in m³/s.

    ``times`` ``(frame,)`` and ``period``, in s, give each frame's `durations` Δt. With s the sign
    of the net flow,

        stroke volume = Σ Q Δt,   backward volume = Σ max(−s Q, 0) Δt,
        forward volume = |stroke volume| + backward volume,
        regurgitant fraction = backward volume / forward volume.

    Noise makes a still frame look like backward flow half of the time. That bias is taken off.
    """
    spans = durations(times, period)
    sign, plain = np.sign(spans @ flow.values.value) or 1.0, _plain_noise(flow, slice_)

    def forward(rates: Array) -> Array:
        return np.maximum(sign * rates, 0) @ spans

    def backward(rates: Array) -> Array:
        return np.maximum(-sign * rates, 0) @ spans

    def fraction(rates: Array) -> Array:
        return backward(rates) / np.maximum(forward(rates), 1e-300)

    def rectified(statistic: Statistic) -> tuple[Uncertain, float]:
        return _nonlinear(flow.values, plain, statistic, _towards_zero)

    net, (back, bias) = flow.summed(spans), rectified(backward)
    # The three volumes are made to add up, also where taking off the bias would pass zero.
    back = Uncertain(np.maximum(back.value, 0.0), back.effects)
    forth = Uncertain(abs(net.value) + back.value, rectified(forward)[0].effects)
    measurands, omitted = {}, list(flow.omitted.values())
    term, gaps = type_b_source("period", period, "s", settings), _gaps(flow, times, period)
    for name, volume in (("stroke", net), ("forward", forth), ("backward", back)):
        stated, missing = stated_effects({"period": (term, volume.value / period)})
        details = {} if volume is net else {"noise_bias_removed": bias}
        measurands[f"{name}_volume"] = measurand_of(
            volume.including(*stated, gaps), "m3", settings, [*missing.values(), *omitted], details
        )
    share = Uncertain(back.value / (float(forth.value) or 1.0), rectified(fraction)[0].effects)
    # What flowed in a gap belongs to either volume.
    share = share.including(gaps.scaled(1 / (float(forth.value) or 1.0)))
    measurands["regurgitant_fraction"] = measurand_of(share, "1", settings, omitted)
    measurands["peak_flow_rate"] = _peak_flow_rate(flow, plain, settings)
    measurands["peak_velocity"] = peak_velocity(flow, slice_, settings)
    top, lost = int(np.abs(flow.values.value).argmax()), np.pad(lost_frames(times), 1)
    for name in ("peak_flow_rate", "peak_velocity") if lost[top : top + 2].any() else ():
        # The peak may have been in the frames that were lost beside it. Like their mean flow rate,
        # it is then known no better than to its own size.
        peak = measurands[name]
        line = Uncertain(np.array(peak.value), (Effect.of(gaps.source, [peak.value]),)).budget(
            peak.unit
        )
        measurands[name] = evaluate(
            peak.value,
            peak.unit,
            [*peak.budget, *line],
            settings.coverage,
            not_covered=peak.not_covered,
            details=peak.details,
        )
    if (uncorrected := flow.uncorrected) is not None:
        stated, _ = stated_effects({"period": (term, net.value / period)})
        volume = uncorrected.summed(spans).including(*stated, gaps)
        measurands["plain_stroke_volume"] = measurand_of(volume, "m3", settings, omitted)
    return measurands


def _gaps(flow: RegionCurve, times: Array, period: float) -> Effect:
    """The error of a volume where frames are missing, and a straight line bridges the gap.

    After a prospectively gated scan's last frame, in diastole, the mean flow rate is taken to lie
    anywhere between the gap's two ends. Frames that were lost within the cycle may have held its
    peak, so there its std is as large as the largest flow rate that was measured.
    """
    rates, gaps = flow.values.value, np.diff(times, append=times[0] + period)
    step = np.quantile(gaps[:-1], 0.5, method="lower")
    missing = np.append(lost_frames(times) * step, (gaps[-1] - step) * (gaps[-1] >= 1.5 * step))
    variances = np.full(len(rates), np.max(rates**2))
    variances[-1] = (rates[0] - rates[-1]) ** 2 / 12
    label = f"Unmeasured {'parts' if missing[:-1].any() else 'end'} of the cycle"
    return Effect(Source("unmeasured_time", label), missing**2 @ variances)


def _plain_noise(flow: RegionCurve, slice_: Slice) -> Array | None:
    """The flow rate's noise std ``(frame,)`` in closed form; None if the scan has none such."""
    if not slice_.is_plain:
        return None
    stds = []
    for reading in slice_.readings[flow.label]:
        region, volume = reading.region, slice_.background.lattice.volume
        assert reading.profile is not None
        terms = region.area * region.weights * reading.profile.plain_noise * reading.noise_ratio
        stds.append(slice_.correlation.std_of_sum(terms, region.pixels, volume))
    return np.hypot(stds, flow.fit_noise)


def _nonlinear(
    rates: Uncertain,
    plain: Array | None,
    statistic: Statistic,
    denoise: Callable[[Array, Array], Array],
) -> tuple[Uncertain, float]:
    """A ``statistic`` of the flow ``rates`` ``(frame,)``, and the bias that was taken off it.

    Every error is put through the statistic itself, not through its slope, about the curve that
    ``denoise(stds, rates)`` estimates. ``plain`` ``(frame,)`` is the noise std in closed form.
    Without it the bias is known from points alone, so it stays in the value and counts in the
    noise's line.
    """
    noise, *others = rates.effects
    frames, stds = np.arange(len(rates.value)), noise.std if plain is None else plain
    root = symmetric_root(noise.source.autocorrelation(frames[:, None] - frames))
    realisations = standard_draws(len(frames)) @ root * stds
    found = without_bias(statistic, partial(denoise, stds), rates.value, realisations)
    if plain is None:
        found = found.with_bias(float(statistic(rates.value)))
    else:
        found = found.scaled(float(np.linalg.norm(noise.std) / np.linalg.norm(plain)))
    curve, effects = found.denoised, [Effect.of(noise.source, found.errors)]
    for effect in others:
        if isinstance(effect.source, KnownOffset):
            changes = statistic(curve) - statistic(curve - effect.errors)
        else:  # Gaussian mixtures of the realisations, which lie on both sides of a kink
            mixtures = standard_draws(count := len(effect.errors)) @ effect.errors / count**0.5
            changes = statistic(curve + mixtures) - statistic(curve)
        effects.append(Effect.of(effect.source, changes))
    return Uncertain(np.array(found.value), tuple(effects)), found.bias


def _towards_zero(noise: Array, rates: Array) -> Array:
    """The curve with its frames near zero shrunk by their share of noise, as in a diastole."""
    scores = rates / np.maximum(noise, 1e-300)
    near = np.abs(scores) < _NEAR
    count = near.sum(axis=-1, keepdims=True)
    factor = shrinkage(np.sum(near * scores**2, axis=-1, keepdims=True), count + (2 * count) ** 0.5)
    return np.where(near, factor * rates, rates)


def _peak_flow_rate(flow: RegionCurve, plain: Array | None, settings: MriSettings) -> Measurand:
    top = int(np.abs(flow.values.value).argmax())
    sign = np.sign(flow.values.value[top]) or 1.0

    def highest(rates: Array) -> Array:
        return sign * np.max(sign * rates, axis=-1)

    def levelled(stds: Array, rates: Array) -> Array:
        """The frames near the peak, drawn towards their mean by their share of noise."""
        noise = stds[top]
        near = sign * rates >= np.max(sign * rates, axis=-1, keepdims=True) - 1.5 * _NEAR * noise
        count = near.sum(axis=-1, keepdims=True)
        mean = np.sum(near * rates, axis=-1, keepdims=True) / count
        energy = np.sum(near * (rates - mean) ** 2, axis=-1, keepdims=True)
        return np.where(
            near, mean + shrinkage(energy, (count - 1) * noise**2) * (rates - mean), rates
        )

    peak, bias = _nonlinear(flow.values, plain, highest, levelled)
    details = {"at_frame": int(flow.frames[top]), "noise_bias_removed": bias}
    return measurand_of(
        peak, "m3 s-1", settings, [*flow.omitted.values(), _BETWEEN_FRAMES], details
    )


def peak_velocity(flow: RegionCurve, slice_: Slice, settings: MriSettings) -> Measurand:
    """The fastest velocity in m/s through one region's plane, in any of its pixels and frames.

    The largest of many noisy values is too high, and `find_peak` estimates by how much. That is
    taken off where the noise has a closed form, and otherwise counts in the noise's line. The other
    lines are those of the peak's own pixel and frame.
    """
    readings, background = slice_.readings[flow.label], slice_.background
    pixels = np.unique(np.concatenate([reading.region.pixels for reading in readings]))
    profiles = np.full((len(Profile._fields), len(readings), len(pixels)), np.nan)
    for index, reading in enumerate(readings):
        profiles[:, index, np.searchsorted(pixels, reading.region.pixels)] = reading.profile
    velocity, std, plain, reconstruction_error, aliasing = profiles
    volume, usable = background.lattice.volume, with_signal(plain)
    simulated = plain if slice_.is_plain else std
    peak = find_peak(velocity, simulated, usable, pixels, volume, slice_.correlation)
    estimate = peak.estimate.with_bias(peak.measured)
    if slice_.is_plain:
        estimate = peak.estimate.scaled(float(np.median((std / plain)[usable])))
    value, place = peak.sign * estimate.value, np.searchsorted(pixels, peak.pixel)

    gains = np.array([readings[peak.frame].region.through]) * slice_.components.per_radian
    nodes = background.lattice.at(np.array([peak.pixel]))
    noise = np.hypot(estimate.std, fit_noise(background, gains, nodes))
    effects = [Effect.of(flow.values.effects[0].source, [noise])]
    if error := slice_.errors[readings[peak.frame].frame].effects.get("reconstruction"):
        effects.append(Effect.of(error.source, [[reconstruction_error[peak.frame, place]]]))
    effects += background_effects(background, gains, nodes)
    if not flow.has_whole_voxels:
        kept = usable[peak.frame]
        speed = peak.sign * velocity[peak.frame, kept]
        change = estimate.value - blurred_peak(speed, pixels[kept], volume, slice_.correlation)
        effects.append(Effect.of(Source("ringing", "Ringing and blur at the peak"), [[change]]))
    if np.nansum(np.abs(aliasing)):
        unwrapped = (velocity - aliasing).flat[np.nanargmax(np.abs(velocity - aliasing))]
        effects.append(Effect.of(ALIASING, [[value - unwrapped]]))
    effects += stated_effects(velocity_terms(np.array([value]), gains, slice_, settings))[0]
    details = {
        "at_frame": readings[peak.frame].frame,
        "at_pixel": list(map(int, np.unravel_index(peak.pixel, volume)))[volume[0] == 1 :],
        "noise_bias_removed": peak.sign * estimate.bias,
    }
    of_the_area = ("pixel_size", "mask_edge", "partial_volume")
    omitted = [words for key, words in flow.omitted.items() if key not in of_the_area]
    fastest = Uncertain(np.array([value]), tuple(effects))[0]
    return measurand_of(fastest, "m s-1", settings, [*omitted, _BETWEEN_FRAMES], details)
