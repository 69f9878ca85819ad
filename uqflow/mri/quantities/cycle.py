"""The measurands of one cycle: its volumes, its regurgitant fraction and its peaks.

Forward is the direction of the net flow. The forward and backward volumes are both positive, while
the stroke volume and the peaks keep the sign of the flow rate.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.type_b import unset
from uqflow.mri.quantities.budget import ALIASING, background_effects, fit_noise, velocity_terms
from uqflow.mri.quantities.peak import blurred_peak, find_peak, with_signal
from uqflow.mri.quantities.readings import Profile, Slice
from uqflow.mri.quantities.rectified import (
    Statistic,
    shrinkage,
    standard_draws,
    symmetric_root,
    without_bias,
)
from uqflow.mri.quantities.series import Effect, Series, combined, stated_effect
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.measurand import Measurand

_NEAR = 3.0
"""In noise stds: frames this near to zero, or to the peak, may really be at it."""
_BETWEEN_FRAMES = "a higher peak between the frames, or in a jet narrower than a voxel"


def durations(times: Array, period: float) -> Array:
    """The time that each frame stands for: half the way to either neighbour, round the cycle."""
    gaps = np.diff(times, append=times[0] + period)
    return (gaps + np.roll(gaps, 1)) / 2


def cycle_measurands(
    flow: Series, slice_: Slice, times: Array, period: float, settings: MriSettings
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
    sign, plain = np.sign(spans @ flow.values) or 1.0, _plain_noise(flow, slice_)

    def forward(rates: Array) -> Array:
        return np.maximum(sign * rates, 0) @ spans

    def backward(rates: Array) -> Array:
        return np.maximum(-sign * rates, 0) @ spans

    def fraction(rates: Array) -> Array:
        return backward(rates) / np.maximum(forward(rates), 1e-300)

    def rectified(statistic: Statistic) -> tuple[float, list[tuple[Effect, float]], float]:
        return _nonlinear(flow, plain, statistic, _towards_zero)

    net = float(spans @ flow.values)
    back, back_sizes, bias = rectified(backward)
    _, forth_sizes, _ = rectified(forward)
    _, share_sizes, _ = rectified(fraction)
    # The three volumes are made to add up, also where taking off the bias would pass zero.
    back = max(back, 0.0)
    forth = abs(net) + back
    volumes = {
        "stroke_volume": (net, flow.sizes_of_sum(spans)),
        "forward_volume": (forth, forth_sizes),
        "backward_volume": (back, back_sizes),
    }
    measurands = {}
    for name, (value, sizes) in volumes.items():
        sizes, missing = _with_period(value, sizes, period, settings)
        sizes += _unmeasured_end(flow, times, period)
        details = {} if name == "stroke_volume" else {"noise_bias_removed": bias}
        measurands[name] = combined(
            value, "m3", sizes, settings, [*missing, *flow.omitted], details
        )
    share = back / forth if forth else 0.0
    measurands["regurgitant_fraction"] = combined(share, "1", share_sizes, settings, flow.omitted)
    measurands["peak_flow_rate"] = _peak_flow_rate(flow, plain, settings)
    return measurands | {"peak_velocity": peak_velocity(flow, slice_, settings)}


def _with_period(
    volume: float, sizes: list[tuple[Effect, float]], period: float, settings: MriSettings
) -> tuple[list[tuple[Effect, float]], list[str]]:
    if (term := settings.type_b.period) is None:
        return sizes, [unset("Length of the cycle", "period")]
    effect = stated_effect("Length of the cycle", term, period, "s", np.array([volume / period]))
    return [*sizes, (effect, float(effect.sizes[0, 0]))], []


def _unmeasured_end(flow: Series, times: Array, period: float) -> list[tuple[Effect, float]]:
    """A prospectively gated scan stops before the next trigger, and a straight line bridges the
    gap. The mean flow rate there is taken to lie anywhere between its two ends."""
    step, gap = np.median(np.diff(times)), period - np.ptp(times)
    if gap < 1.5 * step:
        return []
    size = float((gap - step) * abs(flow.values[0] - flow.values[-1]) / np.sqrt(12))
    return [(Effect("Unmeasured end of the cycle", "shared", np.array([[size]])), size)]


def _plain_noise(flow: Series, slice_: Slice) -> Array | None:
    """The flow rate's noise std ``(frame,)`` in closed form; None if the scan has none such."""
    if not slice_.is_plain:
        return None
    variances, matrices = [], {}
    for reading in slice_.readings[flow.label]:
        region, volume = reading.region, slice_.background.lattice.volume
        assert reading.profile is not None
        if id(region) not in matrices:
            matrices[id(region)] = slice_.correlation.between(region.pixels, volume)
        stds = region.area * region.weights * reading.profile.plain_noise
        variances.append(max(stds @ (matrices[id(region)] @ stds), stds @ stds / 4))
    return np.hypot(np.sqrt(variances), flow.fit_noise)


