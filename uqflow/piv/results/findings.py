"""What the summary says about the whole run, and its warnings."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from uqflow.core.result import Level, Result, listed
from uqflow.fields.grid import Flags
from uqflow.piv.averaging.snapshots import MeanPressure
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.frame_effect import FrameEffect
from uqflow.piv.propagation.random_part import RandomPart
from uqflow.piv.propagation.vector_check import VectorCheck
from uqflow.piv.results.frame_analysis import Nominal
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import field_budget

_NOISE, _TYPE_B = Source("noise", "Velocity noise"), Source("type_b", "Type B terms")
_MISSING_TERMS = "a mean field without its Reynolds stresses, or a snapshot of an unsteady flow"
_SMOOTHING = "the windows' smoothing"
_WORTH_A_WARNING = 1.1  # the curl check's factor on the std
_FAR_TOO_LARGE = 2.5  # a factor that noise is unlikely to be misjudged by
_UNSTEADY = 4.0  # frames that vary by this many times their noise variance are worth a warning
_ROUGHER = 1.15  # neighbours that scatter by this many times the stated std contradict it


class FieldBudget(defaultdict[str, float]):
    """Each budget line's variance, summed over nodes, by key. The Type B terms are one line."""

    def __init__(self) -> None:
        super().__init__(float)
        self._sources: dict[str, Source] = {}

    def add(self, effects: list[FrameEffect], fluid: Flags) -> None:
        for effect in effects:
            source = _NOISE if effect.source.key == _NOISE.key else effect.source
            source = source if source.input_std is None else _TYPE_B
            self._sources.setdefault(source.key, source)
            self[source.key] += float(effect.pressure.variance[fluid].sum())

    def shares(self) -> dict[str, dict[str, Any]]:
        return field_budget((source, self[key]) for key, source in self._sources.items())

    def stds(self, nodes: int) -> dict[str, float]:
        """The RMS std of each line by its label, without those that are mere rounding."""
        least = 1e-12 * sum(self.values())
        lines = ((source.label, self[key]) for key, source in self._sources.items())
        return {label: math.sqrt(total / nodes) for label, total in lines if total > least}

    def widening(self, floor: float) -> float:
        """The RMS std with the curl check's line over that without it, Type B terms aside."""
        rest = sum(total for key, total in self.items() if key not in ("curl", _TYPE_B.key))
        return math.sqrt(1 + self["curl"] / (rest + floor)) if self["curl"] > floor else 1.0


@dataclass
class Totals:
    """Sums over the frames.

    ``budget`` sums each source's variance over all nodes. ``notes`` and ``failures`` list the
    frames for each sentence.
    """

    frames: int = 0
    nodes: int = 0
    outliers: int = 0
    first_fluid: Flags | None = None
    fluid_changes: bool = False
    mean: MeanPressure | None = None
    figures: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    squares: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    budget: FieldBudget = field(default_factory=FieldBudget)
    notes: dict[tuple[str, Level], list[int]] = field(default_factory=lambda: defaultdict(list))
    failures: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))

    def add(
        self,
        index: int,
        nominal: Nominal,
        random: RandomPart,
        effects: list[FrameEffect],
        names: list[str],
    ) -> None:
        """Add frame ``index``.

        ``names`` are the scalars', for a note on those that have no value in this frame.
        """
        fluid = nominal.fluid
        self.first_fluid = fluid if self.first_fluid is None else self.first_fluid
        self.fluid_changes |= not np.array_equal(fluid, self.first_fluid)
        self.frames += 1
        self.nodes += int(fluid.sum())
        self.outliers += nominal.outliers
        for name, value in nominal.figures.items():
            self.figures[name] += value
        self.squares["pressure"] += float(nominal.pressure[fluid].var() * fluid.sum())
        self.squares["speed"] += float(np.sum(nominal.velocity[:, fluid] ** 2))
        self.squares["shift"] += float(np.sum(random.shift[fluid] ** 2))
        self.squares["error"] += float(np.sum(nominal.discretisation.error[fluid] ** 2))
        self.budget.add(effects, fluid)
        for effect in effects:
            if effect.source.over_frames == "new" and effect.source.key != "curl":
                parts = [effect.inputs[name] for name in "uvw" if name in effect.inputs]
                self.squares["noise"] += sum(float(part[fluid].sum()) for part in parts)
        for note in nominal.notes:
            self.notes[note].append(index)
        if lost := [names[k] for k in np.flatnonzero(np.isnan(nominal.scalars))]:
            cause = "a gap or body is in the way, or separate regions have no common level"
            self.notes[f"No value for {', '.join(lost)}: {cause}", "caution"].append(index)

    def rms(self, name: str) -> float:
        return math.sqrt(self.squares[name] / self.nodes)

    @property
    def rounding(self) -> float:
        """A variance, summed like the budget's and per squared density, that means nothing."""
        return self.nodes * (1e-7 * self.rms("speed") ** 2) ** 2


