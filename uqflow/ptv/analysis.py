"""``ptv-uq``: from camera images to tracks, with a covariance for every particle."""

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.core.result import Result
from uqflow.ptv.cameras.calibration import calibrate
from uqflow.ptv.imaging.background import open_sources
from uqflow.ptv.measurement import Measurement
from uqflow.ptv.results import findings
from uqflow.ptv.results.diagnostics import checked, fit_uncertainty
from uqflow.ptv.results.mean_velocity import default_bins
from uqflow.ptv.results.output import Recorder
from uqflow.ptv.settings import PtvSettings
from uqflow.ptv.survey.passes import Survey
from uqflow.ptv.tracking.recording import all_frames, locate, survey_correlation


def analyse(
    measurement: Measurement,
    settings: PtvSettings | None = None,
    runner: Runner | None = None,
    result: Result | None = None,
) -> Result:
    """Reconstruct and track the particles, and give every position and velocity its uncertainty.

    Parameters
    ----------
    measurement : the images ``(frame, row, col)`` of two cameras or more, with their targets.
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
    settings, runner = settings or PtvSettings(), runner or Runner()
    result = Result("ptv-uq") if result is None else result
    for note in measurement.notes:
        result.warn(note)
    if settings.device == "gpu":
        result.warn("ptv-uq has no GPU code yet: every step runs on the CPU, in --workers threads.")
    frames = settings.frame_range(measurement.frames)
    target, fits = calibrate(measurement, result.warn)
    survey = Survey(measurement, settings, runner, target, result.warn)
    runner.require_memory(3 * survey.memory, "one frame of all cameras")
    survey.run(open_sources(measurement, settings, target), frames)
    findings.describe_rig(result, survey, fits)
    locator = fit_uncertainty(survey, result)
    surveyed = {index: locate(locator, frame) for index, frame in sorted(survey.frames.items())}
    correlation = survey_correlation(survey, surveyed)
    usual = float(np.median([len(located) for located, _ in surveyed.values()]))
    bins = settings.bins or default_bins(locator.cameras, usual)
    recorder = Recorder(result, measurement, settings, locator, correlation, bins)
    every = zip(frames, all_frames(survey, locator, frames, surveyed), strict=True)
    for index, located in checked(every, usual * (measurement.particles is None), result):
        recorder.add(index, located)
    recorder.finish()
    recorder.mean.store_bins(result, settings)
    result.measurands.update(recorder.mean.measurands(settings, sum(fit.dof for fit in fits)))
    result.findings["frame_to_frame_correlation"] = correlation.image
    findings.describe_totals(result, recorder, settings.track_fit)
    resolved = {"bins": list(bins), "tolerance": survey.rig.tolerance}
    result.settings = settings.model_dump(mode="json") | resolved
    result.gather_warnings()
    return result
