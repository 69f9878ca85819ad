"""From recorded frames to images that hold only particles and noise."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from uqflow.core.arrays import Array
from uqflow.ptv.arrays import Booleans, Floats
from uqflow.ptv.imaging.censoring import Cut, filled
from uqflow.ptv.measurement import Camera

BLOCK = 24  # px; the smooth background is bilinear between blocks of at least this size
MOST_BLOCKS = 20
OTHER_PULSE = 0.3  # in the logarithm of brightness
DARK_QUANTILE = 0.15
FEWEST_LIT = 100  # sampled pixels
BLIND = 0.03  # of the usual number of lit pixels


@dataclass(frozen=True)
class Static:
    """What a camera shows in every frame besides particles, each ``(row, col)``.

    ``image`` is in counts and ``variance`` is that of its estimate. ``glare`` is the part of it
    above the dark ground, which has shot noise like any light.
    """

    image: Floats
    variance: Floats
    glare: Floats


@dataclass(frozen=True)
class CameraImages:
    """A camera, with its static background.

    Particles are sought only in ``region``: from and to column, then from and to row. ``usual`` is
    the `glow` of an ordinary frame. A frame far from it, as from a weaker laser pulse, is scaled to
    it, and one with next to no lit pixels is blind. ``cut`` is that of thresholded images.
    """

    camera: Camera
    static: Static | None = None
    smooth: bool = True
    region: tuple[int, int, int, int] | None = None
    usual: tuple[float, float] = (0.0, 0.0)
    cut: Cut | None = None

    def read(self, frame: int) -> tuple[Floats, Booleans, Array]:
        """The frame less its static background, its ignored pixels, and its clipped ones: 1 where
        saturated, −1 where censored, else 0."""
        raw = np.asarray(self.camera.images[frame])
        image, clipped = raw.astype(np.float32), saturated_pixels(raw).view(np.int8)
        ignored = ~np.isfinite(image) if raw.dtype.kind == "f" else np.zeros(raw.shape, bool)
        if self.cut is not None:
            clipped -= image < self.cut.level
            np.maximum(image, self.cut.level, out=image)
        if self.camera.mask is not None:
            ignored |= self.camera.mask
        if self.static is not None:
            image -= self.static.image
        if ignored.any():
            image[ignored] = 0.0 if ignored.all() else np.quantile(image[~ignored], DARK_QUANTILE)
        return image, ignored, clipped

    def first_level(self, image: Floats) -> Floats:
        """A first smooth background ``(blocks, blocks)`` of one of its images."""
        return (dark_level(image) - (self.cut.depth if self.cut else 0.0)) * self.smooth


def saturated_pixels(raw: Array) -> Booleans:
    """Pixels at the image's maximum, if that is a sensor's full scale or a wide plateau."""
    top = np.max(raw, initial=0, where=np.isfinite(raw)) if raw.dtype.kind == "f" else raw.max()
    at_top = raw == top
    full_scale = top >= 255 and float(np.log2(float(top) + 1)).is_integer()
    return at_top if top > 0 and (full_scale or at_top.mean() > 0.01) else np.zeros_like(at_top)


def fault(image: Floats, ignored: Booleans, clipped: Array) -> str:
    """Why an image is of no use, or an empty string."""
    if np.mean(clipped > 0) > 0.5:
        return "saturated"
    return "empty" if ignored.all() or image.min() == image.max() else ""


def block_samples(image: Array) -> Array:
    """Evenly spread pixels of each block, as ``(blocks, blocks, 144)``."""
    return image.take(_sample_index(image.shape))


def glow(samples: Floats, noise: float) -> tuple[float, float]:
    """How bright the particles' pixels are (0 if they are too few to say), and their number."""
    lit = samples[samples > 5 * noise]
    return float(np.sum(lit**2) / np.sum(lit)) if len(lit) >= FEWEST_LIT else 0.0, len(lit)


def dark_level(image: Floats) -> Floats:
    """A first background ``(blocks, blocks)``, from the pixels between the particles."""
    ordered = np.sort(block_samples(image))
    low, high = (int(share * DARK_QUANTILE * ordered.shape[-1]) for share in (0.5, 2))
    return ordered[..., low:high].mean(axis=-1)


def spread_out(level: Floats, shape: tuple[int, ...]) -> Floats:
    """Interpolate a value per block to every pixel."""
    return _interpolation(shape[0]) @ level.astype(np.float32) @ _interpolation(shape[1]).T


@lru_cache(maxsize=32)
def _sample_index(shape: tuple[int, ...]) -> Array:
    rows, columns = (_block_pixels(size) for size in shape)
    index = rows[:, None, :, None] * shape[1] + columns[None, :, None, :]
    return index.reshape(len(rows), len(columns), -1)


@lru_cache(maxsize=32)
def _block_pixels(size: int) -> Array:
    """Twelve evenly spread pixel numbers for each block along one axis."""
    blocks = min(max(2, round(size / BLOCK)), MOST_BLOCKS)
    return ((np.arange(12 * blocks) + 0.5) * size / (12 * blocks)).astype(int).reshape(blocks, 12)


@lru_cache(maxsize=32)
def _interpolation(size: int) -> Floats:
    centres = _block_pixels(size).mean(axis=1)
    hats = [np.interp(np.arange(size), centres, unit) for unit in np.eye(len(centres))]
    return np.array(hats, np.float32).T.copy()


