"""``ptv-uq``: from camera images to tracks, with a covariance for every particle."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.core.errors import InputError
from uqflow.core.result import Result, listed
from uqflow.ptv.cameras.calibration import calibrate
from uqflow.ptv.cameras.subvolumes import divide
from uqflow.ptv.imaging.background import open_sources
from uqflow.ptv.linking.links import spacing_of
from uqflow.ptv.measurement import Measurement
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.reconstruction.reconstructor import Reconstruction, Reconstructor
from uqflow.ptv.results import findings
from uqflow.ptv.results.mean_velocity import default_bins
from uqflow.ptv.results.output import Recorder, given_tracks
from uqflow.ptv.settings import PtvSettings
from uqflow.ptv.survey.passes import Survey
from uqflow.ptv.tracking.tracks import TrackedFrame, Tracker
from uqflow.ptv.tracking.velocity import Correlation, measure_correlation
from uqflow.ptv.uncertainty.ghosts import ghost_share, spots_of
from uqflow.ptv.uncertainty.location import Located, Locator, fit_locator
from uqflow.ptv.uncertainty.vibration import measure_vibration, steadied

FEWEST_PARTICLES = 5
EDGE = 1.0  # px beyond the volume within which a particle is still reported
NEARLY_EMPTY = 0.1  # of the usual number of particles


def analyse(
    measurement: Measurement,
    settings: PtvSettings | None = None,
    runner: Runner | None = None,
    result: Result | None = None,
) -> Result:
    """Reconstruct, track, and give every position and velocity its uncertainty."""
    settings, runner = settings or PtvSettings(), runner or Runner()
    result = Result("ptv-uq") if result is None else result
    for note in measurement.notes:
        result.warn(note)
    if settings.device == "gpu":
        result.warn("ptv-uq has no GPU code yet: every step runs on the CPU, in --workers threads.")
    frames = settings.frame_range(measurement.frames)
    target, fits = calibrate(measurement, result.warnings)
    survey = Survey(measurement, settings, runner, target, result.warnings)
    runner.require_memory(3 * survey.memory, "one frame of all cameras")
    survey.run(open_sources(measurement, settings, target), frames)
    findings.describe_rig(result, survey, fits)
    locator = _fit_uncertainty(survey, result)
    surveyed = {index: _locate(locator, frame) for index, frame in sorted(survey.frames.items())}
    correlation = _correlation(survey, surveyed)
    usual = float(np.median([len(located) for located, _ in surveyed.values()]))
    bins = settings.bins or default_bins(locator.cameras, usual)
    recorder = Recorder(result, measurement, settings, locator, correlation, bins)
    troubles: dict[str, list[int]] = {}
    for index, (located, trouble) in zip(
        frames, _all_frames(survey, locator, frames, surveyed), strict=True
    ):
        if not trouble and len(located) < NEARLY_EMPTY * usual and measurement.particles is None:
            trouble = "nearly empty, with under a tenth of the usual particles"
        if trouble:
            troubles.setdefault(trouble, []).append(index)
        recorder.add(index, located)
    recorder.finish()
    for trouble, indices in troubles.items():
        result.warn(f"{listed('Frame', indices)}: {trouble}.")
    recorder.mean.store_bins(result, settings)
    result.measurands.update(recorder.mean.measurands(settings, sum(fit.dof for fit in fits)))
    result.findings["frame_to_frame_correlation"] = correlation.image
    findings.describe_totals(result, recorder, settings.track_fit)
    resolved = {"bins": list(bins), "tolerance": survey.rig.tolerance}
    result.settings = settings.model_dump(mode="json") | resolved
    result.gather_warnings()
    return result


def _fit_uncertainty(survey: Survey, result: Result) -> Locator:
    rig, pooled = survey.rig, survey.pooled()
    if len(pooled) < FEWEST_PARTICLES:
        raise InputError(
            f"Only {len(pooled)} particles show in two cameras or more, too few to say how certain "
            "they are. Check the volume, the calibration, and whether cameras are swapped."
        )
    fullest = max((frame.observed for frame in survey.frames.values()), key=len)
    cells = divide(rig.cameras, pooled.position, survey.settings.subvolumes)
    frames = [frame.observed for frame in survey.frames.values()]
    vibration = measure_vibration(rig.cameras, frames)
    findings.describe_vibration(result, vibration)
    if vibration:
        pooled = Observations.join([steadied(rig.cameras, frame) for frame in frames])
        pooled = pooled[pooled.used.sum(axis=1) >= 2]
    locator = fit_locator(
        *(rig, pooled, cells),
        density=spacing_of(fullest.position) ** -3 if len(fullest) > 1 else 0.0,
        tolerance=rig.tolerance if survey.method == "triangulation" else np.inf,
        published=survey.settings.model == "published",
        given=survey.method == "given",
    )
    findings.describe_disparity(result, survey, locator, pooled, cells)
    # With two cameras IPR has no third view to reject a ghost by, so its raw spots tell best.
    raw = survey.method == "triangulation" or len(rig.cameras) == 2
    spots = [d.spots for d in survey.detections] if raw else [spots_of(frame) for frame in frames]
    findings.describe_ghosts(result, ghost_share(rig, spots, survey.detections[0].visible))
    findings.describe_unexplained(result, survey)
    return replace(locator, vibration=vibration)


def _correlation(survey: Survey, surveyed: dict[int, tuple[Located, str]]) -> Correlation:
    measurement, settings = survey.measurement, survey.settings
    tracker = Tracker(measurement.pairing, settings.max_displacement)
    frames = [
        TrackedFrame(index, located, given_track=given_tracks(measurement, index))
        for index, (located, _) in surveyed.items()
    ]
    pairs = []
    for first, second in pairwise(frames):
        if tracker.joins(first.index, second.index):
            links = tracker.link(first, second)
            pairs.append((first.located[links.start], second.located[links.end]))
    return measure_correlation(pairs, settings.model == "published")


def _all_frames(
    survey: Survey, locator: Locator, frames: range, surveyed: dict[int, tuple[Located, str]]
) -> Iterator[tuple[Located, str]]:
    """Each frame's particles and its trouble, if any. Surveyed frames are not done again."""
    rest = [index for index in frames if index not in surveyed]
    work = partial(_frame_block, survey.reconstructor(), locator, rest)
    fresh = (
        survey.runner.map("Reconstructing frames", work, len(rest), survey.memory)
        if rest
        else iter(())
    )
    for index in frames:
        yield surveyed.pop(index) if index in surveyed else next(fresh)
    yield from fresh  # nothing is left; this lets the stage end


def _frame_block(
    reconstructor: Reconstructor, locator: Locator, frames: list[int], block: int
) -> tuple[Located, str]:
    return _locate(locator, reconstructor(frames[block]))


def _locate(locator: Locator, frame: Reconstruction) -> tuple[Located, str]:
    observed: Observations = frame.observed
    if locator.offset_covariance is None:
        observed = observed[
            locator.cameras.contains(observed.position, EDGE) & (observed.used.sum(axis=1) >= 2)
        ]
    if frame.fault:
        return locator(observed), f"skipped, being {frame.fault}"
    unfinished = "IPR was still finding particles at --ipr-rounds, so expect gaps and ghosts"
    return locator(observed), "" if frame.converged else unfinished
