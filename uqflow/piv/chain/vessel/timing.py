"""The time derivative over a scan's frames, and the error that so few frames leave in it."""

from dataclasses import dataclass

import numpy as np

from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.fields.grid import Floats
from uqflow.fields.scan import Scan
from uqflow.fields.stencils import Scheme, time_stencil
from uqflow.piv.measurement import EVENNESS, step_of
from uqflow.piv.settings import PivSettings

_UNSEEN_HARMONICS = 12
# Unseen harmonics are taken to lose at least this much of their power from one to the next.
_SLOWEST_DECAY = 0.6


@dataclass(frozen=True)
class Timing:
    """Matrices ``(frame, frame)`` that act on a signal over the frames.

    Attributes
    ----------
    times : ``(frame,)`` in s; None if the frames have none.
    period : in s if they are one whole cycle, and else None.
    derivative : gives ∂/∂t in 1/s; all zeros for a steady flow.
    truncation : gives that derivative's estimated error, where the frames are no cycle.
    sharpening : undoes the averaging over each frame's duration.
    """

    times: Floats | None
    period: float | None
    derivative: Floats
    truncation: Floats
    sharpening: Floats

    @property
    def is_steady(self) -> bool:
        return not self.derivative.any()


def plan_timing(scan: Scan, settings: PivSettings, result: Result) -> Timing:
    """Choose the time derivative: by the Fourier series for a whole cycle, else by differences.

    Over twelve frames, central differences miss 17% of the second harmonic's slope and 36% of the
    third's. The Fourier series is exact for every harmonic below half the number of frames.
    """
    count, period = scan.frames, settings.period or scan.period
    step = settings.dt or (period / count if period and scan.t is None else None)
    times = scan.t if step is None else step * np.arange(count)
    none, same = np.zeros((count, count)), np.eye(count)
    if settings.steady or count == 1:
        if not settings.steady:
            result.warn(
                "A single frame has no time derivative, so the flow is treated as steady. Give "
                "--steady if it is."
            )
        return Timing(times, None, none, none, same)
    if times is None:
        raise InputError(
            f"it has {count} frames but not their times; give --period for a cycle, --dt for "
            "another series, or --steady."
        )
    step = step_of(times)
    if np.abs(times - times[0] - step * np.arange(count)).max() > EVENNESS * step:
        raise InputError("its frames are not evenly spaced in time; bin them evenly, or give --dt.")
    duration = (settings.frame_duration or 0.0) / step
    if duration > 1.5:
        raise InputError(
            f"--frame-duration is {duration:.2g} times the {step:.3g} s between frames, which is "
            "too long to be undone; check its unit."
        )
    if period and count > 2 and abs(count * step - period) < step / 4:
        cycles = np.fft.rfftfreq(count)  # per frame
        rate = 2j * np.pi * cycles / step * (cycles < 0.5)
        derivative, sharpening = (
            np.fft.irfft(gain[:, None] * np.fft.rfft(same, axis=0), count, axis=0)
            for gain in (rate, 1 / np.sinc(cycles * duration))
        )
        return Timing(times, period, derivative, none, sharpening)
    if period:
        result.warn(
            f"The frames span {count * step / period:.0%} of the period, so they are not treated "
            "as a cycle, and the first and last have a one-sided time derivative."
        )
    if count == 2:
        result.warn("Two frames cannot show the error of their time derivative.", "serious")
    slope, finer = (_differences(count, Scheme(settings.order, ref)) for ref in (False, True))
    sharpening = same - duration**2 / 24 * slope @ slope
    return Timing(times, None, slope / step, (slope - finer) / step, sharpening)


def _differences(count: int, scheme: Scheme) -> Floats:
    """The engine's time stencil as a matrix, for a step of 1."""
    frame = np.arange(count)
    available = {at: (frame + at >= 0) & (frame + at < count) for at in scheme.offsets}
    stencil = time_stencil(available, available[0], scheme)
    terms = [weight[:, None] * np.eye(count, k=at) for at, weight in stencil.weights.items()]
    return np.sum(terms, axis=0)


def unseen_harmonics(impulse: Floats, noise_variance: float, period: float) -> Floats:
    """Errors ``(node, frame, realisation)`` in Pa, from harmonics too fast for the frames.

    ``impulse`` ``(node, frame)`` is the field in Pa·s whose time derivative is the inertial
    pressure, and ``noise_variance`` is the mean variance that noise gives it.

    With N frames, harmonic N/2 has no slope at the frames, and a faster one shows as a slower one,
    whose slope is off by Nω. Their power is extrapolated from the decay of the harmonics that stand
    out of the noise. Their shape in space is that of the upper harmonics which are seen.
    """
    count, omega = impulse.shape[1], 2 * np.pi / period
    spectrum, top = np.fft.rfft(impulse, axis=1), (count - 1) // 2
    sides = np.where(np.arange(spectrum.shape[1]) <= top, 2, 1)
    power = sides * np.mean(np.abs(spectrum) ** 2, axis=0) / count**2
    power = np.maximum(power - 2 * sides * noise_variance / count, 1e-12 * power[1:].max() + 1e-300)
    decay = _SLOWEST_DECAY
    if top > 1:
        nearer = max(top - 2, 1)
        lately = (power[top] / power[nearer]) ** (1 / (top - nearer))
        overall = (power[top] / power[1 : top + 1].max()) ** (1 / (top - 1))
        decay = min(decay, lately, 2 * overall)
    first, slope_error = decay * power[top], float(count)
    if count % 2 == 0:
        # The frames show harmonic N/2 at one phase only, so the extrapolation counts as much.
        first, slope_error = (first + power[-1]) / 2, count / 2
    beyond = first * np.sum(decay ** np.arange(1, _UNSEEN_HARMONICS))
    variance = omega**2 * (slope_error**2 * first + count**2 * beyond)
    spectrum[:, : max(top - 1, 1)] = 0
    shape = np.fft.irfft(spectrum, count, axis=1)
    shape *= np.sqrt(variance / max(np.mean(shape**2), 1e-300))
    return np.stack([np.roll(shape, shift, axis=1) for shift in range(count)], axis=-1)
