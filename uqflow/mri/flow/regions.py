"""The cross-sections over which velocity becomes flow rate (eq. 36).

A cross-section is described over the lattice of the two image axes that lie most nearly in it.
Each site of that lattice stands for the area pixel area / |n|, where n is the largest component
of the plane's unit normal. So planes along the axes and oblique ones are treated alike.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy  # loads ndimage on first use

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Level
from uqflow.mri.flow.components import Components
from uqflow.mri.measurement import Measurement
from uqflow.mri.settings import MriSettings

Warnings = tuple[tuple[str, Level], ...]
"""Warnings, each with how much it matters."""
_FLATNESS = 0.35
"""A mask is a plane if its thickness is at most this share of its width."""
_UNMEASURED_SHARE = 0.1
"""The largest part of a unit normal that may lie along directions that were not measured."""


@dataclass(frozen=True)
class Region:
    """One cross-section of one image. Lengths are in m, and NaN without a pixel size.

    Attributes
    ----------
    pixels, weights : flat indices, and weights of sum 1 that give the mean over the section.
    area, site_count : of the section, in m² and in sites. Its flow rate is
        ``area · through @ mean velocity``.
    through : ``(component,)``, each component's share of the normal; None if that is unknown.
    normal : the unit normal in z, y, x, with its largest component positive; on a centreline,
        along the flow.
    tilt : ``(2, component)``, the change of ``through`` for one std of error in each of the
        plane's two slopes. A staircase of voxels leaves them uncertain.
    sheets, inside : ``(sheet, row, column)``, the flat index of the voxel at each lattice site of
        the section's bounding box, and whether it belongs to it. A thick mask has several sheets.
    rim : shaped like ``sheets``; the length of outline that each site stands for.
    axis, steps : the image axis that the lattice lacks, and its two spacings, in any one unit.
    heights, sites : over the whole lattice, for the middle sheet: the index along ``axis``, and
        whether the site belongs to the section.
    """

    label: int
    pixels: Array
    weights: Array
    area: float
    site_count: float
    through: Array | None
    normal: Array
    tilt: Array
    pixel_edge: float
    sheets: Array
    inside: Array
    rim: Array
    axis: int
    steps: Array
    heights: Array
    sites: Array
    warnings: Warnings = ()

    def voxels_in(self, window: tuple[slice, ...], volume: tuple[int, ...]) -> Array:
        """The flat index of the middle sheet's voxel at each site in a ``window``."""
        places: list[Any] = list(np.mgrid[window])
        places.insert(self.axis, np.rint(self.heights[window]).astype(int))
        return np.asarray(np.ravel_multi_index(places, volume, mode="clip"))


@dataclass(frozen=True)
class _Plane:
    """The index along ``axis`` is ``base + slopes @ (indices along the other two axes)``.

    ``slope_errors``, ``(2, 2)``, times its own transpose is the slopes' covariance.
    """

    axis: int
    base: float
    slopes: Array
    slope_errors: Array

    @classmethod
    def across(cls, axis: int) -> Self:
        return cls(axis, 0.0, np.zeros(2), np.zeros((2, 2)))

    @property
    def others(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.axis]

    def heights(self, volume: tuple[int, ...]) -> Array:
        sites = np.indices([volume[axis] for axis in self.others])
        return self.base + np.tensordot(self.slopes, sites, 1)


def regions_by_frame(
    scan: Measurement, slice_: int, frames: range, settings: MriSettings
) -> dict[int, list[Region]]:
    """The regions of each of one slice's ``frames``. Frames with one mask share one list."""
    name = "fluid" if settings.plane else "mask"
    if getattr(scan, name) is not None and "frame" in scan.region_axes(name):
        return {frame: _find_regions(scan, slice_, frame, settings) for frame in frames}
    return dict.fromkeys(frames, _find_regions(scan, slice_, 0, settings))


