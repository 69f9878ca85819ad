"""A result against everything that a simulation knows of it."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.uncertainty.measurand import Measurand
from uqflow.validation.fields import check_field, true_frames
from uqflow.validation.frames import analysed_frames, has_frames
from uqflow.validation.levels import at_measured_nodes
from uqflow.validation.outcome import ScalarCheck, TruthLookup, Validation
from uqflow.validation.particles import check_particles


def against_truth(
    result: Result, truth: TruthLookup, match_radius: float | None = None
) -> Validation:
    """Check every field and measurand that has both an uncertainty and a true value.

    ``truth`` looks up the simulation's values by the result's names. ``match_radius`` is for PTV:
    the farthest, in metres, that a found particle may lie from its true partner.
    """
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
            validation.record_scalar(name, ScalarCheck(measurand, true))
    if not (validation.quantities or validation.scalars):
        names = [name for name in result.labels if f"{name}_std" in result]
        raise InputError(
            f"/truth has values for none of {', '.join(names) or 'the quantities'} of this "
            f"{result.method} result; give the simulation that it was made from."
        )
    validation.notes += _caveats(result, validation)
    return validation


def _true_scalar(result: Result, truth: TruthLookup, name: str, measurand: Measurand) -> float:
    """A measurand's true value: stored, a mean over frames, or at a probe. NaN if unknown."""
    stored = truth(name, measurand.unit)
    if stored is not None and math.prod(stored.shape) == 1:
        return float(stored[...].item())
    if (
        stored is not None
        and len(stored.shape) == 1
        and name in result
        and has_frames(result, name)
    ):
        return float(np.mean([true for _, true in true_frames(result, truth, name)]))
    if "position" in measurand.details and truth("pressure", "Pa") is not None:
        return _true_probe(result, truth, measurand.details)
    return math.nan


def _true_probe(result: Result, truth: TruthLookup, details: dict[str, Any]) -> float:
    """The true pressure at a probe's position, in its frame."""
    stored, wanted = truth("pressure", "Pa"), 0
    if stored is not None and len(stored.shape) > len(details["position"]):
        wanted = analysed_frames(result, stored.shape[0]).index(details["frame"])
    _, true = next(islice(true_frames(result, truth, "pressure"), wanted, None))
    return at_measured_nodes(result, true, details["position"])


def _caveats(result: Result, validation: Validation) -> Iterator[str]:
    """What a field's uncertainty is not meant to cover, though the errors here include it."""
    if "velocity" in validation.quantities and result.findings.get("sampled_share", 1) < 1:
        yield (
            "The scan is undersampled. velocity_std covers noise only, while these errors include "
            "the reconstruction's own, so expect low coverage of the map."
        )
    if "pressure" in validation.quantities and "rms_discretisation_error_pa" in result.findings:
        yield (
            "pressure_std leaves out the discretisation error, which these errors include; the "
            f"result puts its RMS at {result.findings['rms_discretisation_error_pa']:.2g} Pa."
        )
