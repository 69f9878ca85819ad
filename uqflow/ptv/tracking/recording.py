"""The tracked frames of the whole recording, made in blocks and handed over in order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from uqflow.ptv.arrays import Array, Booleans
from uqflow.ptv.linking.links import with_brightness
from uqflow.ptv.reconstruction.mismatch import Usual, camera_misfit, diagnose
from uqflow.ptv.reconstruction.reconstructor import Reconstruction, Reconstructor
from uqflow.ptv.reconstruction.runs import divide_frames, reconstruct_run
from uqflow.ptv.reconstruction.shake_the_box import Run
from uqflow.ptv.reconstruction.timing import mistimed_steps, step_lengths
from uqflow.ptv.survey.state import Survey
from uqflow.ptv.tracking.quantities import Quantities
from uqflow.ptv.tracking.track_fit import TrackFit
from uqflow.ptv.tracking.tracks import NONE, TrackedFrame, Tracker
from uqflow.ptv.uncertainty.fitting import Uncertainty
from uqflow.ptv.uncertainty.ghosts import GhostModel
from uqflow.ptv.uncertainty.patterns import POSITION, TRACK, AlongTracks, ByFrame, Stencil

EDGE = 0.3  # px beyond the volume, within which a particle is still reported
SWEEPS = range(4)
# Shake-The-Box starts each block from nothing, which long blocks make up for. Short ones need less
# memory and keep more workers busy.
BLOCK_FRAMES = {"stb": 20, "other": 10}
BYTES_PER_SPOT = 600


def quantities_of(
    survey: Survey, uncertainty: Uncertainty, bins: tuple[int, int, int], frames: range
) -> Quantities:
    """What turns particles into rows. By default, tracks are fitted if they can have 3 frames."""
    measurement, wanted = survey.measurement, survey.settings.track_fit
    noise: list[tuple[str | list[float], float]] = []
    for _, pattern in uncertainty.errors.sources:
        if isinstance(pattern, AlongTracks):
            noise.append((pattern.std, pattern.correlation))
        elif isinstance(pattern, ByFrame):
            noise.append((np.sqrt(np.diag(pattern.covariance)).tolist(), 0.0))
    fit = TrackFit(0 if wanted == "auto" else wanted, measurement.dt, noise)
    fits = measurement.pairing == "sequence" and len(frames) > 2 if wanted == "auto" else wanted
    locator, errors = uncertainty.locator, uncertainty.errors
    return Quantities(locator, errors, measurement.dt, bins, fit if fits else None, survey.binning)


def new_tracker(survey: Survey) -> Tracker:
    given = survey.measurement.particles
    return Tracker(
        *(survey.measurement.pairing, survey.settings.max_displacement),
        *(survey.rig.cameras.pixel_size, given is not None and given.track is not None),
    )


def tracked_blocks(
    survey: Survey, ghosts: GhostModel, quantities: Quantities, frames: range
) -> Iterator[list[TrackedFrame]]:
    """Yield the ``frames`` in order, with their particles, links, vectors and fitted tracks.

    The recording is cut into runs of up to 20 frames, whatever the number of workers, and each run
    is one block of work. What depends on two runs is left to the caller. If the survey took the
    whole recording, its reconstruction is used.
    """
    runs, longest = list(survey.runs), BLOCK_FRAMES.get(survey.method, BLOCK_FRAMES["other"])
    if sum(map(len, runs)) < len(frames):
        runs = divide_frames(frames, survey.measurement.pairing, longest)
    misfits = [camera_misfit(frame.observed) for frame in survey.frames.values()]
    pixel_size = survey.rig.cameras.pixel_size
    work = _Blocks(
        *(survey.reconstructor(), ghosts, quantities, new_tracker(survey), frames, runs),
        {indices: run for indices, run in survey.runs.items() if indices in runs},
        Usual(survey.usual_count, survey.usual_spots, np.median(misfits, axis=0)),
        [step for run in survey.runs.values() for step in step_lengths(run, pixel_size).values()],
    )
    held = BYTES_PER_SPOT * len(survey.target) * survey.usual_count * max(map(len, runs))
    return survey.runner.map("Tracking", work, len(runs), survey.memory + held)


@dataclass(frozen=True)
class _Blocks:
    """The work on each of ``runs``, which make up the ``recording``: from images to finished rows.

    ``done`` are runs that the survey has reconstructed, and ``usual_steps`` its steps' lengths.
    """

    reconstructor: Reconstructor
    ghosts: GhostModel
    quantities: Quantities
    tracker: Tracker
    recording: range
    runs: list[range]
    done: dict[range, Run]
    usual: Usual
    usual_steps: list[float]

    def __call__(self, block: int) -> list[TrackedFrame]:
        frames = self._frames(*self._reconstruct(self.runs[block]))
        tracker = replace(self.tracker)
        for frame in frames:
            if (last := tracker.add(frame)) is not None:
                frame.vectors = self.quantities.vectors(last, frame, frame.links[last.index])
        frames[0].starts_block = True
        if (fit := self.quantities.track_fit) is not None:
            roughness = fit.tune(self.quantities.track_columns(frames))
            reach, inside = fit.reach(roughness), self.runs[block]
            for frame in frames:
                frame.roughness, near = (
                    roughness,
                    range(frame.index - reach, frame.index + reach + 1),
                )
                if all(index in inside for index in near if index in self.recording):
                    frame.fit = self.quantities.fit(frames, frame)
        return frames

    def _frames(self, run: Run, troubles: dict[int, str]) -> list[TrackedFrame]:
        """The particles that are reported, and the links between them."""
        cameras, given = self.quantities.locator.cameras, self.reconstructor.given
        lengths = step_lengths(run, cameras.pixel_size).items()
        sound = {k: step for k, step in lengths if k not in troubles and k - 1 not in troubles}
        durations = mistimed_steps(sound, self.usual_steps if len(run.frames) == 2 else ())
        frames, kept = [], {}
        light = {index: found.observed.brightness for index, found in run.frames.items()}
        for index, found in sorted(run.frames.items()):
            ghost = self.ghosts(found.observed, *run.link_record(index, cameras))
            columns = self.quantities.particles(index, found.observed, ghost)
            if given is not None:
                columns["particles/input_row"] = rows = np.flatnonzero(given.frame == index)
                if given.track is not None:
                    columns[TRACK] = np.maximum(given.track[rows], NONE).astype(np.int64)
            kept[index] = np.ones(len(ghost), bool) if given else self._reported(columns)
            reported = self.quantities.positions({k: v[kept[index]] for k, v in columns.items()})
            links = {
                first: with_brightness(links, light[first], light[index]).among(
                    kept[first], kept[index]
                )
                for (first, second), links in run.links.items()
                if first < second == index
            }
            trouble = troubles.get(index) or _trouble(found)
            frames.append(
                TrackedFrame(index, reported, found.skipped, trouble, durations.get(index), links)
            )
        return frames

    def _reconstruct(self, indices: range) -> tuple[Run, dict[int, str]]:
        """Also say why frames are unlike the rest, and do them again without a camera at fault."""
        maker, reach = self.reconstructor, self.tracker.reach
        run = self.done.get(indices) or reconstruct_run(maker, indices, Run(), reach, SWEEPS)
        causes = {
            index: cause
            for index, frame in run.frames.items()
            if not (frame.skipped or maker.given)
            and (cause := diagnose(maker, index, frame.observed, self.usual))
        }
        if blamed := tuple((k, camera) for k, (_, camera) in causes.items() if camera is not None):
            maker = replace(maker, left_out=blamed)
            run = reconstruct_run(maker, indices, run, reach, SWEEPS)
        return run, {index: cause for index, (cause, _) in causes.items()}

    def _reported(self, columns: dict[str, Array]) -> Booleans:
        """The particles that two cameras see, and that may lie in the volume."""
        cameras = self.quantities.locator.cameras
        beyond = np.abs(columns[POSITION] - cameras.centre) - cameras.half_size
        outside = np.flatnonzero(beyond.max(axis=1) > 0)
        variances = self.quantities.errors.variances(columns, Stencil.of_positions(outside))
        beyond[outside] -= 2 * np.sqrt(variances["calibration"][:, 0])
        return (beyond.max(axis=1) < EDGE * cameras.pixel_size) & (columns["particles/cameras"] > 1)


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
