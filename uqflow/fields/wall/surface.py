"""A wall as the zero level of a field of depth, which lets it bend and branch freely."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy  # loads its subpackages on first use
from skimage import measure

from uqflow.core.arrays import Array

REACH = (-4.5, 6.0)
"""The depths, in cells, between which the field is a true distance. Beyond them it is constant."""


class NoWallError(ValueError):
    """The lumen is too thin to have a wall, or fills the whole image."""


def box_around(lumen: Array, margin: int) -> tuple[slice, ...]:
    """The part of an image that holds the ``lumen`` and ``margin`` voxels around it."""
    (tight,) = scipy.ndimage.find_objects(lumen.astype(np.int8))
    return tuple(
        slice(max(part.start - margin, 0), min(part.stop + margin, size))
        for part, size in zip(tight, lumen.shape, strict=True)
    )


@dataclass(frozen=True)
class Surface:
    """A smooth wall in an image of two or three axes.

    Attributes
    ----------
    depth : at each voxel's centre, the distance from the wall; positive in the fluid.
    spacing : ``(axis,)``, the voxel's edges.
    cell : the length that the image resolves. All widths of the fits are multiples of it.
    points, normals : ``(node, axis)``. The first voxel's centre is at 0; normals point inwards.
    faces : ``(face, axis)``, the nodes of each triangle, or in a slice of each line segment.
    nearest : for each voxel, the nearest node; −1 beyond `REACH`.
    """

    depth: Array
    spacing: Array
    cell: float
    points: Array
    normals: Array
    faces: Array
    nearest: Array

    @classmethod
    def of_mask(cls, lumen: Array, spacing: Array, cell: float) -> Self:
        """The smooth outline of whole voxels."""
        if lumen.all() or not lumen.any():
            raise NoWallError
        inside, outside = (
            scipy.ndimage.distance_transform_edt(side, spacing) for side in (lumen, ~lumen)
        )
        half = min(spacing) / 2
        level = np.where(lumen, inside - half, half - outside)
        return cls.of_level(np.clip(level, *np.multiply(REACH, cell)), spacing, cell)

    @classmethod
    def of_level(cls, level: Array, spacing: Array, cell: float) -> Self:
        """The zero level of a field that is roughly a depth, without its roughness.

        One Gaussian filter G would shrink a tube. 2G − G² leaves any parabola as it is.
        """
        widths = cell / spacing
        once = _filtered(level, widths)
        level = 2 * once - _filtered(once, widths)
        if not level.min() < 0 < level.max():
            raise NoWallError
        indices, faces = _mesh(level)
        slopes = np.gradient(level, *spacing)
        normals = np.stack([_at(slope, indices) for slope in slopes], axis=1)
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-12)
        points = indices * spacing

        low, high = np.multiply(REACH, cell)
        near = (level > low + cell / 4) & (level < high - cell / 4)
        places = np.argwhere(near) * spacing
        distance, nodes = scipy.spatial.cKDTree(points, leafsize=32).query(places)
        # The distance from the nearest node's tangent plane is free of the mesh's graininess. It
        # fails only where the true foot point lies beyond the image.
        across = np.einsum("va,va->v", places - points[nodes], normals[nodes])
        least = np.sqrt(np.maximum(distance**2 - (1.5 * cell) ** 2, 0))
        depth, nearest = np.where(level > 0, high, low), np.full(level.shape, -1)
        depth[near] = np.where(least > np.abs(across), np.copysign(least, level[near]), across)
        nearest[near] = nodes
        return cls(depth.clip(low, high), spacing, cell, points, normals, faces, nearest)

    def moved(self, outwards: Array | float) -> Self:
        """With each node moved ``outwards`` along its normal, by a fraction of a cell."""
        shifts = np.broadcast_to(outwards, len(self.points))
        depth = self.depth + np.where(self.nearest >= 0, shifts[self.nearest], 0)
        return replace(self, depth=depth, points=self.points - shifts[:, None] * self.normals)

    def rebuilt(self) -> Self:
        """With a new mesh and true distances, as is needed after a larger move."""
        return self.of_level(self.depth, self.spacing, self.cell)

    def at_nodes(self, field: Array) -> Array:
        """A field on the voxels, interpolated linearly."""
        return _at(field, self.points / self.spacing)

    @property
    def share(self) -> Array:
        """Each voxel's share of fluid, roughly."""
        return np.asarray(np.clip(self.depth / min(self.cell, self.spacing.max()) + 0.5, 0, 1))

    @cached_property
    def areas(self) -> Array:
        """``(node,)``: the area that each node stands for; in a slice, the length."""
        corners = self.points[self.faces]
        sides = corners[:, 1:] - corners[:, :1]
        span = sides[:, 0] if self.depth.ndim == 2 else np.cross(sides[:, 0], sides[:, 1]) / 2
        shares = np.repeat(np.linalg.norm(span, axis=1) / self.depth.ndim, self.depth.ndim)
        return np.bincount(self.faces.ravel(), shares, len(self.points))


def _filtered(level: Array, widths: Array) -> Array:
    """A Gaussian filter that continues slopes at the image's edge, so a tube leaves it straight."""
    pad = [math.ceil(3 * width) for width in widths]
    padded = np.pad(level, [(n, n) for n in pad], "reflect", reflect_type="odd")
    smooth = scipy.ndimage.gaussian_filter(padded, widths, truncate=3)
    return np.asarray(smooth[tuple(slice(n, -n) for n in pad)])


def _at(field: Array, indices: Array) -> Array:
    return np.asarray(scipy.ndimage.map_coordinates(field, indices.T, order=1, mode="nearest"))


def _mesh(level: Array) -> tuple[Array, Array]:
    """The nodes of the zero level, in voxel indices, and its faces."""
    if level.ndim == 3:
        nodes, faces, _, _ = measure.marching_cubes(level, 0.0)
        return nodes.astype(float), faces
    curves, segments, count = [], [], 0
    for curve in measure.find_contours(level, 0.0):
        closed = np.array_equal(curve[0], curve[-1])
        size, first = len(curve) - closed, np.arange(len(curve) - 1)
        curves.append(curve[:size])
        segments.append(count + np.stack([first, (first + 1) % size], axis=1))
        count += size
    return np.concatenate(curves), np.concatenate(segments)
