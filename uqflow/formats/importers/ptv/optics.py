"""Turns another program's camera model into target points, which is how a measurement holds a
calibration.
"""

from collections.abc import Sequence

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.ptv.source import Projection

_TARGET_TICKS = 9
_COARSE_TICKS, _FINE_TICKS = 13, 29
_MARGIN = 0.1
"""Target points may lie this share of the image beyond its edge."""


def refracted(
    camera: Array, points: Array, normal: Array, depths: Sequence[Array | float], indices: Array
) -> Array:
    """For each of ``points`` ``(n, 3)``, a point on the ray that leaves the ``camera`` and reaches
    it through flat layers. A pinhole model of those points gives the refracted image.

    ``normal`` is the layers' unit normal, away from the camera. ``depths`` dᵢ are the path's
    extents along it in each medium, starting at the camera, and ``indices`` nᵢ the refractive
    indices. By Snell's law nᵢ sin θᵢ is the same in all media. Bisection finds the value at which Σ
    dᵢ tan θᵢ equals the point's sideways distance.
    """
    offset = points - camera
    sideways = offset - np.outer(offset @ normal, normal)
    reach = np.linalg.norm(sideways, axis=1)
    low, high = np.zeros(len(points)), np.full(len(points), indices.min() * (1 - 1e-12))
    for _ in range(40):
        invariant = (low + high) / 2
        slopes = [invariant / np.sqrt(index**2 - invariant**2) for index in indices]
        short = sum(depth * slope for depth, slope in zip(depths, slopes, strict=True)) < reach
        low, high = np.where(short, invariant, low), np.where(short, high, invariant)
    return camera + normal + sideways * (slopes[0] / np.maximum(reach, 1e-300))[:, None]


def lattice(volume: Array, ticks: int) -> Array:
    """``(ticks³, 3)`` points, evenly spread over the bounds ``volume`` ``(3, 2)``."""
    axes = [np.linspace(low, high, ticks) for low, high in volume]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)


def _seen(project: Projection, shape: tuple[int, ...], points: Array, margin: float) -> Array:
    """Which points fall on an image of ``shape``, enlarged by the share ``margin`` on each side."""
    size = np.array(shape[::-1])
    with np.errstate(all="ignore"):
        pixels = project(points) + 0.5
        return np.asarray(
            ((pixels >= -margin * size) & (pixels <= (1 + margin) * size)).all(axis=1)
        )


def target_grid(
    name: str, project: Projection, shape: tuple[int, ...], volume: Array
) -> tuple[Array, Array]:
    """Synthetic target points for a camera model: those of a lattice over the volume that the
    camera sees, ``(n, 3)``, and their pixels, ``(n, 2)``.
    """
    for ticks in (_TARGET_TICKS, 2 * _TARGET_TICKS):
        points = lattice(volume, ticks)
        points = points[_seen(project, shape, points, _MARGIN)]
        if len(points) >= _TARGET_TICKS**3 / 4:
            break
    if not len(points):
        raise InputError(
            f"camera {name} does not see the volume {volume.tolist()}; check --volume, "
            "--length-unit and the camera's file."
        )
    return points, project(points)


def common_view(cameras: list[tuple[Projection, tuple[int, ...]]], bounds: Array) -> Array:
    """``bounds`` ``(3, 2)`` with each NaN replaced by the extent of the region that all cameras
    see. A camera is its projection and its image's shape.
    """
    free = np.isnan(bounds.sum(axis=1, keepdims=True))

    def extent(box: Array, ticks: int) -> Array | None:
        points = lattice(box, ticks)
        for project, shape in cameras:
            points = points[_seen(project, shape, points, 0)]
        if not len(points):
            return None
        cell = np.diff(box) / (ticks - 1) * [-1, 1]
        return np.where(free, np.column_stack([points.min(0), points.max(0)]) + cell, box)

    # Boxes about the origin, ever larger, until one holds the common view with room to spare.
    for half in 3.0 ** np.arange(-4, 9):
        found = extent(np.where(free, [-half, half], bounds), _COARSE_TICKS)
        if found is not None and (np.abs(found) < half)[free[:, 0]].all():
            finer = extent(found, _FINE_TICKS)
            return found if finer is None else finer
    raise InputError("the cameras' common view is empty or endless; give the volume with --volume.")
