"""The peak velocity of a region over a cycle, without the bias of picking the largest value."""

from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.flow.correlation import Correlation
from uqflow.mri.flow.smooth_phase import polynomial_terms
from uqflow.mri.quantities.rectified import (
    DRAWS,
    Rectified,
    shrinkage,
    standard_draws,
    symmetric_root,
    without_bias,
)

_CONTENDERS = 5.5
"""In noise stds below the highest value: the pixels and frames that could hold the peak."""
_MOST_PIXELS, _MOST_VALUES = 300, 900
_ORDERS = (0, 2, 4, 6)
_BLUR = 0.6
"""In voxels: the std of a Gaussian whose width at half height is a voxel's diagonal."""
_NOISIEST = 2.0
"""Over the region's median std. A darker pixel is wall or air, and its value is no velocity."""


@dataclass(frozen=True)
class Peak:
    """The peak speed without its bias and as ``measured``, the velocity's sign there, and its
    place as the index of the frame and the flat index of the pixel."""

    estimate: Rectified
    measured: float
    sign: float
    frame: int
    pixel: int


def with_signal(std: Array) -> Array:
    """The pixels that are in the region, where ``std`` is not NaN, and are not dark."""
    return std <= _NOISIEST * np.nanmedian(std)


def find_peak(
    velocity: Array,
    std: Array,
    usable: Array,
    pixels: Array,
    volume: tuple[int, ...],
    correlation: Correlation,
) -> Peak:
    """The velocity of largest size among the ``usable`` ones, without the bias of noise.

    ``velocity``, its noise ``std`` and ``usable`` are ``(frame, pixel)``, and ``pixels`` are flat
    indices in ``volume``. The values within a few stds of the top contend for it. Noise with their
    ``correlation`` is added to a denoised copy of them, which shows how far the maximum overshoots.
    """
    top, at = np.unravel_index(np.where(usable, np.abs(velocity), -1).argmax(), velocity.shape)
    sign, noise_std = np.sign(velocity[top, at]) or 1.0, std[top, at]
    speed = np.where(usable, sign * velocity, -np.inf)
    near = speed >= speed[top, at] - _CONTENDERS * noise_std
    # The frames and pixels nearest the top, so that both stay few enough to simulate.
    places = np.transpose(np.unravel_index(pixels, volume))
    chosen = np.flatnonzero(near[top] | (near.mean(axis=0) > 0.5 * near.mean(axis=0).max()))
    chosen = chosen[usable[top, chosen]]
    chosen = chosen[np.argsort(np.linalg.norm(places[chosen] - places[at], axis=1))[:_MOST_PIXELS]]
    frames = np.flatnonzero(near[:, chosen].any(axis=1) & usable[:, chosen].all(axis=1))
    frames = frames[np.argsort(-speed[frames][:, chosen].max(axis=1))][
        : _MOST_VALUES // len(chosen)
    ]
    block = np.ix_(frames, chosen)

    white = standard_draws(len(frames) * len(chosen)).reshape(DRAWS, len(frames), -1)
    in_space = correlation.between(pixels[chosen], volume).toarray()
    noise = (
        symmetric_root(correlation.between_frames(frames))
        @ white
        @ symmetric_root(in_space)
        * std[block]
    )
    noise = noise.reshape(DRAWS, -1)
    denoise = _Denoiser(places[chosen], len(frames), noise)
    estimate = without_bias(lambda data: data.max(axis=-1), denoise, speed[block].ravel(), noise)
    frame, pixel = np.unravel_index(estimate.denoised.argmax(), (len(frames), len(chosen)))
    place = int(frames[frame]), int(pixels[chosen][pixel])
    return Peak(estimate, float(speed[top, at]), float(sign), *place)


def blurred_peak(
    speed: Array, pixels: Array, volume: tuple[int, ...], correlation: Correlation
) -> float:
    """The largest of one frame's ``speed`` ``(pixel,)`` at a slightly coarser resolution.

    K-space ends somewhere, so a blunt profile rings and overshoots, and a narrow one is flattened.
    Both show in how the peak changes under a Gaussian blur. Its width follows the true voxel, which
    in an interpolated image is the patch that shares one noise value (``correlation``). ``pixels``
    are flat indices in ``volume``.
    """
    voxel = max(correlation.area, 1) ** (1 / 2 if volume[0] == 1 else 1 / 3)
    places = np.transpose(np.unravel_index(pixels, volume)) / voxel
    highest = places[np.argsort(-speed)[:_MOST_PIXELS]]
    weights = np.exp(-np.sum((highest[:, None] - places) ** 2, axis=-1) / (2 * _BLUR**2))
    return float(np.max(weights @ speed / weights.sum(axis=1)))


class _Denoiser:
    """Splits values ``(…, frame · pixel)`` into each frame's mean, polynomials of rising order
    that all frames share, and the rest. Each part is shrunk by its share of noise, so a flat
    profile becomes flat, and a pointed one keeps its point."""

    def __init__(self, places: Array, frames: int, noise: Array) -> None:
        places = places - places.min(axis=0)
        extent = tuple(places.max(axis=0) + 1)
        parts = [np.kron(np.eye(frames), np.ones((len(places), 1)))]
        parts += [np.tile(polynomial_terms(places, n, extent), (frames, 1)) for n in _ORDERS[1:]]
        self.bases = [np.full((frames * len(places), 1), (frames * len(places)) ** -0.5)]
        for part in parts:
            known = np.hstack(self.bases)
            vectors, sizes, _ = np.linalg.svd(part - known @ (known.T @ part), full_matrices=False)
            self.bases.append(vectors[:, sizes > 1e-6])
        # A part must stand out from its noise by one std of that noise's energy.
        energies = [np.sum(part**2, axis=-1) for part in self._parts(noise)]
        self.floors = [energy.mean() + energy.std() for energy in energies]
        self.floors[0] = 0.0

    def _parts(self, values: Array) -> list[Array]:
        parts = [values @ basis @ basis.T for basis in self.bases]
        return [*parts, values - np.sum(parts, axis=0)]

    def __call__(self, values: Array) -> Array:
        pairs = zip(self._parts(values), self.floors, strict=True)
        kept = [
            part * shrinkage(np.sum(part**2, -1, keepdims=True), floor) for part, floor in pairs
        ]
        return np.sum(kept, axis=0)
