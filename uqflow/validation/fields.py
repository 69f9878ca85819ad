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
from uqflow.validation.outcome import Truth, Validation

# Correlation is judged on every n-th node of a larger field. Fewer nodes are worth fewer trials.
_MOST_KEPT_SCORES = 2**22
_SPACE = ("z", "y", "x")


def check_field(result: Result, truth: Truth, name: str, validation: Validation) -> None:
    label, shape = result.labels[name], result.lazy(name).shape
    spatial = sum(dim in _SPACE for dim in label.dims)
    step = math.ceil((math.prod(shape) / _MOST_KEPT_SCORES) ** (1 / max(spatial, 1)))
    thinned: Any = (..., *[slice(None, None, max(step, 1))] * spatial)
    tally, kept = Tally(label.units), []
    for index, true in true_frames(result, truth, name):
        value, std = result.lazy(name)[index], result.lazy(f"{name}_std")[index]
        tally.missing += int(np.sum(np.isfinite(true) & ~(np.isfinite(value) & np.isfinite(std))))
        error = np.where(np.isfinite(value) & np.isfinite(std), value - true, np.nan)
        scores = _scores(result, name, index, error, std, true)
        tally.add(error, std, scores)
        kept.append(scores[thinned].astype(np.float32))
    tally.independent = effective_count(np.stack(kept))
    validation.record(name, tally)
    if spatial and truth("fluid", None) is not None:
        validation.notes.append(f"{name}: only pixels inside the fluid count.")
    if is_relative_to_mean(result, name):
        validation.notes.append(f"{name}: like the result, the truth is taken about its mean.")


def is_relative_to_mean(result: Result, name: str) -> bool:
    return name == "pressure" and result.findings.get("pressure_reference") == "mean"


def true_frames(result: Result, truth: Truth, name: str) -> Iterator[tuple[Any, Array]]:
    """Each frame's index in the result, and its truth on the result's terms, NaN off the fluid."""
    label = result.labels[name]
    stored = truth(name, label.units)
    assert stored is not None
    fluid = truth("fluid", None) if label.dims[-1] in _SPACE else None
    inside = np.True_ if fluid is None else fluid[...] > 0
    for index, true_index in _pair_frames(result, name, stored):
        true = np.asarray(stored[true_index], np.float64)
        true = np.where(_fluid_of_frame(inside, stored, true_index, true.shape), true, np.nan)
        if is_relative_to_mean(result, name):
            shared = np.isfinite(true) & np.isfinite(result.lazy(name)[index])
            true = true - (true[shared].mean() if shared.any() else 0.0)
        yield index, true


def _pair_frames(result: Result, name: str, stored: Sliceable) -> list[tuple[Any, Any]]:
    shape, framed = result.lazy(name).shape, has_frames(result, name)
    frame_shape, count = (shape[1:], shape[0]) if framed else (shape, 1)
    indices = list(range(count)) if framed else [...]
    if stored.shape == frame_shape:  # a steady flow
        return [(index, ...) for index in indices]
    if stored.shape[1:] == frame_shape:
        frames = analysed_frames(result, stored.shape[0])
        if len(frames) == count:
            return list(zip(indices, frames, strict=True))
    raise InputError(
        f"/truth/{name} is {stored.shape}, but the result's {name} is {shape}; give the "
        "simulation that this result was made from."
    )


def _fluid_of_frame(inside: Any, stored: Sliceable, index: Any, shape: tuple[int, ...]) -> Array:
    try:
        return np.broadcast_to(inside, stored.shape)[index]
    except ValueError:
        raise InputError(
            f"the fluid region {inside.shape} does not fit a field of {shape}."
        ) from None


def _scores(result: Result, name: str, index: Any, error: Array, std: Array, true: Array) -> Array:
    """Where the file states intervals, those are what is tested."""
    if f"{name}_lower" not in result:
        return standard_scores(error, std)
    lower, upper = (result.lazy(f"{name}_{end}")[index] for end in ("lower", "upper"))
    factor = coverage_factor(result.settings["coverage"])
    scores = standard_scores((lower + upper) / 2 - true, (upper - lower) / (2 * factor))
    return np.where(np.isnan(error), np.nan, scores)
