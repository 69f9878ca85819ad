"""Gathering the frames' outcomes, in order, into the result."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.piv.averaging.snapshots import MeanPressure, mean_pressure
from uqflow.piv.averaging.sums import SnapshotSums
from uqflow.piv.propagation.frame_effect import FrameEffect
from uqflow.piv.propagation.monte_carlo import Samples
from uqflow.piv.propagation.random_part import RandomPart, sampled_part
from uqflow.piv.propagation.sources import CURL, SMOOTHING, lasting_share
from uqflow.piv.propagation.vector_errors import is_lasting, vector_sources
from uqflow.piv.propagation.whole_error import understated_noise
from uqflow.piv.results.error_store import ErrorStore
from uqflow.piv.results.findings import Totals
from uqflow.piv.results.frame_analysis import FrameWork, Nominal, Outcome
from uqflow.piv.results.measurands import Measurands
from uqflow.piv.results.output import Output
from uqflow.piv.vectors.recording import UnusableFrame
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.source import Source


class Collection:
    """Takes the outcomes of ``work`` in order, and fills ``result``.

    Each frame is written as its blocks arrive. Only sums are kept of it: those of the velocity and
    the lasting errors for the mean pressure, the scalars, and the ``totals`` for the summary. So
    the memory does not grow with the fields.
    """

    def __init__(self, work: FrameWork, result: Result) -> None:
        self._work, self._result, series = work, result, work.series
        measurement = series.recording.measurement
        self._output = Output(result, series, work.scalars, work.frames)
        self._store = ErrorStore(result, self._output, series, work.widening)
        self._measurands = Measurands(work.scalars, series)
        self._sums = None
        if len(work.frames) > 1 and not measurement.stresses:
            self._sums = SnapshotSums(work.frames, len(measurement.components), series.mesh.size)
        brought = (error.source for error in vector_sources(measurement))
        self._lasting: dict[Source, Any] = {s: 0.0 for s in brought if is_lasting(s)}
        self._smoothing: Any = 0.0
        self.totals = Totals()

    def take_frames(self, outcomes: Iterator[Outcome]) -> None:
        """Merge the blocks of each frame, and write its fields and scalars.

        ``outcomes`` has one entry per block, in order. A frame that failed stays NaN and is listed
        in the totals. The summary quotes the scalars of the middle frame, or of the last usable one
        before it. Raises `InputError` if no frame is usable.
        """
        work, frames, quoted = self._work, self._work.frames, None
        for index in frames:
            first = next(outcomes)
            samples, random = first.samples, first.random
            for later in islice(outcomes, len(work.parts) - 1):
                if samples is not None and later.samples is not None:
                    samples = samples.merge(later.samples)
            if samples is not None:
                random = sampled_part(work.series, samples, first.velocity_std)
            if first.nominal is None or random is None:
                self.totals.failures[first.failure].append(index)
                continue
            effects = [random.effect, *first.nominal.effects]
            if work.widening > 1:
                effects.append(understated_noise(work.series, random.effect, work.widening))
            self._take(index, first.nominal, effects, random, samples)
            if quoted is None or index <= frames[len(frames) // 2]:
                quoted = (index, first.nominal, effects, random, samples)
        next(outcomes, None)  # lets the runner finish its stage
        if quoted is None:
            cause, (index, *_) = next(iter(self.totals.failures.items()))
            raise InputError(
                f"frame {index} cannot be analysed: {cause}; check it, or choose another."
            )
        self._result.measurands = self._measurands.of_frame(*quoted)
        self._result.findings |= {"first_frame": frames[0], "quoted_frame": quoted[0]}

    def take_means(self) -> None:
        """Add the mean pressure and the scalars' long-run means, after `take_frames`.

        A single frame with Reynolds stresses is a mean already, so its fields are repeated under
        the mean's names. Snapshots go through the Reynolds-averaged equation; if they are too few,
        the findings say so instead.
        """
        work, result = self._work, self._result
        if self._output.is_mean:
            self._output.repeat_as_mean()
            result.measurands |= {f"mean_{k}": v for k, v in result.measurands.items()}
        if self._sums is None:
            return
        try:
            self.totals.mean = self._mean_pressure(self._sums) if self._sums.groups > 1 else None
        except UnusableFrame as cause:
            result.findings["no_mean_pressure"] = str(cause)
        means = self._measurands.of_means(self.totals.mean)
        if work.series.settings.steady:  # one snapshot's own values matter less, so they go last
            result.measurands = means | result.measurands
        else:
            result.measurands |= means

    def list_errors(self) -> None:
        """List the error sources in the result, after `take_means`."""
        mean, in_frames = self.totals.mean, self.totals.budget["curl"] / self.totals.nodes
        lasting = 1.0
        if mean is not None and in_frames > 0:
            curl = [
                e.pressure.variance[mean.fluid].mean() for e in mean.effects if e.source == CURL
            ]
            lasting = float(sum(curl)) / in_frames
        self._store.finish(self._work.frames, lasting)

    def _mean_pressure(self, sums: SnapshotSums) -> MeanPressure:
        """With the errors that the frames share, which no scatter between them shows."""
        work, frames = self._work, self.totals.frames
        mean = mean_pressure(sums, work.series, work.scalars, work.widening)
        none = np.zeros((0, 0))
        for source, total in self._lasting.items():
            mean.effects.append(
                FrameEffect(Effect.of(source, total / frames), Effect(source, none))
            )
        if work.series.settings.prior != "none":
            effect = FrameEffect.of_moments(SMOOTHING, self._smoothing / frames, none)
            mean.effects.append(replace(effect, length=2.0 * work.series.settings.refine))
        self._output.write_mean(mean)
        self._store.add_mean(mean.effects, mean.fluid)
        return mean

    def _take(
        self,
        index: int,
        nominal: Nominal,
        effects: list[FrameEffect],
        random: RandomPart,
        samples: Samples | None,
    ) -> None:
        series = self._work.series
        self._output.write_fields(index, nominal, effects, random, samples)
        self._output.write_scalars(index, nominal.scalars, effects)
        self._store.add_frame(index, nominal, effects)
        self._measurands.add(nominal, random)
        self.totals.add(index, nominal, random, effects, self._work.scalars.names)
        if self._sums is None:
            return
        noise = np.array(list(random.effect.inputs.values()))
        tap = series.settings.tap_pressure(index)
        self._sums.add(index, nominal.velocity, noise, series.body(index), tap)
        for effect in effects:
            if effect.source in self._lasting:
                self._lasting[effect.source] += effect.pressure.errors
            elif effect.source == SMOOTHING:
                posterior = lasting_share(series) * random.effect.pressure.variance
                self._smoothing += effect.pressure.variance + posterior
