"""The errors that every solution has beside its noise, whether of one frame or of the mean."""

from dataclasses import replace

from uqflow.piv.pressure.gas import AIR_SOUND_SPEED, gas_of
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.curl import unexplained_error
from uqflow.piv.propagation.discretisation import Discretisation, estimate_discretisation
from uqflow.piv.propagation.frame_effect import FrameEffect
from uqflow.piv.propagation.solution import Solution, levelled
from uqflow.piv.propagation.sources import COMPRESSIBILITY
from uqflow.piv.propagation.systematic import type_b_terms
from uqflow.piv.propagation.trial import Trial
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.source import Source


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
        effects.append(unexplained_error(trial, solution.weights, widening))
    if "fast" in series.survey.diagnostics:
        air = gas_of(settings.model_copy(update={"sound_speed": AIR_SOUND_SPEED}))
        error = solution.pressure - levelled(
            solution.momentum, solution.measured, air, solution.tap
        )
        effects.append(FrameEffect.of(COMPRESSIBILITY, error[:, None], solution.weights))
    return estimates, [effect.in_gas(solution.density_ratio) for effect in effects]


def scaled_noise(noise: FrameEffect, source: Source, factor: float) -> FrameEffect:
    """A ``source`` that errs as the ``noise`` does, with ``factor`` times its variance."""
    pressure, scalars = (
        Effect(source, each.variance, each.realisations).scaled(factor**0.5)
        for each in (noise.pressure, noise.scalars)
    )
    return replace(noise, pressure=pressure, scalars=scalars, inputs={})
