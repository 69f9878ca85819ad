"""Writing a `Solution` into the result, with the names that every pressure result has."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Label, Result, listed
from uqflow.fields.grid import AXIS_NAMES, Floats
from uqflow.fields.origin import Origin
from uqflow.piv.chain.ledger import Ledger
from uqflow.piv.chain.solution import Error, Estimate, Line, Solution
from uqflow.piv.chain.type_b import shared_errors, shared_lines, unset_terms
from uqflow.piv.settings import PivSettings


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
        axes: Sequence[Floats],
    ) -> None:
        self._result, self._solution, self._settings = result, solution, settings
        self._shared = shared_lines(origin, settings)
        self._lines = solution.lines + [Line(line) for _, line in self._shared]
        omitted = [*unset_terms(settings), *origin.not_covered, *solution.not_covered]
        self._ledger = Ledger(solution.gauges, self._lines, settings, omitted)
        self._sums: Counter[str] = Counter()
        self._tallies: Counter[str] = Counter()
        self._written: list[int] = []
        domain = solution.domain
        steps = (domain.points - [axis[0] for axis in axes]) / domain.grid.spacing
        self._voxels = tuple(np.rint(steps.T[::-1]).astype(int))
        self._shape = tuple(len(axis) for axis in reversed(axes))
        self._dims = tuple(reversed(AXIS_NAMES[: len(axes)]))
        self._lead = self._write_coordinates(axes)

    def write(self) -> None:
        frames, empty = self._solution.frames or range(1), []
        for index, estimate in enumerate(self._solution.estimates):
            if estimate is None:
                empty.append(frames[index])
            else:
                self._write_frame(index, estimate)
        if not self._written:
            raise InputError("none of the chosen frames has enough tracks; choose others.")
        if empty:
            self._result.warn(f"No pressure for {listed('frame', empty)}: too few tracks.")
        self._conclude(frames)

    def _write_coordinates(self, axes: Sequence[Floats]) -> tuple[str, ...]:
        """Returns the name of the frames' axis, if there is one."""
        result, solution, gauges = self._result, self._solution, self._solution.gauges
        for name, axis in zip(AXIS_NAMES, axes, strict=False):
            result.put(name, Label((name,), "m", f"{name} coordinate"), axis)
        fluid = np.zeros(self._shape, bool)
        fluid[self._voxels] = True
        result.put("fluid", Label(self._dims, "1", "1 where the pressure is computed"), fluid)
        if len(gauges.positions):
            label = Label(("probe", "axis"), "m", "x, y[, z] of each probe, then of each plane")
            result.put("probe_position", label, gauges.positions)
        if len(gauges.normals):
            result.put("plane_normal", Label(("plane", "axis"), "1", "unit normal"), gauges.normals)
        if gauges.pairs:
            label = Label(("pair", "end"), "1", "probes of a difference, from 1: first less second")
            result.put("difference_probes", label, gauges.pairs)
        if solution.frames is None:
            return ()
        if solution.times is not None:
            result.put("t", Label(("t",), "s", "time"), solution.times)
            return ("t",)
        result.put("frame", Label(("frame",), "1", "number of the frame"), list(solution.frames))
        return ("frame",)

    def _write_frame(self, index: int, estimate: Estimate) -> None:
        solution, tap = self._solution, self._settings.tap
        errors = estimate.errors | shared_errors(self._shared, estimate, solution)
        pressure = estimate.pressure
        if tap is not None:
            tapped = solution.domain.boundaries.tapped[solution.domain.nodes]
            pressure = pressure + tap.pressure[0] * tapped
        std = np.sqrt(sum(error.variance for error in errors.values()))
        noise = sum(errors[line.budget.source].variance for line in self._lines if line.is_noise)
        fields = {
            "pressure": (pressure, "pressure"),
            "pressure_std": (std, "standard uncertainty of the pressure"),
            "pressure_noise_std": (np.sqrt(noise), "the part of it which is from random noise"),
        }
        if solution.over_time == "mean":
            fields["mean_pressure"] = (pressure, "time-averaged pressure")
            fields["mean_pressure_std"] = (std, "its standard uncertainty")
        for name, (values, text) in fields.items():
            self._write_field(index, name, Label(self._dims, "Pa", text), values.astype(float))
        for name, *pair in zip("uvw", estimate.velocity, estimate.velocity_std, strict=False):
            texts = {name: f"divergence-free {name}", f"{name}_std": f"uncertainty of {name}"}
            for (key, text), values in zip(texts.items(), pair, strict=True):
                label = Label(self._dims, "m s-1", text)
                self._write_field(index, key, label, values.astype(np.float32))
        self._write_readings(index, solution.gauges.weights @ pressure, errors)
        self._sums.update({name: error.variance.mean() for name, error in errors.items()})
        self._tallies.update(estimate.tallies | {"spread": pressure.var()})
        self._written.append(index)

    def _write_readings(self, index: int, values: Floats, errors: dict[str, Error]) -> None:
        if not len(values):
            return
        self._ledger.add(values, errors)
        covariance = sum(e.draws @ e.draws.T / e.draws.shape[1] for e in errors.values())
        differences = self._ledger.differences
        signals = {
            "probe_pressure": (np.eye(len(values)), "probe", "pressure at each probe or plane"),
            "pressure_difference": (differences, "pair", "pressure difference"),
            "pressure_drop": (-differences, "pair", "pressure drop: second probe less first"),
        }
        for name, (rows, axis, text) in signals.items():
            if len(rows):
                std = np.sqrt(np.einsum("ki,ij,kj->k", rows, covariance, rows).clip(min=0))
                self._put(index, name, Label((axis,), "Pa", text), rows @ values)
                label = Label((axis,), "Pa", f"standard uncertainty of the {text}")
                self._put(index, f"{name}_std", label, std)
        label = Label(("probe", "other_probe"), "Pa2", "covariance between the probes")
        self._put(index, "probe_pressure_cov", label, np.asarray(covariance))

    def _write_field(self, index: int, name: str, label: Label, values: Floats) -> None:
        whole = np.full(self._shape, np.nan, values.dtype)
        whole[self._voxels] = values
        self._put(index, name, label, whole)

    def _put(self, index: int, name: str, label: Label, values: Array) -> None:
        """A frame that is never written stays NaN."""
        if name not in self._result:
            label = Label(self._lead + label.dims, label.units, label.description)
            shape = (len(self._solution.frames or ()),) * len(self._lead) + values.shape
            self._result.allocate(name, label, shape, values.dtype)
        self._result.lazy(name)[index if self._lead else ...] = values

    def _conclude(self, frames: range) -> None:
        """The drops over all frames, the middle frame's readings, and the findings."""
        result, solution, count = self._result, self._solution, len(self._written)
        quoted, variance = frames[self._written[count // 2]], sum(self._sums.values())
        if solution.gauges.pairs and solution.over_time != "frames":
            result.measurands |= self._ledger.of_drops(
                solution.times, solution.over_time == "cycle"
            )
        if len(solution.gauges.positions):
            result.measurands |= self._ledger.of_frame(count // 2, {"frame": quoted})
        tallies = {name: total / count for name, total in self._tallies.items()}
        result.findings |= {
            "method": "mc",
            "frames_analysed": count,
            "first_frame": frames[0],
            "quoted_frame": quoted,
            "pressure_reference": "tap" if self._settings.tap else "mean",
            "pressure_spread_pa": np.sqrt(tallies.pop("spread")),
            "rms_pressure_std_pa": np.sqrt(variance / count),
            "field_budget": {name: part / (variance or 1) for name, part in self._sums.items()},
        }
        result.findings |= solution.findings | tallies
