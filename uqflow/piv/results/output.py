"""The result's fields, written frame by frame in the measurement's own order."""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Label, Result
from uqflow.fields.grid import Flags, Floats
from uqflow.piv.averaging.snapshots import MeanPressure
from uqflow.piv.measurement import STRESSES
from uqflow.piv.pressure.scalars import Scalars
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.frame_effect import FrameEffect, total_variance
from uqflow.piv.propagation.monte_carlo import Samples, interval_offsets
from uqflow.piv.propagation.random_part import RandomPart
from uqflow.piv.results.frame_analysis import Nominal
from uqflow.uncertainty.source import Source

_FIELDS = {
    "pressure": ("Pa", "pressure"),
    "pressure_std": ("Pa", "standard uncertainty of the pressure"),
    "pressure_noise_std": ("Pa", "the part of that uncertainty which is from random noise"),
    "mean_pressure": ("Pa", "time-averaged pressure"),
    "mean_pressure_std": ("Pa", "standard uncertainty of the time-averaged pressure"),
    "pressure_lower": ("Pa", "lower end of the pressure's coverage interval"),
    "pressure_upper": ("Pa", "upper end of the pressure's coverage interval"),
    "pressure_mean_shift": ("Pa", "mean of the pressure's distribution less the pressure"),
    "pressure_discretisation_error": ("Pa", "estimate of computed less true pressure"),
    "pressure_skewness": ("1", "skewness of the random part"),
    "pressure_kurtosis": ("1", "kurtosis of the random part"),
    **{name: ("m s-1", f"posterior mean of {name}") for name in "uvw"},
    **{f"{name}_std": ("m s-1", f"standard uncertainty of {name}") for name in "uvw"},
    **{f"{name}_noise_std": ("m s-1", "the part of that from random noise") for name in "uvw"},
    **{name: ("m2 s-2", f"Reynolds stress {name}, as used") for name in STRESSES},
    **{f"{name}_std": ("m2 s-2", f"standard uncertainty of {name}") for name in STRESSES},
}
# A pressure may include the atmosphere's, so it needs double precision. The rest is single.
_DOUBLE = ("pressure", "pressure_std", "pressure_lower", "pressure_upper", "pressure_noise_std")


