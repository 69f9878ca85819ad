"""The discretisation error (§2.5): the pressure less that from the next more accurate stencils.

That difference holds noise as well. What its square has beyond the noise's is taken as a variance,
so that a well-resolved flow keeps the error bar of its noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from uqflow.fields.grid import Flags, Floats, Grid
from uqflow.piv.pressure.scalars import Scalars
from uqflow.piv.propagation.effect import Effect, mean_square
from uqflow.piv.propagation.trial import Trial

# The estimate passes through zero at other places than the true error, so its square is averaged
# over about this many nodes.
_WIDTH = 1.0
# A smooth error is also averaged over this share of its own length scale, for the same reason.
_SHARE_OF_SCALE = 0.6
# The noise's variance is subtracted this many times, or noise that happens to be large would count.
_NOISE_MARGIN = 2.0
# The next order has an error of its own, a fifth to a third of this one where resolution is poor.
_SAFETY = 1.25


@dataclass(frozen=True)
class Discretisation:
    """Estimates of computed less true values, with their noise still in, and the budget's effect.

    ``error`` is ``(node,)`` in Pa. ``scalar_error`` has the noise variance ``scalar_noise``.
    """

    error: Floats
    scalar_error: Floats
    scalar_noise: Floats
    effect: Effect


def estimate_discretisation(
    trial: Trial,
    scalars: Scalars,
    weights: sparse.csr_array,
    pressure: Floats,
    noise: Floats,
    widening: float,
) -> Discretisation:
    """The error of the stencils and, for a probe between nodes, of its interpolation.

    ``weights`` is ``(scalar, node)``. ``pressure`` is ``(node,)`` in Pa, and ``noise`` holds the
    trial's draws of its errors, ``(node, sample)``. The noise truly has ``widening`` times their
    variance.
    """
    geometry = trial.momentum.geometry
    error, draws = trial.pressure(trial.truncation)[:, 0], trial.pressure(trial.truncation_noise)
    draws, noise = widening**0.5 * draws, widening**0.5 * noise
    grid, fluid = geometry.poisson.grid, geometry.poisson.fluid
    variance = variance_beyond_noise(grid, fluid, error, draws)
    if variance.any() and (width := _SHARE_OF_SCALE * _length_scale(grid, fluid, error)) > _WIDTH:
        variance = np.maximum(variance, variance_beyond_noise(grid, fluid, error, draws, width))
    between = scalars.interpolation_error(weights, geometry)
    scalar_error = weights @ error + between @ pressure
    scalar_noise = mean_square(weights @ draws + between @ noise)
    # A probe takes the field's std and its interpolation's. The signs of the estimates say whether
    # two probes' errors cancel in their difference.
    count = len(scalars.probes)
    at_probes = np.abs(weights[:count] @ np.sqrt(variance))
    of_field = np.copysign(at_probes, weights[:count] @ error)
    own = signed_excess(between[:count] @ pressure, mean_square(between[:count] @ noise))
    of_forces = signed_excess(scalar_error, scalar_noise)[count + len(scalars.pairs) :]
    size = np.maximum(np.abs(of_field + own), np.hypot(of_field, own))
    errors = [*scalars.with_differences(np.copysign(size, of_field + own)), *of_forces]
    effect = Effect(variance, np.outer(errors, errors))
    return Discretisation(error, scalar_error, scalar_noise, effect)


def _length_scale(grid: Grid, fluid: Flags, field: Floats) -> float:
    """The field's std over its RMS slope, in nodes: a wavelength over 2π."""
    slope = 0.0
    for axis in range(grid.ndim):
        low = np.flatnonzero(fluid & grid.neighbour(fluid, axis, 1))
        slope += float(np.mean((field[low + grid.stride(axis)] - field[low]) ** 2))
    return min(float(field[fluid].std()) / slope**0.5, max(grid.shape)) if slope else 0.0


def variance_beyond_noise(
    grid: Grid, where: Flags, error: Floats, draws: Floats, width: float = _WIDTH
) -> Floats:
    """The variance that the estimate ``error``, ``(node,)``, stands for at the nodes ``where``.

    It is the square of ``error`` less twice that of its noise's ``draws``, ``(node, sample)``,
    averaged over ``width`` nodes, never below zero, and times 1.25².
    """
    excess = error**2 - _NOISE_MARGIN * mean_square(draws)
    return _SAFETY**2 * np.maximum(grid.blurred(excess, where, width), 0)


def signed_excess(error: Floats, noise_variance: Floats) -> Floats:
    """The std, with the sign of ``error``, that an estimate with this much noise stands for."""
    excess = np.maximum(error**2 - _NOISE_MARGIN * noise_variance, 0)
    return np.copysign(_SAFETY * np.sqrt(excess), error)
