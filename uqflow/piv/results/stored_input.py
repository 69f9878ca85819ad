"""The copy of the measurement that a result keeps, from which its noise is realised again."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from uqflow.core.result import Label, Result
from uqflow.core.summary import describe_error
from uqflow.fields.vectors.noise_estimate import NoiseEstimate
from uqflow.piv.measurement import Measurement
from uqflow.piv.posterior.sampling import Sampling
from uqflow.piv.posterior.survey import Survey
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.vector_errors import vector_sources
from uqflow.piv.settings import PivSettings
from uqflow.piv.vectors.recording import Recording
from uqflow.piv.vectors.screening import Typical
from uqflow.uncertainty.field_error import FRAME_AXES, Fields

_GROUP = "errors/input/"
_FRAME = "input_frame"  # these may be more than the result's own frames
_ESTIMATE = "estimated_noise"
# The settings that the errors of the velocity and the pressure depend on.
_SETTINGS = {
    *("method", "order", "space_order", "time_order", "weights", "steady", "outlier_test"),
    *("prior", "prior_length", "prior_std", "keep_sharp", "refine", "velocity_std", "snapshots"),
    *("acceleration", "trajectory_frames", "boundary", "sides", "tap", "axisymmetric"),
    *("density", "kinematic_viscosity", "sound_speed", "heat_capacity_ratio"),
    *("body_circle", "body_point"),
}


@dataclass(frozen=True)
class Input:
    """The copied arrays of a result's ``fields``, by the names that they had."""

    fields: Fields

    def lazy(self, name: str) -> Any:
        return self.fields.lazy(_GROUP + name)

    def dims(self, name: str) -> tuple[str, ...]:
        return tuple("frame" if dim == _FRAME else dim for dim in self.fields.dims(_GROUP + name))


def store_series(result: Result, series: Series, frames: range) -> dict[str, Any]:
    """Copy what ``frames`` depend on into ``result``; returns the rest that `restore_series` needs.

    The copy is made a frame at a time, in single precision.
    """
    measurement, survey = series.recording.measurement, series.survey
    kept = range(measurement.frames)[
        max(frames[0] - series.reach, 0) : frames[-1] + series.reach + 1
    ]

    def copy(name: str, values: Any, dims: tuple[str, ...], unit: str, dtype: str) -> None:
        label = Label(dims, unit, f"{name} of the measurement")
        if not dims or dims[0] not in FRAME_AXES:
            result.put(_GROUP + name, label, np.asarray(values[...], dtype))
            return
        label = Label((_FRAME, *dims[1:]), unit, label.description)
        shape = (len(kept), *values.shape[1 : len(dims)])
        stored = result.allocate(_GROUP + name, label, shape, dtype)
        with np.errstate(over="ignore"):
            for row, index in enumerate(kept):
                stored[row] = np.asarray(values[index]).astype(dtype).reshape(shape[1:])

    names = {}
    for argument, values, dims, unit, dtype in _arrays(measurement):
        names[argument] = argument.replace("_std", "_stated")  # a `_std` marks a measured field
        copy(names[argument], values, dims, unit, dtype)
    if survey.noise is not None:
        copy(_ESTIMATE, survey.noise.std, ("component", "node"), "m s-1", "f8")
    brought: Any = measurement.error_fields
    for name in _texts([describe_error(error)["form"] for error in vector_sources(measurement)]):
        if name in brought and _GROUP + name not in result:
            copy(name, brought.lazy(name), brought.dims(name), "1", "f4")
    settings = series.settings.model_dump(mode="json", include=_SETTINGS, exclude_defaults=True)
    if "tap" in settings:
        settings["tap"] = {"position": settings["tap"]["position"]}
    return {
        "first": frames[0] - kept[0],
        "arrays": names,
        "settings": settings,
        "correlation": survey.correlation,
        "typical": survey.typical and astuple(survey.typical),
        "estimated": survey.noise is not None,
    }


def restore_series(fields: Fields, run: dict[str, Any], sampling: Sampling) -> Series:
    """The `Series` that `store_series` stored in ``fields``, with another ``sampling``."""
    stored, settings = Input(fields), PivSettings.parse(run["settings"])
    arrays = {argument: stored.lazy(name) for argument, name in run["arrays"].items()}
    arrays |= {name: arrays[name][...] for name in "xyzt" if name in arrays}
    recording = Recording(Measurement(**arrays, error_fields=stored), settings.velocity_std)
    noise = NoiseEstimate(stored.lazy(_ESTIMATE)[...]) if run["estimated"] else None
    typical = Typical(*run["typical"]) if run["typical"] else None
    return Series(recording, settings, Survey(tuple(run["correlation"]), noise, typical), sampling)


def _arrays(measurement: Measurement) -> Iterator[tuple[str, Any, tuple[str, ...], str, str]]:
    """Each array of the measurement: its name, values, axes, unit and stored type."""
    for name, axis in measurement.axes.items():
        yield name, axis, (name,), "m", "f8"
    if measurement.t is not None:
        yield "t", np.asarray(measurement.t), ("frame",), "s", "f8"
    space = tuple(reversed(measurement.axes))
    stds = [f"{name}_std" for name in measurement.components]
    for name in (*measurement.components, *stds, *measurement.stresses, "mask"):
        if (values := getattr(measurement, name)) is None:
            continue
        shape, dims = getattr(values, "shape", ()), space
        if not shape:
            values = measurement.in_frame(values, 0)
        elif tuple(shape) != measurement.field_shape:
            dims = ("frame", *space * (tuple(shape[1:]) == measurement.field_shape))
        unit = "1" if name == "mask" else "m2 s-2" if name in measurement.stresses else "m s-1"
        yield name, values, dims, unit, "?" if name == "mask" else "f4"


def _texts(recipe: Any) -> Iterator[str]:
    """Every text in a form's recipe; some name the arrays that it reads."""
    if isinstance(recipe, str):
        yield recipe
    elif isinstance(recipe, dict | list | tuple):
        for item in recipe.items() if isinstance(recipe, dict) else recipe:
            yield from _texts(item)
