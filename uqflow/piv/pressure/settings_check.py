"""Checking the settings against the measurement, and choosing what they leave open."""

from typing import Any

import numpy as np

from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.fields.grid import AXIS_NAMES
from uqflow.fields.outline import Outline
from uqflow.piv.pressure.interpolation import point_weights
from uqflow.piv.settings import GivenSide, PivSettings
from uqflow.piv.vectors.recording import Recording

_MOST_PRIOR_MODES = 10**7


def complete_settings(recording: Recording, settings: PivSettings, result: Result) -> PivSettings:
    """Fill in the settings from the file's constants, and refuse those that do not fit the data.

    Density, viscosity, window overlap and the number of snapshots come from the file unless they
    are set. A single field becomes steady. Boundaries, tap and probes are checked against the grid.
    Raises `InputError`; lesser faults become warnings of ``result``.
    """
    measurement = recording.measurement
    chosen: dict[str, Any] = {
        name: getattr(measurement, name)
        for name in ("density", "kinematic_viscosity", "window_overlap", "snapshots")
        if getattr(settings, name) is None
    }
    chosen["steady"] = _is_steady(recording, settings, result)
    if "order" in settings.model_fields_set:
        chosen["space_order"] = settings.space_order or settings.order
    settings = settings.model_copy(update=chosen)
    if settings.density is None:
        raise InputError(
            "the density is missing; give --density, such as '1.2 kg/m3' for air, or store it as "
            "the attribute 'density'."
        )
    if settings.axisymmetric and recording.grid.ndim == 3:
        raise InputError("--axisymmetric is for a plane through the axis; drop it for a volume.")
    _check_prior_length(recording, settings)
    _check_sampling(recording, settings, result)
    _check_boundaries(recording, settings, result)
    for number, point in enumerate(settings.probe, start=1):
        _check_point(recording, point, f"probe {number}", settings.wall)
    return settings


def _is_steady(recording: Recording, settings: PivSettings, result: Result) -> bool:
    measurement, frames = recording.measurement, recording.measurement.frames
    if frames == 1 and not measurement.stresses and settings.acceleration == "eulerian":
        result.warn(
            "A single field is treated as steady and laminar. If it is a time average of an "
            "unsteady or turbulent flow, its pressure lacks the Reynolds stresses and can be far "
            "off: give 'uu', 'uv' and 'vv', or the snapshots. If it is a snapshot, it lacks ∂u/∂t."
        )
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
        return True
    if measurement.t is None:
        raise InputError(
            f"there are {frames} frames but no times 't'; add them (import with --dt), or give "
            "--steady if the frames are independent."
        )
    if frames == 2:
        result.warn("With only two frames, the time derivative is of first order.")
    return False


def _check_sampling(recording: Recording, settings: PivSettings, result: Result) -> None:
    if not recording.measurement.stresses:
        if settings.eddy_size or settings.snapshots:
            result.warn("'snapshots' and --eddy-size are not used without Reynolds stresses.")
    elif settings.snapshots is None:
        result.warn(
            "The number of snapshots behind the means is not stated, so their sampling error is "
            "estimated from the acceleration's curl, which may understate it. Give --snapshots."
        )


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
    _check_point(recording, settings.tap.position, "the tap", settings.wall)
    if len(settings.tap.pressure) not in (1, frames):
        raise InputError(
            f"the tap has {len(settings.tap.pressure)} pressures for {frames} frame(s); give one, "
            "or one per frame."
        )


def _check_point(
    recording: Recording, point: tuple[float, ...], what: str, wall: Outline | None
) -> None:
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
    if stays and point_weights(grid, fluid.astype(int), point, wall=wall) is None:
        raise InputError(
            f"{what} lies inside a body; move it into the fluid or, if it is on "
            "the wall, give that with --body-circle or --body-outline."
        )
