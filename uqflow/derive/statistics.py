"""Means, Reynolds stresses and turbulent kinetic energy: the flow's long-run values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from uqflow.compute.blocks import Runner
from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Label, Result
from uqflow.derive.flow import Flow
from uqflow.derive.moments import Averages, Sampler, average, stress_pairs
from uqflow.derive.output import add_measurand, write_axes, write_field
from uqflow.derive.phases import sort_by_phase
from uqflow.derive.samplers import BinSampler, GridSampler
from uqflow.derive.settings import DeriveSettings
from uqflow.derive.steps import Steps
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import excess_variance
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.forms import Stored
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.time_average import SAMPLING, student_widening
from uqflow.uncertainty.uncertain import Uncertain

NOISE_LEVEL = Source("noise_level", "Size of the noise in the stresses")
BIN_SIZE = Source("discretisation", "Curvature of the flow across a bin")

_FEWEST_FRAMES = 3
# With fewer, a variance's distribution is so skewed that ± 1.96 stds hold under 85% of it.
_FEWEST_INDEPENDENT = 10
# The relative std of a noise variance that an engine's model gives: its stds are right to 15%.
_MODELLED_NOISE = 0.3
_NOT_COVERED = ["eddies below the resolution, or slower than the recording is long"]
# The flow's memory is pooled over this share of the field. A wake and its free stream differ in it.
_POOLED_SHARE = 1 / 8


def derive(flow: Flow, settings: DeriveSettings, runner: Runner, result: Result) -> None:
    """The statistics at the nodes of a gridded flow."""
    if flow.cycle:
        raise InputError(
            "the frames of a cine are the phases of one averaged cycle, and not samples of the "
            "turbulence. For a scan's Reynolds stresses use mri-ut --turbulence."
        )
    flow.require_instants("statistics")
    sampler = GridSampler.of(flow)
    dofs = [error.source.dof for error, _ in sampler.noises]
    doubt = math.sqrt(2 / min(dofs, default=math.inf))
    doubt = max(doubt, _MODELLED_NOISE * (flow.source.method == "piv-uq"))
    if flow.is_filtered:  # a fit has no noise to take off, and may lack that much variance
        doubt = 1.0
    times = None if flow.times is None else flow.times[flow.frames]
    recording = _Recording(sampler, flow.axes, "".join(flow.components), flow.frames, times, doubt)
    _write_all(replace(recording, keeps_noise=flow.is_filtered), settings, runner, result)


def derive_from_steps(
    steps: Steps, settings: DeriveSettings, runner: Runner, result: Result
) -> None:
    """The statistics of particles in bins. If the result has the fit's finer grid already, they
    go in its group ``bins/``."""
    sampler, group = BinSampler.of(steps, settings.bins), "bins/" * ("x" in result)
    frames = np.unique(steps.frame).tolist()
    if sampler.are_snapshots and settings.period:
        raise InputError("--period needs the time of each pair, which double frames do not have.")
    times, doubt = (
        steps.start + steps.dt * (np.array(frames) + 0.5),
        _MODELLED_NOISE * steps.is_modelled,
    )
    recording = _Recording(
        sampler, sampler.axes, "uvw", frames, times, doubt, is_binned=True, group=group
    )
    _write_all(recording, settings, runner, result)


@dataclass(frozen=True)
class _Recording:
    """What is averaged. ``times`` are those of ``frames``, in s. ``noise_doubt`` is the relative
    uncertainty of the noise's variance, which with ``keeps_noise`` is not taken off."""

    sampler: Sampler
    axes: dict[str, Array]
    components: str
    frames: Sequence[int]
    times: Array | None
    noise_doubt: float
    keeps_noise: bool = False
    is_binned: bool = False
    group: str = ""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes.values())

    @property
    def labels(self) -> dict[str, tuple[str, str]]:
        """Each statistic's unit and description, in the order of `Averages`."""
        names = self.components
        stresses = [names[a] + names[b] for a, b in zip(*stress_pairs(len(names)), strict=True)]
        return {
            **{f"mean_{name}": ("m s-1", f"long-run mean of {name}") for name in names},
            **{name: ("m2 s-2", f"Reynolds stress {name}") for name in stresses},
            "tke": ("m2 s-2", f"turbulent kinetic energy of {', '.join(names)}"),
        }

    def pool(self, values: Array) -> Array:
        """The sum of ``(statistic, cell)`` over the statistics, smoothed over the field."""
        widths = np.maximum(np.multiply(self.shape, _POOLED_SHARE), 2)
        return ndimage.gaussian_filter(values.sum(axis=0).reshape(self.shape), widths).ravel()

    def with_all_errors(self, found: Averages, coverage: float | None) -> Uncertain:
        """With a ``coverage``, Student's factor is in each std, as a field needs."""
        means, stresses = found.of_means, found.of_stresses
        errors = np.concatenate([means.effect.errors, stresses.effect.errors], axis=1)
        fewest = min(means.effect.source, stresses.effect.source, key=lambda source: source.dof)
        sampling = Effect.of(fewest, errors)
        value = found.statistics.value + found.noise * self.keeps_noise
        effects = [
            *found.statistics.effects,
            Effect.of(NOISE_LEVEL, [self.noise_doubt * found.noise]),
        ]
        if self.is_binned:
            effects.append(self._bin_size(value, sampling.variance))
        if coverage is not None:
            # The stresses forget sooner than the means, but are taken about those means.
            dof = np.concatenate([means.dof, np.minimum(stresses.dof, means.dof.min(axis=0))])
            sampling = sampling.scaled(student_widening(coverage, dof))
            effects = [
                e.scaled(student_widening(coverage, min(e.samples, e.source.dof))) for e in effects
            ]
        return Uncertain(value, (sampling, *effects))

    def _bin_size(self, value: Array, variance: Array) -> Effect:
        """A bin's mean differs from the value at its centre by 1/24 of the second differences."""
        value, variance = (each.reshape(-1, *self.shape) for each in (value, variance))
        estimate, noise = np.zeros_like(value), np.zeros_like(value)
        for axis in (axis for axis, size in enumerate(self.shape, start=1) if size > 2):
            edges = [(1, 1) if each == axis else (0, 0) for each in range(value.ndim)]
            estimate += np.nan_to_num(np.pad(np.diff(value, 2, axis), edges, "edge")) / 24
            noise += 6 * np.nan_to_num(variance) / 24**2
        size = np.copysign(np.sqrt(excess_variance(estimate, noise)), estimate)
        return Effect.of(BIN_SIZE, size.reshape(1, len(value), -1))


