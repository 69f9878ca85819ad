"""The errors that every solution has beside its noise, whether of one frame or of the mean."""

import numpy as np

from uqflow.piv.pressure.gas import AIR_SOUND_SPEED, gas_of
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.curl import unexplained_error
from uqflow.piv.propagation.discretisation import Discretisation, estimate_discretisation
from uqflow.piv.propagation.frame_effect import FrameEffect
from uqflow.piv.propagation.solution import Solution, levelled
from uqflow.piv.propagation.sources import COMPRESSIBILITY, UNDERSTATED_NOISE
from uqflow.piv.propagation.systematic import type_b_terms
from uqflow.piv.propagation.trial import Trial
from uqflow.uncertainty.effect import Effect

_MOST_HIDDEN = 4.0  # the variance of the vectors' errors, over that of their smallest scales


def assess(
    series: Series, solution: Solution, trial: Trial, widening: float, found: list[FrameEffect]
) -> tuple[Discretisation, list[FrameEffect]]:
    """The effects of the Type B terms, the discretisation and the curl, with those ``found``.

    ``widening`` is the factor on the variance of the ``trial``'s noise that the recording calls
    for. Also returns the estimates of the discretisation error.
    """
    settings = series.settings
    effects = [t.effect(solution) for t in type_b_terms(settings, series.recording.measurement)]
    estimates, discretisation = estimate_discretisation(solution, trial, widening)
    effects += [*found, discretisation]
    if settings.curl_check:
        filtered = settings.prior != "none"
        effects.append(unexplained_error(trial, solution.weights, widening, filtered))
    if "fast" in series.survey.diagnostics:
        air = gas_of(settings.model_copy(update={"sound_speed": AIR_SOUND_SPEED}))
        error = solution.pressure - levelled(
            solution.momentum, solution.measured, air, solution.tap
        )
        effects.append(FrameEffect.of(COMPRESSIBILITY, error[:, None], solution.weights))
    return estimates, [effect.in_gas(solution.density_ratio) for effect in effects]


def understated_noise(series: Series, noise: FrameEffect, widening: float) -> FrameEffect:
    """The error that the curl shows in the whole recording: ``widening`` − 1 times the noise.

    The velocity has it too, unless it is more than the scatter between neighbours could hide, or
    the flow is 3-D. It is then a term that the equation lacks.
    """
    survey = series.survey
    pressure, scalars = (
        Effect(UNDERSTATED_NOISE, each.variance, each.realisations).scaled((widening - 1) ** 0.5)
        for each in (noise.pressure, noise.scalars)
    )
    stated = float(np.mean(np.square(survey.velocity_std)))
    most = _MOST_HIDDEN * max(stated, survey.roughness**2)
    in_vectors = widening * stated < most and "divergent" not in survey.diagnostics
    inputs = {name: (widening - 1) * each for name, each in noise.inputs.items() if in_vectors}
    return FrameEffect(pressure, scalars, inputs)
