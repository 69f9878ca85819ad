"""Gathering the frames' outcomes, in order, into the result."""

from collections.abc import Iterator
from itertools import islice

from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.piv.averaging.snapshots import mean_pressure
from uqflow.piv.averaging.sums import SnapshotSums
from uqflow.piv.propagation.effect import Effect
from uqflow.piv.propagation.monte_carlo import Samples
from uqflow.piv.propagation.random_part import RandomPart
from uqflow.piv.results.findings import Totals
from uqflow.piv.results.frame_analysis import FrameWork, Nominal, Outcome
from uqflow.piv.results.measurands import Budgets
from uqflow.piv.results.output import Output
from uqflow.piv.vectors.recording import UnusableFrame


class Collection:
    """Takes the outcomes of ``work`` in order, and fills ``result``.

    Each frame is written as its blocks arrive. Only sums are kept of it: those of the velocity for
    the mean pressure, a few numbers per scalar, and the ``totals`` for the summary. So the memory
    does not grow with the fields.
    """

    def __init__(self, work: FrameWork, result: Result) -> None:
        self._work, self._result, series = work, result, work.series
        measurement = series.recording.measurement
        self._output = Output(result, series, work.scalars, work.frames)
        self._budgets = Budgets(work.scalars, series)
        self._sums = None
        if len(work.frames) > 1 and not measurement.stresses:
            self._sums = SnapshotSums(work.frames, len(measurement.components), series.mesh.size)
        self._lasting: Effect | None = None
        self.totals = Totals()

    def take_frames(self, outcomes: Iterator[Outcome]) -> None:
        """Merge the blocks of each frame, and write its fields and scalars.

        ``outcomes`` has one entry per block, in order. A frame that failed stays NaN and is listed
        in the totals. The summary quotes the scalars of the middle frame, or of the last usable one
        before it. Raises `InputError` if no frame is usable.
        """
        frames, quoted = self._work.frames, None
        for index in frames:
            first = next(outcomes)
            samples = first.samples
            for later in islice(outcomes, len(self._work.parts) - 1):
                if samples is not None and later.samples is not None:
                    samples = samples.merge(later.samples)
            random = first.random if samples is None else RandomPart.of(samples, first.velocity_std)
            if first.nominal is None or random is None:
                self.totals.failures[first.failure].append(index)
                continue
            self._take(index, first.nominal, random, samples)
            if quoted is None or index <= frames[len(frames) // 2]:
                quoted = (index, first.nominal, random, samples)
        next(outcomes, None)  # lets the runner finish its stage
        if quoted is None:
            cause, (index, *_) = next(iter(self.totals.failures.items()))
            raise InputError(
                f"frame {index} cannot be analysed: {cause}; check it, or choose another."
            )
        self._result.measurands = self._budgets.of_frame(*quoted)
        self._result.findings |= {"first_frame": frames[0], "quoted_frame": quoted[0]}

    def take_means(self) -> None:
        """Add the mean pressure and the scalars' long-run means, after `take_frames`.

        A single frame with Reynolds stresses is a mean already, so its fields are repeated under
        the mean's names. Snapshots go through the Reynolds-averaged equation; if they are too few,
        the findings say so instead.
        """
        work, result = self._work, self._result
        if work.series.recording.measurement.stresses:
            if len(work.frames) == 1:  # the one frame is the mean
                self._output.repeat_as_mean()
                result.measurands |= {f"mean_{k}": v for k, v in result.measurands.items()}
            return
        mean = None
        if self._sums is not None and self._sums.groups > 1:
            lasting = self._lasting and self._lasting.times(1 / self.totals.frames)
            try:
                mean = mean_pressure(self._sums, work.series, work.scalars, work.check, lasting)
            except UnusableFrame as cause:
                result.findings["no_mean_pressure"] = str(cause)
            else:
                self._output.write_mean(mean)
                self.totals.mean = mean
        means = self._budgets.of_means(mean)
        if work.series.settings.steady:  # one snapshot's own values matter less, so they go last
            result.measurands = means | result.measurands
        else:
            result.measurands |= means

    def _take(
        self, index: int, nominal: Nominal, random: RandomPart, samples: Samples | None
    ) -> None:
        series, effects = self._work.series, nominal.others.effects(random.effect)
        whole = sum(effects.values(), random.effect)
        variance = whole.variance + nominal.systematic_variance
        self._output.write_fields(index, nominal, random, variance, samples)
        covariance = self._budgets.with_type_b(whole.covariance, nominal)
        self._output.write_scalars(index, nominal.scalar_values, covariance)
        self._budgets.add(nominal, random)
        self.totals.add(index, nominal, random, effects, self._work.scalars.names)
        if (lasting := nominal.others.lasting(random.effect)) is not None:
            self._lasting = lasting + self._lasting if self._lasting else lasting
        if self._sums is not None:
            tap = series.settings.tap_pressure(index)
            self._sums.add(index, nominal.velocity, random.velocity_std, series.body(index), tap)
