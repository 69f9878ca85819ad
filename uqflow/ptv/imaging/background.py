"""The static background of each camera, and the pixels to ignore."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter, grey_opening, maximum_filter

from uqflow.core.errors import InputError, nearest_name
from uqflow.ptv.arrays import Booleans, Floats, robust_spread
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.imaging.binning import binned, binning_for
from uqflow.ptv.imaging.censoring import Cut, find_cut
from uqflow.ptv.imaging.frames import CameraImages, Static, dark_level, fault, spread_out
from uqflow.ptv.imaging.spots import paint_all
from uqflow.ptv.measurement import Camera, Measurement
from uqflow.ptv.settings import PtvSettings, Rectangle

SAMPLED_FRAMES = 11
FEWEST_FRAMES = 3
BORDER = 24  # px; enough for a knocked camera
LONGER_THAN_A_SPOT = 15  # px
GLARING = 0.002  # of the pixels
LASTING = 0.1  # the correlation between the residuals of two frames
SPECKLE = 3.0  # the brightest grain of glare, over the darkest nearby
MODEL_DOUBT = 0.25  # of a spot's brightness, which a slow particle may have lost to the background
NEIGHBOURHOOD = 2.0  # px


def prepared(measurement: Measurement, settings: PtvSettings) -> tuple[Measurement, int]:
    """The measurement with the rectangles of ``settings.masks`` in its masks, and in larger pixels
    if its particles are beads. Also returns how many times as wide those pixels are."""
    masks = _by_camera(settings.masks, [camera.name for camera in measurement.cameras])
    cameras = [replace(c, mask=_mask(c, masks[c.name])) for c in measurement.cameras]
    edge = binning_for(
        [CameraImages(c) for c in cameras], measurement.frames // 2, settings.diameter
    )
    cameras = [binned(camera, edge) for camera in cameras] if edge > 1 else cameras
    return replace(measurement, cameras=tuple(cameras)), edge


def open_sources(measurement: Measurement, background: str) -> list[CameraImages]:
    """Each camera's images, with their threshold and static background if they have any.

    A static background is made if the setting ``background`` forces one, or if the images show
    glare or fixed grain. It comes from the whole recording, so it does not depend on ``--frames``.
    """
    sources = []
    for camera in measurement.cameras:
        source = CameraImages(camera, smooth=background != "none", cut=_cut(CameraImages(camera)))
        if background in ("auto", "temporal"):
            source = replace(source, static=_static(source, forced=background == "temporal"))
        sources.append(source)
    return sources


def _cut(source: CameraImages) -> Cut | None:
    """The median cut of three frames, if most of them have one."""
    found = []
    for frame in np.unique(np.linspace(0, source.camera.images.shape[0] - 1, 3).astype(int)):
        image, ignored, clipped = source.read(int(frame))
        if not fault(image, ignored, clipped):
            found.append(find_cut(image, ignored))
    cuts = [cut for cut in found if cut]
    return Cut(*np.median(cuts, axis=0).tolist()) if 2 * len(cuts) > len(found) else None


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


def _mask(camera: Camera, rectangles: list[tuple[int, int, int, int]]) -> Booleans | None:
    if not rectangles:
        return camera.mask
    mask = np.zeros(camera.images.shape[1:], bool) if camera.mask is None else camera.mask.copy()
    for left, right, top, bottom in rectangles:
        mask[top : bottom + 1, left : right + 1] = True
    return mask


def _fixed_pattern(median: Floats, change: Floats) -> bool:
    """Grain that stays, and is as often dark as bright, which particles are not."""
    grain = (median - spread_out(dark_level(median), median.shape))[::3, ::3]
    low, middle, high = np.quantile(grain, [0.1, 0.5, 0.9])
    step = min(1.0, float(np.ptp(median)) / 30)  # of the grey levels, if they are not counts
    symmetric = high - middle < 1.5 * (middle - low)
    return bool(
        symmetric
        and robust_spread(grain) > 1.5 * max(float(robust_spread(change[::3, ::3])), 0.5 * step)
    )


def facing(sources: list[CameraImages], cameras: Cameras, box: Floats) -> list[CameraImages]:
    """Return the sources, each searching only the part of its image that shows ``box`` (3, 2)."""
    ticks = [np.linspace(low, high, 5) for low, high in box]
    pixels = cameras.project(np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 3))
    ends = np.stack([pixels.min(axis=0) - BORDER, pixels.max(axis=0) + BORDER], axis=-1)
    ends = np.clip(ends, 0, cameras.shapes[:, ::-1, None]).astype(int).reshape(-1, 4).tolist()
    return [replace(s, region=tuple(region)) for s, region in zip(sources, ends, strict=True)]


def _static(source: CameraImages, forced: bool) -> Static | None:
    """A first static background, if it is forced or the images show glare or fixed grain.

    Each pixel's darkest value over time holds the glare, but also the particles that hardly move.
    Those are told apart by being small and standing on dark ground, and are left in the images.
    """
    count = source.camera.images.shape[0]
    stack = []
    if count >= FEWEST_FRAMES:
        for frame in np.unique(np.linspace(0, count - 1, SAMPLED_FRAMES).astype(int)):
            image, ignored, clipped = source.read(int(frame))
            if not fault(image, ignored, clipped):
                stack.append(image)
    if len(stack) < FEWEST_FRAMES:
        if forced:
            raise InputError(
                f"--background temporal needs {FEWEST_FRAMES} usable frames, and camera "
                f"{source.camera.name} has fewer; use --background smooth."
            )
        return None
    ordered = np.sort(np.stack(stack, axis=-1))
    darkest, change = ordered[..., 0].copy(), (stack[1] - stack[0]) / np.sqrt(2)
    median = (ordered[..., (len(stack) - 1) // 2] + ordered[..., len(stack) // 2]) / 2
    if _fixed_pattern(median, change):
        return _with_glare(median, np.zeros_like(median))
    wide = _without_spots(darkest)
    ground = spread_out(dark_level(wide), wide.shape)
    sharp, noise = np.maximum(wide - ground, 0), float(robust_spread(change[::3, ::3]))
    # A line also fits under a chain of slow particles, but there it holds little of the light.
    glaring = sharp > np.maximum(6 * noise, 0.5 * (maximum_filter(darkest, 5) - ground))
    if not forced and glaring.mean() < GLARING:
        return None
    sharp = np.maximum(sharp - noise, 0)
    image = ground + np.clip(darkest - ground, 0, SPECKLE * sharp)
    # What stands out of the glare may be a slow particle, so those pixels must not deny one.
    doubt = gaussian_filter(np.maximum(image - ground - sharp, 0), 1.0)
    return _with_glare(image, (0.1 * sharp) ** 2 + doubt**2)


def _with_glare(image: Floats, variance: Floats) -> Static:
    glare = np.maximum(image - np.quantile(image[::3, ::3], 0.3), 0)
    return Static(*(part.astype(np.float32) for part in (image, variance, glare)))


def _without_spots(image: Floats) -> Floats:
    """Keep only what a straight line longer than a spot fits under: patches, edges and lines."""
    half, (rows, columns) = LONGER_THAN_A_SPOT // 2, image.shape
    kept = np.full_like(image, -np.inf)
    for angle in np.arange(8) * np.pi / 8:
        line = np.outer(np.arange(-half, half + 1), [np.sin(angle), np.cos(angle)])
        opened = image
        for extreme in (np.minimum, np.maximum):
            padded, opened = np.pad(opened, half, mode="edge"), opened.copy()
            for down, right in np.rint(line).astype(int) + half:
                extreme(opened, padded[down : down + rows, right : right + columns], out=opened)
        np.maximum(kept, opened, out=kept)
    return kept


def refine_static(
    source: CameraImages, frames: list[tuple[int, Floats, Floats]], noise: Floats, early: bool
) -> Static:
    """Estimate the static background again from what reconstructed particles leave of the images.

    ``frames`` holds frame numbers with their spots ``(n, 14)`` in counts and smooth background
    levels; ``noise`` ``(3,)`` is the camera's noise law. Each pixel takes a robust mean over time,
    in which frames with a particle on it count little. That mean is then drawn towards its
    surroundings as far as they are smooth and it is uncertain (a Wiener filter). So what lies under
    a slow particle is filled in from beside it. If it is ``early``, the background gains no new
    spots, since those may be slow particles that the next pass will find.
    """
    static = source.static or _with_glare(*np.zeros((2, *source.camera.images.shape[1:])))
    floor, shot = noise[:2].astype(np.float32)
    rest = np.empty((len(frames), *static.image.shape), np.float32)
    precision = np.zeros_like(rest)
    for row, (index, spots, level) in enumerate(frames):
        image, ignored, _ = source.read(index)
        paint_all(model := precision[row], spots, 1.0)
        rest[row] = image - model - spread_out(level, image.shape)
        # A slow particle's error is the same in every frame, so it must not average out.
        variance = floor + shot * (static.glare + model) + len(frames) * (MODEL_DOUBT * model) ** 2
        precision[row] = np.where(ignored, 1e-6, 1) / variance
    # Particles that were not found only add light, so the start is from below the middle.
    mean = np.sort(rest, axis=0)[(len(frames) - 1) // 3]
    for _ in range(3):
        weight = precision / (1 + (rest - mean) ** 2 * precision / 9) ** 2 + 1e-12
        total = weight.sum(axis=0)
        mean = np.sum(weight * rest, axis=0) / total
    mean += static.image
    if early:
        gained = np.maximum(mean - static.image, 0)
        spots = grey_opening(gained - grey_opening(gained, LONGER_THAN_A_SPOT // 2), 2)
        mean -= gained * maximum_filter(spots > 5 * np.sqrt(floor), 3)
    around = gaussian_filter(total, NEIGHBOURHOOD)
    smooth = gaussian_filter(total * mean, NEIGHBOURHOOD) / around
    rough = (
        np.maximum(gaussian_filter(total * (mean - smooth) ** 2, NEIGHBOURHOOD) - 1.5, 0) / around
    )
    trust = rough * total / (rough * total + 1)
    return _with_glare(smooth + trust * (mean - smooth), trust / total)


def lasts(leftovers: list[Floats]) -> bool:
    """Whether what particles leave of successive frames is alike, which shows a static background.

    ``leftovers`` are one camera's `FrameImages.leftover`. Their correlation at the same pixel must
    exceed that between other pixels of the same block by `LASTING`, beyond chance.
    """
    first, second = np.array(leftovers[:-1]), np.array(leftovers[1:])
    count = max(int(np.count_nonzero(first * second)), 1)
    # Particles that were not found make any two pixels of a block a little alike.
    alike = np.sum(first * second) / count
    other = first * np.roll(second, first.shape[-1] // 2 + 3, axis=-1)
    return bool(
        alike - other.sum() / max(np.count_nonzero(other), 1) > LASTING + 8 / np.sqrt(count)
    )
