"""Sets of encodings that a venc and directions do not describe: ICOSA6, or any table."""

from dataclasses import replace

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.arrays.any_file import choose_array, split_reference
from uqflow.formats.importers.mri.settings import MriImport
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import Measurement, parse_directions

_GOLDEN = (1 + 5**0.5) / 2
_ICOSA6 = np.array(
    [
        *([0, 0, 0], [_GOLDEN, 1, 0], [_GOLDEN, -1, 0]),
        *([0, _GOLDEN, 1], [0, _GOLDEN, -1], [1, 0, _GOLDEN], [-1, 0, _GOLDEN]),
    ]
) / np.hypot(_GOLDEN, 1)
"""A reference, and unit vectors to six of an icosahedron's corners."""


def with_moments(scan: Measurement, settings: MriImport, notes: Notes) -> Measurement:
    """The scan with the moments of ``--moments`` or ``--scheme icosa6``.

    ``--directions`` names the image axes of their three columns, if those are not x, y and z.
    """
    if settings.moments is not None and settings.scheme is not None:
        raise InputError("--moments and --scheme both describe the encodings; give one.")
    table = _icosa6(scan, notes) if settings.moments is None else _read(settings.moments)
    names = parse_directions(settings.directions or "x,y,z")
    if sorted(name[-1] for name in names) != ["x", "y", "z"]:
        raise InputError("with moments, --directions must name each of x, y and z once.")
    to_image = [np.eye(3)["xyz".index(name[-1])] * (-1 if "-" in name else 1) for name in names]
    return replace(scan, moments=table @ to_image, venc=None, directions=None)


def _icosa6(scan: Measurement, notes: Notes) -> Array:
    if scan.size("encoding") != len(_ICOSA6):
        raise InputError(
            f"ICOSA6 has a reference and 6 encodings, and this scan has {scan.size('encoding')} in "
            "all; check --axes."
        )
    if scan.venc is None:
        raise InputError("--scheme icosa6 needs the venc along its directions; give --venc.")
    notes.facts["ICOSA6"] = "; ".join(", ".join(f"{n:.2g}" for n in row) for row in _ICOSA6[1:])
    notes.warn(
        "Sequences differ in the order and the signs of ICOSA6's directions. Compare those that "
        "'uqflow inspect' lists with the protocol; --moments takes any others."
    )
    return _ICOSA6 * np.pi / np.append(1, np.broadcast_to(scan.venc, 6))[:, None]


def _read(reference: str) -> Array:
    path, variable = split_reference(reference)
    cure = f"name the moments, as in {path}:NAME"
    name, array = choose_array(path, variable, lambda a: a.shape[1:] == (3,), cure)
    if array.shape[1:] != (3,) or array.dtype.kind == "c":
        raise InputError(
            f"'{name}' has the shape {array.shape}; give the moments as (encoding, 3)."
        )
    return np.asarray(array[...], float)
