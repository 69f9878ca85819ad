"""One frame, from its images to its `Observations`."""

from dataclasses import dataclass, replace

import numpy as np

from uqflow.ptv.arrays import Floats, tree_of
from uqflow.ptv.imaging.frames import CameraImages, FrameImages, load_frame
from uqflow.ptv.imaging.noise import noise_sample
from uqflow.ptv.imaging.spots import TYPICAL
from uqflow.ptv.measurement import GivenParticles
from uqflow.ptv.reconstruction import ipr
from uqflow.ptv.reconstruction.observations import Observations, observe_particles
from uqflow.ptv.reconstruction.particles import Rig, growth_of, mean_light, place
from uqflow.ptv.reconstruction.triangulation import Detections, detect, triangulate

FARTHEST_GIVEN = 3.0  # px from the particle in the images


@dataclass(frozen=True)
class Reconstruction:
    """What one frame gave.

    Attributes
    ----------
    observed : the particles, those beyond the volume too.
    fault : which cameras were blind, and why; ``skipped`` if too few were left.
    levels, scales : of the `FrameImages`, for another visit.
    noise, leftovers, detections : for the survey: a `noise_sample`, each camera's
        `FrameImages.leftover`, and the spots of a triangulation.
    converged : whether IPR ended by itself.
    """

    observed: Observations
    fault: str = ""
    skipped: bool = False
    levels: list[Floats] | None = None
    scales: list[float] | None = None
    noise: Floats | None = None
    leftovers: list[Floats] | None = None
    detections: Detections | None = None
    converged: bool = True

    def start(self, rig: Rig) -> ipr.Start:
        """The particles, as the start of another visit."""
        found = self.observed
        light = np.where(found.used, found.light, mean_light(found.spots, found.used))
        growth = growth_of(rig, found.spots, found.used)
        return ipr.Start(found.position, light, growth, np.zeros(len(found), bool))


@dataclass(frozen=True)
class Reconstructor:
    """Reconstructs single frames, in at most ``rounds`` of IPR.

    ``method`` is ``stb`` or ``ipr``, which are the same within a frame; ``triangulation``;
    ``given``, for another tracker's particles; or ``spots``, which matches nothing. With ``survey``
    it also keeps what measuring the optics needs. ``left_out`` lists frames, each with a camera
    to ignore in it.
    """

    sources: list[CameraImages]
    rig: Rig
    method: str
    rounds: int
    given: GivenParticles | None = None
    survey: bool = False
    left_out: tuple[tuple[int, int], ...] = ()

    def __call__(
        self, index: int, earlier: Reconstruction | None = None, start: ipr.Start | None = None
    ) -> Reconstruction:
        """Reconstruct a frame, beginning from ``start`` or else from an ``earlier`` visit."""
        rig = self.rig
        frame = load_frame(
            self.sources, index, rig.optics.noise, earlier.levels if earlier else None
        )
        for camera in (camera for own, camera in self.left_out if own == index):
            frame.visible[camera], frame.weight[camera] = False, 0.0
        blind = zip(frame.faults, rig.cameras.names, strict=True)
        faults = [f"{fault} in camera {name}" for fault, name in blind if fault]
        fault, detections, converged = ", ".join(faults), None, True
        # Two cameras alone would fill a frame with ghosts where three or more were needed.
        if len(self.sources) - len(faults) < min(len(self.sources), 3):
            return Reconstruction(self._unseen(index, frame), fault, skipped=True)
        if self.method in ("triangulation", "spots"):
            detections = detect(rig, frame)
            spots = detections.spots
            observed = (
                self._nothing(frame) if self.method == "spots" else triangulate(rig, detections)
            )
        else:
            start = start or self._start(index, earlier)
            particles, converged = ipr.reconstruct(rig, frame, self.rounds, start)
            observed = ipr.observe_needed(rig, frame, particles)
            spots = list(observed.spots.swapaxes(0, 1))
        if self.method == "given":
            observed = self._support(index, frame, observed)
        found = Reconstruction(
            observed, fault, False, frame.levels, frame.scales, converged=converged
        )
        if not self.survey:
            return found
        leftovers = [frame.leftover(camera) for camera in range(len(spots))]
        return replace(
            found,
            noise=noise_sample(frame, spots, rig.optics),
            leftovers=leftovers,
            detections=detections,
        )

    def _start(self, index: int, earlier: Reconstruction | None) -> ipr.Start | None:
        if self.method != "given":
            return earlier.start(self.rig) if earlier else None
        position = self._given(index)
        position = position[self.rig.lights(position)]
        light = self.rig.spots(position)[..., TYPICAL]
        return ipr.Start(position, light, np.zeros(len(position)), np.zeros(len(position), bool))

    def _support(self, index: int, frame: FrameImages, fitted: Observations) -> Observations:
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

    def _nothing(self, frame: FrameImages) -> Observations:
        none = place(self.rig, frame, np.empty((0, 3)), np.empty((0, len(self.sources))))
        return observe_particles(self.rig, frame, none)

    def _unseen(self, index: int, frame: FrameImages) -> Observations:
        """No particles, or the given ones without any image of them."""
        position = self._given(index)
        frame.visible[...] = False
        particles = place(self.rig, frame, position, np.zeros((len(position), len(self.sources))))
        return observe_particles(self.rig, frame, particles)
