"""Gridded fields against the true ones, a frame at a time."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.uncertainty.coverage import effective_count
from uqflow.uncertainty.measurand import coverage_factor
from uqflow.uncertainty.tally import Tally, standard_scores
from uqflow.validation.frames import analysed_frames, has_frames
from uqflow.validation.levels import free_level, levelled
from uqflow.validation.outcome import TruthLookup, Validation

# A larger field is thinned before its correlation is estimated, which can only lower the trials.
_MOST_KEPT_SCORES = 2**22
_PRESSURES = ("pressure", "mean_pressure")
_SPACE = ("z", "y", "x")


def check_field(result: Result, truth: TruthLookup, name: str, validation: Validation) -> None:
    """Tally the errors of the field ``name`` against ``name_std``, and add them to ``validation``.

    One frame is in memory at a time. Where the result stores ``name_lower`` and ``name_upper``,
    those intervals are tested in place of value ± k·std.
    """
    excess = math.prod(result.lazy(name).shape) / _MOST_KEPT_SCORES
    step = max(math.ceil(excess ** (1 / max(_spatial_axes(result, name), 1))), 1)
    tally, kept = Tally(result.labels[name].units), []
    for index, true in true_frames(result, truth, name):
        value, std = (_frame(result, each, index) for each in (name, f"{name}_std"))
        stated = np.isfinite(value) & np.isfinite(std)
        tally.missing += int(np.sum(np.isfinite(true) & ~stated))
        error = np.where(stated, value, np.nan) - true
        scores = standard_scores(error, std)
        if f"{name}_lower" in result:
            lower, upper = (_frame(result, f"{name}_{end}", index) for end in ("lower", "upper"))
            shift, width = as_gaussian(result, lower - value, upper - value)
            scores = standard_scores(error + shift, width)
        has_noise = f"{name}_noise_std" in result
        noise_std = _frame(result, f"{name}_noise_std", index) if has_noise else None
        tally.add(error, std, scores, noise_std)
        kept.append(scores[_every(step, result, name)].astype(np.float32))
    tally.independent = effective_count(np.stack(kept))
    validation.record(name, tally)
    if _spatial_axes(result, name) and truth("fluid", None) is not None:
        validation.notes.append(f"Only {name} inside the fluid counts.")
    if name in _PRESSURES and (level := free_level(result)):
        validation.notes.append(f"Like the result's, the true {name} is relative to the {level}.")


def as_gaussian(result: Result, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The mean and std of the Gaussian whose coverage interval is ``lower`` to ``upper``."""
    return (lower + upper) / 2, (upper - lower) / (2 * coverage_factor(result.settings["coverage"]))


def true_frames(result: Result, truth: TruthLookup, name: str) -> Iterator[tuple[Any, Array]]:
    """Yield each frame's index in the result, and the true field of that frame.

    The truth is in the result's unit and NaN outside the fluid. A true pressure is shifted to the
    result's reference level.
    """
    stored = truth(name, result.labels[name].units)
    assert stored is not None
    frames = _pair_frames(result, name, stored)
    fluid = truth("fluid", None) if _spatial_axes(result, name) else None
    try:
        inside = np.broadcast_to(True if fluid is None else fluid[...] > 0, stored.shape)
    except ValueError:
        raise InputError(f"the fluid region does not fit a {name} of {stored.shape}.") from None
    for index, true_index in frames:
        true = np.asarray(stored[true_index], np.float64)
        true = np.where(inside[true_index] & np.isfinite(true), true, np.nan)
        if name in _PRESSURES:
            true = levelled(result, _frame(result, name, index), true)
        yield index, true


def _spatial_axes(result: Result, name: str) -> int:
    return sum(dim in _SPACE for dim in result.labels[name].dims)


def _every(step: int, result: Result, name: str) -> Any:
    return (..., *[slice(None, None, step)] * _spatial_axes(result, name))


def _frame(result: Result, name: str, index: Any) -> Array:
    """One frame of a field at the measured nodes. The truth has no values at those of --refine."""
    values = np.asarray(result.lazy(name)[index], np.float64)
    return values[_every(result.settings.get("refine", 1), result, name)]


def _pair_frames(result: Result, name: str, stored: Sliceable) -> list[tuple[Any, Any]]:
    """For each frame, its index in the result and its index in the truth."""
    indices: list[Any] = [...]
    if has_frames(result, name):
        indices = list(range(result.lazy(name).shape[0]))
    shape = _frame(result, name, indices[0]).shape
    if stored.shape == shape:  # a steady flow
        return [(index, ...) for index in indices]
    if stored.shape[1:] == shape:
        frames = analysed_frames(result, stored.shape[0])
        if len(frames) == len(indices):
            return list(zip(indices, frames, strict=True))
    raise InputError(
        f"/truth/{name} is {stored.shape}, but the result's {name} is {result.lazy(name).shape}; "
        "give the simulation that this result was made from."
    )
