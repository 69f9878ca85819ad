"""Pressure is known only up to its reference, so the truth is brought to the result's."""

import numpy as np
from scipy import ndimage

from uqflow.core.arrays import Array
from uqflow.core.result import Result
from uqflow.validation.probes import at_probe, probe_stencil


def free_level(result: Result) -> str | None:
    """``"mean"`` or ``"tap"`` if the pressure's zero was chosen by that convention, else None.

    A tap with an uncertainty is a measurement of the level, so its error counts and gives None.
    """
    reference = result.findings.get("pressure_reference")
    defined_by_tap = reference == "tap" and not result.settings["tap"]["std"]
    return str(reference) if reference == "mean" or defined_by_tap else None


def at_measured_nodes(
    result: Result, pressure: Array, position: list[float], reach: int = 3
) -> float:
    """The value at ``position`` (m) of one frame of pressure given on the measurement's grid.

    It is interpolated at the highest order, up to 2·``reach``, whose nodes all lie in the fluid.
    """
    step = result.settings.get("refine", 1)
    stencils = (probe_stencil(result, "pressure", position, step, n) for n in range(reach, 0, -1))
    values = (float(at_probe(pressure, stencil)) for stencil in stencils)
    return next((value for value in values if np.isfinite(value)), np.nan)


def levelled(result: Result, pressure: Array, true: Array) -> Array:
    """One frame's ``true`` pressure, shifted to the level of the result's ``pressure``.

    Both are ``([z,] y, x)`` in Pa. Velocities fix a pressure only up to a constant, so the two are
    made to agree where the result takes its zero: at the tap, or in the mean over each connected
    part of the fluid. With an absolute level, the truth is returned as it is.
    """
    level, difference = free_level(result), pressure - true
    if level == "tap":
        return true + at_measured_nodes(result, difference, result.settings["tap"]["position"], 1)
    if level == "mean":  # of each part of the fluid, where gaps cut it apart
        region, count = ndimage.label(np.isfinite(pressure))
        shared = np.isfinite(difference)
        sums, sizes = (
            np.bincount(region[shared], w, count + 1) for w in (difference[shared], None)
        )
        return true + (sums / np.maximum(sizes, 1))[region]
    return true
