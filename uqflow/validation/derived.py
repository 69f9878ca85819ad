"""True values that a simulation does not store, but that follow from those it does."""

import math
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.result import Result
from uqflow.uncertainty.measurand import Measurand
from uqflow.validation.fields import true_frames
from uqflow.validation.frames import analysed_frames, has_frames
from uqflow.validation.levels import at_measured_nodes
from uqflow.validation.outcome import TruthLookup

_NAME = re.compile(
    r"(?P<quantity>.+?)(?:_component_(?P<component>\d+))?(?:_region_(?P<region>\d+))?"
    r"(?:_slice_(?P<slice>\d+))?"
)
_OF_THE_FLOW_CURVE = (
    *("stroke_volume", "forward_volume", "backward_volume"),
    *("regurgitant_fraction", "peak_flow_rate"),
)


def with_mean_pressure(result: Result, truth: TruthLookup) -> TruthLookup:
    """``truth`` with a ``mean_pressure``: the true pressure's mean over the analysed frames."""
    pressure = truth("pressure", "Pa") if "mean_pressure" in result else None
    if pressure is None or truth("mean_pressure", "Pa") is not None:
        return truth
    mean: Sliceable = pressure
    if len(pressure.shape) > len(result.labels["mean_pressure"].dims):
        frames = analysed_frames(result, pressure.shape[0])
        mean = np.divide(sum(np.asarray(pressure[n], np.float64) for n in frames), len(frames))
    return lambda name, unit: mean if name == "mean_pressure" else truth(name, unit)


def true_measurand(result: Result, truth: TruthLookup, name: str, measurand: Measurand) -> float:
    """A measurand's true value in its unit, or NaN if the simulation does not tell.

    It is the value stored under that name. Failing that, it is the true pressure at a probe, or
    the statistic of the true frames that the name stands for: their mean, a volume or a peak.
    """
    stored = truth(name, measurand.unit)
    if stored is not None and math.prod(stored.shape) == 1:
        return float(stored[...].item())
    if "position" in measurand.details and truth("pressure", "Pa") is not None:
        return _at_probe(result, truth, measurand.details)
    parts = _NAME.fullmatch(name)
    assert parts is not None
    if parts["quantity"] == "peak_velocity":
        return math.copysign(_peak_speed(result, truth, parts), measurand.value)
    of_cycle = parts["quantity"] in _OF_THE_FLOW_CURVE
    series = _true_series(result, truth, "flow_rate" if of_cycle else parts["quantity"], parts)
    if series is None:
        return math.nan
    durations = _durations(result)
    if of_cycle:
        return math.nan if durations is None else _of_cycle(series, durations)[parts["quantity"]]
    return float(np.average(series, weights=durations))


def _durations(result: Result) -> Array | None:
    """The time that each frame stands for, if the result's frames are one whole cycle."""
    period = result.findings.get("period")
    if not (period and "t" in result and any("stroke_volume" in n for n in result.measurands)):
        return None
    times = result["t"]
    around = np.concatenate([times[-1:] - period, times, times[:1] + period])
    return (around[2:] - around[:-2]) / 2


def _of_cycle(flow: Array, durations: Array) -> dict[str, float]:
    """Forward is the direction of the net flow."""
    net = float(flow @ durations)
    backward = float(np.maximum(-math.copysign(1, net) * flow, 0) @ durations)
    forward = abs(net) + backward
    peak = float(flow[np.abs(flow).argmax()])
    values = net, forward, backward, backward / forward if forward else math.nan, peak
    return dict(zip(_OF_THE_FLOW_CURVE, values, strict=True))


def _true_series(
    result: Result, truth: TruthLookup, name: str, parts: re.Match[str]
) -> Array | None:
    """The true ``(frame,)`` values of the field ``name``, in the region or slice of ``parts``."""
    if name not in result or truth(name, result.labels[name].units) is None:
        return None
    axes = result.labels[name].dims[has_frames(result, name) :]
    if not all(parts.groupdict().get(axis) and axis in result for axis in axes):
        return None
    index = tuple(result[axis].tolist().index(int(parts[axis])) for axis in axes)
    return np.array([true[index] for _, true in true_frames(result, truth, name)])


def _peak_speed(result: Result, truth: TruthLookup, parts: re.Match[str]) -> float:
    """The largest true speed through a region of a 2-D slice. NaN for a plane in a volume."""
    if not ("velocity" in result and "mask" in result) or truth("velocity", "m s-1") is None:
        return math.nan
    axes, mask_axes = result.labels["velocity"].dims, result.labels["mask"].dims
    along = [name.lstrip("+-") for name in result.findings.get("directions") or ()]
    if "z" in axes or ("component" in axes and "z" not in along):
        return math.nan
    at: dict[str, Any] = {"slice": int(parts["slice"] or 0)}
    at["component"] = along.index("z") if "component" in axes else 0
    peak = math.nan
    for frame, true in true_frames(result, truth, "velocity"):
        at["frame"] = frame
        labels = result.lazy("mask")[tuple(at.get(axis, slice(None)) for axis in mask_axes)]
        speed = np.abs(true[tuple(at.get(axis, slice(None)) for axis in axes if axis != "frame")])
        inside = labels == int(parts["region"]) if parts["region"] else labels != 0
        peak = np.fmax.reduce(speed[inside], initial=peak)
    return float(peak)


def _at_probe(result: Result, truth: TruthLookup, details: dict[str, Any]) -> float:
    """The true pressure at a probe's position, in its frame or averaged over all."""
    stored = truth("pressure", "Pa")
    frames: Iterator[Array] = (true for _, true in true_frames(result, truth, "pressure"))
    if stored is None or len(stored.shape) == len(details["position"]):
        frames = islice(frames, 1)
    elif details.get("frame") is not None:
        wanted = analysed_frames(result, stored.shape[0]).index(details["frame"])
        frames = islice(frames, wanted, wanted + 1)
    return float(np.mean([at_measured_nodes(result, true, details["position"]) for true in frames]))
