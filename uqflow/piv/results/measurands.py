"""The scalars with their budgets: those of one frame, and their means over the frames."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from uqflow.fields.grid import Floats
from uqflow.piv.averaging.snapshots import MeanPressure
from uqflow.piv.pressure.scalars import Scalars
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.frame_effect import FrameEffect
from uqflow.piv.propagation.monte_carlo import Samples
from uqflow.piv.propagation.random_part import RandomPart
from uqflow.piv.propagation.sources import (
    CURL,
    DISCRETISATION,
    NOISE_BIAS,
    SMOOTHING,
    lasting_share,
    noise_source,
)
from uqflow.piv.propagation.systematic import not_covered, type_b_terms
from uqflow.piv.propagation.vector_errors import is_lasting
from uqflow.piv.results.frame_analysis import Nominal
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import excess_variance
from uqflow.uncertainty.measurand import Measurand
from uqflow.uncertainty.moments import Moments
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.type_a import evaluate_readings, too_alike
from uqflow.uncertainty.uncertain import Uncertain

_TOO_ALIKE = (
    "The frames scatter far less than their noise allows, so they are not independent, or the "
    "velocity's std is overstated. Their mean is given the uncertainty of one frame."
)
# Independent frames scatter by at least this share of their std, even if that is overstated.
_LEAST_SCATTER = 0.25
_FEWEST_STRETCHES = 3
_CORRELATION_TIMES_PER_STRETCH = 3


class Measurands:
    """Builds the probes, differences and forces as measurands.

    `of_frame` gives those of one frame. `add` takes the frames in turn, and `of_means` evaluates
    the long-run means by Type A, with the errors that the frames share added.
    """

    def __init__(self, scalars: Scalars, series: Series) -> None:
        self._scalars, self._series, self._settings = scalars, series, series.settings
        self._terms = type_b_terms(series.settings, series.recording.measurement)
        self._signals: list[Floats] = []
        # Sums over the frames, with the scalars along the last axis.
        self._sums: dict[str, Any] = defaultdict(float)
        self._shared: dict[Source, Any] = defaultdict(float)

    def add(self, nominal: Nominal, random: RandomPart) -> None:
        """Keep what the means need of one frame: the scalars' values, noise and biases."""
        self._signals.append(nominal.scalars)
        self._sums["noise"] += random.effect.scalars.variance
        self._sums["mean_shift"] += random.scalar_shift
        self._sums["discretisation_error"] += nominal.discretisation.scalar_error
        self._sums["its_noise"] += nominal.discretisation.scalar_noise
        for effect in nominal.effects:
            if effect.source == SMOOTHING:
                self._sums["smoothing"] += effect.scalars.variance
            elif effect.source not in (CURL, DISCRETISATION) and is_lasting(effect.source):
                self._shared[effect.source] += effect.scalars.errors

    def of_frame(
        self,
        index: int,
        nominal: Nominal,
        effects: list[FrameEffect],
        random: RandomPart,
        samples: Samples | None,
    ) -> dict[str, Measurand]:
        """The measurands of frame ``index`` by name, without those that it does not determine.

        With Monte Carlo ``samples``, the interval is checked against their distribution, and the
        details give its skewness and kurtosis.
        """
        scalars, measurands = self._scalars, {}
        found = Uncertain(nominal.scalars, tuple(effect.scalars for effect in effects))
        is_mean = bool(self._series.recording.measurement.stresses)
        for k in np.flatnonzero(np.isfinite(nominal.scalars)).tolist():
            details: dict[str, Any] = {
                "frame": index,
                "mean_shift": random.scalar_shift[k],
                "discretisation_error": nominal.discretisation.scalar_error[k],
            }
            if k < len(scalars.probes):
                details = {"position": list(scalars.probes[k])} | details
            deviations = None if samples is None else samples.scalars[k]
            if deviations is not None:
                moments = Moments.of(deviations[:, None], 4)
                details |= {"skewness": moments.skewness[0], "kurtosis": moments.kurtosis[0]}
            measurands[scalars.names[k]] = self._stated(k, found[k], is_mean, details, deviations)
        return measurands

    def of_means(self, field: MeanPressure | None) -> dict[str, Measurand]:
        """Long-run means of the scalars. ``field`` tells what error the mean field's curl shows."""
        curl = [e.scalars for e in field.effects if e.source == CURL] if field else []
        means = {
            f"mean_{name}": self._mean(k, [effect[k] for effect in curl])
            for k, name in enumerate(self._scalars.names)
        }
        return {name: mean for name, mean in means.items() if mean is not None}

    def _mean(self, k: int, curl: list[Effect]) -> Measurand | None:
        """The scatter between frames holds the noise and the flow's own; biases are added."""
        settings, unit = self._settings, self._scalars.units[k]
        signal = np.array([values[k] for values in self._signals if np.isfinite(values[k])])
        independent = signal if settings.steady else _stretch_means(signal)
        if len(independent) < 2:
            return None
        mean = defaultdict(
            float, {name: sums[k] / len(signal) for name, sums in self._sums.items()}
        )
        between = "frames" if settings.steady else "stretches of frames"
        label = f"Scatter between {between} (sampling error)"
        value, line = evaluate_readings(independent, unit, settings.type_a, label)
        scatter = Source("sampling", line.source, "A", line.dof, distribution=line.distribution)
        first = Effect(scatter, np.square(line.contribution))
        if alike := too_alike(signal, _LEAST_SCATTER * mean["noise"] ** 0.5):
            first, curl = Effect(noise_source(self._series), mean["noise"]), []  # it is that noise
        error = mean["discretisation_error"]
        effects = [
            first,
            *(Effect.of(source, sums[:, k] / len(signal)) for source, sums in self._shared.items()),
            Effect(DISCRETISATION, excess_variance(error, mean["its_noise"] / len(signal))),
            Effect(NOISE_BIAS, mean["mean_shift"] ** 2 * (settings.prior == "none")),
            Effect(SMOOTHING, mean["smoothing"] + lasting_share(self._series) * mean["noise"]),
            *curl,
        ]
        details = {"frames": len(signal), "readings": len(independent)}
        details |= {"discretisation_error": error, "mean_shift": mean["mean_shift"]}
        stated = self._stated(k, Uncertain(np.array(value), tuple(effects)), True, details)
        return replace(stated, warnings=stated.warnings + (_TOO_ALIKE,) * alike)

    def _stated(
        self,
        k: int,
        found: Uncertain,
        is_mean: bool,
        details: dict[str, Any],
        deviations: Floats | None = None,
    ) -> Measurand:
        """Scalar k with its budget. An estimated error that is zero gets no line."""
        settings, (first, *others) = self._settings, found.effects
        always = {DISCRETISATION, *(term.source for term in self._terms)}
        effects = (first, *(e for e in others if e.variance > 0 or e.source in always))
        return replace(found, effects=effects).measurand(
            self._scalars.units[k],
            settings.coverage,
            seed=settings.seed,
            not_covered=not_covered(settings, self._terms, self._scalars.ndim, is_mean),
            details=details,
            deviations=deviations,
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
