"""Particles on a dark ground, equally bright in both images, and of a size that correlates well."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import block_sums, filtered, gaussian, ratio
from uqflow.correlation.grids.lattice import Lattice
from uqflow.correlation.imaging.background import Background
from uqflow.correlation.imaging.deformation import SPLINE_VARIANCE
from uqflow.correlation.measurement import Measurement

_BLOCK = 8  # px
_ROUNDING = 1e-3  # of the ground: far above what single precision leaves of a blank image
_GROUND_REACH, _GAIN_REACH = 1.0, 4.0  # stds of Gaussians, in blocks
# A Gaussian spot of this variance in px² has 3% of its amplitude left at the Nyquist frequency.
_BEST_VARIANCE = 0.7
# The outer taps of the filter. Beyond these, it would mostly raise noise or merge particles.
_SHARPEST, _SOFTEST = -0.2, 0.15


@dataclass(frozen=True)
class Preparation:
    """How each pair of a ``measurement`` is made ready for correlation.

    ``particle_variance`` is that of a particle image as recorded, in px²: (diameter / 4)².
    ``reflections`` is true on pixels that are ignored besides the measurement's mask.
    """

    measurement: Measurement
    device: Device
    background: Background | None = None
    reflections: Array | None = None
    particle_variance: float = _BEST_VARIANCE - SPLINE_VARIANCE

    @property
    def taps(self) -> tuple[float, float, float]:
        """The filter that blurs small particles, which alias, and sharpens large ones."""
        wanted = (_BEST_VARIANCE - SPLINE_VARIANCE - self.particle_variance) / 2
        side = min(max(wanted, _SHARPEST), _SOFTEST)
        return side, 1 - 2 * side, side

    @property
    def blur(self) -> float:
        """The variance in px² that the filter and the deformation add to a particle image."""
        return 2 * self.taps[0] + SPLINE_VARIANCE

    def __call__(self, pair: int) -> Any:
        """The particle images of that pair, ``(2, row, col)`` on the device; NaN where ignored."""
        measurement, device, xp = self.measurement, self.device, self.device.xp
        counts = np.empty((2, *measurement.shape), np.float32)
        for image, frame in zip(counts, measurement.frames_of(pair), strict=True):
            image[...] = measurement.images[frame]
        ignored = ~(np.isfinite(counts[0]) & np.isfinite(counts[1]))
        for mask in (measurement.mask, self.reflections):
            if mask is not None:
                ignored |= mask != 0
        counts[:, ignored] = 0
        if self.background is not None:
            _subtract(counts, self.background, ~ignored)
        known = device.put(~ignored)
        particles = _equalised(device.put(counts), xp.astype(known, xp.float32), device)
        particles = filtered(particles, self.taps, device)
        if not ignored.any():
            return particles
        return xp.where(known, particles, xp.full_like(particles, xp.nan))


def _subtract(counts: Array, background: Background, known: Array) -> None:
    """Take the background off, as strong as it is in each image: the pulses' energy varies."""
    for image, light, pattern in zip(counts, background.light, background.pattern, strict=True):
        probe = pattern * known
        if (expected := np.sum(probe * light)) > 0:
            image -= np.clip(np.sum(probe * image) / expected, 0, 2) * light


def _equalised(counts: Any, known: Any, device: Device) -> Any:
    """``counts`` less their smooth ground, scaled to the same local energy, which is 1 on average.

    The ground is the mean of the pixels that are darker than their block's mean, so particles
    hardly raise it. Every second row and column is enough for that. ``known`` is 1 or 0.
    """
    xp, shape, side = device.xp, counts.shape[1:], _BLOCK // 2
    rows, columns = (size // _BLOCK for size in shape)
    blocks = Lattice(_BLOCK / 2 - 1, _BLOCK, (rows, columns))
    sample = (..., slice(0, rows * _BLOCK, 2), slice(0, columns * _BLOCK, 2))

    def pooled(values: Any, weights: Any, reach: float) -> Array:
        sums = (device.get(block_sums(each, side, device)) for each in (values * weights, weights))
        return ratio(*(filtered(each, gaussian(reach)) for each in sums))

    some, weights = counts[sample], known[sample]
    means = device.put(pooled(some, weights, _GROUND_REACH))
    is_dark = some <= xp.repeat(xp.repeat(means, side, axis=2), side, axis=1)
    ground = pooled(some, weights * xp.astype(is_dark, xp.float32), _GROUND_REACH)
    particles = (counts - blocks.at_pixels(ground, shape, device)) * known
    energy = pooled(particles[sample] ** 2, weights, _GAIN_REACH)
    usual = energy.mean() + (_ROUNDING * np.abs(ground).max()) ** 2
    gain = np.sqrt(ratio(energy.mean(axis=0), usual * energy))
    return particles * blocks.at_pixels(gain, shape, device)
