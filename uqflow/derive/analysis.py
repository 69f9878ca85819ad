"""``derive``: from any source of velocities to the quantities that were asked for."""

from copy import copy
from dataclasses import replace
from importlib import import_module
from os import PathLike
from typing import Any, get_args

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.core.errors import InputError
from uqflow.core.plausible import warn_if_implausible
from uqflow.core.result import Result
from uqflow.derive.flow import Flow
from uqflow.derive.from_tracks import fit_tracks
from uqflow.derive.settings import DeriveSettings, Quantity
from uqflow.derive.statistics import derive_from_steps
from uqflow.derive.steps import Steps
from uqflow.fields.tracks.table import Tracks

_MODULES = {
    "vorticity": "derivatives",
    "statistics": "statistics",
    "spectrum": "spectrum",
    "energy": "energy",
    "wall-shear": "wall_shear",
    "meter": "meter",
}


def analyse(
    source: Result | str | PathLike[str] | Any,
    settings: DeriveSettings,
    runner: Runner | None = None,
    result: Result | None = None,
) -> Result:
    """Derive ``settings.quantities`` from a source's velocities, each with its whole uncertainty.

    Parameters
    ----------
    source : any method's result, a PIV measurement, or tracks; in memory, or as a path.
    settings : the flags of ``uqflow derive``.
    runner : runs the blocks of work; by default on one core.
    result : an empty result to fill, such as one backed by a file; by default one in memory.

    Returns
    -------
    The fields on ``x``, ``y``, ``[z]`` and the measurands that docs/derive.md lists, in SI.
    """
    from uqflow.formats.derive import read_velocities

    runner, result = runner or Runner(), Result("derive") if result is None else result
    if not settings.quantities:
        raise InputError(f"name what to derive: {', '.join(get_args(Quantity))}.")
    velocities, tracks = read_velocities(source, settings)
    result.settings = settings.model_dump(mode="json")
    result.findings["device"] = "cpu"
    if settings.device == "gpu":
        result.warn("derive has no GPU code, so it ran on the CPU.", "note")
    _carry_over(velocities, settings, result)
    gridded = [
        each for each in dict.fromkeys(settings.quantities) if not tracks or each != "statistics"
    ]
    if gridded:
        flow = (
            _fitted(tracks, settings, runner, result) if tracks else Flow.of(velocities, settings)
        )
        _check(flow, result)
    if tracks:
        # Other processes cannot read the fit from a file that is still being written.
        runner = copy(runner)
        runner.cluster = None
    for quantity in gridded:
        import_module(f"uqflow.derive.{_MODULES[quantity]}").derive(flow, settings, runner, result)
    if tracks and "statistics" in settings.quantities:
        derive_from_steps(Steps.of(velocities, tracks, settings, result), settings, runner, result)
    result.gather_warnings()
    return result


def _carry_over(source: Result, settings: DeriveSettings, result: Result) -> None:
    """The source's warnings and the errors that it left out hold here too."""
    for warning in source.warnings:
        result.warn(warning, source.level_of(warning))
    warn_if_implausible(
        result,
        density=settings.density,
        kinematic_viscosity=settings.kinematic_viscosity,
        period=settings.period,
        dt=settings.dt,
    )
    omitted = (item for each in source.measurands.values() for item in each.not_covered)
    result.findings |= {
        "source": source.method,
        "source_input_sha256": source.provenance.get("input_sha256"),
        "source_not_covered": list(dict.fromkeys(omitted)),
    }


def _fitted(tracks: Tracks, settings: DeriveSettings, runner: Runner, result: Result) -> Flow:
    """The divergence-free fit to the tracks. It goes into the result, and is read from there."""
    fit_tracks(tracks, settings, runner, result)
    fitted = replace(result, labels=dict(result.labels), errors=list(result.errors))
    return Flow.of(fitted, settings.model_copy(update={"frames": ":", "dt": None}))


def _check(flow: Flow, result: Result) -> None:
    for error in flow.errors:
        if error.assumption:
            result.warn(error.assumption)
    warn_if_implausible(result, field_size=np.ptp(flow.axes["x"]))
    result.findings |= {"frames_analysed": len(flow.frames), "first_frame": flow.frames[0]}
