"""The error that an ultrasonic or electromagnetic flow meter would make in a measured section."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Label, Result
from uqflow.derive.flow import Flow
from uqflow.derive.meter_readings import METERS, reading_weights
from uqflow.derive.moments import average
from uqflow.derive.output import add_measurand, write_field
from uqflow.derive.samplers import GridSampler
from uqflow.derive.section import Section, find_section
from uqflow.derive.settings import DeriveSettings
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import excess_variance
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain

WALL = Source("wall", "Position of the pipe's wall")
PROFILE = Source("discretisation", "The profile between the nodes and at the wall")

_ANGLES = np.arange(0.0, 180.0, 5.0)
_FEWEST_SNAPSHOTS = 3
_NOT_COVERED = [
    "the meter's own profile correction, and its electronics",
    "cross flow along an inclined path, which crossed or reflected paths cancel",
]


def derive(flow: Flow, settings: DeriveSettings, runner: Runner, result: Result) -> None:
    """Each meter's reading over the true mean velocity, less 1, for the time-mean profile."""
    section = find_section(flow, result)
    names = ["uvw"["xyz".index(axis)] for axis in section.axes]
    if names[2] not in flow.components:
        raise InputError(
            f"a meter reads the velocity through the section, and {names[2]} was not measured."
        )
    names = names if set(names) <= set(flow.components) else names[2:]
    flow = replace(flow, components={name: flow.components[name] for name in names})
    mean = _mean_velocity(flow, section, runner)
    known = section.inside & np.isfinite(mean.std + mean.value).all(axis=0)
    velocity, points = mean[:, known], section.points[known]
    angles = np.radians(np.append(settings.meter_angle, _ANGLES))
    weights = _Weights.of(points, section, angles)
    if not abs(weights.quadratic[0] @ velocity.value[-1]) > 0:
        raise InputError("no net flow crosses the section, so a meter has no relative error.")
    errors = _integrated(_meter_errors, velocity[-1], weights)

    result.put("meter_angle", Label(("meter_angle",), "degree", "angle of the paths"), _ANGLES)
    for meter, error in zip(METERS, (errors[row] for row in range(len(METERS))), strict=True):
        name = f"meter_error_{meter}"
        add_measurand(result, name, error[0], "1", settings, _NOT_COVERED)
        label = Label(("meter_angle",), "1", "reading over the true mean velocity, less 1")
        write_field(result, f"{name}_by_angle", label, [error.value[1:], error.std[1:]])
    if len(names) == 3:
        swirl = _integrated(partial(_swirl_angle, points), velocity, weights)
        add_measurand(result, "swirl_angle", swirl, "degree", settings)
    for name, values, unit, text in (
        ("position", np.column_stack([points.real, points.imag]), "m", "from the pipe's centre"),
        ("axial_velocity", velocity.value[-1], "m s-1", "time-mean velocity through the section"),
    ):
        result.put(f"section/{name}", Label(("node", "axis")[: values.ndim], unit, text), values)
    result.findings |= {"pipe_diameter": 2 * section.radius, "section_axes": section.axes[:2]}


def _mean_velocity(flow: Flow, section: Section, runner: Runner) -> Uncertain:
    """``(component, node)``: the long-run mean of snapshots, or the mean of a cycle or of a few."""
    components = len(flow.components)
    if len(flow.frames) >= _FEWEST_SNAPSHOTS and not flow.cycle:
        found = average(GridSampler.of(flow, section.region), flow.frames, runner)
        return found.statistics[:components].including(found.of_means.effect)
    total, errors = np.zeros(()), [np.zeros(())] * len(flow.errors)
    for frame in flow.frames:
        one = flow.uncertain(frame, flow.samples, section.region)
        total = total + one.value / len(flow.frames)
        errors = [a + b.errors / len(flow.frames) for a, b in zip(errors, one.effects, strict=True)]
    effects = (
        effect.mapped(lambda _, each=each: each.reshape(len(each), components, -1))  # type: ignore[misc]
        for effect, each in zip(one.effects, errors, strict=True)
    )
    return Uncertain(total.reshape(components, -1), tuple(effects))


def _integrated(
    function: Callable[[Array, Array], Array], velocity: Uncertain, weights: "_Weights"
) -> Uncertain:
    """``function(weights, velocity)`` of the profile, with the errors of its integration."""
    found = velocity.apply(partial(function, weights.quadratic))
    finer = velocity.apply(lambda v: function(weights.quadratic, v) - function(weights.layered, v))
    found = found.including(Effect(PROFILE, excess_variance(finer.value, finer.std**2)))
    if weights.wider is None:
        return found
    return found.including(
        Effect.of(WALL, function(weights.wider, velocity.value[None]) - found.value)
    )


@dataclass(frozen=True)
class _Weights:
    """`reading_weights` for the profile as it is taken, with a wall layer, and for a pipe that is
    wider by the std of its radius."""

    quadratic: Array
    layered: Array
    wider: Array | None

    @classmethod
    def of(cls, points: Array, section: Section, angles: Array) -> "_Weights":
        nodes, doubt = points / section.radius, section.radius_std / section.radius
        wider = reading_weights(nodes / (1 + doubt), angles) if doubt else None
        return cls(reading_weights(nodes, angles), reading_weights(nodes, angles, True), wider)


def _meter_errors(weights: Array, axial: Array) -> Array:
    """``(n, meter, angle)``, from the ``axial`` velocity ``(n, node)``."""
    readings = axial @ weights.T
    return np.reshape(readings[:, 1:] / readings[:, :1] - 1, (len(axial), len(METERS), -1))


def _swirl_angle(points: Array, weights: Array, velocity: Array) -> Array:
    """atan of the section's mean tangential over its mean axial velocity, in degrees.

    ``velocity`` is ``(n, 3, node)`` along the section's axes. A right-handed screw is positive.
    """
    turned = (velocity[:, 0] + 1j * velocity[:, 1]) * np.exp(-1j * np.angle(points)) * (points != 0)
    return np.asarray(
        np.degrees(np.arctan(turned.imag @ weights[0] / (velocity[:, 2] @ weights[0])))
    )