def describe_run(result: Result, series: Series, check: VectorCheck, totals: Totals) -> None:
    """Fill in the findings of ``result``, and warn of what the run has shown.

    The findings give the RMS of each source of error over all nodes and frames, from ``totals``,
    and the factor by which the curl check widened the std, with its likely cause. ``check`` and the
    survey of ``series`` add what was learnt of the noise and the prior.
    """
    settings, found = series.settings, series.survey
    fixed = set(settings.conditions(series.mesh.ndim).values()) != {"neumann"}
    reference = "sides" if fixed else "tap" if settings.tap else "mean"
    floor = totals.rounding * (settings.density or 0.0) ** 2
    widening = totals.budget.widening(floor)
    whole = sum(totals.budget.values())
    findings: dict[str, object] = {
        "method": settings.method,
        "device": series.sampling.device.name,
        "frames_analysed": totals.frames,
        "pressure_reference": reference,
        "pressure_spread_pa": totals.rms("pressure"),
        "rms_pressure_std_pa": math.sqrt(whole / totals.nodes),
        "rms_budget_pa": totals.budget.stds(totals.nodes),
        "rms_discretisation_error_pa": totals.rms("error"),
        "rms_mean_shift_pa": totals.rms("shift"),
        "velocity_std_source": "stated"
        if found.noise is None
        else f"estimated from the {found.noise.source}",
        "rms_velocity_std_m_per_s": dict(
            zip(series.recording.measurement.components, found.velocity_std, strict=True)
        ),
        "outliers": totals.outliers,
    }
    if not result.measurands and whole > floor:
        findings |= totals.budget.shares()
    findings |= {name: total / totals.frames for name, total in totals.figures.items()}
    if settings.curl_check:
        findings["curl_check_widened_by"] = widening
    if widening > 1.01:
        findings["curl_check_likely_cause"] = _likely_cause(series, totals, widening)
    if check.noise_scale < 1:
        findings["curl_check_scaled_estimated_noise_by"] = check.noise_scale
    if found.tuning is not None:
        findings["held_out_within_1_2_3_sigma"] = list(found.tuning.within)
        findings["held_out_rms_error_m_per_s"] = found.tuning.rms_error
    result.findings = findings | result.findings
    for warning, level in found.diagnostics.values():
        result.warn(warning, level)
    for warning, level in _warnings(series, totals, widening, floor):
        result.warn(warning, level)
    if totals.mean is not None:
        _describe_mean(result, series, totals.mean, floor / totals.frames)
    if totals.fluid_changes and reference == "mean":
        result.warn(
            "The frames have different gaps, so the mean that each is relative to jumps between "
            "them. For signals, use pressure differences, a tap or a Bernoulli side."
        )


def _describe_mean(result: Result, series: Series, mean: MeanPressure, floor: float) -> None:
    """The mean of snapshots leads the report, so its budget takes the place of the frames'."""
    budget = FieldBudget()
    budget.add(mean.effects, mean.fluid)
    if (
        series.settings.steady
        and "field_budget" in result.findings
        and sum(budget.values()) > floor
    ):
        result.findings |= budget.shares()
    result.findings["independent_snapshots"] = mean.independent
    result.findings["rms_budget_of_mean_pressure_pa"] = budget.stds(int(mean.fluid.sum()))
    if (widening := budget.widening(floor)) > _WORTH_A_WARNING:
        result.warn(
            "The mean acceleration has more curl than sampling explains, so the error bars of the "
            f"mean pressure were widened {widening:.3g} times. The likely cause is an error that "
            f"all frames share: {_cause_in_vectors(series) or _SMOOTHING}.",
            "note",
        )


