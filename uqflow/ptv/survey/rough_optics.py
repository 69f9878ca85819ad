"""A first measurement of the optics, from bare images in which nothing has been matched yet."""

from dataclasses import replace

import numpy as np

from uqflow.core.errors import InputError
from uqflow.ptv.arrays import Floats, robust_spread
from uqflow.ptv.imaging.detection import find_spots, local_maxima, three_point_fit
from uqflow.ptv.imaging.frames import (
    CameraImages,
    block_samples,
    fault,
    glow,
    load_frame,
    spread_out,
)
from uqflow.ptv.imaging.noise import dark_noise
from uqflow.ptv.imaging.optics import Optics
from uqflow.ptv.imaging.spot_errors import examine
from uqflow.ptv.imaging.spots import (
    LIGHT,
    NARROWEST,
    PIXEL,
    SHAPE,
    SIZE_SPREAD,
    SPOT_LENGTH,
    STREAK,
    STRETCH_SPREAD,
    TYPICAL,
    moments,
    spot_area,
)
from uqflow.uncertainty.excess import excess_variance

FRAMES_COMPARED = 3
FEWEST_SPOTS, ENOUGH_SPOTS = 20, 1500
BAND = 32  # px
FIRST_MISFIT = 0.05  # of a pixel's brightness
FIRST_SIZE_SPREAD, FREE_SIZE_SPREAD = 0.12, 0.3
RAYLEIGH_TENTH = 0.459  # the first decile of a round Gaussian's radius, in standard deviations


