"""What the summary says about the whole run, and its warnings."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from uqflow.core.result import Result, listed
from uqflow.piv.numerics.grid import Flags
from uqflow.piv.posterior.survey import Survey
from uqflow.piv.pressure.series import Series
from uqflow.piv.results.frame_analysis import Nominal, RandomPart


@dataclass
class Totals:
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


def describe_run(result: Result, series: Series, found: Survey, totals: Totals) -> None:
    settings, measurement = series.settings, series.recording.measurement
    fixed = set(settings.conditions(series.mesh.ndim).values()) != {"neumann"}
    findings: dict[str, object] = {
        "method": settings.method,
        "frames_analysed": totals.frames,
        "pressure_reference": "sides" if fixed else "tap" if settings.tap else "mean",
        "pressure_spread_pa": totals.rms("pressure"),
        "rms_pressure_std_pa": totals.rms("std"),
        "rms_discretisation_error_pa": totals.rms("discretisation"),
        "rms_mean_shift_pa": totals.rms("shift"),
        "velocity_std_source": "stated"
        if found.noise is None
        else f"estimated from the {found.noise.source}",
        "rms_velocity_std_m_per_s": dict(
            zip(measurement.components, found.velocity_std, strict=True)
        ),
        "outliers": totals.outliers,
    }
    if settings.acceleration == "lagrangian":
        findings["share_of_nodes_with_trajectories"] = totals.traced / totals.frames
    if settings.prior != "none":
        findings["share_of_vectors_kept_as_sharp"] = totals.sharp / totals.frames
    if found.tuning is not None:
        findings["held_out_within_1_2_3_sigma"] = list(found.tuning.within)
        findings["held_out_rms_error_m_per_s"] = found.tuning.rms_error
    result.findings = findings | result.findings
    for warning in [*found.warnings, *_warnings(totals, settings.density or 0.0)]:
        result.warn(warning)
    if (dt := settings.type_b.dt) is not None and not dt.relative:
        result.warn(
            "type_b.dt has no unit and is taken as relative, not in seconds: a standard "
            f"uncertainty of {100 * dt.standard_uncertainty(1.0, '1'):.3g} %. Write it in % or ppm."
        )
    if totals.fluid_changes and findings["pressure_reference"] == "mean":
        result.warn(
            "The frames have different gaps, so the mean that each is relative to jumps between "
            "them. For signals, use pressure differences, a tap or a Bernoulli side."
        )


def _warnings(totals: Totals, density: float) -> Iterator[str]:
    for cause, frames in totals.failures.items():
        yield f"No pressure for {listed('frame', frames)}: {cause}."
    if totals.outliers:
        yield f"{totals.outliers} vector(s) failed the outlier test and were treated as missing."
    for note, frames in totals.notes.items():
        yield f"{note}." if len(frames) == totals.frames else f"{note} ({listed('frame', frames)})."
    rounding = 1e-9 * density * totals.rms("speed") ** 2
    if totals.rms("discretisation") > max(totals.rms("std"), rounding):
        yield (
            f"The estimated discretisation error ({totals.rms('discretisation'):.2g} Pa RMS) "
            f"exceeds the standard uncertainty ({totals.rms('std'):.2g} Pa), which does not "
            "include it. Finer vectors or frames reduce it, and so may a prior with --refine."
        )
