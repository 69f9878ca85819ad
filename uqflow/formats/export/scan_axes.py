"""A scan's velocity components along x, y and z, whatever their order and signs in the result."""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.formats.export.sheets import Sheet

_SIZES = ("_std", "_range")
_OTHER_END = {"min": "max", "max": "min", "lower": "upper", "upper": "lower"}


def components_by_axis(result: Result) -> dict[str, tuple[int, int]]:
    """For each axis that a scan measured: the component along it, and that component's sign.

    Of a dual venc the lowest counts, which has the least noise. Empty for another method's result,
    and for a scan that does not state its directions.
    """
    directions = result.findings.get("directions") if result.method == "mri-ut" else None
    if not directions:
        return {}
    venc = np.broadcast_to(result.settings.get("venc") or 1.0, len(directions))
    found = {
        directions[number][-1]: (number, -1 if directions[number][0] == "-" else 1)
        for number in np.argsort(-venc, kind="stable").tolist()
    }
    return dict(sorted(found.items()))


def is_by_component(result: Result, field: str) -> bool:
    """Whether a scan's field holds one velocity, or one size of its error, for each component."""
    label = result.labels[field]
    is_alike = ("component" in label.dims) == ("component" in result.dims("velocity"))
    return is_alike and label.units == "m s-1"


def along_axes(sheet: Sheet, field: str, index: dict[str, int | slice]) -> dict[str, Array]:
    """Part of a field for which `is_by_component` holds, by the axis that it points along."""
    stem, _, end = field.rpartition("_")
    mirrored = f"{stem}_{_OTHER_END[end]}" if end in _OTHER_END else field
    values, parts = sheet.read(field, index), {}
    for axis, (number, sign) in components_by_axis(sheet.result).items():
        parts[axis] = values[..., number]
        if sign < 0 and not field.endswith(_SIZES):
            parts[axis] = -sheet.read(mirrored, index)[..., number]
    return parts


def as_vectors(parts: dict[str, Array], field: str) -> Array:
    """``(…, 3)``. An axis that was not measured gets no velocity, and an unknown uncertainty."""
    absent = np.full_like(next(iter(parts.values())), np.nan if field.endswith(_SIZES) else 0)
    return np.stack([parts.get(axis, absent) for axis in "xyz"], axis=-1)
