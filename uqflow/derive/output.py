"""Writing derived fields and measurands, each with its uncertainty."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Label, Result
from uqflow.derive.flow import Flow
from uqflow.derive.settings import DeriveSettings
from uqflow.uncertainty.uncertain import Uncertain

_PARTS = {
    "": "{}",
    "_std": "standard uncertainty of the {}",
    "_noise_std": "the part of the {}'s uncertainty that is from random noise",
}


def write_axes(axes: dict[str, Array], result: Result) -> tuple[str, ...]:
    """Write the coordinates in m, if they are not there yet, and return their names."""
    for name, axis in axes.items():
        if name not in result:
            result.put(name, Label((name,), "m", f"{name} coordinate"), axis)
    return tuple(axes)


def write_frame_axis(flow: Flow, result: Result) -> tuple[str, ...]:
    """Write the chosen frames' times or numbers. Returns that axis's name, or none for one field."""
    if not flow.has_frames:
        return ()
    name = "frame" if flow.times is None else "t"
    if name not in result and flow.times is None:
        result.put(name, Label((name,), "1", "number of the source's frame"), np.array(flow.frames))
    elif name not in result and flow.times is not None:
        result.put(name, Label((name,), "s", "time"), flow.times[flow.frames])
    return (name,)


def write_field(
    result: Result,
    name: str,
    label: Label,
    parts: Sequence[Array],
    at: tuple[int, int] | None = None,
) -> None:
    """Store a field in single precision. ``parts`` are its value, its std and, if known, the noise's.

    With ``at`` = (index, count), it is one of ``count`` entries along the label's first axis.
    """
    for (suffix, text), values in zip(_PARTS.items(), parts, strict=False):
        described = Label(label.dims, label.units, text.format(label.description))
        known = np.where(np.isnan(parts[0]), np.nan, values).astype(np.float32)
        if at is None:
            result.put(name + suffix, described, known)
            continue
        if name + suffix not in result:
            result.allocate(name + suffix, described, (at[1], *known.shape), np.float32)
        result.lazy(name + suffix)[at[0]] = known


def add_measurand(
    result: Result,
    name: str,
    quantity: Uncertain,
    unit: str,
    settings: DeriveSettings,
    not_covered: Sequence[str] = (),
    details: dict[str, Any] | None = None,
) -> None:
    """A single number. What the source's own budget left out is left out here too."""
    omitted = [*not_covered, *result.findings.get("source_not_covered", ())]
    result.measurands[name] = quantity.measurand(
        unit, settings.coverage, seed=settings.seed, not_covered=omitted, details=details
    )
