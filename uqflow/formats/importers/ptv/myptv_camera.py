"""MyPTV's camera files: the Tsai model in its old and new layouts, and the extended Soloff one."""

import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from uqflow.core.arrays import Array
from uqflow.formats.importers.ptv.records import Records
from uqflow.formats.importers.ptv.source import Projection
from uqflow.formats.text import cells

# The powers of x, y and z in the terms of the extended Soloff camera; older files have 17.
_SOLOFF_TERMS = "000 100 010 001 200 020 002 110 011 101 111 120 102 210 012 201 021 300 030"
# The powers of column and row in the terms of the Tsai model's correction; most files have 5.
_TSAI_POWERS = np.array([[1, 0], [0, 1], [2, 0], [0, 2], [1, 1], [3, 0], [2, 1], [1, 2], [0, 3]])


def read_camera(path: Path, size: Array) -> tuple[Projection, tuple[int, int] | None]:
    """A MyPTV camera file as a projection, and for the Tsai model the image's ``(rows, columns)``.

    ``size`` is the image's width and height, for the older files that do not hold it.
    """
    records = Records(path)
    if any(text.lower().startswith("extendedzolof") for _, text in records.lines):
        return _soloff(records), None
    # Above the numbers stand the model's name, if any, and the camera's, which may be a number.
    records.skip_titles()
    while len(first := records.row()) == 1:
        records.skip_titles()
    if len(first) not in (2, 3):
        raise records.error("it holds neither a Tsai nor an extendedZolof camera; check the file.")
    size, position = (first, records.numbers(3)) if len(first) == 2 else (size, first)
    return _tsai(records, size, position), (int(size[1]), int(size[0]))


def _tsai(records: Records, size: Array, position: Array) -> Projection:
    """A pinhole at ``position``, with a polynomial correction to each pixel's ray. The angles,
    the focal length in pixels, the principal point's shift and the correction follow in the file.
    """
    angles, (focal,), shift = (records.numbers(count) for count in (3, 1, 2))
    top = records.row()
    if len(top) not in (5, 9):
        raise records.error(f"{len(top)} terms of the correction stand where 5 or 9 belong.")
    correction = np.vstack([top, records.numbers(2 * len(top)).reshape(2, -1)])
    rotation = Rotation.from_euler("XYZ", angles).as_matrix()

    def project(points: Array) -> Array:
        """The model gives a pixel's ray; its small correction is inverted by iteration."""
        local = (points - position) @ rotation.T
        slope, error = local[:, :2] / local[:, 2:], np.zeros((len(points), 3))
        for _ in range(12):
            pixels = slope * (focal + error[:, 2:]) + size / 2 + shift - error[:, :2]
            error = np.prod(pixels[:, None] ** _TSAI_POWERS[: len(top)], axis=2) @ correction.T
        return np.asarray(pixels)

    return project


def _soloff(records: Records) -> Projection:
    """Column and row as cubic polynomials in x, y and z. The lines ``A TERM AXIS VALUE`` hold the
    coefficients.
    """
    entries = {}
    while records:
        words = records.words(records.text().lower())
        if re.fullmatch(r"a \d\d? [01] \S+", " ".join(words)):
            if not cells.looks_numeric(words[3]):
                raise records.error(f"'{words[3]}' is not a number; correct it.")
            entries[int(words[1]), int(words[2])] = cells.to_number(words[3])
    count = len(entries) // 2
    if count not in (17, 19) or set(entries) != set(np.ndindex(count, 2)):
        raise records.error("it lacks some of the coefficients A; it is cut off, so save it again.")
    coefficients = np.array([entries[key] for key in sorted(entries)]).reshape(count, 2)
    powers = np.array([list(term) for term in _SOLOFF_TERMS.split()[:count]], int)
    return lambda points: np.prod(points[:, None] ** powers, axis=2) @ coefficients
