"""OpenLPT's camera files: PINHOLE, PINPLATE and POLYNOMIAL."""

from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.formats.importers.ptv.optics import refracted
from uqflow.formats.importers.ptv.records import Records
from uqflow.formats.importers.ptv.source import Projection

MODELS = ("PINHOLE", "PINPLATE", "POLYNOMIAL")


def read_camera(path: Path) -> tuple[Projection, tuple[int, int]]:
    """The camera's projection, and the ``(rows, columns)`` of its images."""
    records = Records(path, commas=True)
    while (model := records.text().upper()) not in MODELS:
        pass
    for _ in range(1 if model == "POLYNOMIAL" else 2):  # the calibration's errors
        records.text()
    rows, columns = records.numbers(2)
    project = _polynomial(records) if model == "POLYNOMIAL" else _pinhole(records, model)
    return project, (int(rows), int(columns))


def _polynomial(records: Records) -> Projection:
    records.text()  # the reference planes, for the inverse
    count = records.count(1000)
    terms = records.numbers(8 * count).reshape(2, count, 4)
    return lambda points: np.column_stack(
        [np.prod(points[:, None] ** part[:, 1:], axis=2) @ part[:, 0] for part in terms]
    )


def _pinhole(records: Records, model: str) -> Projection:
    """A pinhole camera in OpenCV's convention: a point X lies at R X + t in the camera's frame. The
    model PINPLATE has refracting plates in front of it.
    """
    intrinsic = records.numbers(9).reshape(3, 3)
    distortion = records.row()
    if len(distortion) > 12 and distortion[12:].any():
        raise records.error("a tilted sensor is not supported; calibrate with 12 coefficients.")
    records.text()  # the rotation as a vector
    rotation, inverse = records.numbers(18).reshape(2, 3, 3)
    translation = records.numbers(3)
    records.numbers(3)
    if not np.allclose(rotation @ inverse, np.eye(3), atol=1e-2):
        raise records.error("the rotation and its inverse do not match; check the file.")
    bend = (
        _plates(records, -inverse @ translation) if model == "PINPLATE" else lambda points: points
    )

    def project(points: Array) -> Array:
        local = bend(points) @ rotation.T + translation
        # The depth is negative in a camera that looks along its -z, which OpenLPT allows.
        flat = local[:, :2] / local[:, 2:]
        return np.asarray(_distorted(flat, distortion) * np.diag(intrinsic)[:2] + intrinsic[:2, 2])

    return project


def _plates(records: Records, position: Array) -> Projection:
    """Read the refracting plates in front of the camera at ``position``.

    Returns a function that moves world points onto the rays by which they reach the camera. The
    file lists the media from the far side to the camera, and its plane is the surface farthest from
    the camera.
    """
    surface, normal = records.numbers(3), records.numbers(3)
    indices, widths = records.row()[::-1], records.row()[::-1]
    if len(indices) != len(widths) + 2 or indices.min() <= 0 or not normal.any():
        raise records.error("the plates' normal, indices and widths do not fit; check the file.")
    normal = normal / np.linalg.norm(normal) * np.sign((surface - position) @ normal)
    near = (surface - position) @ normal - widths.sum()
    return lambda points: refracted(
        position, points, normal, [near, *widths, (points - surface) @ normal], indices
    )


def _distorted(flat: Array, coefficients: Array) -> Array:
    """Apply OpenCV's lens distortion to ``flat`` ``(n, 2)``, which is x/z and y/z. ``coefficients``
    are in OpenCV's order.
    """
    k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4 = np.r_[coefficients, np.zeros(12)][:12]
    x, y = flat.T
    r2 = x**2 + y**2
    radial = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
    # Far outside the image the polynomial folds back onto it.
    radial = np.where(np.abs(radial - 1) < 0.33, radial, np.nan)
    return np.column_stack(
        [
            x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x**2) + r2 * (s1 + s2 * r2),
            y * radial + 2 * p2 * x * y + p1 * (r2 + 2 * y**2) + r2 * (s3 + s4 * r2),
        ]
    )