def _is_unsteady(series: Series, totals: Totals) -> bool:
    """Whether the velocity varies from frame to frame by clearly more than its noise."""
    noise = max(totals.rms("noise"), 1e-6 * totals.rms("speed")) ** 2
    return series.survey.is_unsteady(_UNSTEADY, noise)


def _cause_in_vectors(series: Series) -> str | None:
    if "patchy" in series.survey.diagnostics:
        return "the patch of bad vectors"
    if "divergent" in series.survey.diagnostics and series.mesh.ndim == 2:
        return "a plane through a 3-D flow, whose out-of-plane terms are missing"
    return None


def _likely_cause(series: Series, totals: Totals, widening: float) -> str:
    """Why the curl is too large, from what else the run has seen. The first that fits is named."""
    measurement, steady = series.recording.measurement, series.settings.steady
    diagnostics, far = series.survey.diagnostics, widening > _FAR_TOO_LARGE
    stated = math.sqrt(np.mean(np.square(series.survey.velocity_std)))
    seen = series.survey.roughness
    if steady and _is_unsteady(series, totals):
        return "the time derivative, which --steady leaves out"
    # The scatter between neighbours must contradict the std, and by enough to explain the curl.
    if series.survey.noise is None and seen > max(_ROUGHER, widening / 3) * stated:
        return "a std that is stated too small"
    if "correlated" in diagnostics:
        return "errors that neighbouring vectors share; give --window-overlap"
    if cause := _cause_in_vectors(series):
        return cause
    if measurement.stresses:
        return "fewer independent snapshots than stated, or stresses that the windows smoothed"
    if far and measurement.frames == 1:
        return _MISSING_TERMS
    if far and not steady:
        return "a wrong time step, unit or viscosity, or frames that are not time-resolved"
    if series.survey.noise is None:
        return "a std that is stated too small, or the windows' smoothing"
    return "the windows' smoothing, or errors that the estimate of the noise does not see"


def _warnings(
    series: Series, totals: Totals, widening: float, floor: float
) -> Iterator[tuple[str, Level]]:
    settings = series.settings
    for cause, frames in totals.failures.items():
        yield f"No pressure for {listed('frame', frames)}: {cause}.", "caution"
    if count := totals.outliers:
        yield f"{count} vector(s) failed the outlier test and were treated as missing.", "note"
    for (note, level), frames in totals.notes.items():
        where = "" if len(frames) == totals.frames else f" ({listed('frame', frames)})"
        yield f"{note}{where}.", level
    if settings.steady and _is_unsteady(series, totals):
        text = (
            "The frames differ by more than their noise, so the flow is unsteady, and with "
            "--steady each snapshot's own pressure lacks ∂u/∂t."
        )
        yield text + " The mean pressure is not affected." * (totals.mean is not None), "caution"
    if widening > _WORTH_A_WARNING:
        cause = _likely_cause(series, totals, widening)
        text = (
            "The acceleration has more curl than its stated errors explain, so the error bars were "
            f"widened {widening:.3g} times. The likely cause is {cause}."
        )
        if cause == _MISSING_TERMS:
            yield f"{text} The pressure can then be far outside even these bars.", "serious"
        else:
            yield text, "caution" if widening > _FAR_TOO_LARGE else "note"
    if totals.budget["discretisation"] > max(sum(totals.budget.values()) / 2, floor):
        cure = "a higher --order, " * (settings.order < 6)
        text = (
            "Discretisation is the largest part of the uncertainty, and is known only roughly. It "
            f"falls with {cure}finer vectors or frames, or a prior with --refine."
        )
        yield text, "note"
    if (dt := settings.type_b.dt) is not None and not dt.relative:
        text = (
            "type_b.dt has no unit and is taken as relative, not in seconds: a standard "
            f"uncertainty of {100 * dt.standard_uncertainty(1.0, '1'):.3g} %. Write it in % or ppm."
        )
        yield text, "caution"
