"""OpenPTV's camera: a pinhole behind a flat wall, with Brown's distortion. Lengths are in mm."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from uqflow.core.arrays import Array
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.ptv.optics import refracted
from uqflow.formats.importers.ptv.records import Records
from uqflow.formats.importers.ptv.source import Projection

_NO_DISTORTION = np.array([0, 0, 0, 0, 0, 1, 0.0])


@dataclass(frozen=True)
class Sensor:
    """What all of OpenPTV's cameras share.

    Attributes
    ----------
    size, pitch : the image's width and height in pixels, and one pixel's in mm.
    indices : the refractive indices of the air, the wall and the liquid.
    wall : the wall's thickness in mm.
    """

    size: Array
    pitch: Array
    indices: Array
    wall: float


def read_camera(ori: Path, sensor: Sensor, affine_scale: str, notes: Notes) -> Projection:
    """The projection of the camera in an ``.ori`` file and the ``.addpar`` beside it.
    ``affine_scale`` names the axes that the latter's scale stretches, ``"x"`` or ``"xy"``.
    """
    records = Records(ori)
    records.skip_titles()
    position, angles = records.numbers(3), records.numbers(3)
    records.numbers(9)  # OpenPTV too computes this matrix from the angles
    principal_point, (distance,), glass = (records.numbers(count) for count in (2, 1, 3))
    refracts = np.ptp(sensor.indices) > 0
    if refracts and not glass.any():
        raise records.error("the glass vector is zero; give the wall's position.")
    rotation = Rotation.from_euler("XYZ", angles).as_matrix()
    distortion = _read_distortion(ori.with_suffix(".addpar"), notes)
    if distortion[5] != 1:
        notes.warn(
            f"OpenPTV's versions differ in what the .addpar scale stretches; it was applied to "
            f"{affine_scale}. If the particles do not match, try the other --affine-scale."
        )
    stretch = distortion[5] if affine_scale == "xy" else 1.0

    def project(points: Array) -> Array:
        if refracts:
            points = _through_wall(position, points, glass, sensor)
        local = (points - position) @ rotation
        # A calibration may converge on the camera's mirror image, so its back is not refused.
        flat = principal_point - distance * local[:, :2] / local[:, 2:]
        # The sensor's y runs up from its middle, and OpenPTV's first pixel has its centre at 0.5.
        return (
            _distorted(flat, distortion, stretch) / sensor.pitch * [1, -1] + sensor.size / 2 - 0.5
        )

    return project


def _read_distortion(path: Path, notes: Notes) -> Array:
    if not path.exists():
        notes.warn(f"There is no {path}, so that camera was taken to have no lens distortion.")
        return _NO_DISTORTION
    records = Records(path)
    records.skip_titles()
    return records.numbers(7)


def _through_wall(position: Array, points: Array, glass: Array, sensor: Sensor) -> Array:
    """Move ``points`` ``(n, 3)`` onto the rays by which they reach the camera through the wall.
    ``glass`` runs from the origin to the wall's wet side, at right angles to it.
    """
    wet_side = float(np.linalg.norm(glass))
    outward = glass / wet_side
    depths: list[Array | float] = [
        position @ outward - wet_side - sensor.wall,
        sensor.wall,
        wet_side - points @ outward,
    ]
    if position @ outward < 0:  # the vector points away from the camera, which OpenPTV tolerates
        outward, depths = -outward, [-depth for depth in depths]
    return refracted(position, points, -outward, depths, sensor.indices)


def _distorted(flat: Array, distortion: Array, stretch_y: float) -> Array:
    """Apply Brown's radial and decentring distortion, then OpenPTV's scale and shear, to sensor
    positions ``flat`` ``(n, 2)`` in mm.
    """
    k1, k2, k3, p1, p2, scale, shear = distortion
    x, y = flat.T
    r2 = x**2 + y**2
    radial = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
    x, y = (
        x * radial + p1 * (r2 + 2 * x**2) + 2 * p2 * x * y,
        y * radial + p2 * (r2 + 2 * y**2) + 2 * p1 * x * y,
    )
    y = stretch_y * y
    return np.column_stack([scale * x - np.sin(shear) * y, np.cos(shear) * y])
