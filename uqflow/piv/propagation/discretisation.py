"""The discretisation error (§2.5): the pressure less that from the next more accurate stencils."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from uqflow.fields.grid import Floats
from uqflow.piv.propagation.frame_effect import FrameEffect, correlation_length, mean_square
from uqflow.piv.propagation.solution import Solution
from uqflow.piv.propagation.sources import DISCRETISATION
from uqflow.piv.propagation.trial import Trial
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import excess_variance

# The estimate passes through zero at other places than the true error, so its square is pooled
# over this many nodes.
_WIDTH = 1.0
# The reference errs too, so the estimate misses a share of the error. For a wave of k radians per
# node, orders 2, 4 and 6 err by k²/6, k⁴/30 and k⁶/140: each by this times k² of the one before.
_NEXT_ORDER = 0.21
# A peak holds all wavelengths, so there the reference keeps more: about this share, between the
# nodes of a vortex core of two spacings.
_MISSED_AT_A_PEAK = 0.3
_CLEAR = 3.0  # times the noise's variance: the estimate is then twice its noise, a 5% event


@dataclass(frozen=True)
class Discretisation:
    """Estimates of computed less true values, with their noise still in.

    ``error`` is ``(node,)`` in Pa. ``scalar_error`` has the noise variance ``scalar_noise``.
    """

    error: Floats
    scalar_error: Floats
    scalar_noise: Floats


def estimate_discretisation(
    solution: Solution, trial: Trial, widening: float
) -> tuple[Discretisation, FrameEffect]:
    """The error of the stencils and, for a probe between nodes, of its interpolation.

    The effect has one realisation: the estimate's sign, and the size that it has beyond its noise.
    So a well-resolved flow keeps the error bar of its noise. That noise truly has ``widening``
    times the variance of the ``trial``'s.
    """
    poisson, weights = solution.momentum.geometry.poisson, solution.weights
    pool = partial(poisson.grid.blurred, where=poisson.fluid, width=_WIDTH)
    noise = widening * mean_square(trial.difference_noise)
    variance = excess_variance(trial.difference, noise, pool)
    clear = variance > _CLEAR * pool(noise)
    gain = variance / np.maximum(variance + noise, np.finfo(float).tiny)
    likely = gain * trial.difference  # the Wiener estimate, whose peaks pooling would flatten
    length = correlation_length(poisson.grid, poisson.fluid, likely[:, None])
    missed = clear * _NEXT_ORDER / max(length**2, 2 * _NEXT_ORDER)
    size = np.maximum(np.sqrt(variance), np.abs(likely)) / (1 - missed)
    error = np.copysign(size, trial.difference)
    between = solution.scalars.interpolation_error(poisson, solution.functionals)
    at_probes, its_noise = between @ solution.pressure, between @ trial.noise
    interpolation = np.sqrt(excess_variance(at_probes, widening * mean_square(its_noise)))
    # The two add if their signs agree. They are not known well enough to cancel.
    of_field = weights @ error
    both = of_field + np.copysign(interpolation, at_probes)
    scalars = np.copysign(np.maximum(np.abs(both), np.hypot(of_field, interpolation)), both)
    estimates = Discretisation(
        solution.density_ratio * trial.difference,
        weights @ trial.difference + at_probes,
        widening * mean_square(weights @ trial.difference_noise + its_noise),
    )
    # Between nodes, a probe's own estimate keeps a sharp extremum that pooling flattens.
    direct = excess_variance(estimates.scalar_error, estimates.scalar_noise)
    at_point = (abs(between).sum(axis=1) > 1e-9) & (direct > _CLEAR * estimates.scalar_noise)
    least = at_point * np.sqrt(direct) / (1 - _MISSED_AT_A_PEAK)
    scalars = np.copysign(np.maximum(np.abs(scalars), least), scalars)
    field = Effect.of(DISCRETISATION, error[None])
    return estimates, FrameEffect(field, Effect.of(DISCRETISATION, scalars[None]))