def _find_regions(
    scan: Measurement, slice_: int, frame: int, settings: MriSettings
) -> list[Region]:
    """The regions of one image: each ``--plane`` cut by ``fluid``, or else each label of ``mask``.

    A label's normal comes from the mask's own shape, unless ``--flow-axis`` gives it.
    """
    if len(scan.image_shape) == 2 and settings.flow_axis not in (None, "z"):
        raise InputError("A 2-D scan's flow is through its plane; leave out --flow-axis.")
    if settings.plane:
        fluid = scan.region("fluid", slice_, frame)
        assert fluid is not None
        planes = enumerate(settings.plane, start=1)
        regions = [_cut(label, np.array(plane), fluid, scan, settings) for label, plane in planes]
    elif (mask := scan.region("mask", slice_, frame)) is not None:
        labels = np.unique(mask[mask > 0]).tolist()
        regions = [_from_mask(label, mask == label, scan, settings) for label in labels]
    else:
        return []
    return _checked_without_directions(regions, scan, settings)


def _edges(scan: Measurement) -> Array:
    """The voxel's edges in z, y, x. Without a pixel size it is taken to be a cube."""
    edges = np.ones(3)
    edges[3 - len(scan.image_shape) :] = scan.pixel_size or 1.0
    return edges


def _from_mask(label: int, inside: Array, scan: Measurement, settings: MriSettings) -> Region:
    """A thick mask gives the mean flow rate of the planes that it spans."""
    warnings: Warnings = ()
    plane = _Plane.across("zyx".index(settings.flow_axis or "z"))
    if settings.flow_axis is None and inside.shape[0] > 1:
        if (fitted := _fit_plane(inside)) is None:
            warning = (
                f"Region {label} of the mask is not one plane. Its flow rate is the mean over its "
                f"{inside.any(axis=(1, 2)).sum()} z planes; give --flow-axis to confirm or change "
                "that axis."
            )
            warnings = ((warning, "caution"),)
        plane = fitted or plane
    columns = np.moveaxis(inside, plane.axis, 0)
    if not plane.slopes.any():
        levels = np.flatnonzero(columns.any(axis=(1, 2)))
        heights = np.broadcast_to(levels[:, None, None], (len(levels), *columns.shape[1:]))
        shares, members = columns / len(levels), columns[levels]
    else:
        counts = columns.sum(axis=0)
        thickness = counts[_full_columns(counts)].mean()
        # Where a thick slab ends, columns are cut short and stand for part of a site only.
        shares = columns / np.maximum(counts, int(thickness))
        heights, members = plane.heights(inside.shape)[None], (shares.sum(axis=0) >= 0.5)[None]
    return _region(label, plane, shares, heights, members, scan, settings, warnings)


def _full_columns(counts: Array) -> Array:
    """The sites where a slab has its whole thickness: all but its edge, if it is thick."""
    core = scipy.ndimage.binary_erosion(counts > 0)
    return core if counts.max() > 2 and core.sum() >= 5 else counts > 0


def _fit_plane(inside: Array) -> _Plane | None:
    """The plane through a mask's voxels; None if they are no flat slab."""
    voxels = np.argwhere(inside)
    flat_axes = np.flatnonzero(np.ptp(voxels, axis=0) == 0)
    if len(flat_axes):
        return _Plane.across(int(flat_axes[0])) if len(flat_axes) == 1 else None
    variances, directions = np.linalg.eigh(np.cov(voxels.T))
    if variances[0] > _FLATNESS**2 * variances[1] or variances[1] < 0.1:
        return None
    axis = _largest(directions[:, 0])
    columns = np.moveaxis(inside, axis, 0)
    counts = columns.sum(axis=0)
    used = _full_columns(counts)
    heights = np.tensordot(np.arange(len(columns)), columns, 1)[used] / counts[used]
    design = np.column_stack([np.argwhere(used), np.ones(len(heights))])
    fit = np.linalg.lstsq(design, heights)[0].round(9)
    scatter = np.sum((heights - design @ fit) ** 2) / max(len(heights) - 3, 1)
    values, vectors = np.linalg.eigh(np.linalg.pinv(design.T @ design)[:2, :2])
    errors = vectors * np.sqrt(np.maximum(values * round(scatter, 9), 0))
    return _Plane(axis, float(fit[2]), fit[:2], errors)


