"""``ptv-uq``: from camera images to tracks, with a covariance for every particle."""

from os import PathLike
from pathlib import Path

from uqflow.compute.blocks import Runner
from uqflow.core.result import Result
from uqflow.ptv.cameras.calibration import calibrate
from uqflow.ptv.imaging.background import open_sources, prepared
from uqflow.ptv.measurement import Measurement
from uqflow.ptv.results import findings
from uqflow.ptv.results.diagnostics import diagnose_recording
from uqflow.ptv.results.mean_velocity import MeanVelocity, default_bins
from uqflow.ptv.results.output import Output
from uqflow.ptv.settings import PtvSettings
from uqflow.ptv.survey.passes import run_survey
from uqflow.ptv.survey.state import Survey
from uqflow.ptv.tracking.recording import new_tracker, quantities_of, tracked_blocks
from uqflow.ptv.uncertainty.fitting import fit_uncertainty


def analyse(
    measurement: Measurement | str | PathLike[str],
    settings: PtvSettings | None = None,
    runner: Runner | None = None,
    result: Result | None = None,
) -> Result:
    """Reconstruct and track the particles, and give every position and velocity its uncertainty.

    Parameters
    ----------
    measurement : the images ``(frame, row, col)`` of two cameras or more, with their targets;
        or the path of their file.
    settings : the flags of ``ptv-uq``; by default, their defaults.
    runner : runs the blocks of work; by default in this thread. It changes no number.
    result : an empty result to fill, such as one backed by a file; by default one in memory.

    Returns
    -------
    The result. ``particles/position`` and ``particles/position_std`` are ``(n, 3)`` in metres,
    ``vectors/velocity`` and ``vectors/velocity_std`` are ``(links, 3)`` in m/s, and the measurands
    are ``mean_velocity_x``, ``_y`` and ``_z``.

    Examples
    --------
    >>> from uqflow.simulate.ptv import VortexRingRecording
    >>> recording, _ = VortexRingRecording(size=64, ppp=0.02, frames=2).simulate()
    >>> result = analyse(recording)
    >>> bool(result["particles/position_std"].mean() < 0.1 * result.findings["pixel_size"])
    True
    """
    if not isinstance(measurement, Measurement):
        from uqflow.formats.ptv import read_measurement

        measurement = read_measurement(Path(measurement))
    settings, runner = settings or PtvSettings(), runner or Runner()
    result = Result("ptv-uq") if result is None else result
    for note in measurement.notes:
        result.warn(note)
    if settings.device == "gpu":
        result.warn(
            "ptv-uq has no GPU code yet: every step runs on the CPU, in --workers threads.", "note"
        )
    frames = settings.frame_range(measurement.frames)
    measurement, binning = prepared(measurement, settings)

    target = calibrate(measurement, result.warn, settings.type_b.std("target_planes", 0.0, "m"))
    survey = Survey(measurement, settings, runner, target.cameras, result.warn, binning)
    runner.require_memory(3 * survey.memory, "one frame of all cameras")
    run_survey(survey, open_sources(measurement, settings.background), frames)
    uncertainty = fit_uncertainty(survey, sum(fit.dof for fit in target.fits))
    findings.describe_survey(result, survey, target, uncertainty)

    bins = settings.bins or default_bins(survey.rig.cameras, survey.usual_count)
    quantities = quantities_of(survey, uncertainty, bins, frames)
    mean = MeanVelocity(quantities, frames, measurement.pairing)
    output = Output(result, quantities, new_tracker(survey), mean, runner.workers)
    for block in tracked_blocks(survey, uncertainty.ghosts, quantities, frames):
        output.add(block)
    output.finish()

    mean.store(result, settings, target)
    findings.describe_totals(result, output)
    diagnose_recording(result, output, settings)
    resolved = {"bins": list(bins), "tolerance": survey.rig.tolerance * binning}
    result.settings = settings.model_dump(mode="json") | resolved
    result.gather_warnings()
    return result
