"""What the velocity's random errors do to the pressure, by each ``--method``."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from uqflow.piv.numerics.grid import Floats
from uqflow.piv.posterior.velocity import MeasuredVelocity
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.effect import Effect, mean_square
from uqflow.piv.propagation.exact import pressure_variance, quadratic_source, source_moments
from uqflow.piv.propagation.monte_carlo import Samples


@dataclass(frozen=True)
class RandomPart:
    """The noise's effect on one frame.

    ``shift`` and ``scalar_shift`` are the distribution's mean less the nominal value.
    ``velocity_std`` is the posterior's, ``(component, node)`` in m/s.
    """

    effect: Effect
    shift: Floats
    scalar_shift: Floats
    velocity_std: Floats

    @classmethod
    def of(cls, samples: Samples, velocity_std: Floats | None) -> "RandomPart":
        moments, shift = samples.pressure, samples.scalars.mean(axis=1)
        centred = samples.scalars - shift[:, None]
        if velocity_std is None:
            velocity_std = np.sqrt(samples.velocity_squares / moments.count)
        effect = Effect(moments.variance(), centred @ centred.T / (moments.count - 1))
        return cls(effect, moments.mean, shift, velocity_std)

    def scaled(self, scale: float) -> "RandomPart":
        """With the pressure's errors multiplied by ``scale``."""
        shift, scalar_shift = scale * self.shift, scale * self.scalar_shift
        effect = self.effect.times(scale**2)
        return replace(self, effect=effect, shift=shift, scalar_shift=scalar_shift)


def exact_part(series: Series, index: int, weights: sparse.csr_array) -> RandomPart:
    """Eqs. 14 to 17 for frame ``index``. ``weights`` is ``(scalar, node)``."""
    momentum, mean = series.momentum(index), series.observation(index).posterior.mean
    poisson = momentum.geometry.poisson
    blocks = {at: series.observation(index + at).posterior.covariance() for at in momentum.offsets}
    source_shift, covariance = source_moments(quadratic_source(momentum, len(mean)), mean, blocks)
    shift = poisson.pressure(source_shift)
    adjoint = poisson.adjoint(weights.toarray().T) if weights.shape[0] else weights.toarray().T
    variances = [blocks[0][a, a].diagonal() for a in range(len(mean))]
    return RandomPart(
        Effect(pressure_variance(poisson, covariance), adjoint.T @ (covariance @ adjoint)),
        shift,
        weights @ shift,
        np.sqrt(np.maximum(variances, 0)),
    )


def linear_part(series: Series, index: int, weights: sparse.csr_array) -> RandomPart:
    """Eq. 23. It knows nothing of correlations, between vectors or between pressures."""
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
    rows = weights.toarray()
    probes = rows[: len(series.settings.probe)]
    probes[:] = np.sqrt(np.abs(probes))
    covariance = (rows * variance) @ rows.T
    return RandomPart(
        Effect(variance, covariance), np.zeros_like(variance), np.zeros(len(rows)), std
    )
