"""The particles of one frame, with the spot that each casts in each camera."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from uqflow.compute.kernels import kernel
from uqflow.ptv.arrays import Booleans, Floats, Integers
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.cameras.subvolumes import cell_of
from uqflow.ptv.imaging.frames import FrameImages
from uqflow.ptv.imaging.optics import Optics
from uqflow.ptv.imaging.shaking import shake
from uqflow.ptv.imaging.spot_errors import examine
from uqflow.ptv.imaging.spots import FITTED, GROWTH, LIGHT, TYPICAL, paint_all

SHADOW_GRID = 16
DARK = 0.35  # of a particle's light in the other cameras


@dataclass(frozen=True)
class Rig:
    """All that reconstruction needs besides the images.

    A spot needs ``threshold`` times its noise, and a match a disparity within ``tolerance`` pixels.
    Particles are sought in ``lit`` ``(3, 2)``, in metres, which holds the volume and the light
    beyond it. ``motion`` holds points ``(m, 3)`` of the present frame and their steps per frame.
    ``shadows`` ``(cells, N)`` marks where a body may hide particles from a camera.
    """

    cameras: Cameras
    optics: Optics
    threshold: float
    tolerance: float
    lit: Floats
    motion: tuple[cKDTree, Floats] | None = None
    shadows: Booleans | None = None

    def shaded(self, points: Floats) -> Booleans:
        """Which cameras ``(n, N)`` may not see the ``points`` ``(n, 3)``."""
        if self.shadows is None:
            return np.zeros((len(points), len(self.cameras)), bool)
        return self.shadows[cell_of(self.cameras, points, SHADOW_GRID)]

    def lights(self, points: Floats) -> Booleans:
        """Which of the points ``(n, 3)`` lie in the lit box."""
        return np.all((points >= self.lit[:, 0]) & (points <= self.lit[:, 1]), axis=1)

    def spots(self, points: Floats) -> Floats:
        """The spots ``(n, N, 14)`` to expect, each streaked like the nearest tracked particle."""
        steps = None if self.motion is None else self.motion[1][self.motion[0].query(points)[1]]
        return self.optics.spots(self.cameras, points, steps)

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
    """``position`` ``(n, 3)``, ``spots`` ``(n, N, 14)``, and which cameras see each ``(n, N)``.

    ``tracked`` ``(n,)`` marks those that a track predicted.
    """

    position: Floats
    spots: Floats
    seen: Booleans
    tracked: Booleans

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, rows: Integers | Booleans) -> "Particles":
        return Particles(self.position[rows], self.spots[rows], self.seen[rows], self.tracked[rows])

    def __add__(self, other: "Particles") -> "Particles":
        return Particles(
            np.concatenate([self.position, other.position]),
            np.concatenate([self.spots, other.spots]),
            np.concatenate([self.seen, other.seen]),
            np.concatenate([self.tracked, other.tracked]),
        )


def place(
    rig: Rig,
    frame: FrameImages,
    position: Floats,
    light: Floats,
    growth: Floats | float = 0.0,
    tracked: Booleans | bool = False,
) -> Particles:
    """Make particles at ``position`` ``(n, 3)``, in metres, and subtract their spots from
    ``frame``.

    ``light`` ``(n, N)`` is in counts. The spots have the shape that the rig expects there, widened
    by each particle's ``growth`` ``(n,)``. A camera sees a particle unless its spot is off the
    sensor or masked. ``tracked`` marks predictions of tracks.
    """
    spots = rig.spots(position)
    # A spot just off the sensor still lights its edge.
    edge = rig.cameras.shapes[:, ::-1] - 1
    pixel = np.clip(np.rint(spots[..., :2]), 0, edge).astype(int)
    seen = np.all(np.abs(spots[..., :2] - pixel) < 1.0, axis=-1)
    seen &= frame.visible[np.arange(len(rig.cameras)), pixel[..., 1], pixel[..., 0]]
    spots[..., LIGHT], spots[..., GROWTH] = light * seen, np.reshape(growth, (-1, 1))
    particles = Particles(position.copy(), spots, seen, np.full(len(position), tracked))
    _paint(frame, particles, -1.0)
    return particles


def remove(frame: FrameImages, particles: Particles, unwanted: Booleans) -> Particles:
    """Give the light of the unwanted particles back to the residual, and return the others."""
    if not unwanted.any():
        return particles
    _paint(frame, particles[unwanted], 1.0)
    return particles[~unwanted]


def refine(
    rig: Rig, frame: FrameImages, particles: Particles, sweeps: int, awake: Booleans
) -> Floats:
    """Fit the particles that are ``awake`` ``(n,)`` to the images, by up to ``sweeps`` of `shake`.

    Positions, spots and the residual of ``frame`` change in place, and particles that settle are
    marked asleep. Returns each spot's light over the noise of that light ``(n, N)``, which is
    infinite for particles that slept throughout.
    """
    pixel_size = rig.cameras.pixel_size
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
        rig.optics.light_spread,
        rig.optics.size_correlation,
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


def hide_shaded(rig: Rig, frame: FrameImages, particles: Particles, awake: Booleans) -> None:
    """Take their spot from particles in a camera's shadow whose image there is dark, in place."""
    shaded = rig.shaded(particles.position) & particles.seen
    rows = np.flatnonzero(awake & shaded.any(axis=1) & (particles.seen.sum(axis=1) > 3))
    if not len(rows):
        return
    spots, shown = particles.spots[rows], np.empty((len(rows), len(rig.cameras)))
    for camera, own in enumerate(spots.swapaxes(0, 1)):
        system = examine(frame.residual[camera], frame.weight[camera], own).system[:, LIGHT]
        light = own[:, LIGHT] + system[:, FITTED] / (system[:, LIGHT] + 1e-30)
        shown[:, camera] = light / own[:, TYPICAL]
    camera = np.argmin(np.where(shaded[rows], shown, np.inf), axis=1)
    dark = shown[np.arange(len(rows)), camera] < DARK * np.median(shown, axis=1)
    _paint(frame, particles[rows[dark]], 1.0)
    particles.spots[rows[dark], camera[dark], LIGHT] = 0.0
    particles.seen[rows[dark], camera[dark]] = False
    _paint(frame, particles[rows[dark]], -1.0)


