"""The static background of each camera, and the pixels to ignore."""

import numpy as np
from scipy.ndimage import grey_opening

from uqflow.core.errors import InputError, nearest_name
from uqflow.ptv.arrays import Booleans, Floats, robust_std
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.imaging.frames import Source, dark_level, fault, spread_out
from uqflow.ptv.measurement import Camera, Measurement
from uqflow.ptv.settings import PtvSettings, Rectangle

SAMPLED_FRAMES = 11
FEWEST_FRAMES = 4
BORDER = 24  # px; enough for a knocked camera
WIDER_THAN_A_SPOT = 9  # px


def open_sources(measurement: Measurement, settings: PtvSettings, cameras: Cameras) -> list[Source]:
    """Give each camera its mask and, where one is wanted, its static background.

    The background comes from the whole recording, so it does not depend on ``--frames``.
    """
    masks = _by_camera(settings.masks, [camera.name for camera in measurement.cameras])
    sources = []
    for camera, region in zip(measurement.cameras, _regions(cameras), strict=True):
        mask = _mask(camera, masks[camera.name])
        static = None
        if settings.background in ("auto", "temporal"):
            static = _static(Source(camera, mask), forced=settings.background == "temporal")
        sources.append(Source(camera, mask, static, settings.background != "none", region))
    return sources


def _by_camera(masks: dict[str, list[Rectangle]], names: list[str]) -> dict[str, list[Rectangle]]:
    """A config's keys arrive in lower case and without hyphens, whatever the camera is called."""
    spelled = {name.lower().replace("-", "_"): name for name in names} | {n: n for n in names}
    found: dict[str, list[Rectangle]] = {name: [] for name in names}
    for key, rectangles in masks.items():
        if key not in spelled:
            raise InputError(
                f"masks names no camera '{key}'; the nearest is '{nearest_name(key, names)}'."
            )
        found[spelled[key]] += rectangles
    return found


def _regions(cameras: Cameras) -> list[tuple[int, int, int, int]]:
    """The part of each image that shows the volume."""
    ticks = [np.linspace(low, high, 5) for low, high in cameras.volume]
    pixels = cameras.project(np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 3))
    ends = np.stack([pixels.min(axis=0) - BORDER, pixels.max(axis=0) + BORDER], axis=-1)
    ends = np.clip(ends, 0, cameras.shapes[:, ::-1, None]).astype(int)
    return [tuple(region) for region in ends.reshape(-1, 4).tolist()]


def _mask(camera: Camera, rectangles: list[tuple[int, int, int, int]]) -> Booleans | None:
    if not rectangles:
        return camera.mask
    mask = np.zeros(camera.images.shape[1:], bool) if camera.mask is None else camera.mask.copy()
    for left, right, top, bottom in rectangles:
        mask[top : bottom + 1, left : right + 1] = True
    return mask


def _static(source: Source, forced: bool) -> Floats | None:
    """The median over time, if it is forced or holds more than particles.

    It is not taken lightly: it removes particles that stand still, and in a dense recording it
    holds traces of those that move.
    """
    count = source.camera.images.shape[0]
    stack = []
    if count >= FEWEST_FRAMES:
        for frame in np.unique(np.linspace(0, count - 1, SAMPLED_FRAMES).astype(int)):
            image, ignored, saturated = source.read(int(frame))
            if not fault(image, ignored, saturated):
                stack.append(image)
    if len(stack) < FEWEST_FRAMES:
        if forced:
            raise InputError(
                f"--background temporal needs {FEWEST_FRAMES} usable frames, and camera "
                f"{source.camera.name} has fewer; use --background smooth."
            )
        return None
    ordered = np.sort(np.stack(stack, axis=-1))
    median = (ordered[..., (len(stack) - 1) // 2] + ordered[..., len(stack) // 2]) / 2
    change = (stack[1] - stack[0]) / np.sqrt(2)
    return (
        median
        if forced or _fixed_pattern(median, change) or _glare(ordered[..., 0], change)
        else None
    )


def _fixed_pattern(median: Floats, change: Floats) -> bool:
    """Grain that stays, and is as often dark as bright, which particles are not."""
    grain = (median - spread_out(dark_level(median), median.shape))[::3, ::3]
    low, middle, high = np.quantile(grain, [0.1, 0.5, 0.9])
    step = min(1.0, float(np.ptp(median)) / 30)  # of the grey levels, if they are not counts
    symmetric = high - middle < 1.5 * (middle - low)
    return bool(
        symmetric and robust_std(grain) > 1.5 * max(float(robust_std(change[::3, ::3])), 0.5 * step)
    )


def _glare(darkest: Floats, change: Floats) -> bool:
    """Lasting structure that is too wide for a particle and too sharp for the smooth background."""
    wide = grey_opening(darkest, WIDER_THAN_A_SPOT)
    sharp = wide - spread_out(dark_level(wide), wide.shape)
    return bool(np.var(sharp) > 0.25 * np.var(change) + 1e-4 * np.var(darkest))
