"""The result's fields, written frame by frame in the measurement's own order."""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Label, Result
from uqflow.fields.grid import Flags, Floats
from uqflow.piv.averaging.snapshots import MeanPressure
from uqflow.piv.pressure.scalars import Scalars
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.monte_carlo import Samples, interval_offsets
from uqflow.piv.propagation.random_part import RandomPart
from uqflow.piv.results.frame_analysis import Nominal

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
    **{f"{name}_std": ("m s-1", f"posterior standard deviation of {name}") for name in "uvw"},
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
        random: RandomPart,
        variance: Floats,
        samples: Samples | None,
    ) -> None:
        """Write the pressure, its uncertainties and the velocity of frame ``index``.

        ``variance`` is the pressure's whole one, ``(node,)`` in Pa². Monte Carlo ``samples`` add
        the interval's ends, the skewness and the kurtosis.
        """
        settings = self._series.settings
        fields = {
            "pressure": nominal.pressure,
            "pressure_std": np.sqrt(variance),
            "pressure_discretisation_error": nominal.others.discretisation.error,
            "pressure_noise_std": np.sqrt(random.effect.variance),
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
        for name, mean, std in zip("uvw", nominal.velocity, random.velocity_std, strict=False):
            self._write_field(index, name, mean, np.isfinite(mean))
            self._write_field(index, f"{name}_std", std, np.isfinite(mean))

    def write_mean(self, mean: MeanPressure) -> None:
        variance = sum((e.variance for e in mean.effects.values()), mean.systematic_variance)
        fields = {"mean_pressure": mean.pressure, "mean_pressure_std": np.sqrt(variance)}
        for name, values in fields.items():
            stored = self._stored(values, mean.fluid)
            self._result.put(name, Label(self._dims, *_FIELDS[name]), stored)

    def repeat_as_mean(self) -> None:
        """For a single frame of means and stresses, whose pressure is the mean pressure."""
        for name in ("mean_pressure", "mean_pressure_std"):
            values = self._result[name.removeprefix("mean_")]
            label = Label(self._dims, *_FIELDS[name])
            self._result.put(name, label, values[0] if self._lead else values)

    def write_scalars(self, index: int, values: Floats, covariance: Floats) -> None:
        """Write the probes, differences and forces of frame ``index``.

        ``values`` is ``(scalar,)`` and ``covariance`` is ``(scalar, scalar)``. Each kind is stored
        with its std; the probes, and each body's force, also with their covariance.
        """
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
