"""Masks for users who have none: circles, and vessels grown from a seed point."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np
import scipy  # loads ndimage on first use

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.fields.wall.centreline import centreline
from uqflow.fields.wall.edges import Picture
from uqflow.fields.wall.finding import GUESSED
from uqflow.fields.wall.point_spread import PointSpread
from uqflow.fields.wall.profile import Phases
from uqflow.fields.wall.surface import NoWallError, box_around
from uqflow.fields.wall.vessel import Snapshot, Vessel
from uqflow.mri.flow.components import Components
from uqflow.mri.flow.regions import chosen_pixels
from uqflow.mri.measurement import Measurement
from uqflow.mri.settings import MriSettings

_PREVIEW_FRAMES = {2: 10, 3: 4}
"""How many frames a vessel is found from, by the image's number of axes."""
_ROOM = 8
"""Pixels around a rough outline in which the wall is sought."""
_CLEARANCE = 2
"""Pixels around a vessel that its blur and ringing reach."""
_LEAST_CONTRAST = 3.0
"""A seed's flow signal must be this many times the image's median."""
_LARGEST_FAINT = 0.2
"""The share of a slice that a vessel may fill if only its pulse shows it. More is a background."""
_THRESHOLDS = (0.08, 0.12, 0.17, 0.25, 0.35, 0.5)
"""Shares of a vessel's peak flow signal at which its edge is sought, the widest edge first."""
_MOST_GROWTH = 2.3
"""A parabolic profile's whole area is twice that at half its peak. Much more is a leak."""


def with_user_regions(
    scan: Measurement, settings: MriSettings, image_of: Callable[[int, int], Array]
) -> tuple[Measurement, MriSettings]:
    """The scan and settings with ``--circle``, ``--seed-point`` and ``--plane`` worked in.

    ``image_of(slice, frame)`` gives an image ``(encoding, z, y, x)``. In 2-D, circles and then
    seeds become the labels 1, 2, … of ``mask``. In 3-D, a seed becomes a plane across the flow at
    that point, and ``fluid`` is grown from the planes' points if the scan has none. With
    ``--centreline``, the planes lie along the seed's vessel instead.
    """
    if not (settings.circle or settings.seed_point or settings.plane or settings.centreline):
        return scan, settings
    if settings.centreline:
        _check_centreline(scan, settings)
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
    if scan.fluid is not None and not (settings.seed_point or settings.centreline):
        return replace(scan, mask=None), settings
    seen = preview(0)
    fluid = np.any([*map(seen.vessel, seeds)], axis=0) if scan.fluid is None else scan.fluid
    if settings.centreline:
        scan = replace(scan, mask=None, fluid=fluid)
        planes = _along_the_vessel(scan, settings, seeds, seen)
        return scan, settings.model_copy(update={"plane": planes, "seed_point": []})
    across = [
        (*point, *seen.direction(seed))
        for point, seed in zip(settings.seed_point, seeds[len(settings.plane) :], strict=True)
    ]
    update = {"plane": [*settings.plane, *across], "seed_point": []}
    return replace(scan, mask=None, fluid=fluid), settings.model_copy(update=update)


def _check_centreline(scan: Measurement, settings: MriSettings) -> None:
    if len(scan.image_shape) != 3 or settings.plane or len(settings.seed_point) > 1:
        raise InputError(
            "--centreline follows one vessel in a 3-D scan; give it at most one --seed-point, and "
            "no --plane."
        )
    if scan.fluid is None and not settings.seed_point:
        raise InputError("--centreline needs a vessel; give a --seed-point in it, or a 'fluid'.")
    vectors = Components.of(scan).vectors
    if scan.pixel_size is None or vectors is None or not vectors.any(axis=0).all():
        raise InputError("--centreline needs --pixel-size, and --directions with x, y and z.")