def relight(
    rig: Rig, frame: FrameImages, particles: Particles, rows: Booleans, light: Floats
) -> None:
    """Give the spots of some particles that light ``(n, N)`` and the expected shape, in place."""
    _paint(frame, particles[rows], 1.0)
    particles.spots[rows, :, LIGHT] = light[rows]
    growth = growth_of(rig, particles.spots[rows], particles.seen[rows])
    particles.spots[rows, :, GROWTH:FITTED] = growth[:, None, None] * np.array([1, 0, 0])
    _paint(frame, particles[rows], -1.0)


def growth_of(rig: Rig, spots: Floats, seen: Booleans) -> Floats:
    """Each particle's expected growth ``(n,)``, given those of the ``spots`` that are ``seen``."""
    alike = rig.optics.size_correlation
    return np.sum(spots[..., GROWTH] * seen, axis=1) * alike / (1 + (seen.sum(axis=1) - 1) * alike)


def relative_light(particles: Particles) -> Floats:
    """Each particle's mean light ``(n,)`` over the cameras that see it, as a share of typical."""
    total = np.sum(particles.spots[..., LIGHT] / particles.spots[..., TYPICAL], axis=1)
    return total / np.maximum(particles.seen.sum(axis=1), 1)


def touching(rig: Rig, particles: Particles, others: Particles) -> Booleans:
    """Which particles have a spot in or beside a grid cell that holds a spot of the others."""
    touching = np.zeros(len(particles), bool)
    if len(others):
        cell = 2.0 * float(rig.optics.sigma.max()) + 0.3
        grid = np.zeros(
            (len(rig.cameras), *(rig.cameras.shapes.max(axis=0) / cell + 3).astype(int)), bool
        )
        _touch(particles.spots, others.spots, cell, grid, touching)
    return touching


@kernel
def _touch(spots: Floats, others: Floats, cell: float, grid: Booleans, out: Booleans) -> None:
    cameras, rows, columns = grid.shape
    for marking, group in ((True, others), (False, spots)):
        for p in range(len(group)):
            for c in range(cameras):
                i = int(min(max(group[p, c, 0] / cell, 0.0), columns - 3.0)) + 1
                j = int(min(max(group[p, c, 1] / cell, 0.0), rows - 3.0)) + 1
                if marking:
                    for k in range(9):
                        grid[c, j + k // 3 - 1, i + k % 3 - 1] = True
                elif grid[c, j, i]:
                    out[p] = True


def _paint(frame: FrameImages, particles: Particles, sign: float) -> None:
    for camera, image in enumerate(frame.residual):
        paint_all(image, np.ascontiguousarray(particles.spots[:, camera]), sign)


def mean_light(spots: Floats, seen: Booleans) -> Floats:
    """The light ``(n, N)`` of each particle's spots if it were equally bright in every camera."""
    share = np.sum(spots[..., LIGHT] * seen / spots[..., TYPICAL], axis=1, keepdims=True)
    return share / np.maximum(seen.sum(axis=1, keepdims=True), 1) * spots[..., TYPICAL]
