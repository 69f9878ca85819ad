"""The tracked frames of the whole recording, made in blocks and handed over in order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from uqflow.ptv.arrays import Booleans, diagonal
from uqflow.ptv.reconstruction.intersection import calibration_covariance
from uqflow.ptv.reconstruction.mismatch import Usual, camera_misfit, diagnose
from uqflow.ptv.reconstruction.reconstructor import Reconstruction, Reconstructor
from uqflow.ptv.reconstruction.runs import divide_frames, reconstruct_run
from uqflow.ptv.reconstruction.shake_the_box import Run
from uqflow.ptv.survey.state import Survey
from uqflow.ptv.tracking.tracks import TrackedFrame, VectorMaker
from uqflow.ptv.tracking.velocity import Correlation, measure_correlation
from uqflow.ptv.uncertainty.fitting import Uncertainty
from uqflow.ptv.uncertainty.ghosts import GhostModel
from uqflow.ptv.uncertainty.location import Located, Locator

EDGE = 0.3  # px beyond the volume, within which a particle is still reported
SWEEPS = range(4)
# Shake-The-Box starts each block from nothing, which long blocks make up for. Short ones need less
# memory and keep more workers busy.
BLOCK_FRAMES = {"stb": 20, "other": 4}
BYTES_PER_SPOT = 600


def survey_correlation(survey: Survey, locator: Locator) -> Correlation:
    """Measure how alike errors are in successive frames, on the survey's linked particles."""
    pairs = []
    for run in survey.runs.values():
        located = {k: locator(frame.observed) for k, frame in run.frames.items()}
        for (first, second), links in run.links.items():
            if second == first + 1:
                pairs.append((located[first][links.start], located[second][links.end]))
    return measure_correlation(pairs, locator.published is not None)


def tracked_frames(
    survey: Survey, uncertainty: Uncertainty, make_vectors: VectorMaker, frames: range
) -> Iterator[TrackedFrame]:
    """Yield each of ``frames`` in order, with its particles, their covariances, links and vectors.

    The recording is cut into runs of up to 20 frames, whatever the number of workers, and each run
    is one block of work. Links between two runs are left to the `Tracker`. If the survey took the
    whole recording, its reconstruction is used.
    """
    runs, longest = list(survey.runs), BLOCK_FRAMES.get(survey.method, BLOCK_FRAMES["other"])
    if sum(map(len, runs)) < len(frames):
        runs = divide_frames(frames, survey.measurement.pairing, longest)
    misfits = [camera_misfit(frame.observed) for frame in survey.frames.values()]
    work = _Blocks(
        *(survey.reconstructor(), uncertainty.ghosts, make_vectors, runs),
        {indices: run for indices, run in survey.runs.items() if indices in runs},
        survey.settings.max_displacement,
        Usual(survey.usual_count, survey.usual_spots, np.median(misfits, axis=0)),
    )
    held = BYTES_PER_SPOT * len(survey.target) * survey.usual_count * max(map(len, runs))
    for block in survey.runner.map("Tracking", work, len(runs), survey.memory + held):
        while block:
            yield block.pop(0)


@dataclass(frozen=True)
class _Blocks:
    """The work on each of ``runs``: from its images to its particles, links and vectors."""

    reconstructor: Reconstructor
    ghosts: GhostModel
    make_vectors: VectorMaker
    runs: list[range]
    done: dict[range, Run]
    reach: float | None
    usual: Usual

    def __call__(self, block: int) -> list[TrackedFrame]:
        run, troubles = self._reconstruct(self.runs[block])
        locator, given = self.make_vectors.locator, self.reconstructor.given
        frames, kept = [], {}
        for index, frame in sorted(run.frames.items()):
            located = locator(frame.observed)
            kept[index] = rows = self._reported(located)
            ghost = self.ghosts(frame.observed, *run.link_record(index, locator.cameras))
            frames.append(
                TrackedFrame(
                    *(index, located[rows], ghost[rows]),
                    *(frame.skipped, troubles.get(index) or _trouble(frame)),
                    None
                    if given is None or given.track is None
                    else given.track[given.frame == index],
                )
            )
        for first, second in pairwise(frame for frame in frames if not frame.skipped):
            if (links := run.links.get((first.index, second.index))) is not None:
                second.links = links.among(kept[first.index], kept[second.index])
                if second.index == first.index + 1:
                    second.vectors = self.make_vectors(first, second, second.links)
        return frames

    def _reconstruct(self, indices: range) -> tuple[Run, dict[int, str]]:
        """Also say why frames are unlike the rest, and do them again without a camera at fault."""
        maker = self.reconstructor
        run = self.done.get(indices) or reconstruct_run(maker, indices, Run(), self.reach, SWEEPS)
        causes = {
            index: cause
            for index, frame in run.frames.items()
            if not (frame.skipped or maker.given)
            and (cause := diagnose(maker, index, frame.observed, self.usual))
        }
        if blamed := tuple((k, camera) for k, (_, camera) in causes.items() if camera is not None):
            maker = replace(maker, left_out=blamed)
            run = reconstruct_run(maker, indices, run, self.reach, SWEEPS)
        return run, {index: cause for index, (cause, _) in causes.items()}

    def _reported(self, located: Located) -> Booleans:
        """The particles that two cameras see, and that may lie in the volume."""
        if self.reconstructor.given:
            return np.ones(len(located), bool)
        cameras = self.make_vectors.locator.cameras
        beyond = np.abs(located.position - cameras.centre) - cameras.half_size
        out = beyond.max(axis=1) > 0
        shift = calibration_covariance(cameras, located.position[out], located.gain[out])
        beyond[out] -= 2 * np.sqrt(diagonal(shift))
        return (beyond.max(axis=1) < EDGE * cameras.pixel_size) & np.isfinite(
            located.parts["image"][:, 0, 0]
        )


def _trouble(frame: Reconstruction) -> str:
    if frame.fault:
        return (
            f"skipped, being {frame.fault}"
            if frame.skipped
            else f"{frame.fault}, which was left out"
        )
    return (
        ""
        if frame.converged
        else "IPR was still finding particles at --ipr-rounds, so expect gaps and ghosts"
    )
