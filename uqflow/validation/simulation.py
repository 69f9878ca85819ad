"""A result against everything that a simulation knows of it."""

import math
from collections.abc import Iterator

from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.validation.chain import with_chain_truth
from uqflow.validation.derived import true_measurand, with_mean_pressure
from uqflow.validation.fields import check_field
from uqflow.validation.outcome import ScalarCheck, TruthLookup, Validation
from uqflow.validation.particles import check_particles
from uqflow.validation.pixels import with_pixel_truth


def against_truth(
    result: Result, truth: TruthLookup, match_radius: float | None = None
) -> Validation:
    """Check every field and measurand that has both an uncertainty and a true value.

    ``truth`` looks up the simulation's values by the result's names. ``match_radius`` is for PTV:
    the farthest, in metres, that a found particle may lie from its true partner.
    """
    validation, stored = Validation(), with_chain_truth(result, with_pixel_truth(result, truth))
    truth = with_mean_pressure(result, stored)
    if "particles/position" in result:
        check_particles(result, truth, match_radius, validation)
    for name, label in result.labels.items():
        is_field = label.dims and "/" not in name and f"{name}_std" in result
        if is_field and truth(name, label.units) is not None:
            check_field(result, truth, name, validation)
    for name, measurand in result.measurands.items():
        true = true_measurand(result, truth, name, measurand)
        if math.isfinite(true) and math.isfinite(measurand.value + measurand.std):
            validation.record_scalar(name, ScalarCheck(measurand, true))
    if not (validation.quantities or validation.scalars):
        names = [name for name in result.labels if f"{name}_std" in result]
        raise InputError(
            f"/truth has values for none of {', '.join(names) or 'the quantities'} of this "
            f"{result.method} result; give the simulation that it was made from."
        )
    validation.notes += _caveats(result, validation)
    if truth is not stored and len(result.labels["pressure"].dims) > len(
        result.labels["mean_pressure"].dims
    ):
        validation.notes.append(
            "The true mean_pressure is that of the analysed frames. Its std also covers how far "
            "those are from a long run, so in an unsteady flow it looks too large here."
        )
    return validation


def _caveats(result: Result, validation: Validation) -> Iterator[str]:
    """What an older result's std left out, though the errors here include it.

    A result that has ``q_noise_std`` states the whole error in ``q_std``, and gets no such excuse.
    """
    noise_only = [name for name in validation.quantities if f"{name}_noise_std" not in result]
    if "velocity" in noise_only and result.findings.get("sampled_share", 1) < 1:
        yield (
            "The scan is undersampled. velocity_std covers noise only, while these errors include "
            "the reconstruction's own, so expect low coverage of the map."
        )
    if "pressure" in noise_only and "rms_discretisation_error_pa" in result.findings:
        yield (
            "pressure_std leaves out the discretisation error, which these errors include; the "
            f"result puts its RMS at {result.findings['rms_discretisation_error_pa']:.2g} Pa."
        )
