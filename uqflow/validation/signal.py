"""A result against the readings of a reference instrument."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.uncertainty.coverage import effective_count
from uqflow.uncertainty.tally import Tally, standard_scores
from uqflow.validation.fields import as_gaussian
from uqflow.validation.frames import frame_numbers, has_frames
from uqflow.validation.levels import free_level
from uqflow.validation.outcome import ScalarCheck, Trace, Validation
from uqflow.validation.probes import at_probe, probe_stencil


@dataclass(frozen=True)
class Signal:
    """A reference instrument's readings of the result's quantity ``name``.

    ``value`` and ``std`` are ``(reading,)``, in SI. ``at`` holds their frame numbers or times in
    seconds, in rising order, and ``axis`` says which; both are None if the table gives neither.
    ``dof`` is the fewest degrees of freedom that a reading's ``std`` has.
    """

    name: str
    value: Array
    std: Array
    axis: Literal["frame", "t"] | None = None
    at: Array | None = None
    dof: float = math.inf
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Selection:
    """Which series of a field is meant: a position in metres, and indices of its other axes."""

    probe: Sequence[float] = ()
    index: Sequence[int] = ()


def quantity_units(result: Result) -> dict[str, str]:
    """The unit of every quantity that a reference can be held against."""
    fields = {
        name: label.units
        for name, label in result.labels.items()
        if f"{name}_std" in result and "/" not in name
    }
    return fields | {name: measurand.unit for name, measurand in result.measurands.items()}


def default_quantity(result: Result, probed: bool) -> str | None:
    """The quantity that a table most likely holds if it does not say; None if it is unclear.

    That is the pressure or velocity where a probe's position is given, else the flow rate.
    """
    units = quantity_units(result)
    usual = ("pressure", "velocity") if probed else ("flow_rate", "probe_pressure", "pressure")
    only = next(iter(units)) if len(units) == 1 else None
    return next((name for name in usual if name in units), only)


def against_signal(
    result: Result, signal: Signal, selection: Selection, remove_offset: bool
) -> Validation:
    """Hold a measurand against one reading, or a quantity's frames against a series of readings.

    ``selection`` picks one series out of a field. ``remove_offset`` subtracts the mean difference
    first, for an instrument that sees only changes, such as a microphone. The reference's
    uncertainty is added to the result's as an independent one.
    """
    validation, name = Validation(warnings=list(signal.warnings)), signal.name
    series = f"{name}_std" in result and has_frames(result, name)
    series = series and (result.lazy(name).shape[0] > 1 or signal.axis is not None)
    if name in result.measurands and not series:
        if selection.probe or selection.index:
            raise InputError(f"the result's {name} is one number; leave --probe and --index out.")
        if len(signal.value) > 1 or remove_offset:
            raise InputError(
                f"the result's {name} is one number, not a series; give one reading, without "
                "--remove-offset, or evaluate repeated readings with 'uqflow compare'."
            )
        reading = float(signal.value[0]), float(signal.std[0]), signal.dof
        validation.record_scalar(name, ScalarCheck(result.measurands[name], *reading))
    else:
        _check_series(result, signal, selection, remove_offset, validation)
        if math.isfinite(signal.dof):
            validation.warnings.append(
                "The reference's 'dof' is not used for a series: its std is taken as well known."
            )
    if np.any(signal.std > 0):
        validation.notes.append(
            "The reference's uncertainty is added, as independent of the result's."
        )
    else:
        validation.notes.append("The reference states no uncertainty, and is taken as exact.")
    return validation


def _check_series(
    result: Result, signal: Signal, selection: Selection, centred: bool, validation: Validation
) -> None:
    name, unit = signal.name, result.labels[signal.name].units
    value, std = (_series(result, each, selection) for each in (name, f"{name}_std"))
    if name == "mean_pressure":
        if len(signal.value) > 1:
            raise InputError(
                "mean_pressure is one number at a probe; give the readings' mean as one row, or "
                "hold them against the frames with --measurand pressure."
            )
        signal = replace(signal, axis=None)
    axis_label, axis, reference, reference_std = _aligned(result, signal, len(value))
    shared = np.isfinite(reference) & np.isfinite(value + std)
    if shared.sum() < 1 + centred:
        raise InputError(
            f"too few readings fall on frames where the result has a {name}; its frames span "
            f"{axis_label.lower()} {axis.min():g} to {axis.max():g}."
        )
    if unmet := int(np.isnan(reference).sum()):
        validation.notes.append(f"{unmet} of the {len(value)} frames have no reading.")
    combined = np.hypot(std, reference_std)
    if centred:
        offset = np.mean((value - reference)[shared])
        reference, count = reference + offset, shared.sum()
        # This is the variance of a difference minus the mean of all, of which it is one term.
        combined = np.sqrt(combined**2 * (1 - 2 / count) + np.mean(combined[shared] ** 2) / count)
        validation.notes.append(
            f"The reference is shifted by the mean difference, {offset:.4g} {unit}."
        )
    elif unit == "Pa" and free_level(result) == "mean" and name != "pressure_difference":
        validation.warnings.append(
            "The result's pressure is relative to its mean over the fluid. Unless the reference "
            "is too, add --remove-offset."
        )
    scores = standard_scores(value - reference, combined)
    if f"{name}_lower" in result and not centred:
        ends = (_series(result, f"{name}_{end}", selection) for end in ("lower", "upper"))
        middle, width = as_gaussian(result, *ends)
        scores = standard_scores(middle - reference, np.hypot(width, reference_std))
    tally = Tally(unit, missing=int(np.sum(np.isfinite(reference) & ~shared)))
    tally.add(value - reference, combined, scores)
    tally.independent = effective_count(scores)
    validation.record(name, tally)
    validation.trace = Trace(name, unit, axis_label, axis, value, std, reference)


def _series(result: Result, name: str, selection: Selection) -> Array:
    """The selected series of the field ``name``, with one value for each frame."""
    field, dims = result.lazy(name), list(result.labels[name].dims)
    if "x" in dims or selection.probe:
        if not selection.probe:
            raise InputError(f"{name} is a field; say where the instrument was with --probe X,Y.")
        values = at_probe(field, probe_stencil(result, name, selection.probe))
    else:
        values = np.asarray(field[...])
    if not has_frames(result, name):
        values, dims = values[np.newaxis], ["frame", *dims]
    others = {dim: size for dim, size in zip(dims[1:], values.shape[1:], strict=False) if size > 1}
    fits = all(0 <= i < size for i, size in zip(selection.index, others.values(), strict=False))
    if len(selection.index) != len(others) or not fits:
        sizes = ", ".join(f"{dim} (0 to {size - 1})" for dim, size in others.items())
        cure = f"choose with --index along {sizes}" if others else "leave --index out"
        raise InputError(f"the reference is one series of {name}; {cure}.")
    return np.moveaxis(values.reshape(len(values), *others.values()), 0, -1)[tuple(selection.index)]


def _aligned(result: Result, signal: Signal, count: int) -> tuple[str, Array, Array, Array]:
    """The frames' axis with its label, and the reference with its uncertainty at each frame."""
    frames = frame_numbers(result, count)
    if signal.axis is None or signal.at is None:
        if len(signal.value) not in (1, count):
            raise InputError(
                f"{len(signal.value)} readings cannot be paired with {count} frames; add a "
                "column 'frame' or 't'."
            )
        return (
            "Frame",
            frames,
            np.broadcast_to(signal.value, count),
            np.broadcast_to(signal.std, count),
        )
    if signal.axis == "frame":
        rows = np.searchsorted(signal.at, frames).clip(max=len(signal.at) - 1)
        found = signal.at[rows] == frames
        return "Frame", frames, np.where(found, signal.value[rows], np.nan), signal.std[rows]
    if "t" not in result:
        raise InputError("the result has no times; give the readings a column 'frame' instead.")
    times = np.atleast_1d(result["t"])
    # Rounding in the table must not push the first or last frame out of its span.
    slack = 1e-6 * (np.ptp(signal.at) or abs(signal.at[0]))
    within = (signal.at[0] - slack <= times) & (times <= signal.at[-1] + slack)
    value, std = (np.interp(times, signal.at, each) for each in (signal.value, signal.std))
    return "Time (s)", times, np.where(within, value, np.nan), std