def _largest(vector: Array) -> int:
    """The axis of the largest component; z, then y, in a tie."""
    return int(np.argmax(np.abs(vector) >= np.abs(vector).max() * (1 - 1e-6)))


def _cut(
    label: int, given: Array, fluid: Array, scan: Measurement, settings: MriSettings
) -> Region:
    """The connected patch of ``fluid`` around a point, in the plane through it with a normal.

    Velocity is interpolated linearly between the two voxels on either side of the plane.
    """
    point, normal = given[:3], given[3:] * _edges(scan)
    axis = _largest(normal)
    slopes = -np.delete(normal, axis) / normal[axis]
    site = np.delete(point, axis)
    plane = _Plane(axis, point[axis] - slopes @ site, slopes, np.zeros((2, 2)))
    heights, columns = plane.heights(fluid.shape), np.moveaxis(fluid, axis, 0)
    nearness = 1 - np.abs(np.arange(len(columns))[:, None, None] - heights.round(9))
    shares = np.maximum(nearness, 0) * columns
    patches = scipy.ndimage.label(shares.sum(axis=0) >= 0.5)[0]
    if not (patch := patches[tuple(np.rint(site).astype(int))]):
        raise InputError(
            f"The point {','.join(f'{index:g}' for index in point)} of plane {label} is not in the "
            "fluid; give z,y,x indices from 0, inside the vessel."
        )
    members = patches == patch
    shares *= scipy.ndimage.binary_dilation(members, np.ones((3, 3))) & (members | (patches == 0))
    beyond = scipy.ndimage.binary_dilation(members) & (
        np.abs(heights - (len(columns) - 1) / 2) > len(columns) / 2
    )
    warning = f"Plane {label} leaves the image inside the vessel, so it misses part of the flow."
    warnings: Warnings = ((warning, "serious"),) if beyond.any() else ()
    return _region(label, plane, shares, heights[None], members[None], scan, settings, warnings)


