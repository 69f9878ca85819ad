"""The particles of one frame, with the spot that each casts in each camera."""

from dataclasses import dataclass, replace

import numpy as np

from uqflow.ptv.arrays import Booleans, Floats, Integers
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.imaging.frames import Frame
from uqflow.ptv.imaging.optics import Optics
from uqflow.ptv.imaging.shaking import shake
from uqflow.ptv.imaging.spots import GROWTH, LIGHT, SIGMA, SPOT_LENGTH, paint_all


@dataclass(frozen=True)
class Rig:
    """All that reconstruction needs besides the images.

    A spot needs ``threshold`` times its noise, and a match a disparity within ``tolerance`` pixels.
    """

    cameras: Cameras
    optics: Optics
    threshold: float
    tolerance: float

    def decoy(self) -> "Rig":
        """The rig with each image moved its own way, so that spots can match only by chance.

        Another frame's spots would do the same, but not in a slow flow, nor with only one frame.
        """
        angle = 0.7 + 2.4 * np.arange(len(self.cameras))
        shifts = 8 * self.tolerance * np.column_stack([np.cos(angle), np.sin(angle)])
        return replace(self, cameras=self.cameras.shifted(shifts))

    @property
    def brightness(self) -> Floats:
        """What matching needs: each camera's typical light, and how far log light may stray."""
        spread = np.full(len(self.cameras), np.hypot(self.optics.light_spread, 0.25))
        return np.column_stack([self.optics.light, spread])


@dataclass(frozen=True)
class Particles:
    """``position`` ``(n, 3)``, ``spots`` ``(n, N, 6)``, and which cameras see each ``(n, N)``."""

    position: Floats
    spots: Floats
    seen: Booleans

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, rows: Integers | Booleans) -> "Particles":
        return Particles(self.position[rows], self.spots[rows], self.seen[rows])

    def __add__(self, other: "Particles") -> "Particles":
        return Particles(
            np.concatenate([self.position, other.position]),
            np.concatenate([self.spots, other.spots]),
            np.concatenate([self.seen, other.seen]),
        )


def place(rig: Rig, frame: Frame, position: Floats, light: Floats) -> Particles:
    """Project particles of the given light ``(n, N)``, and subtract them from the residual."""
    spots = np.zeros((len(position), len(rig.cameras), SPOT_LENGTH))
    spots[..., :2] = rig.cameras.project(position)
    spots[..., SIGMA:] = rig.optics.sigma(rig.cameras, position)
    # A spot just off the sensor still lights its edge.
    edge = rig.cameras.shapes[:, ::-1] - 1
    pixel = np.clip(np.rint(spots[..., :2]), 0, edge).astype(int)
    seen = np.all(np.abs(spots[..., :2] - pixel) < 1.0, axis=-1)
    seen &= frame.visible[np.arange(len(rig.cameras)), pixel[..., 1], pixel[..., 0]]
    spots[..., LIGHT] = light * seen
    particles = Particles(position.copy(), spots, seen)
    _paint(frame, particles, -1.0)
    return particles


def remove(frame: Frame, particles: Particles, unwanted: Booleans) -> Particles:
    """Give the light of the unwanted particles back to the residual, and return the others."""
    _paint(frame, particles[unwanted], 1.0)
    return particles[~unwanted]


def refine(rig: Rig, frame: Frame, particles: Particles, sweeps: int, awake: Booleans) -> Floats:
    """Shake the ``awake`` particles in place, and put those that settle to sleep.

    Returns the significance of the spots ``(n, N)``, infinite for those that slept throughout.
    """
    pixel_size, optics = rig.cameras.pixel_size, rig.optics
    rows = np.flatnonzero(awake)
    active, restless = particles[rows], awake[rows]
    moved, found = np.zeros((len(rows), 3)), np.zeros(active.seen.shape)
    gradient = rig.cameras.gradient(active.position) * pixel_size
    shake(
        frame.residual,
        frame.weight,
        active.spots,
        active.seen,
        gradient,
        optics.light,
        optics.light_spread,
        optics.size_spread,
        sweeps,
        restless,
        moved,
        found,
    )
    particles.position[rows] += moved * pixel_size
    particles.spots[rows], awake[rows] = active.spots, restless
    significance = np.full(particles.seen.shape, np.inf)
    significance[rows] = found
    return significance


def relight(frame: Frame, particles: Particles, rows: Booleans, light: Floats) -> None:
    """Give the spots of some particles that light ``(n, N)`` and the OTF's width, in place."""
    _paint(frame, particles[rows], 1.0)
    particles.spots[rows, :, LIGHT] = light[rows]
    particles.spots[rows, :, GROWTH] = 0.0
    _paint(frame, particles[rows], -1.0)


def relative_light(rig: Rig, particles: Particles) -> Floats:
    """Each particle's mean light ``(n,)`` over the cameras that see it, as a share of typical."""
    total = np.sum(particles.spots[..., LIGHT] / rig.optics.light, axis=1)
    return total / np.maximum(particles.seen.sum(axis=1), 1)


def touching(rig: Rig, particles: Particles, others: Particles) -> Booleans:
    """Which particles have a spot in or beside a grid cell that holds a spot of the others."""
    touching = np.zeros(len(particles), bool)
    if not len(others):
        return touching
    for camera, shape in enumerate(rig.cameras.shapes):
        cell = 2.2 * rig.optics.typical_sigma[camera].max() + 0.5
        last = (shape[::-1] / cell).astype(int) + 1
        own, theirs = (
            np.clip(group.spots[:, camera, :2] / cell, 0, last).astype(int).T + 1
            for group in (particles, others)
        )
        marked = np.zeros(last + 3, bool)
        for i, j in np.ndindex(3, 3):
            marked[theirs[0] + i - 1, theirs[1] + j - 1] = True
        touching |= marked[own[0], own[1]]
    return touching


def _paint(frame: Frame, particles: Particles, sign: float) -> None:
    for camera, image in enumerate(frame.residual):
        paint_all(image, np.ascontiguousarray(particles.spots[:, camera]), sign)