def _write_all(
    recording: _Recording, settings: DeriveSettings, runner: Runner, result: Result
) -> None:
    if len(recording.frames) < _FEWEST_FRAMES:
        raise InputError(
            f"statistics need {_FEWEST_FRAMES} frames of velocities or more, and there are "
            f"{len(recording.frames)}."
        )
    phases = sort_by_phase(recording.frames, recording.times, settings)
    dims = write_axes(recording.axes, result, recording.group)
    found = average(recording.sampler, recording.frames, runner, recording.pool)
    if not np.isfinite(found.statistics.value).any():
        raise InputError("no node or bin has samples from enough frames; use fewer --bins.")
    fields = recording.with_all_errors(found, settings.coverage)
    _write_fields(recording, fields, result, "", dims)
    result.put(
        recording.group + "samples",
        Label(dims, "1", "velocities averaged"),
        found.count.reshape(recording.shape),
    )
    known = np.isfinite(fields.std[-1] + fields.value[-1])
    energy = recording.with_all_errors(found, None)[-1].apply(
        lambda tke: tke[:, known].mean(axis=1)
    )
    add_measurand(result, "mean_tke", energy, "m2 s-2", settings, _NOT_COVERED)
    _write_convergence(recording, found, fields, settings, result)
    _store_sources(recording, fields, result, dims)
    if phases:
        label = Label(("phase",), "1", "middle of the phase, as a share of the period from t = 0")
        result.put(recording.group + "phase", label, [phase.middle for phase in phases])
    for number, phase in enumerate(phases):
        found = average(recording.sampler, phase.frames, runner, recording.pool, phase.regressors)
        fields = recording.with_all_errors(found, settings.coverage)
        _write_fields(recording, fields, result, "phase_", ("phase", *dims), (number, len(phases)))


