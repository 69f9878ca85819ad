"""A planar PIV recording, checked."""

from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError

PAIRINGS = ("sequence", "pairs")
SMALLEST_IMAGE = 32


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """Particle images from one camera, in SI.

    Attributes
    ----------
    images : ``(frame, row, col)``. Only ``images[frame]`` is ever asked for.
    pixel_size : one pixel's edge in the flow.
    pulse_separation : the time between the two images of a pair.
    dt : the time between vector fields; None if it is not known.
    pairing : ``"sequence"`` pairs each frame with the next; ``"pairs"`` takes 0 and 1, 2 and 3, ….
    mask : ``(row, col)``, true where the image is to be ignored, as on a body.
    y_up : y and v are positive towards the first row, and y is 0 on the last. Otherwise
        y = row · pixel_size.
    density, kinematic_viscosity : of the fluid. They are only handed on to ``piv-pressure``.
    notes : doubts from reading the file, which become the result's warnings.

    Examples
    --------
    >>> images = np.zeros((6, 64, 64), np.uint8)
    >>> Measurement(images=images, pixel_size=5e-5, pulse_separation=2e-5, pairing="pairs").pairs
    3
    """

    images: Sliceable
    pixel_size: float
    pulse_separation: float
    dt: float | None = None
    pairing: str = "sequence"
    mask: Array | None = None
    y_up: bool = False
    density: float | None = None
    kinematic_viscosity: float | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.pairing not in PAIRINGS:
            raise InputError(f"pairing is '{self.pairing}'; write 'sequence' or 'pairs'.")
        self._check_images()
        for name in ("pixel_size", "pulse_separation", "dt", "density"):
            if (value := getattr(self, name)) is not None and not 0 < value < np.inf:
                raise InputError(f"'{name}' is {value:g}; give a positive value.")
        if self.mask is not None and self.mask.shape != self.shape:
            raise InputError(
                f"'mask' has the shape {self.mask.shape}; give it the images' {self.shape}."
            )
        if self.mask is not None and np.all(self.mask):
            raise InputError("'mask' covers the whole image; make it true only on bodies.")

    @property
    def shape(self) -> tuple[int, int]:
        return self.images.shape[1], self.images.shape[2]

    @property
    def pairs(self) -> int:
        count = self.images.shape[0]
        return count // 2 if self.pairing == "pairs" else count - 1

    @property
    def speed_per_pixel(self) -> float:
        """The velocity in m/s that a displacement of one pixel stands for."""
        return self.pixel_size / self.pulse_separation

    def frames_of(self, pair: int) -> tuple[int, int]:
        first = 2 * pair if self.pairing == "pairs" else pair
        return first, first + 1

    def _check_images(self) -> None:
        shape = tuple(self.images.shape)
        if len(shape) != 3 or min(shape[1:]) < SMALLEST_IMAGE:
            raise InputError(
                f"'images' has the shape {shape}; store them as (frame, row, col), of at least "
                f"{SMALLEST_IMAGE} × {SMALLEST_IMAGE} pixels."
            )
        if np.dtype(self.images.dtype).kind not in "iuf":
            raise InputError(f"'images' holds {self.images.dtype}; store integers or floats.")
        if shape[0] < 2:
            raise InputError(f"there is {shape[0]} image, and a vector field needs two.")
        if self.pairing == "pairs" and shape[0] % 2:
            raise InputError(
                f"{shape[0]} images do not make whole pairs; restore the missing one, or use the "
                "pairing 'sequence'."
            )