@dataclass
class FrameImages:
    """All cameras at one instant, padded to one size ``(N, rows, columns)``.

    ``residual`` is what neither the background nor the particles found so far explain.
    ``weight`` is the inverse noise variance: zero where a pixel says nothing, negative if censored.
    ``samples`` are the `block_samples` of the image less its smooth background, ``levels``.
    ``noise`` is each camera's dark noise, ``scales`` what its image was divided by, and ``faults``
    why it is blind, if it is.
    """

    residual: Floats
    weight: Floats
    visible: Booleans
    shapes: list[tuple[int, ...]]
    levels: list[Floats]
    samples: list[Floats]
    noise: Floats
    faults: list[str]
    smooth: bool
    scales: list[float] = field(default_factory=list)

    def view(self, camera: int) -> Floats:
        """One camera's residual without the padding."""
        rows, columns = self.shapes[camera]
        return self.residual[camera, :rows, :columns]

    def sampled(self, camera: int) -> tuple[Floats, Floats]:
        """`block_samples` of the residual and of the particles' light, in units of the noise."""
        rows, columns = self.shapes[camera]
        residual, noise = block_samples(self.view(camera)), np.float32(self.noise[camera])
        weight = block_samples(self.weight[camera, :rows, :columns])
        return filled(residual, weight) / noise, (self.samples[camera] - residual) / noise

    def leftover(self, camera: int) -> Floats:
        """Sampled pixels of the residual, in units of the noise; 0 where a particle lies."""
        residual, explained = self.sampled(camera)
        seen = block_samples(
            self.visible[camera, : self.shapes[camera][0], : self.shapes[camera][1]]
        )
        return np.clip(residual, -5, 5) * ((np.abs(explained) < 0.5) & seen)

    def level_background(self, only: int | None = None) -> None:
        """Correct the smooth background of every camera, or of ``only`` that one, in place.

        In each block of the image, the most common residual among pixels without a particle is
        found by a robust mean. It is interpolated between the blocks, taken off the residual and
        added to ``levels``.
        """
        for camera, shape in enumerate(self.shapes if self.smooth else []):
            if only not in (None, camera):
                continue
            residual, explained = self.sampled(camera)
            dark = 1 / (1 + (explained / 3) ** 2)
            mode = np.zeros((*residual.shape[:2], 1), np.float32)
            for _ in range(3):
                weight = dark / (1 + ((residual - mode) / 3) ** 2) ** 2 + 1e-12
                mode = np.sum(weight * residual, -1, keepdims=True) / weight.sum(-1, keepdims=True)
            change = mode[..., 0] * self.noise[camera]
            smooth = spread_out(change, shape)
            self.view(camera)[...] -= smooth
            self.samples[camera] -= block_samples(smooth)
            self.levels[camera] = self.levels[camera] + change * self.scales[camera]


def chi_squared(residual: Floats, weight: Floats) -> Floats:
    """Each pixel's share of the misfit."""
    return np.abs(weight) * filled(residual, weight) ** 2


def load_frame(
    sources: list[CameraImages], index: int, noise: Floats, levels: list[Floats] | None = None
) -> FrameImages:
    """Read frame ``index`` of all cameras, take off the backgrounds, and weigh the pixels.

    ``noise`` is that of `Optics`; ``levels`` are the smooth backgrounds of an earlier visit. A
    camera with a fault sees nothing in this frame.
    """
    shapes = [tuple(source.camera.images.shape[1:]) for source in sources]
    size = (len(sources), *np.max(shapes, axis=0))
    residual, weight = np.zeros(size, np.float32), np.zeros(size, np.float32)
    frame = FrameImages(
        residual,
        weight,
        np.zeros(size, bool),
        shapes,
        [],
        [],
        np.sqrt(noise[:, 0]),
        [],
        sources[0].smooth,
    )
    for camera, source in enumerate(sources):
        image, ignored, clipped = source.read(index)
        frame.faults.append(fault(image, ignored, clipped))
        frame.levels.append(levels[camera] if levels else source.first_level(image))
        image -= spread_out(frame.levels[-1], image.shape)
        (own, lit), (usual, usually_lit) = (
            glow(block_samples(image), frame.noise[camera]),
            source.usual,
        )
        if usual and lit < BLIND * usually_lit and not frame.faults[-1]:
            frame.faults[-1] = "without particles"
        if frame.faults[-1]:
            ignored[...] = True
        scale = own / usual if own and usual else 1.0
        frame.scales.append(scale := scale if abs(np.log(scale)) > OTHER_PULSE else 1.0)
        bright = np.maximum(image, 0)
        floor, shot, shape_misfit = noise[camera].astype(np.float32)
        part = (camera, slice(image.shape[0]), slice(image.shape[1]))
        variance = floor + bright * (shot + shape_misfit * bright)
        if source.static is not None:
            variance += source.static.variance + shot * source.static.glare
        np.divide(((clipped == 0) + np.minimum(clipped, 0)) * ~ignored, variance, out=weight[part])
        if scale != 1:
            image /= scale
            weight[part] *= scale**2
            frame.noise[camera] /= scale
        residual[part] = image
        frame.samples.append(block_samples(image))
        left, right, top, bottom = source.region or (0, image.shape[1], 0, image.shape[0])
        frame.visible[camera, top:bottom, left:right] = ~ignored[top:bottom, left:right]
    return frame