def _region(
    label: int,
    plane: _Plane,
    shares: Array,
    heights: Array,
    members: Array,
    scan: Measurement,
    settings: MriSettings,
    warnings: Warnings,
) -> Region:
    """``shares`` is each voxel's share of a lattice site, with the plane's axis first.
    ``heights`` and ``members``, ``(sheet, row, column)``, cover the whole lattice."""
    edges, others = _edges(scan), plane.others
    to_physical = edges[plane.axis] / edges[others]
    normal = np.insert(-plane.slopes * to_physical, plane.axis, 1.0)
    stretch = float(np.linalg.norm(normal))
    sign = np.sign(normal[_largest(normal)])
    if settings.centreline:
        sign = np.sign(normal @ settings.plane[label - 1][3:])
    tilts = np.insert(-plane.slope_errors.T * to_physical, plane.axis, 0.0, axis=1) / stretch
    normal = sign * normal / stretch + 0.0
    through, tilt, doubts = _crossing(label, normal, tilts, scan, settings)

    steps = edges[others] * np.hypot(1, plane.slopes * to_physical)
    edges = edges if scan.pixel_size else np.full(3, math.nan)
    box = scipy.ndimage.find_objects(members.any(axis=0).astype(np.int8))[0]
    window: Any = (..., *box)
    index = np.moveaxis(np.arange(shares.size).reshape(scan.volume), plane.axis, 0)
    levels = np.rint(heights[window]).astype(int).clip(0, len(index) - 1)
    weights = np.moveaxis(shares, 0, plane.axis).ravel()
    pixels, pixel_area = np.flatnonzero(weights), float(edges[others].prod())
    return Region(
        label=label,
        pixels=pixels,
        weights=weights[pixels] / weights.sum(),
        area=pixel_area * stretch * float(weights.sum()),
        site_count=float(weights.sum()),
        through=through,
        normal=normal,
        tilt=tilt,
        pixel_edge=math.sqrt(pixel_area),
        sheets=np.take_along_axis(index[window], levels, axis=0),
        inside=members[window],
        rim=_rim(members[window], steps if scan.pixel_size else steps * math.nan),
        axis=plane.axis,
        steps=steps,
        heights=heights[len(heights) // 2],
        sites=members[len(members) // 2],
        warnings=warnings + doubts,
    )


def _rim(inside: Array, sides: Array) -> Array:
    """Each site's share of the outline of ``(sheet, row, column)``, for sites of these sides."""
    padded, rim = np.pad(inside, 1), np.zeros(inside.shape)
    for axis, length in ((1, sides[1]), (2, sides[0])):
        for step in (1, -1):
            rim += ~np.roll(padded, step, axis)[1:-1, 1:-1, 1:-1] * length
    # A staircase is 4/π as long as the smooth outline that it follows.
    return rim * inside * math.pi / 4 / len(inside)


def _crossing(
    label: int, normal: Array, tilts: Array, scan: Measurement, settings: MriSettings
) -> tuple[Array | None, Array, Warnings]:
    """A region's ``through`` and ``tilt``, and a warning if the scan cannot give its flow."""
    components = Components.of(scan)
    no_tilt = np.zeros((2, len(components)))
    if components.vectors is None or settings.flow_component is not None:
        chosen = (settings.flow_component or len(components)) - 1
        backwards = components.vectors is not None and components.vectors[chosen] @ normal < 0
        return np.eye(len(components))[chosen] * (-1 if backwards else 1), no_tilt, ()
    unmeasured = normal * ~components.vectors.any(axis=0)
    if np.linalg.norm(unmeasured) > _UNMEASURED_SHARE:
        warning = (
            f"Region {label} has no flow rate: that needs the velocity along "
            f"{'zyx'[_largest(unmeasured)]}, and the scan has {','.join(scan.directions or ())}. "
            "Check --directions, or name the component that crosses it with --flow-component."
        )
        return None, no_tilt, ((warning, "caution"),)
    return components.along(normal), np.array([components.along(tilt) for tilt in tilts]), ()


def _checked_without_directions(
    regions: list[Region], scan: Measurement, settings: MriSettings
) -> list[Region]:
    """Without directions one component stands for the flow through every region. That cannot be
    right for an oblique plane, or for planes that face different ways."""
    normals = np.array([region.normal for region in regions]).reshape(-1, 3)
    alike = np.count_nonzero(np.abs(normals).max(axis=0, initial=0) > _UNMEASURED_SHARE) <= 1
    if alike or (scan.directions is not None and settings.flow_component is None):
        return regions
    if scan.components > 1 and settings.flow_component is None:
        raise InputError(
            "The regions are oblique or face different ways, so their flow rates need each "
            "component's direction; give --directions, such as x,y,z."
        )
    warning = (
        "The regions are oblique or face different ways, but one component was taken to cross "
        "them all at right angles. Unless it does, their flow rates are wrong; give --directions "
        "and no --flow-component."
    )
    return [replace(each, warnings=(*each.warnings, (warning, "serious"))) for each in regions]


def chosen_pixels(scan: Measurement, pixels: list[tuple[int, ...]], flag: str) -> Array:
    """The flat indices of pixels that a flag gave as ``[z,] y, x``."""
    shape = scan.image_shape
    for pixel in pixels:
        if len(pixel) != len(shape) or not all(
            0 <= i < n for i, n in zip(pixel, shape, strict=True)
        ):
            raise InputError(
                f"{flag} {','.join(map(str, pixel))} is not in the image of shape {shape}; give "
                "[z,]y,x indices from 0."
            )
    return np.array([np.ravel_multi_index(pixel, shape) for pixel in pixels], np.int64)
