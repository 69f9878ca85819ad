"""One frame, from its images to its `Observations`: the block of work of ``ptv-uq``."""

from dataclasses import dataclass, replace

import numpy as np

from uqflow.ptv.arrays import Floats, tree_of
from uqflow.ptv.imaging.frames import Frame, Source, load_frame
from uqflow.ptv.imaging.noise import noise_sample
from uqflow.ptv.measurement import GivenParticles
from uqflow.ptv.reconstruction import ipr
from uqflow.ptv.reconstruction.matching import MARGIN
from uqflow.ptv.reconstruction.observations import Observations, observe_particles
from uqflow.ptv.reconstruction.particles import Rig, place
from uqflow.ptv.reconstruction.triangulation import Detections, detect, triangulate

FARTHEST_GIVEN = 3.0  # px from the particle in the images


@dataclass(frozen=True)
class Reconstruction:
    """What one frame gave. ``fault`` says why it gave nothing.

    The survey also keeps what it needs to measure the optics and to visit the frame again.
    """

    observed: Observations
    fault: str = ""
    noise: Floats | None = None
    levels: list[Floats] | None = None
    detections: Detections | None = None
    converged: bool = True


@dataclass(frozen=True)
class Reconstructor:
    """Reconstructs frames by ``method``: ``ipr``, ``triangulation``, ``given`` or ``spots``."""

    sources: list[Source]
    rig: Rig
    method: str
    rounds: int
    given: GivenParticles | None = None

    def __call__(
        self, index: int, earlier: Reconstruction | None = None, survey: bool = False
    ) -> Reconstruction:
        levels = earlier.levels if earlier else None
        frame = load_frame(self.sources, index, self.rig.optics.noise, levels)
        names = self.rig.cameras.names
        faults = [
            f"{fault} in camera {name}"
            for fault, name in zip(frame.faults, names, strict=True)
            if fault
        ]
        if faults:
            return Reconstruction(self._unseen(index, frame), ", ".join(faults))
        if self.method in ("triangulation", "spots"):
            return self._by_triangulation(frame, survey)
        start = self._start(index, earlier)
        particles, converged = ipr.reconstruct(self.rig, frame, self.rounds, start)
        observed = observe_particles(self.rig, frame, particles)
        if self.method == "given":
            observed = self._support(index, frame, observed)
        if not survey:
            return Reconstruction(observed, converged=converged)
        noise = noise_sample(frame, list(particles.spots.swapaxes(0, 1)), self.rig.optics)
        return Reconstruction(observed, "", noise, frame.levels, None, converged)

    def _start(self, index: int, earlier: Reconstruction | None) -> tuple[Floats, Floats] | None:
        typical = self.rig.optics.light
        if self.method == "given":
            position = self._given(index)
            position = position[self.rig.cameras.contains(position, MARGIN)]
            return position, np.tile(typical, (len(position), 1))
        if earlier is None:
            return None
        found = earlier.observed
        mean = np.exp(found.log_light(self.rig).sum(axis=1) / np.maximum(found.used.sum(axis=1), 1))
        return found.position, np.where(found.used, found.light, mean[:, None] * typical)

    def _by_triangulation(self, frame: Frame, survey: bool) -> Reconstruction:
        detections = detect(self.rig, frame)
        if self.method == "spots":
            observed = self._nothing(frame)
        else:
            observed = triangulate(self.rig, detections)
        if not survey:
            return Reconstruction(observed)
        noise = noise_sample(frame, detections.spots, self.rig.optics)
        return Reconstruction(observed, "", noise, frame.levels, detections)

    def _support(self, index: int, frame: Frame, fitted: Observations) -> Observations:
        """Give each given particle the spots of the fitted one nearest to it.

        The fit includes the particles that were not given, since their light would drag it.
        """
        position = self._given(index)
        reach = FARTHEST_GIVEN * self.rig.cameras.pixel_size
        distance, row = tree_of(fitted.position).query(position, distance_upper_bound=reach)
        row = np.where(np.isfinite(distance), row, len(fitted) + np.arange(len(position)))
        both = Observations.join([fitted, self._unseen(index, frame)])
        return replace(both[row], position=position)

    def _given(self, index: int) -> Floats:
        return (
            np.empty((0, 3))
            if self.given is None
            else self.given.position[self.given.frame == index]
        )

    def _nothing(self, frame: Frame) -> Observations:
        none = place(self.rig, frame, np.empty((0, 3)), np.empty((0, len(self.sources))))
        return observe_particles(self.rig, frame, none)

    def _unseen(self, index: int, frame: Frame) -> Observations:
        """No particles, or the given ones without any image of them."""
        position = self._given(index)
        frame.visible[...] = False
        particles = place(self.rig, frame, position, np.zeros((len(position), len(self.sources))))
        return observe_particles(self.rig, frame, particles)
