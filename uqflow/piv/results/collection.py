"""Gathering the frames' outcomes, in order, into the result."""

from collections.abc import Iterator
from itertools import islice

from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.piv.propagation.monte_carlo import Samples
from uqflow.piv.results.findings import Totals
from uqflow.piv.results.frame_analysis import FrameWork, Outcome, RandomPart
from uqflow.piv.results.measurands import Budgets
from uqflow.piv.results.output import Output


def collect(
    work: FrameWork, outcomes: Iterator[Outcome], budgets: Budgets, result: Result
) -> Totals:
    """Write each frame as its blocks arrive. The middle frame's scalars are quoted."""
    output, totals = Output(result, work.series, work.scalars, work.frames), Totals()
    middle, quoted = work.frames[len(work.frames) // 2], None
    for index in work.frames:
        first = next(outcomes)
        samples: Samples | None = first.samples
        for later in islice(outcomes, len(work.parts) - 1):
            if samples is not None and later.samples is not None:
                samples = samples.merge(later.samples)
        random = first.random if samples is None else RandomPart.of(samples, first.velocity_std)
        if (nominal := first.nominal) is None or random is None:
            totals.failures[first.failure].append(index)
            continue
        output.write_fields(index, nominal, random, samples)
        output.write_scalars(index, nominal.scalar_values, budgets.covariance(nominal, random))
        budgets.add(nominal, random)
        totals.add(index, nominal, random, work.scalars.names)
        if quoted is None or index <= middle:
            quoted = (index, nominal, random, samples)
    next(outcomes, None)  # lets the runner finish its stage
    if quoted is None:
        cause, (index, *_) = next(iter(totals.failures.items()))
        raise InputError(f"frame {index} cannot be analysed: {cause}; check it, or choose another.")
    result.measurands = budgets.of_frame(*quoted) | budgets.of_means()
    result.findings |= {"first_frame": work.frames[0], "quoted_frame": quoted[0]}
    return totals
