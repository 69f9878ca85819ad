"""From velocity fields to the pressure with its uncertainty."""

from functools import partial
from os import PathLike

from uqflow.compute.blocks import Runner
from uqflow.compute.device import open_device
from uqflow.core.result import Result
from uqflow.fields.scan import Scan
from uqflow.fields.tracks.table import Tracks
from uqflow.piv.chain.analysis import analyse_source, refuse_source_settings
from uqflow.piv.loads.shape import with_body_masked, with_outline
from uqflow.piv.loads.stage import add_loads
from uqflow.piv.measurement import Measurement
from uqflow.piv.posterior.survey import survey
from uqflow.piv.pressure.scalars import Scalars
from uqflow.piv.pressure.series import Series
from uqflow.piv.pressure.settings_check import complete_settings
from uqflow.piv.propagation.choice import block_memory, choose_method
from uqflow.piv.propagation.monte_carlo import plan_blocks, plan_sampling
from uqflow.piv.propagation.systematic import type_b_terms
from uqflow.piv.propagation.vector_check import check_vectors
from uqflow.piv.results.collection import Collection
from uqflow.piv.results.findings import describe_run
from uqflow.piv.results.frame_analysis import FrameWork
from uqflow.piv.settings import PivSettings
from uqflow.piv.vectors.recording import Recording


def analyse(
    measurement: Measurement | Scan | Tracks | Result | str | PathLike[str],
    settings: PivSettings | None = None,
    runner: Runner | None = None,
    result: Result | None = None,
) -> Result:
    """Compute the pressure in every frame, with its uncertainty.

    Parameters
    ----------
    measurement : the velocity fields, in SI; a result of mri-ut or ptv-uq; or the path of either.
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
    if isinstance(measurement, Result | str | PathLike):
        from uqflow.formats.chain.source import read_source

        measurement = read_source(measurement)
    if not isinstance(measurement, Measurement):
        return analyse_source(measurement, settings, runner, result)
    refuse_source_settings(settings)
    for note in measurement.notes:
        result.warn(note)
    if settings.body_outline and not settings.body_point:
        from uqflow.formats.outline import read_outline

        settings = with_outline(settings, *read_outline(settings.body_outline), measurement, result)
    measurement = with_body_masked(measurement, settings, result)
    device = open_device(settings.device)
    frames = settings.frame_range(measurement.frames)

    # Vectors: the frames on one grid, and the settings checked against them.
    recording = Recording(measurement, settings.velocity_std)
    settings = complete_settings(recording, settings, result)
    type_b_terms(settings, measurement)  # refuses a bad term before any work

    # Posterior: the noise and the prior of the whole recording.
    found = runner.once("Noise and prior", partial(survey, recording, settings))
    if found.bias is not None:
        recording = recording.with_bias(found.bias)
    reach = len(found.correlation)
    method = choose_method(recording, settings, reach, result)
    settings = settings.model_copy(update={"method": method})
    memory = block_memory(recording, settings, reach)
    runner.require_memory(memory, f"one frame with --method {method}")
    values = len(measurement.components) * recording.grid.refined(settings.refine).size
    sampling = plan_sampling(settings, values, measurement.frames, device)

    # Pressure: a few frames settle the weights and the orders, and test the noise model.
    series = Series(recording, settings, found, sampling)
    check = runner.once("Curl check", partial(check_vectors, series))
    found = found.with_less_noise(check.noise_scale)
    chosen = check.settings | (found.tuning.as_settings() if found.tuning else {})
    chosen |= {"prior_std": settings.prior_std} if settings.prior_std else {}
    chosen |= {"samples": sampling.samples} if method == "mc" else {}
    series = Series(recording, settings.model_copy(update=chosen), found, sampling)
    result.settings = series.settings.model_dump(mode="json")

    # Propagation: every frame's pressure with its errors, in blocks.
    scalars = Scalars(
        settings.probe, settings.pairs, found.bodies, recording.grid, settings.order, settings.wall
    )
    parts = plan_blocks(settings, sampling, values)
    work = FrameWork(series, scalars, check.widening, frames, parts)
    collection = Collection(work, result)
    collection.take_frames(runner.map("Pressure", work, work.blocks, memory))

    # Averaging, and the results' summary.
    collection.take_means()
    collection.list_errors()
    describe_run(result, series, check, collection.totals)
    add_loads(result, series, frames, runner)
    result.gather_warnings()
    return result
