"""Large particles, such as beads, in larger pixels.

Backgrounds, tolerances and searches are made for particle images of a few pixels. Summing k × k
pixels brings wider ones to that size, and keeps what the image says of their centres.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from uqflow.core.arrays import Array, Sliceable
from uqflow.ptv.imaging.frames import CameraImages
from uqflow.ptv.imaging.noise import dark_noise
from uqflow.ptv.measurement import SMALLEST_IMAGE, Camera

WIDEST, BINNED = 7.5, 4.0  # px; the diameter that is left as it is, and the one to aim for
FEWEST_BLOBS = 3


def binning_for(sources: list[CameraImages], frame: int, diameter: float | None) -> int:
    """The edge k of a bin, for the user's ``diameter`` in px, or else that in ``frame``."""
    widths = []
    for source in sources:
        widths.append(diameter or _blob_diameter(*source.read(frame)[:2]))
        if widths[-1] <= WIDEST:
            return 1
    smallest = min(min(source.camera.images.shape[1:]) for source in sources)
    return max(min(round(min(widths) / BINNED), smallest // SMALLEST_IMAGE), 1)


def _blob_diameter(image: Array, ignored: Array) -> float:
    """The median e⁻² diameter of the bright blobs; a Gaussian's light over its peak is 2πσ²."""
    image = image - np.median(image[::3, ::3])
    lowest = max(8 * dark_noise(image, ignored), 0.01 * float(image.max()))
    labels, count = ndimage.label((ndimage.uniform_filter(image, 3) > lowest / 2) & ~ignored)
    if count < FEWEST_BLOBS:
        return 0.0
    inside = labels > 0
    light, peak = np.bincount(labels[inside], image[inside])[1:], np.full(count, lowest)
    np.maximum.at(peak, labels[inside] - 1, image[inside])
    diameter = float(4 * np.sqrt(max(np.median(light / peak), 0) / (2 * np.pi)))
    if diameter <= WIDEST:
        return diameter
    # Streaks and clusters of small particles are as large, but no wide circle fits into them.
    radius = ndimage.maximum(ndimage.distance_transform_edt(inside), labels, range(1, count + 1))
    return min(diameter, 2 * float(np.median(radius)))


def binned(camera: Camera, edge: int) -> Camera:
    """The ``camera`` with pixels ``edge`` times as wide. Those that remain at the far sides go."""
    return replace(
        camera,
        images=_Binned(camera.images, edge),
        target_pixel=(camera.target_pixel + 0.5) / edge - 0.5,
        mask=None if camera.mask is None else _sums(camera.mask, edge) > 0,
    )


@dataclass(frozen=True)
class _Binned:
    images: Sliceable
    edge: int
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        frames, rows, columns = self.images.shape
        return frames, rows // self.edge, columns // self.edge

    def __getitem__(self, frame: Any) -> Array:
        return _sums(np.asarray(self.images[frame]), self.edge)


def _sums(image: Array, edge: int) -> Array:
    rows, columns = image.shape[0] // edge, image.shape[1] // edge
    blocks = image[: rows * edge, : columns * edge].reshape(rows, edge, columns, edge)
    return np.asarray(blocks.sum(axis=(1, 3), dtype=np.float32))