def measure_rough_optics(
    source: CameraImages, frames: list[int], diameter: float | None
) -> tuple[tuple[float, float], Optics]:
    """Return the source's usual `glow`, and the optics of this one camera.

    Of the first three ``frames`` that show particles, the middle one in brightness is used.
    ``diameter`` is the user's guess in px, if any.
    """
    found: list[tuple[float, ...]] = []
    for index in frames:
        if len(found) < FRAMES_COMPARED and (seen := _peaks(source, index)) is not None:
            found.append((*seen, index))
    if not found:
        raise InputError(
            f"Camera {source.camera.name} shows no particles: its images are empty, "
            "saturated, masked or only noise. Check the images and --frames."
        )
    peak, variance, noise, peaks, usual, lit, frame = sorted(found)[len(found) // 2]
    shape = np.array([(diameter / 4) ** 2 if diameter else variance, 0, 0])
    optics = first_optics(shape, float(peak * spot_area(shape)), noise)
    for _ in range(3):
        optics = _fit_shape(source, int(frame), optics, int(peaks))
    return (usual, lit), optics


def first_optics(shape: Floats, light: float, noise: float) -> Optics:
    """Loose optics of one camera, from a spot's moments and light and the dark noise in counts."""
    plane = np.zeros((1, SPOT_LENGTH))
    plane[0, SHAPE:STREAK], plane[0, TYPICAL] = shape, light
    plane[0, SIZE_SPREAD:] = FIRST_SIZE_SPREAD, 0.05 * shape[0]
    return Optics(plane, np.array([[noise**2, 0.0, FIRST_MISFIT**2]]), brightness_spread=0.3)


def side_by_side(cameras: list[Optics]) -> Optics:
    """The optics of several cameras as one."""
    return Optics(
        np.concatenate([optics.plane for optics in cameras]),
        np.concatenate([optics.noise for optics in cameras]),
        float(np.mean([optics.brightness_spread for optics in cameras])),
        size_correlation=float(
            1 - (FIRST_SIZE_SPREAD / np.mean([o.plane[0, SIZE_SPREAD] for o in cameras])) ** 2
        ),
    )


def _peaks(source: CameraImages, frame: int) -> tuple[float, ...] | None:
    """One image's usual peak, spot variance, noise, number of peaks and `glow`; None if empty."""
    image, ignored, clipped = source.read(frame)
    if fault(image, ignored, clipped):
        return None
    image -= spread_out(source.first_level(image), image.shape)
    noise = source.cut.noise if source.cut else dark_noise(image, ignored)
    noise = max(noise, 1e-3 * float(image.max()))
    _, patches = local_maxima(image, 7 * noise)
    if len(patches) < 3:
        return None
    patches = patches[patches[:, 1, 1] >= 0.3 * np.quantile(patches[:, 1, 1], 0.75)]
    # Overlaps widen a peak and brighten it, so take both from below the middle.
    variance = float(np.quantile(three_point_fit(patches)[1].mean(axis=1), 0.35))
    peak = float(np.quantile(patches[:, 1, 1], 0.45))
    return (
        peak,
        float(np.clip(variance - PIXEL, NARROWEST, 36)),
        noise,
        len(patches),
        *glow(block_samples(image), noise),
    )


def _fit_shape(source: CameraImages, index: int, optics: Optics, peaks: int) -> Optics:
    """Fit some of an image's ``peaks`` with free shapes, and take what is usual among them.

    Many are overlapping pairs. Those are brighter, and are stretched in every direction alike, but
    are no wider across. So the median stretch and the median short axis are those of single spots.
    """
    frame, plane = load_frame([source], index, optics.noise), optics.plane.copy()
    plane[0, SIZE_SPREAD:] = FREE_SIZE_SPREAD, 0.5 * plane[0, SHAPE]
    # Evenly spread bands of rows hold enough peaks.
    bands = np.arange(frame.visible.shape[1]) // BAND % (peaks // ENOUGH_SPOTS + 1)
    frame.visible[0, bands > 0] = False
    spots = find_spots(frame, 0, replace(optics, plane=plane), 8.0, 1, level=True)
    if len(spots) < FEWEST_SPOTS:
        return optics
    log_light, fits = np.log(spots[:, LIGHT]), examine(frame.residual[0], frame.weight[0], spots)
    shapes = moments(spots, fits.deviation)
    across = np.maximum(shapes[:, 0] - np.linalg.norm(shapes[:, 1:], axis=1), NARROWEST)
    # Overlaps only widen, so the narrower half shows how much sizes differ.
    low, middle = np.quantile(np.log(across + PIXEL) / 2, [0.16, 0.5])
    wide = np.sqrt(excess_variance(middle - low, 2 * np.median(fits.deviation_variance[:, 0])))
    # Clutter has spots of all widths too, but few of them fit well.
    sizes = min(float(wide), FREE_SIZE_SPREAD) if np.median(fits.misfit) < 1.5 else 0.0
    low, middle, high = np.quantile(log_light, [0.15, 0.5, 0.7])
    spots = spots[(log_light >= low) & (log_light <= high)]
    fits = examine(frame.residual[0], frame.weight[0], spots)
    shapes = moments(spots, fits.deviation)
    stretch = np.median(shapes[:, 1:], axis=0)
    noise = float(np.median(fits.deviation_variance[:, 1:]))
    apart = np.quantile(np.linalg.norm(shapes[:, 1:] - stretch, axis=1), 0.1) / RAYLEIGH_TENTH
    spread = np.sqrt(max(apart**2 - noise, 0.0))
    length = np.linalg.norm(shapes[:, 1:], axis=1)
    short = np.median(shapes[:, 0] - np.sqrt(np.maximum(length**2 - 2 * noise, 0)))
    mean = max(short, NARROWEST) + np.hypot(np.linalg.norm(stretch), spread)
    plane[0, SHAPE:STREAK], plane[0, TYPICAL] = (mean, *stretch), np.exp(middle)
    plane[0, SIZE_SPREAD], plane[0, STRETCH_SPREAD] = (
        max(sizes, FIRST_SIZE_SPREAD),
        max(spread, 0.03 * mean),
    )
    return replace(optics, plane=plane, brightness_spread=float(robust_spread(log_light)))