def _nonlinear(
    flow: Series,
    plain: Array | None,
    statistic: Statistic,
    denoise: Callable[[Array, Array], Array],
) -> tuple[float, list[tuple[Effect, float]], float]:
    """A ``statistic`` of the flow curve, each effect's size on it, and the bias taken off it.

    Every effect is put through the statistic itself, not through its slope. ``denoise(stds,
    rates)`` estimates the true curve. ``plain`` ``(frame,)`` is the noise std in closed form.
    Without it the bias is known from points alone, so it stays in the value and counts in the
    noise's line.
    """
    root = symmetric_root(flow.correlation.between_frames(flow.frames))
    white = standard_draws(len(flow.frames)) @ root
    noise = flow.noise if plain is None else plain
    found = without_bias(statistic, partial(denoise, noise), flow.values, white * noise)
    if plain is None:
        found = found.with_bias(float(statistic(flow.values)))
    else:
        found = found.scaled(float(np.linalg.norm(flow.noise) / np.linalg.norm(plain)))
    curve, sizes = found.denoised, [(flow.effects[0], found.std)]
    base = float(statistic(curve))
    for effect in flow.effects[1:]:
        if effect.kind == "offset":
            size = base - float(statistic(curve - effect.sizes[:, 0]))
        elif effect.kind == "noise":
            size = float(np.std(statistic(curve + white * effect.sizes[:, 0])))
        else:
            changes = standard_draws(effect.sizes.shape[1]) @ effect.sizes.T
            size = float(np.sqrt(np.mean((statistic(curve + changes) - base) ** 2)))
        sizes.append((effect, size))
    return found.value, sizes, found.bias


def _towards_zero(noise: Array, rates: Array) -> Array:
    """The curve with its frames near zero shrunk by their share of noise, as in a diastole."""
    scores = rates / np.maximum(noise, 1e-300)
    near = np.abs(scores) < _NEAR
    count = near.sum(axis=-1, keepdims=True)
    factor = shrinkage(np.sum(near * scores**2, axis=-1, keepdims=True), count + (2 * count) ** 0.5)
    return np.where(near, factor * rates, rates)


def _peak_flow_rate(flow: Series, plain: Array | None, settings: MriSettings) -> Measurand:
    top = int(np.abs(flow.values).argmax())
    sign = np.sign(flow.values[top]) or 1.0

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

    value, sizes, bias = _nonlinear(flow, plain, highest, levelled)
    details = {"at_frame": int(flow.frames[top]), "noise_bias_removed": bias}
    return combined(value, "m3 s-1", sizes, settings, [*flow.omitted, _BETWEEN_FRAMES], details)


def peak_velocity(flow: Series, slice_: Slice, settings: MriSettings) -> Measurand:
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
    velocity, std, plain, own_error, aliasing = profiles
    volume, usable = background.lattice.volume, with_signal(plain)
    simulated = plain if slice_.is_plain else std
    peak = find_peak(velocity, simulated, usable, pixels, volume, slice_.correlation)
    estimate = peak.estimate.with_bias(peak.measured)
    if slice_.is_plain:
        estimate = peak.estimate.scaled(float(np.median((std / plain)[usable])))
    value, place = peak.sign * estimate.value, np.searchsorted(pixels, peak.pixel)

    gains = np.array([readings[peak.frame].region.through]) * slice_.components.per_radian
    nodes = background.lattice.at(np.array([peak.pixel]))
    noise = float(np.hypot(estimate.std, fit_noise(background, gains, nodes)[0]))
    effects = background_effects(background, gains, nodes)
    if own := slice_.errors[readings[peak.frame].frame].own_error:
        sizes = own_error[peak.frame, place].reshape(1, 1)
        effects.insert(0, Effect(own.source, "shared", sizes, dof=own.dof))
    if not flow.has_whole_voxels:
        kept = usable[peak.frame]
        speed = peak.sign * velocity[peak.frame, kept]
        change = estimate.value - blurred_peak(speed, pixels[kept], volume, slice_.correlation)
        effects.append(Effect("Ringing and blur at the peak", "shared", np.array([[change]])))
    if np.nansum(np.abs(aliasing)):
        unwrapped = (velocity - aliasing).flat[np.nanargmax(np.abs(velocity - aliasing))]
        effects.append(Effect(ALIASING, "shared", np.array([[value - unwrapped]])))
    stated, _ = velocity_terms(np.array([value]), gains, slice_.components, settings)
    alone = replace(flow, effects=effects + stated)
    details = {
        "at_frame": readings[peak.frame].frame,
        "at_pixel": list(map(int, np.unravel_index(peak.pixel, volume)))[volume[0] == 1 :],
        "noise_bias_removed": peak.sign * estimate.bias,
    }
    of_the_area = ("pixel size", "mask edge", "partial volume")
    omitted = [item for item in flow.omitted if not item.startswith(of_the_area)]
    sizes_ = [(flow.effects[0], noise), *alone.sizes_of_sum(np.ones(1))]
    return combined(value, "m s-1", sizes_, settings, [*omitted, _BETWEEN_FRAMES], details)
