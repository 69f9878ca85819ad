"""Masks for users who have none: circles, and vessels grown from a seed point."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy  # loads ndimage on first use

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.mri.flow.components import Components
from uqflow.mri.flow.regions import chosen_pixels
from uqflow.mri.measurement import Measurement
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.robust import robust_std

_PREVIEW_FRAMES = {2: 10, 3: 4}
"""How many frames a vessel is found from, by the image's number of axes."""
_CLEARANCE = 2
"""Pixels around a vessel that its blur and ringing reach."""
_LEAST_CONTRAST = 3.0
"""A seed's flow signal must be this many times the image's median."""
_THRESHOLDS = (0.08, 0.12, 0.17, 0.25, 0.35, 0.5)
"""Shares of a vessel's peak flow signal at which its edge is sought, the widest edge first."""
_MOST_GROWTH = 2.3
"""A parabolic profile's whole area is twice that at half its peak. Much more is a leak."""
_EDGE_CONTRAST = 0.3
"""The least relative step of magnitude at the wall from which the wall is placed."""


def with_user_regions(
    scan: Measurement, settings: MriSettings, image_of: Callable[[int, int], Array]
) -> tuple[Measurement, MriSettings]:
    """The scan and settings with ``--circle``, ``--seed-point`` and ``--plane`` worked in.

    ``image_of(slice, frame)`` gives an image ``(encoding, z, y, x)``. In 2-D, circles and then
    seeds become the labels 1, 2, … of ``mask``. In 3-D, a seed becomes a plane across the flow at
    that point, and ``fluid`` is grown from the planes' points if the scan has none.
    """
    if not (settings.circle or settings.seed_point or settings.plane):
        return scan, settings
    if settings.circle if len(scan.image_shape) == 3 else settings.plane:
        raise InputError("--circle is for 2-D scans and --plane for 3-D ones; use the other.")
    if any(not any(plane[3:]) for plane in settings.plane):
        raise InputError(
            "The normal of a --plane is zero; give z,y,x of a point, then of a normal."
        )
    points = [tuple(round(index) for index in plane[:3]) for plane in settings.plane]
    seeds = [*chosen_pixels(scan, points, "--plane")]
    seeds += [*chosen_pixels(scan, settings.seed_point, "--seed-point")]
    frames = settings.frame_range(scan.size("frame"))
    frames = frames[:: -(-len(frames) // _PREVIEW_FRAMES[len(scan.image_shape)])]

    def preview(slice_: int) -> _Preview:
        return _Preview(scan, slice_, [image_of(slice_, frame) for frame in frames])

    if len(scan.image_shape) == 3:
        return _with_planes(scan, settings, seeds, preview)
    masks = []
    for slice_ in range(scan.size("slice")):
        areas = [_circle(scan, *circle) for circle in settings.circle]
        areas += map(preview(slice_).vessel, seeds) if seeds else []
        if (np.sum(areas, axis=0) > 1).any():
            raise InputError(
                "The regions of two circles or seeds overlap; give each vessel one, or use "
                "smaller circles."
            )
        masks.append(np.tensordot(np.arange(1, len(areas) + 1), areas, 1)[0])
    return replace(scan, mask=np.array(masks) if len(masks) > 1 else masks[0]), settings


def _circle(scan: Measurement, y: float, x: float, radius: float) -> Array:
    """The pixels whose centres lie in a circle; its radius is in pixels along x."""
    aspect = scan.pixel_size[0] / scan.pixel_size[-1] if scan.pixel_size else 1.0
    _, rows, columns = np.indices(scan.volume)
    inside = np.hypot((rows - y) * aspect, columns - x) <= radius
    if not inside.any():
        raise InputError(
            f"--circle {y:g},{x:g},{radius:g} holds no pixel of the image of shape "
            f"{scan.image_shape}; give y,x,radius in pixels."
        )
    return inside


def _with_planes(
    scan: Measurement, settings: MriSettings, seeds: list[int], preview: Callable[[int], "_Preview"]
) -> tuple[Measurement, MriSettings]:
    if scan.size("slice") > 1:
        raise InputError("--plane and --seed-point need one volume, not several; give a 'mask'.")
    if scan.fluid is not None and not settings.seed_point:
        return replace(scan, mask=None), settings
    seen = preview(0)
    fluid = np.any([*map(seen.vessel, seeds)], axis=0) if scan.fluid is None else scan.fluid
    across = [
        (*point, *seen.direction(seed))
        for point, seed in zip(settings.seed_point, seeds[len(settings.plane) :], strict=True)
    ]
    update = {"plane": [*settings.plane, *across], "seed_point": []}
    return replace(scan, mask=None, fluid=fluid), settings.model_copy(update=update)


class _Preview:
    """A few frames, seen as a phase-contrast angiogram.

    The flow signal of a pixel is its complex difference m · (e^{iφ} − 1). It is zero in static
    tissue and in air, and aliasing does not disturb it.
    """

    def __init__(self, scan: Measurement, slice_: int, images: list[Array]) -> None:
        self.shape, self.components = scan.image_shape, Components.of(scan)
        maxwell = scan.read_maxwell_phase(slice_)
        self.phases = np.array([self.components.phases(x, maxwell) for x in images], np.float32)
        moduli = np.array([np.abs(image).mean(axis=0) for image in images], np.float32)
        self.magnitude = moduli.mean(axis=0)
        moduli /= self.magnitude.max() or 1
        self.difference = moduli[:, None] * (np.exp(1j * self.phases) - 1)
        self.signal = np.sqrt(np.sum(np.abs(self.difference) ** 2, axis=(0, 1)))

    def _around(self, seed: int) -> Array:
        near = np.zeros(self.signal.shape, bool)
        near.flat[seed] = True
        return scipy.ndimage.binary_dilation(near)

    def vessel(self, seed: int) -> Array:
        """The vessel ``(z, y, x)`` around the pixel of flat index ``seed``.

        It is the connected flow signal above the lowest threshold that does not leak into the
        surroundings. Where the wall shows in the magnitude, the edge is then moved to it.
        Otherwise the slow rim is added, as far as it stands out from the noise.
        """
        near, signal = self._around(seed), self.signal
        peak = np.median(signal[near])
        if not peak > _LEAST_CONTRAST * np.median(signal):
            place = ",".join(map(str, np.unravel_index(seed, self.shape)))
            raise InputError(
                f"No flow stands out at the pixel {place}; give [z,]y,x indices from 0 of the "
                "vessel's middle, or use --circle or a mask."
            )
        for _ in range(2):  # the seed need not be at the peak
            core = _connected(signal >= peak / 2, near)
            peak = np.quantile(signal[core], 0.95)
            near = core & (signal >= peak / 2)
        if len(self.shape) == 2:
            # A neighbour that flows the other way is another vessel.
            own = self.difference[:, :, near].mean(axis=-1)
            alike = np.tensordot(own.conj(), self.difference, 2).real
            signal = signal * (alike > -0.2 * np.linalg.norm(own) * signal)
        floor = min(_LEAST_CONTRAST * np.median(self.signal), peak / 2)
        grown = (_connected(signal >= max(share * peak, floor), near) for share in _THRESHOLDS)
        # In a volume the vessel's branches and slower stretches belong to it.
        limit = _MOST_GROWTH ** (len(self.shape) - 1) * near.sum()
        lumen = next((each for each in grown if each.sum() <= limit), near)
        filled = scipy.ndimage.binary_fill_holes(lumen.reshape(self.shape))
        lumen = filled.reshape(lumen.shape)
        walled = self._moved_to_wall(lumen)
        if walled is None and len(self.shape) == 2:
            return _with_slow_rim(_with_slow_rim(lumen, alike), alike)  # up to two pixels wide
        return lumen if walled is None else walled

    def _moved_to_wall(self, lumen: Array) -> Array | None:
        """The ``lumen`` out to where the magnitude is half way to the surroundings'; None if the
        magnitude shows no wall. Slow flow may have hidden the two outermost pixels."""
        core = scipy.ndimage.binary_erosion(lumen.reshape(self.shape), border_value=1)
        core = core.reshape(lumen.shape)
        for reach in (1, 2):
            wider = scipy.ndimage.binary_dilation(lumen, iterations=reach)
            outside = scipy.ndimage.binary_dilation(wider) & ~wider
            if not (outside.any() and core.any()):
                return None
            bright, dark = (np.median(self.magnitude[part]) for part in (core, outside))
            if dark < (1 - _EDGE_CONTRAST) * bright:
                fluid = self.magnitude > (bright + dark) / 2
                # Bright pixels that go on beyond the wall's reach are a neighbour's.
                beyond = scipy.ndimage.binary_dilation(wider | outside) & ~wider & ~outside
                outside &= ~scipy.ndimage.binary_dilation(beyond & fluid, np.ones((3, 3, 3)))
                return _connected(core | ((wider | outside) & fluid), core)
        return None

    def direction(self, seed: int) -> tuple[float, ...]:
        """The unit vector in z, y, x along which the fluid around ``seed`` mostly moves."""
        components = self.components
        if components.vectors is None or not components.vectors.any(axis=0).all():
            raise InputError(
                "A --seed-point in 3-D takes its plane's normal from the flow, so it needs "
                "--directions x,y,z; or give the normal with --plane."
            )
        velocity = np.median(self.phases[:, :, self._around(seed)], axis=-1) * components.venc
        vectors = velocity @ np.array([components.along(axis) for axis in np.eye(3)]).T
        return tuple(np.linalg.svd(vectors)[2][0].round(3).tolist())


def _with_slow_rim(lumen: Array, alike: Array) -> Array:
    """The ``lumen`` ``(z, y, x)`` with the pixels beside it that clearly pulse as it does.

    ``alike`` is each pixel's flow signal projected on the vessel's own, over components and frames.
    That is far less noisy than the signal's size. The ring beyond gives its zero and its scatter.
    """
    beside = scipy.ndimage.binary_dilation(lumen)
    ring = alike[scipy.ndimage.binary_dilation(beside, iterations=3) & ~beside]
    if not len(ring):
        return lumen
    zero = np.median(ring)
    scatter = robust_std(ring - zero)
    return lumen | (beside & (alike > zero + _LEAST_CONTRAST * scatter))


def _connected(candidates: Array, start: Array) -> Array:
    """The ``candidates`` that are joined to a candidate in ``start``."""
    labels = scipy.ndimage.label(candidates)[0]
    return np.isin(labels, labels[start & candidates])


def marked_flow(scan: Measurement, slice_: int, frames: range) -> Array:
    """The pixels ``(z, y, x)`` that ``mask`` or ``fluid`` marks in any of the ``frames``."""
    marked = np.zeros(scan.volume, bool)
    for name in ("mask", "fluid"):
        if getattr(scan, name) is not None:
            for frame in frames if "frame" in scan.region_axes(name) else frames[:1]:
                marked |= scan.region(name, slice_, frame) != 0
    return marked


def known_lumen(scan: Measurement, marked: Array) -> Array | None:
    """The `marked_flow`, if its outline is the vessel's wall. In 3-D a mask is only a plane."""
    return marked if marked.any() and (scan.volume[0] == 1 or scan.fluid is not None) else None


def outside_the_flow(scan: Measurement, slice_: int, frames: range) -> Array:
    """Where static tissue may be: the scan's ``static``, or its ``support`` clear of the flow."""
    if (static := scan.region("static", slice_)) is not None:
        return static
    near = scipy.ndimage.binary_dilation(marked_flow(scan, slice_, frames), iterations=_CLEARANCE)
    support = scan.region("support", slice_)
    return ~near if support is None else ~near & (support != 0)
