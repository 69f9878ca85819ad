"""From velocity fields to the pressure with its uncertainty."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.compute.device import open_device
from uqflow.core.errors import InputError
from uqflow.core.result import Result, listed
from uqflow.piv.frame_analysis import FrameWork, Nominal, Outcome, RandomPart
from uqflow.piv.grid import Flags
from uqflow.piv.measurands import Budgets
from uqflow.piv.measurement import Measurement
from uqflow.piv.monte_carlo import Samples, batches_per_block, plan_sampling
from uqflow.piv.output import Output
from uqflow.piv.recording import Recording
from uqflow.piv.resolution import exact_cost, resolve
from uqflow.piv.scalars import Scalars
from uqflow.piv.series import Series
from uqflow.piv.settings import PivSettings
from uqflow.piv.survey import Survey, survey
from uqflow.piv.systematic import systematic_lines

_BYTES_PER_VALUE = {True: 1200, False: 2000}  # at a block's peak, by whether it has no prior


def analyse(
    measurement: Measurement,
    settings: PivSettings | None = None,
    runner: Runner | None = None,
    result: Result | None = None,
) -> Result:
    """The pressure in every frame, with the uncertainty that the velocity's errors give it."""
    settings, runner = settings or PivSettings(), runner or Runner()
    result = Result("piv-pressure") if result is None else result
    for note in measurement.notes:
        result.warn(note)
    device = open_device(settings.device)
    frames = settings.frame_range(measurement.frames)
    recording = Recording(measurement, settings.velocity_std)
    settings = resolve(recording, settings, result)
    systematic_lines(settings, recording.grid.ndim)  # refuses a bad term before any work
    values = len(measurement.components) * recording.grid.refined(settings.refine).size
    memory = _BYTES_PER_VALUE[settings.prior == "none"] * values
    if settings.method == "exact":
        memory += int(exact_cost(recording, settings).bytes)
    runner.require_memory(memory, f"one frame with --method {settings.method}")

    found = runner.once("Noise and prior", partial(survey, recording, settings))
    sampling = plan_sampling(settings, values)
    chosen: dict[str, float] = {"samples": sampling.samples} if settings.method == "mc" else {}
    if found.tuning is not None:
        chosen |= {"prior_length": found.tuning.length, "prior_std": found.tuning.std}
    settings = settings.model_copy(update=chosen)
    result.settings = settings.model_dump(mode="json")

    series = Series(recording, settings, found, sampling)
    scalars = Scalars(settings.probe, settings.pairs, found.bodies, series.mesh.ndim)
    batches = range(sampling.batches if settings.method == "mc" else 1)
    step = batches_per_block(settings, sampling, values)
    parts = [batches[start : start + step] for start in batches[::step]]
    work = FrameWork(series, scalars, frames, device, parts)
    outcomes = runner.map("Pressure", work, len(frames) * len(parts), memory)
    tally = _collect(work, outcomes, Budgets(scalars, settings, found.noise), result)
    _describe(result, series, found, tally)
    result.gather_warnings()
    return result


@dataclass
class _Tally:
    """Sums over the frames. ``notes`` and ``failures`` list the frames for each sentence."""

    frames: int = 0
    nodes: int = 0
    outliers: int = 0
    first_fluid: Flags | None = None
    fluid_changes: bool = False
    sharp: float = 0.0
    traced: float = 0.0
    squares: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    notes: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    failures: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))

    def add(self, index: int, nominal: Nominal, random: RandomPart, names: list[str]) -> None:
        fluid = nominal.fluid
        self.first_fluid = fluid if self.first_fluid is None else self.first_fluid
        self.fluid_changes |= not np.array_equal(fluid, self.first_fluid)
        self.frames += 1
        self.nodes += int(fluid.sum())
        self.outliers += nominal.outliers
        self.sharp += nominal.sharp_share
        self.traced += nominal.traced_share
        self.squares["pressure"] += float(nominal.pressure[fluid].var() * fluid.sum())
        self.squares["speed"] += float(np.sum(nominal.velocity[:, fluid] ** 2))
        self.squares["std"] += float(np.sum((random.variance + nominal.systematic_variance)[fluid]))
        self.squares["shift"] += float(np.sum(random.shift[fluid] ** 2))
        self.squares["discretisation"] += float(np.sum(nominal.discretisation[fluid] ** 2))
        for note in nominal.notes:
            self.notes[note].append(index)
        if lost := [names[k] for k in np.flatnonzero(np.isnan(nominal.scalar_values))]:
            cause = "a gap or body is in the way, or separate regions have no common level"
            self.notes[f"No value for {', '.join(lost)}: {cause}"].append(index)

    def rms(self, name: str) -> float:
        return math.sqrt(self.squares[name] / self.nodes)


