"""A simulated camera: a pinhole with radial distortion, and a noisy sensor.

The PTV engine knows neither model. It sees target points and images only.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation
from scipy.special import erf

Floats = NDArray[np.float64]

READ_NOISE = 2.0  # counts
COUNTS_PER_ELECTRON = 0.2
BLACK_LEVEL, FULL_SCALE = 20, 4095


@dataclass(frozen=True)
class Pinhole:
    """A camera that looks at the origin from ``distance`` metres."""

    rotation: Floats  # rows: the image's right, the image's down, the line of sight
    distance: float
    pixels_per_metre: float  # at the origin
    shape: tuple[int, int]
    distortion: float = -0.3
    shift: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def aimed(
        cls, yaw: float, pitch: float, distance: float, scale: float, shape: tuple[int, int]
    ) -> "Pinhole":
        """Return a camera swung away from the z axis by ``yaw`` and ``pitch`` degrees."""
        swing = Rotation.from_euler("yx", [yaw, pitch], degrees=True).as_matrix()
        return cls(np.diag([1.0, -1.0, -1.0]) @ swing, distance, scale, shape)

    def knocked(self, pixels: float) -> "Pinhole":
        """Return the camera after a knock that shifts and rolls its image by about ``pixels``."""
        roll = Rotation.from_euler("z", 0.2 * pixels / max(self.shape)).as_matrix()
        return replace(self, rotation=roll @ self.rotation, shift=(0.8 * pixels, -0.6 * pixels))

    def drifted(self, pixels: float, rng: np.random.Generator) -> "Pinhole":
        """Return the camera shifted and rolled at random, each by about ``pixels`` at the edge."""
        shift, roll = rng.normal(0, pixels / np.sqrt(2), 2), rng.normal(0, pixels / max(self.shape))
        turned = Rotation.from_euler("z", roll).as_matrix() @ self.rotation
        return replace(self, rotation=turned, shift=tuple(shift + self.shift))

    def depth(self, points: Floats) -> Floats:
        """Return how far points ``(n, 3)`` lie behind the plane of focus, in metres."""
        return points @ self.rotation[2]

    def project(self, points: Floats) -> Floats:
        """Return ``(n, 2)`` pixel positions as column, row."""
        slope = points @ self.rotation[:2].T / (self.distance + self.depth(points))[:, None]
        slope = slope * (1 + self.distortion * np.sum(slope**2, axis=1, keepdims=True))
        centre = (np.array(self.shape[::-1]) - 1) / 2 + self.shift
        return centre + slope * self.distance * self.pixels_per_metre


def expose(shape: tuple[int, int], pixels: Floats, light: Floats, sigma: Floats) -> Floats:
    """Return the image of Gaussian spots of total ``light``, integrated over each pixel."""
    reach = int(np.ceil(4.5 * sigma.max(initial=0.0)))
    index = np.rint(pixels).astype(int)[:, :, None] + np.arange(-reach, reach + 1)
    offset, width = index - pixels[:, :, None], np.sqrt(2) * sigma[:, None, None]
    share = (erf((offset + 0.5) / width) - erf((offset - 0.5) / width)) / 2
    last = np.array(shape[::-1])[:, None] - 1
    share *= (index >= 0) & (index <= last)
    index = np.clip(index, 0, last)
    flat = index[:, 1, :, None] * shape[1] + index[:, 0, None, :]
    values = light[:, None, None] * share[:, 1, :, None] * share[:, 0, None, :]
    image = np.bincount(flat.ravel(), values.ravel(), shape[0] * shape[1])
    return image.astype(float).reshape(shape)


def stray_light(shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    """Return static glare of peak about 1: the bright edge of a wall, and a speckled reflection."""
    row, column = np.indices(shape) / max(shape)
    angle, (x, y), height = rng.uniform(-0.5, 0.5), rng.uniform(0.3, 0.7, 2), rng.uniform(0.2, 0.8)
    off_edge = ((row - height) * np.cos(angle) + (column - 0.5) * np.sin(angle)) * max(shape)
    patch = np.exp(-((column - x) ** 2 + (row - y) ** 2) / (2 * 0.08**2))
    return np.exp(-(off_edge**2) / 3) + patch * rng.gamma(12, 1 / 12, shape)


def read_out(exposure: Floats, noise: float, rng: np.random.Generator) -> NDArray[np.uint16]:
    """Return 12-bit counts with stray light, and shot and read noise scaled by ``noise``."""
    rows, columns = exposure.shape
    counts = exposure + 4 + 6 * np.outer(np.linspace(0.5, 1, rows), np.linspace(1, 0.3, columns))
    if noise > 0:
        gain = COUNTS_PER_ELECTRON * noise**2
        counts = gain * rng.poisson(counts / gain) + rng.normal(0, READ_NOISE * noise, counts.shape)
    return np.clip(np.rint(counts + BLACK_LEVEL), 0, FULL_SCALE).astype(np.uint16)
