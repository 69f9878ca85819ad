"""What the velocity's random errors do to the pressure, by each ``--method``."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from uqflow.fields.grid import Floats
from uqflow.piv.posterior.velocity import MeasuredVelocity
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.effect import Effect, mean_square
from uqflow.piv.propagation.exact import pressure_variance, quadratic_source, source_moments
from uqflow.piv.propagation.monte_carlo import Samples


@dataclass(frozen=True)
class RandomPart:
    """What the velocity's random errors do to one frame, whichever method found it.

    ``effect`` holds the variances. The pressure is quadratic in the velocity, so the mean of its
    distribution is not its nominal value: ``shift``, ``(node,)`` in Pa, and ``scalar_shift`` are
    the differences. ``velocity_std`` is the posterior's, ``(component, node)`` in m/s.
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
    """The noise's effect on frame ``index``, in closed form (eqs. 14 to 17).

    The source's mean and covariance Σ(f) follow from the posteriors of this frame and its
    neighbours. The pressure's variance is the diagonal of A⁻¹Σ(f)A⁻ᵀ. ``weights``, ``(scalar,
    node)``, gives the probes and forces, whose covariance takes one adjoint solve each.
    """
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
    """The paper's linear estimate for frame ``index`` (eq. 23), which is an underestimate.

    The variance at a node is ρ²h²σ²|∇u|²/6, with the spacing h and the velocity's std σ there. It
    ignores the time derivative and all correlations, between vectors and between pressures.
    ``weights``, ``(scalar, node)``, gives the probes and forces.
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
    rows = weights.toarray()
    probes = rows[: len(series.settings.probe)]
    probes[:] = np.sqrt(np.abs(probes))
    covariance = (rows * variance) @ rows.T
    return RandomPart(
        Effect(variance, covariance), np.zeros_like(variance), np.zeros(len(rows)), std
    )
