"""Writing a `Solution` into the result, with the names that every pressure result has."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from uqflow.core.result import Label, Result, listed
from uqflow.core.type_b import unset
from uqflow.fields.grid import Floats
from uqflow.fields.node_errors import NodeWriter
from uqflow.fields.origin import POWERS_IN_VELOCITY, Origin
from uqflow.piv.chain.measurands import Measurands
from uqflow.piv.chain.solution import Estimate, Solution
from uqflow.piv.settings import PivSettings
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain, field_budget


class Writer:
    """Takes the frames in turn, writes their fields, and ends with the measurands and findings.

    ``axes`` are the result's coordinates x, y[, z] in metres. They may reach beyond the solution's
    grid, as an MRI image reaches beyond its lumen.
    """

    def __init__(
        self,
        result: Result,
        solution: Solution,
        origin: Origin,
        settings: PivSettings,
        axes: list[Floats],
    ) -> None:
        self._result, self._solution, self._settings = result, solution, settings
        self._origin = origin
        self._type_b = [*origin.scales, *_stated_sources(settings)]
        frames = self._write_coordinates()
        self._fields = NodeWriter(
            result, axes, solution.domain.points, frames, solution.shapes_from
        )
        self._variances: dict[Source, float] = defaultdict(float)
        self._tallies: Counter[str] = Counter()
        self._readings: dict[int, Uncertain] = {}

    def write(self) -> None:
        frames, empty = self._solution.frames or range(1), []
        for index, estimate in enumerate(self._solution.estimates):
            if estimate is None:
                empty.append(frames[index])
            else:
                self._write_frame(index, self._with_type_b(estimate))
        if empty:
            self._result.warn(f"No pressure for {listed('frame', empty)}: too few tracks.")
        for kind, source in self._type_b:
            self._fields.stretch(source, kind)
        self._conclude(frames)

    def _write_coordinates(self) -> dict[str, int]:
        """Returns the name and the length of the frames' axis, if there is one."""
        result, solution, gauges = self._result, self._solution, self._solution.gauges
        if len(gauges.positions):
            label = Label(("probe", "axis"), "m", "x, y[, z] of each probe, then of each plane")
            result.put("probe_position", label, gauges.positions)
        if len(gauges.normals):
            result.put("plane_normal", Label(("plane", "axis"), "1", "unit normal"), gauges.normals)
        if gauges.pairs:
            label = Label(("pair", "end"), "1", "probes of a difference, from 1: first less second")
            result.put("difference_probes", label, gauges.pairs)
        if solution.frames is None:
            return {}
        if solution.times is not None:
            result.put("t", Label(("t",), "s", "time"), solution.times)
            return {"t": len(solution.frames)}
        result.put("frame", Label(("frame",), "1", "number of the frame"), list(solution.frames))
        return {"frame": len(solution.frames)}

    def _with_type_b(self, estimate: Estimate) -> Estimate:
        """With the tap's pressure, and what one std of each scale and level does to the frame."""
        domain, gauges = self._solution.domain, self._solution.gauges
        pressure, velocity = estimate.pressure, estimate.velocity
        tapped = domain.boundaries.tapped[domain.nodes].astype(float)
        slopes = estimate.scaling | {"level": tapped}
        slopes["density"] = pressure.value / (self._settings.density or 1.0)
        effects = []
        for kind, source in self._type_b:
            size = source.input_std or 0.0
            effects.append(Effect.of(source, [size * slopes[kind]]))
            if kind in POWERS_IN_VELOCITY and self._origin.kind != "mri-ut":
                change = size * POWERS_IN_VELOCITY[kind] * velocity.value
                velocity = velocity.including(Effect.of(source, [change]))
        level = self._settings.tap_pressure(0) * tapped
        return replace(
            estimate,
            pressure=Uncertain(pressure.value + level, (*pressure.effects, *effects)),
            readings=Uncertain(
                estimate.readings.value + gauges.weights @ level,
                (*estimate.readings.effects, *(effect.mapped(gauges.read) for effect in effects)),
            ),
            velocity=velocity,
        )

    def _write_frame(self, index: int, estimate: Estimate) -> None:
        pressure = estimate.pressure
        self._fields.write(index, "pressure", pressure, "Pa", "pressure")
        if self._solution.over_time == "mean":
            self._fields.write(index, "mean_pressure", pressure, "Pa", "time-averaged pressure")
        velocity = replace(estimate.velocity, value=estimate.velocity.value.astype(np.float32))
        for axis, name in enumerate("uvw"[: len(velocity.value)]):
            self._fields.write(index, name, velocity[axis], "m s-1", f"divergence-free {name}")
        self._readings[index] = estimate.readings
        if len(estimate.readings.value):
            self._write_readings(index, estimate.readings)
        for effect in pressure.effects:
            self._variances[effect.source] += float(effect.variance.mean())
        self._tallies.update(estimate.tallies | {"spread": pressure.value.var()})

    def _write_readings(self, index: int, readings: Uncertain) -> None:
        put, differences = self._fields.put, self._solution.gauges.differences
        covariance = sum(e.errors.T @ e.errors / len(e.errors) for e in readings.effects)
        signals = {
            "probe_pressure": (np.eye(len(readings.value)), "probe", "pressure at each gauge"),
            "pressure_difference": (differences, "pair", "pressure difference"),
            "pressure_drop": (-differences, "pair", "pressure drop: second probe less first"),
        }
        for name, (rows, axis, text) in signals.items():
            if len(rows):
                std = np.sqrt(np.einsum("ki,ij,kj->k", rows, covariance, rows).clip(min=0))
                put(index, name, Label((axis,), "Pa", text), rows @ readings.value)
                label = Label((axis,), "Pa", f"standard uncertainty of the {text}")
                put(index, f"{name}_std", label, std)
        label = Label(("probe", "other_probe"), "Pa2", "covariance between the probes")
        put(index, "probe_pressure_cov", label, np.asarray(covariance))

    def _conclude(self, frames: range) -> None:
        """The drops over all frames, the middle frame's readings, and the findings."""
        result, solution, settings = self._result, self._solution, self._settings
        count, readings = len(self._readings), list(self._readings.values())
        quoted = frames[list(self._readings)[count // 2]]
        omitted = [unset("Density", "density")] * (settings.type_b.density is None)
        omitted += [*self._origin.not_covered, *solution.not_covered]
        measurands = Measurands(solution.gauges, settings, omitted)
        if solution.gauges.pairs and solution.over_time != "frames":
            is_cycle = solution.over_time == "cycle"
            result.measurands |= measurands.of_drops(readings, solution.times, is_cycle)
        result.measurands |= measurands.of_frame(readings[count // 2], quoted)
        tallies = {name: total / count for name, total in self._tallies.items()}
        result.findings |= {
            "method": "mc",
            "frames_analysed": count,
            "first_frame": frames[0],
            "quoted_frame": quoted,
            "pressure_reference": "tap" if settings.tap else "mean",
            "pressure_spread_pa": np.sqrt(tallies.pop("spread")),
            "rms_pressure_std_pa": np.sqrt(sum(self._variances.values()) / count),
        }
        result.findings |= field_budget(self._variances.items()) | solution.findings | tallies


def _stated_sources(settings: PivSettings) -> list[tuple[str, Source]]:
    """The settings' Type B terms, each with what it changes: a scale, the density or the level."""
    terms = {
        "density": ("density", "Density", settings.density or 0.0, "kg m-3"),
        "magnification": ("length", "Magnification", 1.0, "1"),
        "dt": ("time", "Time base (dt)", 1.0, "1"),
        "reference_pressure": ("level", "Reference pressure", settings.tap_pressure(0), "Pa"),
    }
    sources = [
        (kind, term.source(key, label, nominal, unit))
        for key, (kind, label, nominal, unit) in terms.items()
        if (term := getattr(settings.type_b, key)) is not None
    ]
    if settings.tap is not None and settings.tap.std:
        tap = Source("tap", "Pressure tap", input_std=settings.tap.std, input_unit="Pa")
        sources.append(("level", tap))
    return sources
