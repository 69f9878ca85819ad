"""What the survey knows so far, and the steps that several of its stages repeat."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.ptv.arrays import Booleans, Floats
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.imaging.background import facing
from uqflow.ptv.imaging.frames import CameraImages
from uqflow.ptv.measurement import Measurement
from uqflow.ptv.reconstruction.intersection import solve
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.reconstruction.particles import Rig
from uqflow.ptv.reconstruction.reconstructor import Reconstruction, Reconstructor
from uqflow.ptv.reconstruction.shake_the_box import Run
from uqflow.ptv.reconstruction.streaks import hidden_streak, wholes
from uqflow.ptv.reconstruction.triangulation import Detections, triangulate
from uqflow.ptv.settings import PtvSettings
from uqflow.ptv.survey.self_calibration import self_calibrate

BYTES_PER_PIXEL = 24


class Trusted(NamedTuple):
    """Particles, their steps ``(n, 3)`` in metres per frame or NaN, and their `hidden_streak`."""

    observed: Observations
    steps: Floats
    hidden: Floats


@dataclass
class Survey:
    """A sample of the recording, and the rig as measured on it. `run_survey` fills it in.

    Attributes
    ----------
    target : the cameras as the target alone calibrates them.
    warn : takes a warning's text and level.
    binning : the recorded pixels along the edge of one of the ``measurement``'s.
    sources, rig : each camera's images with their background; the cameras, optics and lit box.
    runs : the latest reconstruction of each sampled run of frames.
    detected, detections : some sampled frames, and their spots as fitted in each image alone.
    dark_variance : ``(N,)`` in counts², of the pixels between the particles.
    density : spots per pixel.
    mismatch : why the cameras do not seem to show the same particles, if they do not.
    """

    measurement: Measurement
    settings: PtvSettings
    runner: Runner
    target: Cameras
    warn: Callable[..., None]
    binning: int = 1
    sources: list[CameraImages] = field(init=False)
    rig: Rig = field(init=False)
    runs: dict[range, Run] = field(init=False)
    detected: list[int] = field(init=False)
    detections: list[Detections] = field(init=False)
    dark_variance: Floats = field(init=False)
    density: float = field(init=False)
    mismatch: str = ""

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

    @property
    def usual_spots(self) -> Floats:
        """The median number ``(N,)`` of spots in each camera's image."""
        return np.median([[len(own) for own in d.spots] for d in self.detections], axis=0)

    def reconstructor(self) -> Reconstructor:
        rounds, given = self.settings.ipr_rounds, self.measurement.particles
        return Reconstructor(self.sources, self.rig, self.method, rounds, given)

    def pooled(self) -> Observations:
        """The particles of all sampled frames that two cameras or more see."""
        observed = Observations.join([frame.observed for frame in self.frames.values()])
        return observed[observed.used.sum(axis=1) >= 2]

    def trusted(self) -> Trusted:
        """The linked particles, which are seldom ghosts; all if under a quarter are linked."""
        parts = []
        for run in self.runs.values():
            for index, frame in run.frames.items():
                if not frame.skipped:
                    seen, steps = frame.observed, run.motion(index)
                    share = np.exp(seen.log_light.mean(axis=1))
                    whole = wholes(seen.position, share, steps, self.target.pixel_size)
                    hidden = hidden_streak(whole, seen.position, share)[whole]
                    parts.append((seen, steps, hidden))
        every, all_steps, all_hidden = zip(*parts, strict=True)
        found = Trusted(
            Observations.join(list(every)), np.concatenate(all_steps), np.concatenate(all_hidden)
        )
        linked: Booleans = np.isfinite(found.steps[:, 0])
        kept = (linked | (4 * linked.sum() < len(linked))) & (found.observed.used.sum(axis=1) >= 2)
        return Trusted(found.observed[kept], found.steps[kept], found.hidden[kept])

    def triangulate(self) -> None:
        """Match the spots of the sampled frames again, with the rig as it is now."""
        frames = self.frames
        work = partial(_triangulate_block, self.rig, [f.detections for f in frames.values()])
        found = self.runner.map("Matching", work, len(frames), memory=self.memory)
        self._update(dict(zip(frames, list(found), strict=True)))

    def search_in(self, box: Floats) -> bool:
        """Seek particles in ``box`` ``(3, 2)`` from now on, and return whether it grew."""
        grown = (box - self.rig.lit) * [-1, 1] > 2 * self.target.pixel_size
        self.rig = replace(self.rig, lit=box)
        self.sources = facing(self.sources, self.rig.cameras, box)
        return bool(grown.any())

    def self_calibrate(self) -> float:
        """Correct the cameras on the trusted particles, and move all particles to suit.

        Returns the RMS correction over the particles in pixels, or infinity if there are too few
        particles to make one.
        """
        before, trusted = self.rig.cameras, self.trusted().observed
        after = self_calibrate(self.target, before, trusted)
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
        change = after.project(trusted.position) - before.project(trusted.position)
        return float(np.sqrt(np.mean(change**2)))

    def _update(self, observed: dict[int, Observations]) -> None:
        for run in self.runs.values():
            for index in run.frames.keys() & observed.keys():
                run.frames[index] = replace(run.frames[index], observed=observed[index])


def _triangulate_block(rig: Rig, detections: list[Detections | None], block: int) -> Observations:
    spots = detections[block]
    assert spots is not None
    return triangulate(rig, spots)
