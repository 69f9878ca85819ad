"""Checking the settings against the measurement, and choosing what they leave open."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.piv.numerics.grid import AXIS_NAMES
from uqflow.piv.pressure.boundaries import point_weights
from uqflow.piv.propagation.selected_inversion import operations
from uqflow.piv.settings import GivenSide, PivSettings
from uqflow.piv.vectors.noise import NoiseCorrelation
from uqflow.piv.vectors.recording import Recording

# Rough costs on one core. They only rank the methods, and never depend on the machine.
_SECONDS_PER_OPERATION = 2.5e-11
_SECONDS_PER_ENTRY = 4e-8
_AFFORDABLE_SECONDS = 8.0
_MOST_SECONDS = 3600.0
_MOST_PRIOR_MODES = 10**7
_SOURCE_REACH = 4  # nodes that differencing twice adds to the noise's correlation


@dataclass(frozen=True)
class Cost:
    """Of one frame."""

    seconds: float
    bytes: float


def resolve(recording: Recording, settings: PivSettings, result: Result) -> PivSettings:
    """The settings with the file's constants filled in, and with a definite method."""
    measurement = recording.measurement
    chosen: dict[str, Any] = {
        name: getattr(measurement, name)
        for name in ("density", "kinematic_viscosity", "window_overlap")
        if getattr(settings, name) is None
    }
    chosen["steady"] = _is_steady(recording, settings, result)
    settings = settings.model_copy(update=chosen)
    if settings.density is None:
        raise InputError(
            "the density is missing; give --density, such as '1.2 kg/m3' for air, or store it as "
            "the attribute 'density'."
        )
    _check_prior_length(recording, settings)
    _check_boundaries(recording, settings, result)
    for number, point in enumerate(settings.probe, start=1):
        _check_point(recording, point, f"probe {number}")
    return settings.model_copy(update={"method": _choose_method(recording, settings, result)})


def exact_cost(recording: Recording, settings: PivSettings) -> Cost:
    mesh, components = recording.grid.refined(settings.refine), len(recording.stated_stds)
    pairs = mesh.ndim**3 + 2 * components * (1 if settings.steady else 2)
    if settings.prior != "none":
        values = float(components * mesh.size)
        seconds = (
            2.3 * values**3 * _SECONDS_PER_OPERATION + pairs * values**2 * _SECONDS_PER_ENTRY / 2
        )
        return Cost(seconds, 8 * values**2 * (6 if settings.steady else 18))
    reach = NoiseCorrelation(mesh.shape, settings.window_overlap or 0.0).reach + _SOURCE_REACH
    band = math.prod(min(2 * reach + 1, count) for count in mesh.shape) / (mesh.ndim - 1 or 1) / 2
    seconds = operations(mesh.shape, reach) * _SECONDS_PER_OPERATION
    seconds += pairs * band * mesh.size * _SECONDS_PER_ENTRY
    return Cost(seconds, mesh.size * (24 * mesh.size / max(mesh.shape) + 100 * band))


def _choose_method(recording: Recording, settings: PivSettings, result: Result) -> str:
    seconds = exact_cost(recording, settings).seconds
    if settings.method == "exact" and seconds > _MOST_SECONDS:
        raise InputError(
            "--method exact would take hours per frame on a grid of this size; use --method mc."
        )
    if settings.method == "linear":
        result.warn(
            "--method linear is for comparison only. It is an underestimate, by about 30% for "
            "white noise and by more otherwise; do not publish it."
        )
    if settings.method != "auto":
        return settings.method
    method, reason = "exact", "it applies and is affordable"
    if settings.acceleration == "lagrangian":
        method, reason = "mc", "the Lagrangian acceleration has no exact moments"
    elif seconds > _AFFORDABLE_SECONDS:
        method, reason = "mc", "exact is too costly on this grid"
    elif settings.device == "gpu":
        method, reason = "mc", "only Monte Carlo runs on the GPU"
    result.findings["method_choice"] = f"auto took {method}: {reason}"
    return method


