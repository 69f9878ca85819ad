"""A result against everything that a simulation knows of it."""

import math

import numpy as np

from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.uncertainty.measurand import Measurand
from uqflow.validation.fields import check_field, true_frames
from uqflow.validation.outcome import ScalarCheck, Truth, Validation
from uqflow.validation.particles import check_particles
from uqflow.validation.probes import at_probe, probe_stencil


def against_truth(result: Result, truth: Truth, match_radius: float | None = None) -> Validation:
    """Check every field and measurand that has both an uncertainty and a true value."""
    validation = Validation()
    if "particles/position" in result:
        check_particles(result, truth, match_radius, validation)
    for name, label in result.labels.items():
        is_field = label.dims and "/" not in name and f"{name}_std" in result
        if is_field and truth(name, label.units) is not None:
            check_field(result, truth, name, validation)
    for name, measurand in result.measurands.items():
        true = _true_scalar(result, truth, name, measurand)
        if math.isfinite(true) and math.isfinite(measurand.value + measurand.std):
            validation.scalars[name] = ScalarCheck(measurand, true)
    if not (validation.quantities or validation.scalars):
        names = [name for name in result.labels if f"{name}_std" in result]
        raise InputError(
            f"/truth has values for none of {', '.join(names) or 'the quantities'} of this "
            f"{result.method} result; give the simulation that it was made from."
        )
    return validation


def _true_scalar(result: Result, truth: Truth, name: str, measurand: Measurand) -> float:
    """NaN where the simulation does not know it."""
    stored = truth(name, measurand.unit)
    if stored is not None and math.prod(stored.shape) == 1:
        return float(stored[...].item())
    if "position" in measurand.details and truth("pressure", "Pa") is not None:
        stencil = probe_stencil(result, "pressure", measurand.details["position"])
        series = [at_probe(true, stencil) for _, true in true_frames(result, truth, "pressure")]
        return float(np.mean(series))
    return math.nan
