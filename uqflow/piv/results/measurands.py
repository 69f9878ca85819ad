"""The scalars with their budgets: those of one frame, and their means over the frames."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from uqflow.fields.grid import Floats
from uqflow.piv.averaging.snapshots import MeanPressure
from uqflow.piv.pressure.scalars import Scalars
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.discretisation import signed_excess
from uqflow.piv.propagation.monte_carlo import Samples
from uqflow.piv.propagation.random_part import RandomPart
from uqflow.piv.propagation.systematic import not_covered, systematic_lines
from uqflow.piv.propagation.whole_error import CURL, DISCRETISATION, SMOOTHING
from uqflow.piv.results.frame_analysis import Nominal
from uqflow.uncertainty.measurand import BudgetLine, Measurand, evaluate
from uqflow.uncertainty.moments import Moments
from uqflow.uncertainty.type_a import evaluate_readings, too_alike

_NOISE_BIAS = "Bias from the noise (mean shift)"
_TOO_ALIKE = (
    "The frames scatter far less than their noise allows, so they are not independent, or the "
    "velocity's std is overstated. Their mean is given the uncertainty of one frame."
)
# Independent frames scatter by at least this share of their std, even if that is overstated.
_LEAST_SCATTER = 0.25
_FEWEST_STRETCHES = 3
_CORRELATION_TIMES_PER_STRETCH = 3


@dataclass(frozen=True)
class _Reading:
    """What a mean needs of one frame; each array has one entry per scalar."""

    values: Floats
    noise_variance: Floats
    shift: Floats
    discretisation: Floats
    discretisation_noise: Floats
    smoothing_variance: Floats
    sensitivities: dict[str, Floats]


class Budgets:
    """Builds the probes, differences and forces as measurands, each with its budget.

    `of_frame` gives those of one frame. `add` takes the frames in turn and keeps a few numbers per
    scalar, from which `of_means` evaluates the long-run means by Type A, with the errors that all
    frames share added.
    """

    def __init__(self, scalars: Scalars, series: Series) -> None:
        self._scalars, self._settings, self._noise = scalars, series.settings, series.survey.noise
        self._averaged = bool(series.recording.measurement.stresses)
        self._lines = systematic_lines(series.settings, scalars.ndim)
        self._readings: list[_Reading] = []

    def add(self, nominal: Nominal, random: RandomPart) -> None:
        """Keep what the means need of one frame: the scalars' values, noise and biases."""
        error, smoothing = nominal.others.discretisation, nominal.others.lasting(random.effect)
        self._readings.append(
            _Reading(
                nominal.scalar_values,
                np.diag(random.effect.covariance).clip(min=0),
                random.scalar_shift,
                error.scalar_error,
                error.scalar_noise,
                np.diag(smoothing.covariance).clip(min=0) if smoothing else 0 * error.scalar_noise,
                nominal.scalar_sensitivities,
            )
        )

    def with_type_b(self, covariance: Floats, nominal: Nominal) -> Floats:
        """A frame's ``(scalar, scalar)`` covariance, completed; NaN where it has no value."""
        for key, line in self._lines.items():
            effect = line.standard_uncertainty * nominal.scalar_sensitivities[key]
            covariance = covariance + np.outer(effect, effect)
        known = np.isfinite(nominal.scalar_values)
        return np.where(np.outer(known, known), covariance, np.nan)

    def of_frame(
        self, index: int, nominal: Nominal, random: RandomPart, samples: Samples | None
    ) -> dict[str, Measurand]:
        """The measurands of frame ``index`` by name, without those that it does not determine.

        Each budget has the noise, the Type B terms and the estimated errors. With Monte Carlo
        ``samples``, the interval comes from their distribution, and the details give its skewness
        and kurtosis.
        """
        measurands, effects = {}, nominal.others.effects(random.effect)
        scalars = self._scalars
        for k, (name, unit) in enumerate(zip(scalars.names, scalars.units, strict=True)):
            if not np.isfinite(nominal.scalar_values[k]):
                continue
            details: dict[str, Any] = {
                "frame": index,
                "mean_shift": random.scalar_shift[k],
                "discretisation_error": nominal.others.discretisation.scalar_error[k],
            }
            if k < len(scalars.probes):
                details = {"position": list(scalars.probes[k])} | details
            deviations = None if samples is None else samples.scalars[k]
            if deviations is not None:
                moments = Moments.of(deviations[:, None], 4)
                details |= {"skewness": moments.skewness[0], "kurtosis": moments.kurtosis[0]}
            measurands[name] = self._evaluate(
                nominal.scalar_values[k],
                self._velocity_line(math.sqrt(max(random.effect.covariance[k, k], 0)), unit),
                {key: each[k] for key, each in nominal.scalar_sensitivities.items()},
                {source: effect.covariance[k, k] for source, effect in effects.items()},
                details,
                deviations,
            )
        return measurands

    def of_means(self, field: MeanPressure | None) -> dict[str, Measurand]:
        """Long-run means of the scalars. ``field`` tells what error the mean field's curl shows."""
        measurands, scalars = {}, self._scalars
        for k, (name, unit) in enumerate(zip(scalars.names, scalars.units, strict=True)):
            excess = 0.0 if field is None else field.effects[CURL].covariance[k, k]
            if (mean := self._mean(k, unit, excess)) is not None:
                measurands[f"mean_{name}"] = mean
        return measurands

    def _mean(self, k: int, unit: str, curl_variance: float) -> Measurand | None:
        """The scatter between frames holds the noise and the flow's own; biases are added."""
        steady, used = (
            self._settings.steady,
            [r for r in self._readings if np.isfinite(r.values[k])],
        )
        signal = np.array([reading.values[k] for reading in used])
        independent = signal if steady else _stretch_means(signal)
        if len(independent) < 2:
            return None

        def average(name: str) -> Any:
            return np.mean([getattr(reading, name)[k] for reading in used])

        source = f"Scatter between {'frames' if steady else 'stretches of frames'} (sampling error)"
        value, line = evaluate_readings(independent, unit, self._settings.type_a, source)
        noise = math.sqrt(average("noise_variance"))
        if alike := too_alike(signal, _LEAST_SCATTER * noise):
            line, curl_variance = self._velocity_line(noise, unit), 0.0  # the curl is that noise
        error, shift = average("discretisation"), average("shift")
        variances = {
            DISCRETISATION: signed_excess(error, average("discretisation_noise") / len(used)) ** 2,
            _NOISE_BIAS: shift**2 if self._settings.prior == "none" else 0.0,
            SMOOTHING: average("smoothing_variance"),
            CURL: curl_variance,
        }
        sensitivities = {
            key: np.mean([reading.sensitivities[key][k] for reading in used]) for key in self._lines
        }
        details = {"frames": len(used), "readings": len(independent)}
        details |= {"discretisation_error": error, "mean_shift": shift}
        mean = self._evaluate(value, line, sensitivities, variances, details)
        return replace(mean, warnings=mean.warnings + (_TOO_ALIKE,) * alike)

    def _velocity_line(self, std: float, unit: str) -> BudgetLine:
        settings = self._settings
        inverse_dof = 0.0 if self._noise is None else 1 / self._noise.dof
        if settings.method == "mc" and settings.samples:
            inverse_dof += 1 / (settings.samples - 1)
        source = "Velocity noise" if settings.prior == "none" else "Velocity posterior"
        if settings.method == "linear":
            source += " (linear: an underestimate)"
        dof = 1 / inverse_dof if inverse_dof else math.inf
        return BudgetLine(source, "B" if self._noise is None else "A", std, unit, dof=dof)

    def _evaluate(
        self,
        value: float,
        first: BudgetLine,
        sensitivities: dict[str, Any],
        variances: dict[str, Any],
        details: dict[str, Any],
        deviations: Floats | None = None,
    ) -> Measurand:
        """The budget is ``first``, the Type B terms, and the estimated ``variances`` by source."""
        lines = [
            replace(b, sensitivity=float(sensitivities[key])) for key, b in self._lines.items()
        ]
        lines += [
            BudgetLine(source, "B", math.sqrt(max(variance, 0)), first.unit)
            for source, variance in variances.items()
            if variance > 0 or source == DISCRETISATION
        ]
        is_mean = self._averaged or "frames" in details
        return evaluate(
            value,
            first.unit,
            [first, *lines],
            self._settings.coverage,
            deviations=deviations,
            seed=self._settings.seed,
            not_covered=not_covered(self._settings, self._scalars.ndim, is_mean),
            details=details,
        )


def _stretch_means(signal: Floats) -> Floats:
    """Means over equal stretches that are long enough to be independent; none if too few fit."""
    if len(signal) < _FEWEST_STRETCHES:
        return signal[:0]
    spectrum = np.abs(np.fft.rfft(signal - signal.mean(), 2 * len(signal))) ** 2
    covariance = np.fft.irfft(spectrum)[: len(signal)]
    positive = covariance[: np.argmax(covariance <= 0)]
    duration = 2 * positive.sum() / positive[0] - 1 if len(positive) else 1.0
    count = int(len(signal) / (_CORRELATION_TIMES_PER_STRETCH * duration))
    if count < _FEWEST_STRETCHES:
        return signal[:0]
    # Cutting the running sum lets a frame be shared by two stretches, so that none is dropped.
    running = np.concatenate([[0], np.cumsum(signal)])
    ends = np.interp(np.linspace(0, len(signal), count + 1), np.arange(len(running)), running)
    return np.diff(ends) * count / len(signal)