def _write_fields(
    recording: _Recording,
    fields: Uncertain,
    result: Result,
    prefix: str,
    dims: tuple[str, ...],
    at: tuple[int, int] | None = None,
) -> None:
    parts = np.array([fields.value, fields.std]).reshape(2, -1, *recording.shape)
    for row, (name, (unit, text)) in enumerate(recording.labels.items()):
        label = Label(dims, unit, text + " in each phase" * bool(prefix))
        write_field(result, recording.group + prefix + name, label, list(parts[:, row]), at)


def _store_sources(
    recording: _Recording, fields: Uncertain, result: Result, dims: tuple[str, ...]
) -> None:
    """Keep the sampling error's realisations as bytes, and the other errors as one signed field."""
    sampling, *others = fields.effects
    # No realisation exceeds √groups stds, so this step makes the largest fit a byte.
    step = np.nan_to_num(sampling.std) * np.sqrt(len(sampling.errors)) / 127
    codes = np.rint(np.nan_to_num(sampling.errors) / np.where(step > 0, step, 1)).astype(np.int8)
    signs = sum(effect.errors[0] for effect in others)
    rest = np.copysign(np.sqrt(sum(effect.variance for effect in others)), signs)
    stored: dict[str, dict[str, Any]] = {"sampling": {}, "step": {}, "other": {}}
    for row, (name, (unit, _)) in enumerate(recording.labels.items()):
        for part, values, label in (
            ("sampling", codes[:, row], Label(("group", *dims), "1", "sampling errors, in steps")),
            ("step", step[row].astype(np.float32), Label(dims, unit, "their step")),
            ("other", rest[row].astype(np.float32), Label(dims, unit, "all other errors")),
        ):
            path = stored[part][recording.group + name] = f"errors/statistics/{name}_{part}"
            result.put(path, label, values.reshape(*values.shape[:-1], *recording.shape))
    result.errors += [
        # Student's factor is in the realisations already.
        FieldError(SAMPLING, Stored(stored["sampling"], stored["step"])),
        FieldError(Source("other", "Other errors of the statistics"), Stored(stored["other"])),
    ]


def _write_convergence(
    recording: _Recording,
    found: Averages,
    fields: Uncertain,
    settings: DeriveSettings,
    result: Result,
) -> None:
    """How the statistics settle where the flow is most turbulent, and how long they would need."""
    frames, cell = len(recording.frames), found.busiest
    share = np.arange(1, len(found.running) + 1) / len(found.running)
    result.put("convergence/frames", Label(("group",), "1", "frames so far"), share * frames)
    sampling = fields.std_of("sampling")
    for row, (name, (unit, text)) in enumerate(recording.labels.items()):
        parts = [found.running[:, row], sampling[row, cell] / np.sqrt(share)]
        write_field(result, f"convergence/{name}", Label(("group",), unit, f"{text} so far"), parts)
    tke = np.where(np.isfinite(sampling[-1]), np.maximum(fields.value[-1], 0), 0)
    relative = float(np.nansum(sampling[-1] * (tke > 0)) / tke.sum()) if tke.any() else math.nan
    place = np.unravel_index(cell, recording.shape)
    scatter = 2 * np.nansum(tke + found.noise[-1])
    independent = scatter / max(float(np.nansum(found.of_means.effect.variance)), 1e-300)
    result.findings |= {
        "frames_analysed": frames,
        "independent_frames": min(independent, found.count.max()),
        "tke_sampling_precision": relative,
        "more_frames_needed": np.ceil(
            np.maximum(frames * ((relative / settings.precision) ** 2 - 1), 0)
        ),
        "noise_share_of_tke": float(
            found.noise[-1].sum() / (tke + found.noise[-1]).sum().clip(1e-300)
        ),
        "most_turbulent_at": [
            axis[at] for axis, at in zip(recording.axes.values(), place, strict=True)
        ][::-1],
    }
    if (stretches := len(found.running) / np.median(found.of_means.duration)) < _FEWEST_INDEPENDENT:
        result.warn(
            f"The recording is worth only {stretches:.0f} independent samples of the flow. Its "
            "stresses may be too low by more than their intervals allow. Record for longer.",
            "serious",
        )
