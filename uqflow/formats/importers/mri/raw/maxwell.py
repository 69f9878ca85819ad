"""The phase of the Maxwell (concomitant gradient) terms, from Siemens' coefficients.

A field gradient always comes with transverse fields, which add a phase that is quadratic in the
position (Bernstein et al. 1998). It differs between the encodings, so it reads as a velocity.
The coefficients' order, unit and sign are those of Gadgetron's ``MaxwellCorrectionGadget``.
"""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.formats.importers.mri.raw.readouts import Lines
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import K_AXES, Measurement

_TO_MAGNET = {
    "HFS": ((1, 0, 0), (0, -1, 0), (0, 0, -1)),
    "HFP": ((-1, 0, 0), (0, 1, 0), (0, 0, -1)),
    "FFS": ((-1, 0, 0), (0, -1, 0), (0, 0, 1)),
    "FFP": ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
    "HFDL": ((0, -1, 0), (-1, 0, 0), (0, 0, -1)),
    "HFDR": ((0, 1, 0), (1, 0, 0), (0, 0, -1)),
    "FFDL": ((0, 1, 0), (-1, 0, 0), (0, 0, 1)),
    "FFDR": ((0, -1, 0), (1, 0, 0), (0, 0, 1)),
}
"""For each way to lie in the scanner, the rotation from patient to magnet coordinates."""


def maxwell_phase(lines: Lines, scan: Measurement, notes: Notes) -> Array | None:
    """The phase in rad that the terms add, as ``([slice,] encoding, [z,] y, x)``.

    Encoding 0 gets none. That of encoding 1 is −2π (c₀ z² + c₁ (x² + y²) + c₂ x z + c₃ y z),
    with x, y, z in metres from the magnet's centre. None if the header has no coefficients or,
    with a warning, if they cannot be placed.
    """
    if not any(lines.maxwell) or scan.size("encoding") < 2:
        return None
    poses = [lines.poses.get(int(number)) for number in np.unique(lines.readouts["slice"])]
    placed = [pose for pose in poses if pose is not None and _is_rotation(pose[1:])]
    if scan.size("encoding") > 2:
        obstacle = "it is not known which encoding they belong to"
    elif len(placed) < len(poses) or scan.pixel_size is None:
        obstacle = "the file does not say where the slice lies"
    elif lines.patient_position not in _TO_MAGNET:
        obstacle = "the file does not state the patient's position"
    elif not np.isfinite(lines.maxwell).all():
        obstacle = "they are not finite"
    else:
        edges = (0.0, *scan.pixel_size)[-3:]
        sizes = [scan.size(axis) for axis in K_AXES]
        offsets = [(np.arange(n) - n // 2) * edge for n, edge in zip(sizes, edges, strict=True)]
        phase = np.stack([_phase(lines, pose, offsets) for pose in placed]).astype(np.float32)
        notes.facts["Maxwell terms"] = f"from the header, up to {np.abs(phase).max():.2g} rad"
        slices = (len(placed),) if len(placed) > 1 else ()
        return np.stack([0 * phase, phase], axis=1).reshape(*slices, 2, *scan.image_shape)
    notes.warn(
        f"The header's Maxwell coefficients were not applied, since {obstacle}. A background fit "
        "of order 2 or more takes up those terms."
    )
    return None


def _is_rotation(directions: Array) -> bool:
    return bool(np.allclose(directions @ directions.T, np.eye(3), atol=0.01))


def _phase(lines: Lines, pose: Array, offsets: list[Array]) -> Array:
    centre, read, phase, slice_ = pose @ np.array(_TO_MAGNET[lines.patient_position]).T
    along_z, along_y, along_x = (grid[..., None] for grid in np.ix_(*offsets))
    # The inverse Fourier transform of Siemens' data runs against the stated directions.
    points = centre - along_x * read - along_y * phase - along_z * slice_
    x, y, z = np.moveaxis(points, -1, 0)
    terms = (z * z, x * x + y * y, x * z, y * z)
    return np.asarray(-2 * np.pi * sum(c * t for c, t in zip(lines.maxwell, terms, strict=False)))
