"""The located particles of every frame of the recording, in order."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.reconstruction.reconstructor import Reconstruction, Reconstructor
from uqflow.ptv.survey.passes import Survey
from uqflow.ptv.tracking.tracks import TrackedFrame, Tracker, given_tracks
from uqflow.ptv.tracking.velocity import Correlation, measure_correlation
from uqflow.ptv.uncertainty.location import Located, Locator

EDGE = 1.0  # px beyond the volume within which a particle is still reported


def all_frames(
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
    return locate(locator, reconstructor(frames[block]))


def locate(locator: Locator, frame: Reconstruction) -> tuple[Located, str]:
    observed: Observations = frame.observed
    if locator.offset_covariance is None:
        observed = observed[
            locator.cameras.contains(observed.position, EDGE) & (observed.used.sum(axis=1) >= 2)
        ]
    if frame.fault:
        return locator(observed), f"skipped, being {frame.fault}"
    unfinished = "IPR was still finding particles at --ipr-rounds, so expect gaps and ghosts"
    return locator(observed), "" if frame.converged else unfinished


def survey_correlation(survey: Survey, surveyed: dict[int, tuple[Located, str]]) -> Correlation:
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