class Output:
    """Writes the fields and signals of ``frames`` into ``result``.

    The engine's fields are flat, on rising axes in the order x, y, z. They are stored shaped and
    directed like the measurement's ``u``, with NaN outside the fluid. Making an `Output` writes the
    coordinates and the probes' positions.
    """

    def __init__(self, result: Result, series: Series, scalars: Scalars, frames: range) -> None:
        self._result, self._series, self._scalars = result, series, scalars
        measurement = series.recording.measurement
        self._frames = frames
        self.is_mean = bool(measurement.stresses) and len(frames) == 1
        self._lead: tuple[str, ...] = ()
        if measurement.has_frames and measurement.t is not None:
            self._lead = ("t",)
            result.put("t", Label(("t",), "s", "time"), np.asarray(measurement.t, float)[frames])
        elif measurement.has_frames:
            self._lead = ("frame",)
            result.put("frame", Label(("frame",), "1", "number of the frame"), np.array(frames))
        axes = series.recording.stored_axes(series.mesh)
        for name, axis in axes.items():
            result.put(name, Label((name,), "m", f"{name} coordinate"), axis)
        self._dims = tuple(reversed(axes))
        if scalars.probes:
            result.put("probe_position", Label(("probe", "axis"), "m", "x, y[, z]"), scalars.probes)
            label = Label(("pair", "end"), "1", "probes of a difference, from 1: first less second")
            if scalars.pairs:
                result.put("difference_probes", label, scalars.pairs)

    def write_fields(
        self,
        index: int,
        nominal: Nominal,
        effects: list[FrameEffect],
        random: RandomPart,
        samples: Samples | None,
    ) -> None:
        """Write the pressure, the velocity and the stresses of frame ``index``, with their stds.

        Monte Carlo ``samples`` add the interval's ends, the skewness and the kurtosis.
        """
        variance = total_variance(effects)
        settings = self._series.settings
        fields = {
            "pressure": nominal.pressure,
            "pressure_std": np.sqrt(variance),
            "pressure_discretisation_error": nominal.discretisation.error,
            "pressure_noise_std": random.effect.pressure.std,
        }
        if settings.method != "linear":
            fields["pressure_mean_shift"] = random.shift
        if samples is not None:
            lower, upper = interval_offsets(samples.pressure, variance, settings.coverage)
            fields["pressure_lower"] = nominal.pressure + lower
            fields["pressure_upper"] = nominal.pressure + upper
            fields["pressure_skewness"] = samples.pressure.skewness
            fields["pressure_kurtosis"] = samples.pressure.kurtosis
        for name, values in fields.items():
            self._write_field(index, name, values, nominal.fluid)
        for name, values in nominal.inputs.items():
            parts, known = (
                [e.inputs[name] for e in effects if name in e.inputs],
                np.isfinite(values),
            )
            self._write_field(index, name, values, known)
            self._write_field(index, f"{name}_std", np.sqrt(sum(parts)), known)
            if name in random.effect.inputs and len(parts) > 1:
                self._write_field(index, f"{name}_noise_std", np.sqrt(parts[0]), known)

    def noise_std_of(self, name: str) -> str:
        """The field that holds the noise of ``name``: its ``_std``, if it has no other error."""
        return f"{name}_noise_std" if f"{name}_noise_std" in self._result else f"{name}_std"

    def write_error(
        self, index: int | None, name: str, of: str, values: Floats, where: Flags, source: Source
    ) -> None:
        """Write the std ``(node,)`` or the realisations ``(realisation, node)`` of an error.

        It is the error ``of`` a field in frame ``index``, or for None of a field without frames.
        """
        stored = np.array([self._stored(row, where) for row in np.atleast_2d(values)], np.float32)
        dims = (f"{source.key}_realisation", *self._dims)
        if len(stored) == 1:
            stored, dims = stored[0], dims[1:]
        what = "std" if values.ndim == 1 else "signed"
        label = Label(dims, _FIELDS[of][0], f"error of {of} ({what}): {source.label}")
        if index is None:
            self._result.put(name, label, stored)
        else:
            self._write(index, name, label, stored)

    def write_figure(self, index: int, name: str, value: float) -> None:
        self._write(
            index, name, Label((), "1", "parameter of an error source, SI"), np.array(value)
        )

    def write_mean(self, mean: MeanPressure) -> None:
        std = np.sqrt(total_variance(mean.effects))
        fields = {"mean_pressure": mean.pressure, "mean_pressure_std": std}
        for name, values in fields.items():
            stored = self._stored(values, mean.fluid)
            self._result.put(name, Label(self._dims, *_FIELDS[name]), stored)

    def repeat_as_mean(self) -> None:
        """For a single frame of means and stresses, whose pressure is the mean pressure."""
        for name in ("mean_pressure", "mean_pressure_std"):
            values = self._result[name.removeprefix("mean_")]
            label = Label(self._dims, *_FIELDS[name])
            self._result.put(name, label, values[0] if self._lead else values)

    def write_scalars(self, index: int, values: Floats, effects: list[FrameEffect]) -> None:
        """Write the probes, differences and forces of frame ``index``.

        ``values`` is ``(scalar,)``. Each kind is stored with its std; the probes, and each body's
        force, also with their covariance.
        """
        realisations, known = [effect.scalars.errors for effect in effects], np.isfinite(values)
        covariance = sum(errors.T @ errors / len(errors) for errors in realisations)
        covariance = np.where(np.outer(known, known), covariance, np.nan)
        scalars, std = self._scalars, np.sqrt(np.maximum(covariance.diagonal(), 0))
        probes, differences, forces = np.split(
            np.arange(len(values)), np.cumsum([len(scalars.probes), len(scalars.pairs)])
        )
        forces = forces.reshape(-1, scalars.ndim)
        signals = {
            "probe_pressure": (probes, Label(("probe",), "Pa", "pressure at each probe")),
            "pressure_difference": (differences, Label(("pair",), "Pa", "pressure difference")),
            "force": (forces, Label(("body", "axis"), scalars.force_unit, "pressure force")),
        }
        for name, (rows, label) in signals.items():
            if len(rows):
                self._write(index, name, label, values[rows])
                described = f"standard uncertainty of the {label.description}"
                self._write(
                    index, f"{name}_std", Label(label.dims, label.units, described), std[rows]
                )
        if len(probes):
            label = Label(("probe", "other_probe"), "Pa2", "covariance between the probes")
            self._write(index, "probe_pressure_cov", label, covariance[np.ix_(probes, probes)])
        if len(forces):
            unit = "N2" if scalars.ndim == 3 else "N2 m-2"
            label = Label(("body", "axis", "other_axis"), unit, "covariance of each body's force")
            self._write(index, "force_cov", label, covariance[forces[:, :, None], forces[:, None]])

    def _stored(self, values: Floats, where: Flags) -> Array:
        return self._series.recording.as_stored(np.where(where, values, np.nan), self._series.mesh)

    def _write_field(self, index: int, name: str, values: Floats, where: Flags) -> None:
        stored = self._stored(values, where)
        precision = np.float64 if name in _DOUBLE else np.float32
        self._write(index, name, Label(self._dims, *_FIELDS[name]), stored.astype(precision))

    def _write(self, index: int, name: str, label: Label, values: Array) -> None:
        """A frame that is never written stays NaN."""
        if name not in self._result:
            label = Label(self._lead + label.dims, label.units, label.description)
            shape = (len(self._frames),) * len(self._lead) + values.shape
            self._result.allocate(name, label, shape, values.dtype)
        self._result.lazy(name)[self._frames.index(index) if self._lead else ...] = values
