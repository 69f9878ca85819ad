"""Writing derived fields and measurands, each with its uncertainty."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.result import Label, Result
from uqflow.derive.flow import Flow
from uqflow.derive.settings import DeriveSettings
from uqflow.uncertainty.field_error import SPACE_AXES, FieldError
from uqflow.uncertainty.forms import Noise, Stored
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain

_PARTS = {
    "": "{}",
    "_std": "standard uncertainty of the {}",
    "_noise_std": "the part of the {}'s uncertainty that is from random noise",
}


def write_axes(axes: dict[str, Array], result: Result, group: str = "") -> tuple[str, ...]:
    """Write the coordinates in m, if they are not there yet, and return their names."""
    for name, axis in axes.items():
        if group + name not in result:
            result.put(group + name, Label((name,), "m", f"{name} coordinate"), axis)
    return tuple(axes)


def write_frame_axis(flow: Flow, result: Result) -> tuple[str, ...]:
    """Write the chosen frames' times or numbers. Returns that axis's name, if there is one."""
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
    """Store a field in single precision. ``parts`` are its value and, as far as they are known, its
    std, its noise std and the sign of its other errors.

    With ``at`` = (index, count), it is one of ``count`` entries along the label's first axis.
    """
    for (suffix, text), values in zip(_PARTS.items(), parts, strict=False):
        described = Label(label.dims, label.units, text.format(label.description))
        known = np.where(np.isnan(parts[0]), np.nan, values).astype(np.float32)
        _write(result, name + suffix, described, known, at)
    for signs in parts[len(_PARTS) :]:
        described = Label(label.dims, "1", "sign of the errors beside the noise")
        _write(result, f"errors/{name}_sign", described, np.nan_to_num(signs).astype(np.int8), at)


def _write(
    result: Result, name: str, label: Label, values: Array, at: tuple[int, int] | None
) -> None:
    if at is None:
        result.put(name, label, values)
        return
    if name not in result:
        result.allocate(name, label, (at[1], *values.shape), values.dtype)
    result.lazy(name)[at[0]] = values


def store_sources(result: Result, names: list[str], noises: list[tuple[Source, Array]]) -> None:
    """Keep the error sources of derived fields, so that they can go through ``propagate`` too.

    ``noises`` has each field's noise with its correlation between nodes, or is empty.
    """
    for name, (source, correlation) in zip(names, noises, strict=False):
        lags = [f"lag_{dim}" for dim in result.dims(name) if dim in SPACE_AXES]
        dims = (f"{name}_component", f"other_{name}_component", *lags)
        label = Label(dims, "1", f"correlation of the noise of {name} between nodes")
        result.put(f"errors/{name}_correlation", label, correlation.astype(np.float32))
        form = Noise({name: f"{name}_noise_std"}, in_space=f"errors/{name}_correlation")
        result.errors.append(FieldError(replace(source, key=f"{name}_noise"), form))
    for name in names[: len(noises)]:
        rest = Stored({name: f"errors/{name}_sign"}, {name: (f"{name}_std", f"{name}_noise_std")})
        other = Source(f"{name}_other", f"Truncation and other errors of {name}")
        result.errors.append(FieldError(other, rest))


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
