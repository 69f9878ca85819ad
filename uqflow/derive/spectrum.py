"""The power spectral density at probes, by Welch's method, with the noise floor taken off."""

from functools import partial

import numpy as np
from scipy import signal
from scipy.special import chdtri

from uqflow.compute.blocks import Runner
from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Label, Result
from uqflow.derive.flow import Flow, Region
from uqflow.derive.output import write_field
from uqflow.derive.samplers import GridSampler
from uqflow.derive.settings import DeriveSettings
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.measurand import coverage_factor
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain

_UNIT = "m2 s-1"
_FEWEST_FRAMES = 16
_FRAMES_PER_BLOCK = 256
_MOST_MISSING = 0.1
_OUTLIER_REACH = 3  # nodes round a probe, for the outlier test
# The correlation of two periodograms whose Hann windows overlap by half (Welch 1967).
_OVERLAP_CORRELATION = 1 / 36


def derive(flow: Flow, settings: DeriveSettings, runner: Runner, result: Result) -> None:
    """Write the one-sided ``spectrum`` ``(probe, component, frequency)`` in (m/s)² per Hz.

    It is the mean periodogram P of K half-overlapping segments, less the noise's. P is χ² with
    about 2K degrees of freedom, which gives the band.
    """
    dt = _time_step(flow, settings)
    length = min(settings.segment or max(len(flow.frames) // 8, _FEWEST_FRAMES), len(flow.frames))
    segments = (len(flow.frames) - length) // (length - length // 2) + 1
    dof = 2 * segments / (1 + 2 * _OVERLAP_CORRELATION * (1 - 1 / segments))
    frequency = np.fft.rfftfreq(length, dt)[1 : (length + 1) // 2]
    result.put("frequency", Label(("frequency",), "Hz", "frequency"), frequency)
    nodes = [_nearest_node(flow, probe) for probe in settings.probe]
    places = [
        [axis[at] for axis, at in zip(flow.axes.values(), n, strict=True)][::-1] for n in nodes
    ]
    result.put(
        "probe_position", Label(("probe", "axis"), "m", "the node nearest each probe"), places
    )
    dims, peaks = ("probe", "velocity_component", "frequency"), []
    for number, node in enumerate(nodes):
        series, noises, known = _series(flow, node, runner, result, number + 1)
        total = series.apply(partial(density, known=known, dt=dt, length=length))
        floor, doubt = np.zeros((2, *total.value.shape))
        for source, variance in noises:
            part = variance[:, None] * _noise_spectrum(source, frequency, dt)
            floor, doubt = (
                floor + part,
                doubt + part**2 * (1 if flow.is_filtered else 2 / source.dof),
            )
        value = total.value - floor * (not flow.is_filtered)
        other = np.sqrt(total.std**2 + doubt)
        at, tail = (number, len(nodes)), (1 - settings.coverage) / 2
        measured = density(series.value, np.ones_like(known), dt, length)
        scattering = np.maximum(measured, total.value)
        std = np.hypot(scattering * np.sqrt(2 / dof), other)
        write_field(
            result, "spectrum", Label(dims, _UNIT, "power spectral density"), [value, std], at
        )
        for name, sign, level in (("lower", -1, tail), ("upper", 1, 1 - tail)):
            scatter = scattering * (dof / chdtri(dof, level) - 1)
            end = value + sign * np.hypot(scatter, coverage_factor(settings.coverage) * other)
            label = Label(dims, _UNIT, f"{name} end of the spectrum's coverage interval")
            write_field(result, f"spectrum_{name}", label, [end], at)
        write_field(result, "spectrum_noise_floor", Label(dims, _UNIT, "noise floor"), [floor], at)
        peaks.append(frequency[np.argmax(value.sum(axis=0))])
    result.findings |= {
        "spectrum_components": list(flow.components),
        "spectrum_segments": segments,
        "frequency_resolution": 1 / (length * dt),
        "peak_frequency": peaks,
    }


def _time_step(flow: Flow, settings: DeriveSettings) -> float:
    if not settings.probe:
        raise InputError("a spectrum is taken at a point; give --probe X,Y[,Z].")
    flow.require_instants("a spectrum")
    if flow.cycle:
        raise InputError("the frames of a cine are one averaged cycle, which has no spectrum.")
    if len(flow.frames) < _FEWEST_FRAMES:
        raise InputError(
            f"a spectrum needs {_FEWEST_FRAMES} frames or more; there are {len(flow.frames)}."
        )
    if flow.times is None:
        raise InputError("a spectrum needs a time series, and the frames have no times; give --dt.")
    steps = np.abs(np.diff(flow.times))
    if np.ptp(steps) > 0.1 * steps.mean():
        raise InputError("a spectrum needs evenly spaced frames, and these are not.")
    return float(steps.mean())


def _nearest_node(flow: Flow, probe: tuple[float, ...]) -> tuple[int, ...]:
    """Interpolation would mix the noise and the phases of several nodes, so the nearest is read."""
    grid = flow.grid
    if len(probe) != grid.ndim:
        raise InputError(
            f"--probe has {len(probe)} coordinates, but the field has {grid.ndim} axes."
        )
    node = np.rint((np.array(probe[::-1]) - grid.origin) / grid.spacing).astype(int)
    if np.any((node < 0) | (node >= grid.shape)):
        spans = ", ".join(
            f"{n} from {a.min():.4g} to {a.max():.4g}" for n, a in sorted(flow.axes.items())
        )
        raise InputError(f"the probe at {probe} m lies outside the field: {spans} m.")
    return tuple(node.tolist())


def _series(
    flow: Flow, node: tuple[int, ...], runner: Runner, result: Result, number: int
) -> tuple[Uncertain, list[tuple[Source, Array]], Array]:
    """The velocity ``(component, frame)`` with its lasting errors, each noise's variance, and
    the frames that have a vector."""
    sampler = GridSampler.of(flow, tuple(slice(at, at + 1) for at in node))
    work = partial(_stretch_of_series, sampler, node)
    blocks = list(runner.map(f"Probe {number}", work, -(-len(flow.frames) // _FRAMES_PER_BLOCK)))
    velocity, variances, *errors = (
        np.concatenate(part, axis=-1) for part in zip(*blocks, strict=True)
    )
    known = np.isfinite(velocity[0])
    if (missing := 1 - known.mean()) > _MOST_MISSING:
        raise InputError(f"probe {number} has no vector in {missing:.0%} of the frames; move it.")
    if missing:
        result.warn(
            f"Probe {number} has no vector in {missing:.1%} of the frames. They were interpolated, "
            "and the spectrum is corrected for that as if they were missing at random.",
            "note",
        )
    frames = np.arange(len(known))
    filled = np.array([np.interp(frames, frames[known], each[known]) for each in velocity])
    effects = (
        Effect.of(s, e, random) for (s, random), e in zip(sampler.sources, errors, strict=True)
    )
    mean = variances[..., known].sum(axis=-1) / len(known)
    noises = [(error.source, each) for (error, _), each in zip(sampler.noises, mean, strict=True)]
    return Uncertain(filled, tuple(effects)), noises, known


def _stretch_of_series(sampler: GridSampler, node: tuple[int, ...], block: int) -> list[Array]:
    """Velocity, the noises' variances, and each lasting source's realisations; frames come last."""
    flow, rows = sampler.flow, []
    around: Region = tuple(
        slice(max(at - _OUTLIER_REACH, 0), at + _OUTLIER_REACH + 1) for at in node
    )
    within = tuple(at - each.start for at, each in zip(node, around, strict=True))
    for frame in flow.frames[block * _FRAMES_PER_BLOCK :][:_FRAMES_PER_BLOCK]:
        variances = [flow.variance(error, frame, sampler.region) for error, _ in sampler.noises]
        rows.append(
            [
                flow.velocity(frame, around)[:, *within],
                np.reshape(variances, (len(variances), len(flow.components))),
                *(each[..., 0] for each in sampler.realisations(frame)),
            ]
        )
    return [np.stack(part, axis=-1) for part in zip(*rows, strict=True)]


def density(series: Array, known: Array, dt: float, length: int) -> Array:
    """Welch's density of ``(..., frame)``, as it would be if all frames were ``known``.

    Interpolating a share p of them subtracts d = x − (x₋ + x₊)/2 at random frames. That scales an
    amplitude by 1 − p·(1 − cos 2πf·dt), and adds white noise of variance p·(1 − p)·⟨d²⟩.
    """
    # Only the whole series' mean is removed. A segment's own would lower the first frequency.
    fluctuation = series - series.mean(axis=-1, keepdims=True)
    frequency, power = signal.welch(fluctuation, 1 / dt, "hann", length, detrend=False)
    share, whole = 1 - known.mean(), known[:-2] & known[1:-1] & known[2:]
    bend = np.mean(np.diff(series, 2)[..., whole] ** 2, axis=-1, keepdims=True) / 4
    power = power - 2 * dt * share * (1 - share) * bend
    power /= (1 - share * (1 - np.cos(2 * np.pi * frequency * dt))) ** 2
    return np.asarray(power[..., 1 : (length + 1) // 2])


def _noise_spectrum(source: Source, frequency: Array, dt: float) -> Array:
    """Per unit variance: 2·dt·Σₖ ρₖ·cos(2πf·k·dt), without the part that all frames share."""
    reach = 0 if isinstance(source.over_frames, str) else len(source.over_frames)
    lags = np.arange(-reach, reach + 1)
    passing = source.autocorrelation(lags) - source.autocorrelation(np.array(reach + 1))
    return np.asarray(2 * dt * np.cos(2 * np.pi * dt * np.outer(frequency, lags)) @ passing)
