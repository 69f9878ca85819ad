"""The warnings of ``piv-uq``, each with its level."""

import math

from uqflow.core.plausible import warn_if_implausible
from uqflow.core.result import Result, listed
from uqflow.correlation.imaging.background import has_enough_pairs
from uqflow.correlation.measurement import Measurement
from uqflow.correlation.results.output import Output
from uqflow.correlation.settings import CorrelationSettings
from uqflow.correlation.survey.trial import Survey

_MOSTLY_MISSING, _OFTEN_MISSING = 0.5, 0.9  # shares of valid vectors
_SMALL_PARTICLE, _SHORT_SHIFT = 1.5, 0.3  # px
_MUCH_SATURATION = 0.02


def warn_of_input(result: Result, measurement: Measurement) -> None:
    for note in measurement.notes:
        result.warn(note)
    dt, pulses = measurement.dt, measurement.pulse_separation
    warn_if_implausible(
        result,
        pixel_size=measurement.pixel_size,
        pulse_separation=pulses,
        dt=dt,
        density=measurement.density,
        kinematic_viscosity=measurement.kinematic_viscosity,
    )
    if (
        dt is not None
        and measurement.pairing == "sequence"
        and not math.isclose(dt, pulses, rel_tol=1e-3)
    ):
        result.warn(
            f"A sequence's fields are one pulse separation apart ({pulses:g} s), but dt is "
            f"{dt:g} s. If the images are pairs, set the pairing to 'pairs'."
        )
    elif dt is not None and dt < pulses * (1 - 1e-3):
        result.warn(
            f"The pulse separation ({pulses:g} s) is above the time between pairs ({dt:g} s); "
            "the two may be swapped.",
            "serious",
        )


def warn_of_images(
    result: Result,
    measurement: Measurement,
    settings: CorrelationSettings,
    survey: Survey,
    output: Output,
) -> None:
    """From the findings, which must be complete."""
    found = result.findings
    _warn_of_gaps(result, measurement, settings, output)
    if found["share_valid"] < _MOSTLY_MISSING:
        return
    warn_if_implausible(result, speed=found["median_displacement_px"] * measurement.speed_per_pixel)
    if found["largest_displacement_px"] > survey.windows[0] / 4 and found["share_valid"] < 1:
        result.warn(
            f"Displacements reach {found['largest_displacement_px']:.0f} px, over a quarter of "
            "the first window, so faster flow may be lost. Start --windows with "
            f"{2 * survey.windows[0]}."
        )
    if found["largest_displacement_px"] < _SHORT_SHIFT:
        result.warn(
            f"Nothing moves more than {found['largest_displacement_px']:.2g} px. Check that a "
            "pair is two different images, or lengthen the pulse separation."
        )
    if found["particle_diameter_px"] < _SMALL_PARTICLE:
        result.warn(
            f"The particle images are about {found['particle_diameter_px']:.1f} px wide, which "
            "locks them to whole pixels. The uncertainty includes that; defocusing shrinks it.",
            "note",
        )
    if survey.saturated > _MUCH_SATURATION:
        result.warn(
            f"{survey.saturated:.0%} of the pixels are saturated; mask glare, or use less light.",
            "note",
        )
    if survey.reflections is not None:
        result.warn(
            f"{survey.reflections.mean():.1%} of the image looks like a reflection, and was left "
            "out. With more pairs it would be subtracted."
        )
    elif settings.background == "auto" and not has_enough_pairs(measurement):
        result.warn(
            "In so few images, a faint reflection cannot be told from particles at rest. Mask any "
            "that you see.",
            "note",
        )


def _warn_of_gaps(
    result: Result, measurement: Measurement, settings: CorrelationSettings, output: Output
) -> None:
    share, pairs = result.findings["share_valid"], settings.frame_range(measurement.pairs)
    shares = dict(zip(pairs, output.valid_shares, strict=True))
    failed = [pair for pair, valid in shares.items() if valid < _MOSTLY_MISSING]
    odd = [pair for pair in pairs if pair % 2]
    if measurement.pairing == "sequence" and failed and failed == odd:
        result.warn(
            "Every second pair does not correlate, so these are double frames. Import them with "
            "--pairing pairs.",
            "serious",
        )
    elif share < _MOSTLY_MISSING:
        still = result.findings["share_with_static_background"] > _MOSTLY_MISSING
        result.warn(
            f"Only {share:.0%} of the vectors are valid. Check the pairing, that the displacement "
            "is under a quarter of the first of --windows, and that the mask covers what has no "
            "particles."
            + " Particles that never move count as background; --background none keeps them."
            * still,
            "serious",
        )
    elif failed:
        result.warn(f"Most vectors are missing in {listed('pair', failed)}; check those images.")
    elif share < _OFTEN_MISSING:
        result.warn(
            f"{1 - share:.0%} of the vectors are missing, where the images do not match. Means "
            "over the rest may be biased; mask bodies, and seed or light the gaps."
        )
