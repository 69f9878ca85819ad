"""Reconstructing a sample of frames again and again, until what all frames share has settled.

That is the optics, the calibration, the static background and the extent of the light. Afterwards
every run of frames is reconstructed on its own, so memory does not grow with the recording.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.core.errors import InputError
from uqflow.ptv.arrays import Booleans, Floats
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.imaging.background import (
    FEWEST_FRAMES,
    SAMPLED_FRAMES,
    facing,
    lasts,
    refine_static,
)
from uqflow.ptv.imaging.frames import Source
from uqflow.ptv.imaging.noise import with_noise
from uqflow.ptv.imaging.optics import Optics
from uqflow.ptv.imaging.spots import LIGHT, SHAPE, STREAK, TYPICAL
from uqflow.ptv.measurement import Measurement
from uqflow.ptv.reconstruction.intersection import solve
from uqflow.ptv.reconstruction.matching import Search, camera_orders
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.reconstruction.particles import Rig
from uqflow.ptv.reconstruction.reconstructor import Reconstruction, Reconstructor
from uqflow.ptv.reconstruction.runs import divide_frames, reconstruct_run
from uqflow.ptv.reconstruction.shake_the_box import Run
from uqflow.ptv.reconstruction.triangulation import Detections, match, triangulate
from uqflow.ptv.settings import PtvSettings
from uqflow.ptv.survey.alignment import find_shifts, find_swap, follow_disparity, swapped_pair
from uqflow.ptv.survey.glance import glance, side_by_side
from uqflow.ptv.survey.lit_box import first_box, lit_box
from uqflow.ptv.survey.otf import with_spots
from uqflow.ptv.survey.sample import (
    MOST_FRAMES,
    SHORTEST_RUN,
    affordable_tolerance,
    chance_matches,
    sample_runs,
    spread,
)
from uqflow.ptv.survey.self_calibration import self_calibrate

FIRST_ROUNDS = 8  # of IPR, while the optics are still rough
MOST_PASSES = 8
SAME_OPTICS = 0.04  # relative change of a spot's moments
SAME_COUNT = 0.01
SETTLED = 0.1  # px; a smaller correction changes no match
BYTES_PER_PIXEL = 24


@dataclass
class Survey:
    """The sampled ``runs`` of frames, their latest reconstruction, and the rig as known so far."""

    measurement: Measurement
    settings: PtvSettings
    runner: Runner
    target: Cameras
    warn: Callable[..., None]
    sources: list[Source] = field(init=False)
    rig: Rig = field(init=False)
    runs: dict[range, Run] = field(init=False)
    detections: list[Detections] = field(init=False)
    _dark_noise: Floats = field(init=False)
    _density: float = field(init=False)
    _mismatch: str = ""

    def run(self, sources: list[Source], chosen: range) -> None:
        """Survey the ``chosen`` frames: first by triangulation, which is cheap, then in full."""
        self._glance(sources, chosen)
        self._detect(chosen)
        self._triangulate()
        if len(self.target) == 2:
            self._refuse_swap(swapped_pair(self.rig, self.detections))
        if not self._plainly_aligned() and self._align():
            self._triangulate()
        for _ in range(self.settings.self_calibration - 1):
            if not SETTLED < self._self_calibrate() < np.inf:
                break
            self._triangulate()
        self._find_the_light()
        self._measure_optics()
        self._settle()
        if self.settings.self_calibration and self._self_calibrate() == np.inf:
            self.warn(
                "Too few particles are seen by all cameras for self-calibration, so the target's "
                "calibration is used as it is. Give more frames."
            )

    @property
    def method(self) -> str:
        return self.settings.recon if self.measurement.particles is None else "given"

    @property
    def memory(self) -> int:
        """The peak bytes of one frame's reconstruction."""
        shapes = self.target.shapes
        return int(BYTES_PER_PIXEL * len(shapes) * np.prod(shapes.max(axis=0)))

    @property
    def frames(self) -> dict[int, Reconstruction]:
        """The sampled frames that could be reconstructed."""
        every = (item for run in self.runs.values() for item in run.frames.items())
        return {index: frame for index, frame in every if not frame.skipped}

    @property
    def usual_count(self) -> float:
        """The median number of particles in a frame."""
        return float(np.median([len(frame.observed) for frame in self.frames.values()]))

    def reconstructor(self) -> Reconstructor:
        rounds, given = self.settings.ipr_rounds, self.measurement.particles
        return Reconstructor(self.sources, self.rig, self.method, rounds, given)

    def pooled(self) -> Observations:
        """The particles of all sampled frames that two cameras or more see."""
        observed = Observations.join([frame.observed for frame in self.frames.values()])
        return observed[observed.used.sum(axis=1) >= 2]

    def _trusted(self) -> tuple[Observations, Floats]:
        """The linked particles with their steps, or all particles if too few are linked."""
        observed = Observations.join([frame.observed for frame in self.frames.values()])
        runs = self.runs.values()
        steps = np.concatenate(
            [r.motion(k) for r in runs for k in r.frames if not r.frames[k].skipped]
        )
        linked: Booleans = np.isfinite(steps[:, 0])
        kept = (linked | (linked.sum() < 0.25 * len(linked))) & (observed.used.sum(axis=1) >= 2)
        return observed[kept], steps[kept]

    def _glance(self, sources: list[Source], chosen: range) -> None:
        box = first_box(self.target)
        frames = [
            k for run in spread(divide_frames(chosen, self.measurement.pairing, 2)) for k in run
        ]
        work = partial(
            _glance_block,
            facing(sources, self.target, box),
            frames[:MOST_FRAMES],
            self.settings.diameter,
        )
        found = list(self.runner.map("Measuring the images", work, len(sources), self.memory))
        self.sources, optics = [source for source, _ in found], side_by_side([o for _, o in found])
        self._dark_noise = optics.noise[:, 0]
        self.rig = Rig(self.target, optics, self.settings.threshold, 1.0, box)

    def _detect(self, chosen: range) -> None:
        """Fit the spots of one frame, choose the sample by their number, and fit the others'."""
        finder = replace(self.reconstructor(), method="spots", survey=True)
        pairing, found = self.measurement.pairing, {}
        for run in spread(divide_frames(chosen, pairing, 1))[:MOST_FRAMES]:
            found[run[0]] = self.runner.once("Counting particle images", partial(finder, run[0]))
            if count := _spots(found[run[0]]):
                break
        else:
            raise InputError(
                "No frame shows particles in every camera; check the images and --frames."
            )
        runs = sample_runs(chosen, pairing, count, SHORTEST_RUN if self.method == "stb" else 2)
        runs += [] if any(run[0] in own for own in runs) else [run]
        rest = [index for run in runs for index in run if index not in found]
        work = partial(_frame_block, finder, rest)
        if rest:
            fresh = self.runner.map("Finding particle images", work, len(rest), self.memory)
            found |= dict(zip(rest, list(fresh), strict=True))
        self.runs = {run: Run({index: found[index] for index in run}) for run in runs}
        self.detections = [
            f.detections for f in self.frames.values() if f.detections and not f.fault
        ]
        spots = [
            np.concatenate(own) for own in zip(*(d.spots for d in self.detections), strict=True)
        ]
        plane = self.rig.optics.plane.copy()
        plane[:, TYPICAL] = [np.median(own[:, LIGHT]) for own in spots]
        per_image = np.array([len(own) for own in spots]) / len(self.detections)
        self._density = float(np.mean(per_image / self.target.shapes.prod(axis=1)))
        tolerance = self.settings.tolerance or affordable_tolerance(self.target, self._density)
        self.rig = replace(
            self.rig, optics=replace(self.rig.optics, plane=plane), tolerance=tolerance
        )

    def _plainly_aligned(self) -> bool:
        """Whether most spots of every camera found a match, where few would by chance."""
        spots = np.sum([[len(own) for own in frame.spots] for frame in self.detections], axis=0)
        matched = np.min(self.pooled().used.sum(axis=0) / spots)
        return (
            matched > 0.7 and chance_matches(self.target, self._density, self.rig.tolerance) < 0.1
        )

    def _align(self) -> bool:
        """Shift the cameras onto each other if they need it, and say whether they did."""
        shifts = find_shifts(self.rig, self.detections)
        lost = [
            name
            for name, shift in zip(self.target.names, shifts, strict=True)
            if np.isnan(shift[0])
        ]
        if lost:
            self._refuse_swap(find_swap(self.rig, self.detections))
            who = "the cameras" if len(lost) == len(shifts) else f"camera {', '.join(lost)}"
            self._mismatch = (
                f"The particle images of {who} match the others no better than by chance. Look for "
                "swapped or unsynchronised cameras, a mirrored image, a calibration off by more "
                "than 10 px, or a wrong volume."
            )
        if not self.settings.self_calibration:
            if not lost and np.abs(shifts).max() > 0.4:
                self.warn(
                    f"The cameras disagree by about {np.abs(shifts).max():.1f} px, which loses "
                    "particles and makes ghosts. Turn --self-calibration on.",
                    "serious",
                )
            return False
        shifted = replace(self.rig, cameras=self.target.shifted(np.nan_to_num(shifts)))
        self.rig = replace(self.rig, cameras=follow_disparity(shifted, self.detections))
        return True

    @staticmethod
    def _refuse_swap(swap: tuple[str, str] | None) -> None:
        if swap:
            raise InputError(
                f"Cameras {swap[0]} and {swap[1]} are swapped: the images of each fit the "
                "other's calibration. Exchange their images, or their target points."
            )

    def _triangulate(self) -> None:
        frames = self.frames
        work = partial(_triangulate_block, self.rig, [f.detections for f in frames.values()])
        found = self.runner.map("Matching", work, len(frames), memory=self.memory)
        self._update(dict(zip(frames, list(found), strict=True)))

    def _update(self, observed: dict[int, Observations]) -> None:
        for run in self.runs.values():
            for index in run.frames.keys() & observed.keys():
                run.frames[index] = replace(run.frames[index], observed=observed[index])

    def _find_the_light(self) -> None:
        """Widen the lit box for as long as more spots match near its faces than would by chance."""
        search = Search(
            camera_orders(self.target)[0], self.rig.tolerance / 2, min(len(self.target), 3)
        )
        first = self.rig.lit
        for _ in range(4):
            found, chance = (
                np.concatenate(
                    [match(rig, d.spots, d.visible, search).position for d in self.detections[:8]]
                )
                for rig in (self.rig, self.rig.decoy())
            )
            if not self._move_the_light(found, chance):
                break
        if not np.allclose(first, self.rig.lit, atol=self.target.pixel_size):
            self._triangulate()

    def _move_the_light(self, found: Floats, chance: Floats) -> bool:
        """Fit the lit box to the particles, and return whether it grew."""
        old, box = self.rig.lit, lit_box(self.rig.cameras, self.rig.lit, found, chance)
        self.rig, self.sources = (
            replace(self.rig, lit=box),
            facing(self.sources, self.rig.cameras, box),
        )
        return bool(np.any((box - old) * [-1, 1] > 2 * self.target.pixel_size))

    def _settle(self) -> None:
        """Reconstruct the sample and measure the rig on it in turn, until neither changes."""
        rounds, count = min(FIRST_ROUNDS, self.settings.ipr_rounds), 0
        for number in range(MOST_PASSES):
            self._reconstruct(rounds, range(number + 1, number + 2) if number else range(2))
            if self._mismatch and not self._tracks_hold():
                return self.warn(f"{self._mismatch} The particles may all be ghosts.", "serious")
            trusted, rounds = self._trusted()[0], self.settings.ipr_rounds
            grown = number > 0 and len(trusted) > (1 + SAME_COUNT) * count + 2
            count = len(trusted)
            if number == MOST_PASSES - 1 or not count:
                return
            changes = [grown, self._measure_optics() > SAME_OPTICS]
            changes.append(self._refine_backgrounds() and number < 2)
            if self.method != "triangulation":
                changes.append(self._move_the_light(trusted.position, np.empty((0, 3))))
            if self.settings.self_calibration > 1:
                changes.append(SETTLED / 3 < self._self_calibrate() < np.inf)
            if not any(changes) and (number or all(f.converged for f in self.frames.values())):
                return

    def _tracks_hold(self) -> bool:
        """Whether particles are found and linked, although the spots did not seem to match.

        That happens in very dense images. Otherwise the run stops here, before it costs more.
        """
        links = sum(run.link_count for run in self.runs.values())
        steps = sum(len(run) - 1 for run in self.runs)
        if not steps or self.method in ("triangulation", "given"):
            return False
        if links < 0.1 * steps * np.median([min(map(len, d.spots)) for d in self.detections]):
            raise InputError(self._mismatch)
        return True

    def _reconstruct(self, rounds: int, sweeps: range) -> None:
        reconstructor = replace(self.reconstructor(), rounds=rounds, survey=True)
        work = partial(
            _run_block,
            reconstructor,
            list(self.runs.items()),
            self.settings.max_displacement,
            sweeps,
        )
        found = self.runner.map("Measuring the optics", work, len(self.runs), self.memory)
        self.runs = dict(zip(self.runs, list(found), strict=True))

    def _refine_backgrounds(self) -> bool:
        """Estimate the static backgrounds again without the particles; return whether any exist."""
        frames = {k: frame for k, frame in self.frames.items() if not frame.fault}
        if len(frames) < FEWEST_FRAMES or self.settings.background in ("smooth", "none"):
            return False
        cameras = [
            camera
            for camera, source in enumerate(self.sources)
            if source.static or lasts([f.leftovers[camera] for f in frames.values() if f.leftovers])
        ]
        if not cameras or self.method == "given":
            return False
        frames = dict(list(frames.items())[:: -(-len(frames) // (2 * SAMPLED_FRAMES))])
        work = partial(_background_block, self.sources, cameras, frames, self.rig.optics.noise)
        found = self.runner.map("Measuring the background", work, len(cameras), 4 * self.memory)
        refined = dict(zip(cameras, list(found), strict=True))
        self.sources = [refined.get(c, source) for c, source in enumerate(self.sources)]
        return True

    def _self_calibrate(self) -> float:
        """One pass. Returns the RMS correction in pixels, or infinity if none could be made."""
        before = self.rig.cameras
        after = self_calibrate(self.target, before, self._trusted()[0])
        if after is None:
            return np.inf
        self.rig = replace(self.rig, cameras=after)
        if self.method != "given":
            seen = {index: frame.observed for index, frame in self.frames.items()}
            self._update(
                {
                    k: replace(o, position=solve(after, o, o.fit_covariance).position)
                    for k, o in seen.items()
                }
            )
        grid = before.lattice(4)
        return float(np.sqrt(np.mean((after.project(grid) - before.project(grid)) ** 2)))

    def _measure_optics(self) -> float:
        """Fit the optics again, and return the largest relative change of what matters to a fit.

        That is the usual spot's moments, their spreads and the streaks; the noise and the
        light count a tenth as much.
        """
        old = self.rig.optics
        new = with_spots(old, self.rig.cameras, *self._trusted())
        samples = [frame.noise for frame in self.frames.values() if frame.noise is not None]
        self.rig = replace(self.rig, optics=(new := with_noise(new, samples, self._dark_noise)))
        change = np.abs(new.plane - old.plane)
        return max(
            float(np.max(change[:, [*range(SHAPE, STREAK), -1]] / new.plane[:, SHAPE, None])),
            float(change[:, -2].max()),
            abs(new.exposure - old.exposure) / (new.exposure + old.exposure + 0.2),
            float(np.abs(np.log(new.noise[:, 0] / old.noise[:, 0])).max()) / 10,
            float(np.abs(np.log(new.peak_variance / old.peak_variance)).max()) / 10,
            abs(float(np.log(new.light_spread / old.light_spread))) / 10,
            abs(float(np.log(new.dimmest / old.dimmest))) / 10,
        )


def _glance_block(
    sources: list[Source], frames: list[int], diameter: float | None, block: int
) -> tuple[Source, Optics]:
    return glance(sources[block], frames, diameter)


def _frame_block(reconstructor: Reconstructor, frames: list[int], block: int) -> Reconstruction:
    return reconstructor(frames[block])


def _run_block(
    reconstructor: Reconstructor,
    runs: list[tuple[range, Run]],
    reach: float | None,
    sweeps: range,
    block: int,
) -> Run:
    return reconstruct_run(reconstructor, *runs[block], reach, sweeps)


def _triangulate_block(rig: Rig, detections: list[Any], block: int) -> Observations:
    return triangulate(rig, detections[block])


def _background_block(
    sources: list[Source],
    cameras: list[int],
    frames: dict[int, Reconstruction],
    noise: Floats,
    block: int,
) -> Source:
    camera, seen = cameras[block], []
    for index, frame in frames.items():
        assert frame.levels and frame.scales
        spots = frame.observed.spots[:, camera].copy()
        spots[:, LIGHT] *= frame.scales[camera]
        seen.append((index, spots, frame.levels[camera]))
    return replace(sources[camera], static=refine_static(sources[camera], seen, noise[camera]))


def _spots(frame: Reconstruction) -> int:
    return min(map(len, frame.detections.spots)) if frame.detections else 0
