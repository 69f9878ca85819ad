"""From velocity fields to the pressure with its uncertainty."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

from uqflow.compute.blocks import Runner
from uqflow.compute.device import open_device
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.piv.measurement import Measurement
from uqflow.piv.posterior.survey import survey
from uqflow.piv.pressure.scalars import Scalars
from uqflow.piv.pressure.series import Series
from uqflow.piv.pressure.settings_check import exact_cost, resolve
from uqflow.piv.propagation.monte_carlo import Samples, batches_per_block, plan_sampling
from uqflow.piv.propagation.systematic import systematic_lines
from uqflow.piv.results.findings import Totals, describe_run
from uqflow.piv.results.frame_analysis import FrameWork, Outcome, RandomPart
from uqflow.piv.results.measurands import Budgets
from uqflow.piv.results.output import Output
from uqflow.piv.settings import PivSettings
from uqflow.piv.vectors.recording import Recording

_BYTES_PER_VALUE = {True: 1200, False: 2000}  # at a block's peak, by whether it has no prior


def analyse(
    measurement: Measurement,
    settings: PivSettings | None = None,
    runner: Runner | None = None,
    result: Result | None = None,
) -> Result:
    """The pressure in every frame, with the uncertainty that the velocity's errors give it."""
    settings, runner = settings or PivSettings(), runner or Runner()
    result = Result("piv-pressure") if result is None else result
    for note in measurement.notes:
        result.warn(note)
    device = open_device(settings.device)
    frames = settings.frame_range(measurement.frames)
    recording = Recording(measurement, settings.velocity_std)
    settings = resolve(recording, settings, result)
    systematic_lines(settings, recording.grid.ndim)  # refuses a bad term before any work
    values = len(measurement.components) * recording.grid.refined(settings.refine).size
    memory = _BYTES_PER_VALUE[settings.prior == "none"] * values
    if settings.method == "exact":
        memory += int(exact_cost(recording, settings).bytes)
    runner.require_memory(memory, f"one frame with --method {settings.method}")

    found = runner.once("Noise and prior", partial(survey, recording, settings))
    sampling = plan_sampling(settings, values)
    chosen: dict[str, float] = {"samples": sampling.samples} if settings.method == "mc" else {}
    if found.tuning is not None:
        chosen |= {"prior_length": found.tuning.length, "prior_std": found.tuning.std}
    settings = settings.model_copy(update=chosen)
    result.settings = settings.model_dump(mode="json")

    series = Series(recording, settings, found, sampling)
    scalars = Scalars(settings.probe, settings.pairs, found.bodies, series.mesh.ndim)
    batches = range(sampling.batches if settings.method == "mc" else 1)
    step = batches_per_block(settings, sampling, values)
    parts = [batches[start : start + step] for start in batches[::step]]
    work = FrameWork(series, scalars, frames, device, parts)
    outcomes = runner.map("Pressure", work, len(frames) * len(parts), memory)
    totals = _collect(work, outcomes, Budgets(scalars, settings, found.noise), result)
    describe_run(result, series, found, totals)
    result.gather_warnings()
    return result


def _collect(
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
