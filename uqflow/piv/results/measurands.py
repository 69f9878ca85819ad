"""The scalars with their budgets: those of one frame, and their means over the frames."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from uqflow.piv.numerics.grid import Floats
from uqflow.piv.pressure.scalars import Scalars
from uqflow.piv.propagation.monte_carlo import Samples
from uqflow.piv.propagation.systematic import not_covered, systematic_lines
from uqflow.piv.results.frame_analysis import Nominal, RandomPart
from uqflow.piv.settings import PivSettings
from uqflow.piv.vectors.noise_estimate import NoiseEstimate
from uqflow.uncertainty.measurand import BudgetLine, Measurand, evaluate
from uqflow.uncertainty.moments import Moments
from uqflow.uncertainty.type_a import evaluate_readings, too_alike

_TOO_COARSE = (
    "For a probe or force, the estimated discretisation error exceeds the standard uncertainty and "
    "is not in the interval. Quote it too: see 'discretisation_error' in the JSON, or the report."
)
_BIASED = (
    "Noise biases every frame alike, by more than a mean over the frames is uncertain. Subtract "
    "its 'mean_shift' (in the JSON and the report) from that mean."
)
_TOO_ALIKE = (
    "The frames scatter far less than their noise allows, so they are not independent, or the "
    "velocity's std is overstated. Their mean is given the uncertainty of one frame."
)
# Of a frame's std, what must show as scatter. A stated std is rough, and a prior's is partly bias.
_LEAST_SCATTER = 0.25
_FEWEST_STRETCHES = 3
_CORRELATION_TIMES_PER_STRETCH = 3


@dataclass
class Budgets:
    """Takes the frames in turn, and keeps a few numbers per scalar of each."""

    scalars: Scalars
    settings: PivSettings
    noise: NoiseEstimate | None
    _values: list[Floats] = field(default_factory=list)
    _sensitivities: list[dict[str, Floats]] = field(default_factory=list)
    _biases: list[Floats] = field(default_factory=list)
    _variances: list[Floats] = field(default_factory=list)

    def add(self, nominal: Nominal, random: RandomPart) -> None:
        self._biases.append(np.array([nominal.scalar_discretisation, random.scalar_shift]))
        self._values.append(nominal.scalar_values)
        self._variances.append(np.diag(random.scalar_covariance).clip(min=0))
        self._sensitivities.append(nominal.scalar_sensitivities)

    def covariance(self, nominal: Nominal, random: RandomPart) -> Floats:
        """Of all scalars of a frame, with the Type B terms; NaN for those it does not determine."""
        covariance = random.scalar_covariance.copy()
        for key, line in self._lines.items():
            effect = line.standard_uncertainty * nominal.scalar_sensitivities[key]
            covariance += np.outer(effect, effect)
        known = np.isfinite(nominal.scalar_values)
        return np.where(np.outer(known, known), covariance, np.nan)

    def of_frame(
        self, index: int, nominal: Nominal, random: RandomPart, samples: Samples | None
    ) -> dict[str, Measurand]:
        measurands = {}
        for k, (name, unit) in enumerate(zip(self.scalars.names, self.scalars.units, strict=True)):
            if not np.isfinite(nominal.scalar_values[k]):
                continue
            std = math.sqrt(max(random.scalar_covariance[k, k], 0))
            details = self._place(k) | {
                "frame": index,
                "mean_shift": random.scalar_shift[k],
                "discretisation_error": nominal.scalar_discretisation[k],
            }
            deviations = None if samples is None else samples.scalars[k]
            if deviations is not None:
                moments = Moments.of(deviations[:, None], 4)
                details |= {"skewness": moments.skewness[0], "kurtosis": moments.kurtosis[0]}
            sensitivities = {key: s[k] for key, s in nominal.scalar_sensitivities.items()}
            measurands[name] = self._evaluate(
                nominal.scalar_values[k],
                self._velocity_line(std, unit),
                sensitivities,
                details,
                deviations,
            )
        return measurands

    def of_means(self) -> dict[str, Measurand]:
        """Long-run means. The scatter between frames holds both the noise and the flow's own."""
        measurands = {}
        for k, (name, unit) in enumerate(zip(self.scalars.names, self.scalars.units, strict=True)):
            signal = np.array([values[k] for values in self._values])
            used = np.flatnonzero(np.isfinite(signal))
            readings = signal[used] if self.settings.steady else _stretch_means(signal[used])
            if len(readings) < 2:
                continue
            source = (
                f"Scatter between {'frames' if self.settings.steady else 'stretches of frames'}"
            )
            value, line = evaluate_readings(readings, unit, self.settings.type_a, source)
            noise = math.sqrt(np.mean([self._variances[frame][k] for frame in used]))
            if alike := too_alike(signal[used], _LEAST_SCATTER * noise):
                line = self._velocity_line(noise, unit)
            sensitivities = {
                key: np.mean([self._sensitivities[frame][key][k] for frame in used])
                for key in self._lines
            }
            error, shift = np.mean([self._biases[frame][:, k] for frame in used], axis=0)
            details = {"frames": len(used), "readings": len(readings)}
            details |= {"discretisation_error": error, "mean_shift": shift}
            mean = self._evaluate(value, line, sensitivities, details)
            biased = self.settings.prior == "none" and abs(shift) > mean.std
            cause = "noise (see the mean shift)" if self.settings.prior == "none" else "the prior"
            measurands[f"mean_{name}"] = replace(
                mean,
                not_covered=(*mean.not_covered, f"the bias that all frames have from {cause}"),
                warnings=mean.warnings + (_BIASED,) * int(biased) + (_TOO_ALIKE,) * alike,
            )
        return measurands

    @property
    def _lines(self) -> dict[str, BudgetLine]:
        return systematic_lines(self.settings, self.scalars.ndim)

    def _place(self, k: int) -> dict[str, Any]:
        return {"position": list(self.scalars.probes[k])} if k < len(self.scalars.probes) else {}

    def _velocity_line(self, std: float, unit: str) -> BudgetLine:
        settings = self.settings
        inverse_dof = 0.0 if self.noise is None else 1 / self.noise.dof
        if settings.method == "mc" and settings.samples:
            inverse_dof += 1 / (settings.samples - 1)
        source = "Velocity noise" if settings.prior == "none" else "Velocity posterior"
        if settings.method == "linear":
            source += " (linear: an underestimate)"
        dof = 1 / inverse_dof if inverse_dof else math.inf
        return BudgetLine(source, "B" if self.noise is None else "A", std, unit, dof=dof)

    def _evaluate(
        self,
        value: float,
        first: BudgetLine,
        sensitivities: dict[str, Any],
        details: dict[str, Any],
        deviations: Floats | None = None,
    ) -> Measurand:
        lines = [
            replace(b, sensitivity=float(sensitivities[key])) for key, b in self._lines.items()
        ]
        measurand = evaluate(
            value,
            first.unit,
            [first, *lines],
            self.settings.coverage,
            deviations=deviations,
            seed=self.settings.seed,
            not_covered=not_covered(self.settings, self.scalars.ndim),
            details=details,
        )
        coarse = abs(details["discretisation_error"]) > max(measurand.std, 1e-9 * abs(value))
        return replace(measurand, warnings=measurand.warnings + (_TOO_COARSE,) * int(coarse))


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