def _along_the_vessel(
    scan: Measurement, settings: MriSettings, seeds: list[int], seen: "_Preview"
) -> list[tuple[float, ...]]:
    """Evenly spaced planes, as ``--plane`` takes them, ordered and pointing along the net flow."""
    frames = settings.frame_range(scan.size("frame"))
    masks = (scan.region("fluid", 0, frame) != 0 for frame in frames)
    parts = scipy.ndimage.label(reduce(np.logical_and, masks))[0]
    sizes = np.bincount(parts.ravel())
    sizes[0] = 0
    if not (part := parts.flat[seeds[0]] if seeds else sizes.argmax()):
        raise InputError("--centreline finds no fluid to follow; check 'fluid' and --seed-point.")
    points, tangents = centreline(parts == part, seen.spacing)
    if len(points) < 2:
        raise InputError("The vessel is too short for a --centreline; give a --plane.")
    # The sine keeps the sign of a velocity up to venc, and an aliased core cannot outvote the rest.
    velocity = seen.vectors(np.sin(seen.phases[:, :, parts == part]).mean(axis=0))
    places = np.argwhere(parts == part) * seen.spacing
    nearest = scipy.spatial.cKDTree(points * seen.spacing).query(places)[1]
    if np.sum(velocity * tangents[nearest]) < 0:
        points, tangents = points[::-1], -tangents[::-1]
    steps = np.linalg.norm(np.diff(points, axis=0, prepend=points[:1]) * seen.spacing, axis=1)
    wanted = np.linspace(0, steps.sum(), settings.centreline or 0)
    chosen = np.abs(steps.cumsum() - wanted[:, None]).argmin(axis=1)
    return [tuple(plane) for plane in np.hstack([points, tangents])[np.unique(chosen)].tolist()]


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
        self.moduli = moduli = moduli / (moduli.mean(axis=0).max() or 1)
        self.spacing = np.broadcast_to(scan.pixel_size or 1.0, len(self.shape)).astype(float)
        self.difference = moduli[:, None] * (np.exp(1j * self.phases) - 1)
        self.signal = np.sqrt(np.sum(np.abs(self.difference) ** 2, axis=(0, 1)))

    def _around(self, seed: int) -> Array:
        near = np.zeros(self.signal.shape, bool)
        near.flat[seed] = True
        return scipy.ndimage.binary_dilation(near)

    def vessel(self, seed: int) -> Array:
        """The vessel ``(z, y, x)`` around the pixel of flat index ``seed``.

        The flow signal gives its rough outline, and the wall's model the voxels inside it.
        """
        lumen = self._rough(seed).reshape(self.shape)
        box = box_around(lumen, _ROOM)

        def read(frame: int) -> Snapshot:
            phases = self.phases[frame].reshape(-1, *self.shape)[(slice(None), *box)]
            magnitude = Picture(self.moduli[frame].reshape(self.shape)[box].astype(float))
            return Snapshot(phases.astype(float), Phases(magnitude, np.ones(len(phases))))

        with suppress(NoWallError):
            frames = range(len(self.phases))
            wall = Vessel.find(read, frames, lumen[box], self.spacing, GUESSED, PointSpread()).wall
            if (found := _connected(wall.lumen, lumen[box])).any():
                lumen[box] = found
        return lumen.reshape(self.signal.shape)

    def _rough(self, seed: int) -> Array:
        """The connected flow signal above the lowest threshold that does not leak.

        In a slice the signal is projected on the seed's own, over components and frames. That is
        far less noisy than its size, and leaves out a neighbour that flows the other way.
        """
        near, signal = self._around(seed), self.signal
        is_plain = np.median(signal[near]) > _LEAST_CONTRAST * np.median(signal)
        if len(self.shape) == 2:
            signal = self._alike(near)
        floor = _LEAST_CONTRAST * np.median(np.abs(signal))
        peak = np.median(signal[near])
        stands_out = peak > 2 * floor  # four stds of normal noise
        for _ in range(2 * int(is_plain or stands_out)):  # the seed need not be at the peak
            core = _connected(signal >= peak / 2, near)
            peak = np.quantile(signal[core], 0.95)
            near = core & (signal >= peak / 2)
        if not (is_plain or (stands_out and near.mean() < _LARGEST_FAINT)):
            place = ",".join(map(str, np.unravel_index(seed, self.shape)))
            raise InputError(
                f"No flow stands out at the pixel {place}; give [z,]y,x indices from 0 of the "
                "vessel's middle, or use --circle or a mask."
            )
        floor = min(floor, peak / 2)
        grown = (_connected(signal >= max(share * peak, floor), near) for share in _THRESHOLDS)
        # In a volume the vessel's branches and slower stretches belong to it.
        limit = _MOST_GROWTH ** (len(self.shape) - 1) * near.sum()
        lumen = next((each for each in grown if each.sum() <= limit), near)
        return np.asarray(scipy.ndimage.binary_fill_holes(lumen.reshape(self.shape)))

    def _alike(self, near: Array) -> Array:
        """Each pixel's flow signal, projected on that of the pixels ``near``.

        A complex difference turns as the velocity rises. So a pixel that stands out by itself
        keeps its whole size, unless it points the other way.
        """
        own = self.difference[:, :, near].mean(axis=-1)
        own /= np.linalg.norm(own) or 1
        alike = np.tensordot(own.conj(), self.difference, 2).real
        is_clear = self.signal > _LEAST_CONTRAST * np.median(self.signal)
        return np.asarray(np.where(is_clear & (alike > -0.2 * self.signal), self.signal, alike))

    def vectors(self, phases: Array) -> Array:
        """Velocities ``(…, 3)`` along z, y, x, from ``phases`` ``(component, …)``."""
        along = np.array([self.components.along(axis) for axis in np.eye(3)])
        return np.asarray(phases.T * self.components.per_radian @ along.T)

    def direction(self, seed: int) -> tuple[float, ...]:
        """The unit vector in z, y, x along which the fluid around ``seed`` mostly moves."""
        components = self.components
        if components.vectors is None or not components.vectors.any(axis=0).all():
            raise InputError(
                "A --seed-point in 3-D takes its plane's normal from the flow, so it needs "
                "--directions x,y,z; or give the normal with --plane."
            )
        vectors = self.vectors(np.median(self.phases[:, :, self._around(seed)], axis=-1).T)
        return tuple(np.linalg.svd(vectors)[2][0].round(3).tolist())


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
