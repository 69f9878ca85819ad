"""A multi-camera recording with its calibration target."""

from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError

PAIRINGS = ("sequence", "pairs")
SMALLEST_IMAGE = 16


@dataclass(frozen=True)
class Camera:
    """One view.

    Attributes
    ----------
    images : ``(frame, row, col)``. Only ``images[frame]`` is ever asked for.
    target_world : ``(n, 3)`` in metres.
    target_pixel : ``(n, 2)`` as column, row; the centre of the first pixel is 0.
    mask : ``(row, col)``, true where the image is to be ignored.
    """

    name: str
    images: Sliceable
    target_world: Array
    target_pixel: Array
    mask: Array | None = None

    def __post_init__(self) -> None:
        who, shape = f"Camera {self.name}", self.images.shape
        if len(shape) != 3 or shape[0] == 0 or min(shape[1:]) < SMALLEST_IMAGE:
            raise InputError(
                f"{who} has images of shape {shape}; store them as (frame, row, col), with at "
                f"least one frame of {SMALLEST_IMAGE} × {SMALLEST_IMAGE} pixels."
            )
        if np.dtype(self.images.dtype).kind not in "iuf":
            raise InputError(f"{who} has images of {self.images.dtype}; store integers or floats.")
        world, pixel = self.target_world.shape, self.target_pixel.shape
        if len(world) != 2 or world[1] != 3 or pixel != (world[0], 2):
            raise InputError(
                f"{who} has target_world of shape {world} and target_pixel of shape {pixel}; "
                "store them as (n, 3) and (n, 2), one row per target point."
            )
        if not (np.isfinite(self.target_world).all() and np.isfinite(self.target_pixel).all()):
            raise InputError(f"{who} has target points that are not finite; remove those rows.")
        if self.mask is not None and self.mask.shape != shape[1:]:
            raise InputError(
                f"{who} has a mask of shape {self.mask.shape}; give it its images' {shape[1:]}."
            )


@dataclass(frozen=True)
class GivenParticles:
    """Another tracker's result: frame numbers ``(n,)`` from 0, and positions ``(n, 3)`` in metres.

    ``track`` ``(n,)`` is negative for a particle without a track.
    """

    frame: Array
    position: Array
    track: Array | None = None

    def __post_init__(self) -> None:
        rows = self.frame.shape
        if len(rows) != 1 or self.position.shape != (*rows, 3):
            raise InputError(
                f"particles/frame has shape {rows} and particles/position {self.position.shape}; "
                "store them as (n,) and (n, 3)."
            )
        if self.track is not None and self.track.shape != rows:
            raise InputError(f"particles/track has shape {self.track.shape}; give it {rows}.")
        if not np.isfinite(self.position).all():
            raise InputError("particles/position has values that are not finite; remove the rows.")


@dataclass(frozen=True)
class Measurement:
    """A recording by two cameras or more.

    Attributes
    ----------
    cameras : one `Camera` for each view, all with the same number of frames.
    volume : ``(3, 2)``, the lower and upper bounds of x, y and z in metres.
    dt : seconds between frames, or between the two frames of a pair.
    pairing : ``"sequence"``, or ``"pairs"`` if frames 0 and 1, 2 and 3, … belong together.
    particles : another tracker's result, which then only gets its uncertainty.
    notes : doubts from reading the file, which become the result's warnings.

    Examples
    --------
    >>> images, world, pixel = np.zeros((5, 32, 32)), np.zeros((8, 3)), np.zeros((8, 2))
    >>> views = tuple(Camera(name, images, world, pixel) for name in ("left", "right"))
    >>> Measurement(views, volume=np.array([[0, 0.04], [0, 0.04], [0, 0.01]]), dt=1e-3).frames
    5
    """

    cameras: tuple[Camera, ...]
    volume: Array
    dt: float
    pairing: str = "sequence"
    particles: GivenParticles | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len(self.cameras) < 2:
            count = "only one camera" if self.cameras else "no camera"
            raise InputError(f"There is {count}; positions in 3-D need two cameras or more.")
        if len({camera.images.shape[0] for camera in self.cameras}) > 1:
            counts = ", ".join(f"{c.name} has {c.images.shape[0]}" for c in self.cameras)
            raise InputError(
                f"The cameras have unequal frame counts ({counts}); keep only the frames that "
                "all cameras recorded together."
            )
        if self.volume.shape != (3, 2) or not np.all(self.volume[:, 0] < self.volume[:, 1]):
            raise InputError(
                f"The volume is {self.volume.tolist()}; give [[xmin, xmax], [ymin, ymax], "
                "[zmin, zmax]] with each minimum below its maximum."
            )
        if not 0 < self.dt < np.inf:
            raise InputError(f"dt is {self.dt:g} s; give the positive time between frames.")
        if self.pairing not in PAIRINGS:
            raise InputError(f"pairing is '{self.pairing}'; write 'sequence' or 'pairs'.")
        given = self.particles
        if given is not None and not np.all((given.frame >= 0) & (given.frame < self.frames)):
            raise InputError(
                f"particles/frame runs from {given.frame.min()} to {given.frame.max()}, but the "
                f"images have frames 0 to {self.frames - 1}; number the frames from 0."
            )

    @property
    def frames(self) -> int:
        return self.cameras[0].images.shape[0]
