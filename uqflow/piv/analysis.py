"""From velocity fields to the pressure with its uncertainty."""

from functools import partial

from uqflow.compute.blocks import Runner
from uqflow.compute.device import open_device
from uqflow.core.result import Result
from uqflow.piv.measurement import Measurement
from uqflow.piv.posterior.survey import survey
from uqflow.piv.pressure.scalars import Scalars
from uqflow.piv.pressure.series import Series
from uqflow.piv.pressure.settings_check import complete_settings
from uqflow.piv.propagation.choice import choose_method, exact_cost
from uqflow.piv.propagation.monte_carlo import batches_per_block, plan_sampling
from uqflow.piv.propagation.systematic import systematic_lines
from uqflow.piv.results.collection import collect
from uqflow.piv.results.findings import describe_run
from uqflow.piv.results.frame_analysis import FrameWork
from uqflow.piv.results.measurands import Budgets
from uqflow.piv.settings import PivSettings
from uqflow.piv.vectors.recording import Recording

_BYTES_PER_VALUE = {True: 1200, False: 2000}  # at a block's peak, by whether it has no prior


def analyse(
    measurement: Measurement,
    settings: PivSettings | None = None,
    runner: Runner | None = None,
    result: Result | None = None,
) -> Result:
    """Compute the pressure in every frame, with its uncertainty.

    Parameters
    ----------
    measurement : the velocity fields, in SI.
    settings : the flags of ``piv-pressure``; by default, its defaults.
    runner : runs the blocks of work; by default on one core.
    result : an empty result to fill, such as one backed by a file; by default one in memory.

    Returns
    -------
    The result. ``pressure`` and ``pressure_std`` are in Pa, shaped and ordered like ``u``, and NaN
    in bodies. Probes, differences and forces are in ``measurands``.

    Examples
    --------
    Water that turns like a solid body at 1 rad/s has p = ρr²/2:

    >>> import numpy as np
    >>> axis = np.linspace(-0.1, 0.1, 9)
    >>> x, y = np.meshgrid(axis, axis)
    >>> flow = Measurement(x=axis, y=axis, u=-y, v=x, u_std=1e-3, v_std=1e-3, density=1000.0)
    >>> result = analyse(flow, PivSettings(steady=True, probe=[(0, 0), (0.1, 0)]))
    >>> round(result.measurands["difference_2_1"].value, 3)
    5.0
    """
    settings, runner = settings or PivSettings(), runner or Runner()
    result = Result("piv-pressure") if result is None else result
    for note in measurement.notes:
        result.warn(note)
    device = open_device(settings.device)
    frames = settings.frame_range(measurement.frames)
    recording = Recording(measurement, settings.velocity_std)
    settings = complete_settings(recording, settings, result)
    settings = settings.model_copy(update={"method": choose_method(recording, settings, result)})
    systematic_lines(settings, recording.grid.ndim)  # refuses a bad term before any work
    values = len(measurement.components) * recording.grid.refined(settings.refine).size
    memory = _BYTES_PER_VALUE[settings.prior == "none"] * values
    if settings.method == "exact":
        memory += int(exact_cost(recording, settings)[1])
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
    totals = collect(work, outcomes, Budgets(scalars, settings, found.noise), result)
    describe_run(result, series, found, totals)
    result.gather_warnings()
    return result
