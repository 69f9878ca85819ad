"""Which image axis a velocity component runs along, from a direction in the patient."""

import re
from typing import NamedTuple

import numpy as np

from uqflow.core.arrays import Array
from uqflow.formats.importers.notes import Notes

_TOLERANCE = np.cos(np.radians(8))
_PATIENT_AXES = {"rl": (1.0, 0.0, 0.0), "ap": (0.0, 1.0, 0.0), "fh": (0.0, 0.0, 1.0)}
_SIEMENS_LABEL = re.compile(r"(?:^|_)v(\d+(?:\.\d+)?)_?(?:inplane_)?(through|in|rl|ap|fh)\b")


class Direction(NamedTuple):
    """Where positive velocity points, in DICOM's patient coordinates (left, back, head).

    No ``vector`` means through the slice. If not ``is_exact``, the header only names the nearest
    patient axis, and the sign is the vendor's custom.
    """

    vector: tuple[float, ...] | None
    is_exact: bool = False

    @classmethod
    def named(cls, name: str) -> "Direction":
        """From ``rl``, ``ap`` or ``fh``; any other name means through the slice."""
        return cls(_PATIENT_AXES.get(name))

    def __str__(self) -> str:
        if self.vector is None:
            return "through the slice"
        return ("right-left", "front-back", "foot-head")[int(np.abs(self.vector).argmax())]


def from_siemens_label(label: str) -> tuple[float, Direction] | None:
    """The venc in m/s and the direction, from ``v150_through`` or ``*fl2d1_v150in``."""
    found = _SIEMENS_LABEL.search(label.strip().lower())
    return (float(found[1]) / 100, Direction.named(found[2])) if found else None


def image_axes(
    directions: list[Direction | None], axes: Array | None, notes: Notes
) -> list[str | None]:
    """Each direction as a signed image axis such as ``-y``, or None where that cannot be told.

    The rows of ``axes`` are the unit vectors of the image's x, y and z in patient coordinates.
    """
    if len(directions) == 1 and directions[0] == Direction(None):
        return ["z"]  # flow then has the sign that the scanner displays
    names: list[str | None] = []
    for direction in directions:
        if direction is None or axes is None:
            names.append(None)
            continue
        normal = axes[2] * np.sign(axes[2][np.abs(axes[2]).argmax()])
        vector = normal if direction.vector is None else np.array(direction.vector)
        cosines = axes @ vector / np.linalg.norm(vector)
        if direction.vector is None or not direction.is_exact:
            axis = 2 if direction.vector is None else _axis_named_like(vector, axes)
        else:
            axis = int(np.abs(cosines).argmax())
        names.append("-" * bool(cosines[axis] < 0) + "xyz"[axis])
        if direction.is_exact and abs(cosines[axis]) < _TOLERANCE:
            angle = np.degrees(np.arccos(abs(cosines[axis])))
            notes.warn(
                f"The header's encoding direction is {angle:.0f}° off the image's {'xyz'[axis]} "
                "axis, and was taken to be along it. Flow rates are right only if the scanner "
                "encoded along the image's axes."
            )
    distinct = {direction for direction, name in zip(directions, names, strict=True) if name}
    if len({name[-1] for name in names if name}) < len(distinct):
        return [None] * len(names)
    if len(distinct) > 1 and not all(direction and direction.is_exact for direction in distinct):
        notes.warn(
            "The header names the components' directions but not their signs, so positive was "
            "taken to be toward the patient's left, back and head. Check that in the velocity "
            "maps, and correct it with --directions."
        )
    is_coronal = axes is not None and np.abs(axes[2]).argmax() == 1
    if is_coronal and {Direction(None), Direction.named("rl")} <= distinct:
        notes.warn(
            "Public readers of Siemens' coronal scans disagree on the sign of 'rl'. If the flow "
            "runs against its vessel from side to side, reverse that component with --directions."
        )
    return names


def _axis_named_like(patient_axis: Array, axes: Array) -> int:
    """The image axis that a scanner names after this patient axis.

    The slice's normal takes the name of the patient axis nearest to it, and the two axes in the
    plane share the other two names.
    """
    if np.abs(axes[2]).argmax() == np.abs(patient_axis).argmax():
        return 2
    return int(np.abs(axes[:2] @ patient_axis).argmax())