def _collect(
    work: FrameWork, outcomes: Iterator[Outcome], budgets: Budgets, result: Result
) -> _Tally:
    """Write each frame as its blocks arrive. The middle frame's scalars are quoted."""
    output, tally = Output(result, work.series, work.scalars, work.frames), _Tally()
    middle, quoted = work.frames[len(work.frames) // 2], None
    for index in work.frames:
        first = next(outcomes)
        samples: Samples | None = first.samples
        for later in islice(outcomes, len(work.parts) - 1):
            if samples is not None and later.samples is not None:
                samples = samples.merge(later.samples)
        random = first.random if samples is None else RandomPart.of(samples, first.velocity_std)
        if (nominal := first.nominal) is None or random is None:
            tally.failures[first.failure].append(index)
            continue
        output.write_fields(index, nominal, random, samples)
        output.write_scalars(index, nominal.scalar_values, budgets.covariance(nominal, random))
        budgets.add(nominal, random)
        tally.add(index, nominal, random, work.scalars.names)
        if quoted is None or index <= middle:
            quoted = (index, nominal, random, samples)
    next(outcomes, None)  # lets the runner finish its stage
    if quoted is None:
        cause, (index, *_) = next(iter(tally.failures.items()))
        raise InputError(f"frame {index} cannot be analysed: {cause}; check it, or choose another.")
    result.measurands = budgets.of_frame(*quoted) | budgets.of_means()
    result.findings |= {"first_frame": work.frames[0], "quoted_frame": quoted[0]}
    return tally


def _describe(result: Result, series: Series, found: Survey, tally: _Tally) -> None:
    settings, measurement = series.settings, series.recording.measurement
    fixed = set(settings.conditions(series.mesh.ndim).values()) != {"neumann"}
    findings: dict[str, object] = {
        "method": settings.method,
        "frames_analysed": tally.frames,
        "pressure_reference": "sides" if fixed else "tap" if settings.tap else "mean",
        "pressure_spread_pa": tally.rms("pressure"),
        "rms_pressure_std_pa": tally.rms("std"),
        "rms_discretisation_error_pa": tally.rms("discretisation"),
        "rms_mean_shift_pa": tally.rms("shift"),
        "velocity_std_source": "stated"
        if found.noise is None
        else f"estimated from the {found.noise.source}",
        "rms_velocity_std_m_per_s": dict(
            zip(measurement.components, found.velocity_std, strict=True)
        ),
        "outliers": tally.outliers,
    }
    if settings.acceleration == "lagrangian":
        findings["share_of_nodes_with_trajectories"] = tally.traced / tally.frames
    if settings.prior != "none":
        findings["share_of_vectors_kept_as_sharp"] = tally.sharp / tally.frames
    if found.tuning is not None:
        findings["held_out_within_1_2_3_sigma"] = list(found.tuning.within)
        findings["held_out_rms_error_m_per_s"] = found.tuning.rms_error
    result.findings = findings | result.findings
    for warning in [*found.warnings, *_warnings(tally, settings.density or 0.0)]:
        result.warn(warning)
    if (dt := settings.type_b.dt) is not None and not dt.relative:
        result.warn(
            "type_b.dt has no unit and is taken as relative, not in seconds: a standard "
            f"uncertainty of {100 * dt.standard_uncertainty(1.0, '1'):.3g} %. Write it in % or ppm."
        )
    if tally.fluid_changes and findings["pressure_reference"] == "mean":
        result.warn(
            "The frames have different gaps, so the mean that each is relative to jumps between "
            "them. For signals, use pressure differences, a tap or a Bernoulli side."
        )


def _warnings(tally: _Tally, density: float) -> Iterator[str]:
    for cause, frames in tally.failures.items():
        yield f"No pressure for {listed('frame', frames)}: {cause}."
    if tally.outliers:
        yield f"{tally.outliers} vector(s) failed the outlier test and were treated as missing."
    for note, frames in tally.notes.items():
        yield f"{note}." if len(frames) == tally.frames else f"{note} ({listed('frame', frames)})."
    rounding = 1e-9 * density * tally.rms("speed") ** 2
    if tally.rms("discretisation") > max(tally.rms("std"), rounding):
        yield (
            f"The estimated discretisation error ({tally.rms('discretisation'):.2g} Pa RMS) "
            f"exceeds the standard uncertainty ({tally.rms('std'):.2g} Pa), which does not "
            "include it. Finer vectors or frames reduce it, and so may a prior with --refine."
        )
