"""What the velocity's random errors do to the pressure, by each ``--method``."""

from dataclasses import dataclass, replace

import numpy as np

from uqflow.fields.grid import Floats
from uqflow.piv.posterior.velocity import MeasuredVelocity
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.exact import pressure_variance, quadratic_source, source_moments
from uqflow.piv.propagation.frame_effect import FrameEffect, mean_square
from uqflow.piv.propagation.monte_carlo import Samples
from uqflow.piv.propagation.response import named
from uqflow.piv.propagation.solution import Solution
from uqflow.piv.propagation.sources import noise_source


@dataclass(frozen=True)
class RandomPart:
    """What the velocity's random errors do to one frame, whichever method found it.

    The pressure is quadratic in the velocity, so the mean of its distribution is not its nominal
    value: ``shift``, ``(node,)`` in Pa, and ``scalar_shift`` are the differences.
    """

    effect: FrameEffect
    shift: Floats
    scalar_shift: Floats


def sampled_part(series: Series, samples: Samples, velocity_std: Floats | None) -> RandomPart:
    """From Monte Carlo ``samples``, which also give the velocity's std unless that is known."""
    moments, shift = samples.pressure, samples.scalars.mean(axis=1)
    centred, dof = samples.scalars - shift[:, None], moments.count - 1
    variances = (
        samples.velocity_squares / moments.count if velocity_std is None else velocity_std**2
    )
    covariance = centred @ centred.T / dof
    effect = FrameEffect.of_moments(noise_source(series), moments.variance(), covariance, dof)
    return RandomPart(replace(effect, inputs=named(variances)), moments.mean, shift)


def exact_part(series: Series, index: int, solution: Solution) -> RandomPart:
    """The noise's effect on frame ``index``, in closed form (eqs. 14 to 17).

    The source's mean and covariance Σ(f) follow from the posteriors of this frame and its
    neighbours. The pressure's variance is the diagonal of A⁻¹Σ(f)A⁻ᵀ. The covariance of the probes
    and forces takes one adjoint solve each.
    """
    momentum, mean = series.momentum(index), series.observation(index).posterior.mean
    poisson, weights, ratio = momentum.geometry.poisson, solution.weights, solution.density_ratio
    blocks = {at: series.observation(index + at).posterior.covariance() for at in momentum.offsets}
    source_shift, covariance = source_moments(quadratic_source(momentum, len(mean)), mean, blocks)
    shift = poisson.pressure(source_shift)
    adjoint = poisson.adjoint(weights.toarray().T) if weights.shape[0] else weights.toarray().T
    variances = np.maximum([blocks[0][a, a].diagonal() for a in range(len(mean))], 0)
    moments = pressure_variance(poisson, covariance), adjoint.T @ (covariance @ adjoint)
    effect = FrameEffect.of_moments(noise_source(series), *moments).in_gas(ratio)
    return RandomPart(replace(effect, inputs=named(variances)), ratio * shift, weights @ shift)


def linear_part(series: Series, index: int, solution: Solution) -> RandomPart:
    """The paper's linear estimate for frame ``index`` (eq. 23), which is an underestimate.

    The variance at a node is ρ²h²σ²|∇u|²/6, with the spacing h and the velocity's std σ there. It
    ignores the time derivative and all correlations, between vectors and between pressures.
    """
    momentum, posterior = series.momentum(index), series.observation(index).posterior
    mesh, sampling = series.mesh, series.sampling
    if isinstance(posterior, MeasuredVelocity):
        std = posterior.std()
    else:
        draws = (posterior.errors(batch) for batch in range(sampling.batches))
        std = np.sqrt(sum(map(mean_square, draws)) / sampling.batches)
    gradient = [along @ u for along in momentum.geometry.first for u in posterior.mean[: mesh.ndim]]
    variance = np.mean(std[: mesh.ndim] ** 2, axis=0) * np.sum(np.square(gradient), axis=0)
    variance *= (momentum.density * mesh.mean_spacing) ** 2 / 6
    # A probe between nodes takes their interpolated std, which weights of unit length give it.
    rows = solution.weights.toarray()
    probes = rows[: len(series.settings.probe)]
    probes[:] = np.sqrt(np.abs(probes) / np.maximum(np.abs(probes).sum(axis=1, keepdims=True), 1))
    effect = FrameEffect.of_moments(noise_source(series), variance, (rows * variance) @ rows.T)
    effect = replace(effect.in_gas(solution.density_ratio), inputs=named(std**2))
    return RandomPart(effect, np.zeros_like(variance), np.zeros(len(rows)))