def _is_steady(recording: Recording, settings: PivSettings, result: Result) -> bool:
    measurement, frames = recording.measurement, recording.measurement.frames
    if settings.steady:
        return True
    needed = 2 * settings.trajectory_frames + 1
    if settings.acceleration == "lagrangian" and frames < needed:
        raise InputError(
            f"too few frames for the Lagrangian acceleration: it needs {needed}, and there are "
            f"{frames}; record more, or use --acceleration eulerian or --steady."
        )
    if settings.acceleration == "lagrangian" and min(recording.grid.shape) < 4:
        raise InputError(
            "trajectories need four nodes along each axis; use --acceleration eulerian."
        )
    if frames == 1:
        result.warn(
            "A single frame has no time derivative, so the flow is treated as steady. Give "
            "--steady if it is."
        )
        return True
    if measurement.t is None:
        raise InputError(
            f"there are {frames} frames but no times 't'; add them (import with --dt), or give "
            "--steady if the frames are independent."
        )
    if frames == 2:
        result.warn("With only two frames, the time derivative is of first order.")
    return False


def _check_prior_length(recording: Recording, settings: PivSettings) -> None:
    mesh = recording.grid.refined(settings.refine)
    span = np.add(mesh.shape, (settings.prior_length or 0) / np.array(mesh.spacing))
    if np.prod(span) > max(_MOST_PRIOR_MODES, 16 * mesh.size):
        raise InputError(
            f"--prior-length {settings.prior_length:g} m reaches too far beyond the field to be "
            "sampled; check its unit, or leave it to be tuned."
        )


def _check_boundaries(recording: Recording, settings: PivSettings, result: Result) -> None:
    ndim, frames = recording.grid.ndim, recording.measurement.frames
    conditions = settings.conditions(ndim)
    if ndim == 2 and (settings.sides.z_min or settings.sides.z_max):
        raise InputError("a plane has no sides z_min and z_max; remove them from the config.")
    for name, side in conditions.items():
        if isinstance(side, GivenSide) and ndim == 2 and len(side.pressure) > 1:
            raise InputError(f"sides.{name}: a plane's side takes one list of pressures, not rows.")
    if "bernoulli" not in conditions.values() and (
        settings.total_pressure or settings.total_pressure_std
    ):
        result.warn("The total pressure is not used, for no side is 'bernoulli'.")
    anchored = set(conditions.values()) != {"neumann"}
    if settings.tap is None:
        if settings.type_b.reference_pressure and not anchored:
            result.warn(
                "type_b.reference_pressure has no effect on a pressure relative to its mean."
            )
        return
    if anchored:
        raise InputError(
            "both a tap and a side fix the pressure's level; make all sides 'neumann', or drop "
            "the tap."
        )
    _check_point(recording, settings.tap.position, "the tap")
    if len(settings.tap.pressure) not in (1, frames):
        raise InputError(
            f"the tap has {len(settings.tap.pressure)} pressures for {frames} frame(s); give one, "
            "or one per frame."
        )


def _check_point(recording: Recording, point: tuple[float, ...], what: str) -> None:
    grid, mask = recording.grid, recording.measurement.mask
    if len(point) != grid.ndim:
        spelled = ",".join(AXIS_NAMES[: grid.ndim].upper())
        raise InputError(f"{what} has {len(point)} coordinate(s); give {spelled}.")
    for axis, value in enumerate(point):
        low, high = grid.axis(axis)[[0, -1]]
        if abs(value - np.clip(value, low, high)) > 0.02 * grid.spacing[axis]:
            raise InputError(
                f"{what} is outside the field: {AXIS_NAMES[axis]} = {value:g} m is not within "
                f"{low:g} to {high:g} m. Give metres, or a unit as in '3,-2 mm'."
            )
    fluid = ~recording.body(0)
    stays = mask is not None and len(mask.shape) == grid.ndim and fluid.any()
    if stays and point_weights(grid, fluid.astype(int), point) is None:
        raise InputError(f"{what} lies inside a body; move it into the fluid.")
