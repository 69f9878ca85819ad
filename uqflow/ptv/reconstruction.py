"""One frame, from its images to its `Observations`: the block of work of ``ptv-uq``."""

from dataclasses import dataclass, replace

import numpy as np

from uqflow.ptv import ipr
from uqflow.ptv.arrays import Floats
from uqflow.ptv.images import Frame, Source, load_frame
from uqflow.ptv.measurement import GivenParticles
from uqflow.ptv.observations import Observations, observe_particles
from uqflow.ptv.otf import noise_sample
from uqflow.ptv.particles import Particles, Rig, place, refine
from uqflow.ptv.triangulation import Detections, detect, triangulate

GIVEN_SWEEPS = 20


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
    """Reconstructs frames by ``method``: ``ipr``, ``triangulation``, ``given`` or just ``spots``."""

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
        converged = True
        if self.method == "given":
            particles, observed = self._support(index, frame)
        else:
            particles, converged = ipr.reconstruct(
                self.rig, frame, self.rounds, earlier.observed if earlier else None
            )
            observed = observe_particles(self.rig, frame, particles)
        if not survey:
            return Reconstruction(observed)
        noise = noise_sample(frame, list(particles.spots.swapaxes(0, 1)), self.rig.optics)
        return Reconstruction(observed, "", noise, frame.levels, None, converged)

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

    def _support(self, index: int, frame: Frame) -> tuple[Particles, Observations]:
        """Fit the given particles to the images, only to see how well those support them."""
        position = self._given(index)
        light = np.tile(self.rig.optics.light, (len(position), 1))
        particles = place(self.rig, frame, position, light)
        for sweeps, move in ((2, False), (GIVEN_SWEEPS // 2, True), (GIVEN_SWEEPS // 2, True)):
            significance = refine(
                self.rig, frame, particles, sweeps, np.ones(len(position), bool), move
            )
            frame.level_background()
        observed = observe_particles(self.rig, frame, particles)
        used = observed.used & (significance > 0.7 * self.rig.threshold)
        used &= observed.light > ipr.FAINT / 2 * self.rig.optics.light
        return particles, replace(observed, position=position, used=used)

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
