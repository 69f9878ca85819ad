"""The blocks of work: a frame's pressure and its uncertainty, or a share of its samples."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from uqflow.compute.device import Device
from uqflow.piv.numerics.grid import Flags, Floats
from uqflow.piv.posterior.velocity import KrigedVelocity, MeasuredVelocity
from uqflow.piv.pressure.momentum import PressureMap
from uqflow.piv.pressure.scalars import Scalars
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.discretisation import discretisation_error
from uqflow.piv.propagation.exact import pressure_variance, quadratic_source, source_moments
from uqflow.piv.propagation.monte_carlo import Samples, sample
from uqflow.piv.propagation.systematic import sensitivity_field, systematic_lines
from uqflow.piv.results.diagnostics import frame_notes
from uqflow.piv.vectors.recording import UnusableFrame


@dataclass(frozen=True)
class Nominal:
    """What does not depend on the method. Fields are flat; ``scalar_…`` are per scalar."""

    fluid: Flags
    pressure: Floats
    velocity: Floats
    discretisation: Floats
    systematic_variance: Floats
    scalar_values: Floats
    scalar_discretisation: Floats
    scalar_sensitivities: dict[str, Floats]
    outliers: int
    sharp_share: float
    traced_share: float
    notes: list[str]


@dataclass(frozen=True)
class RandomPart:
    """What the velocity's errors do to the pressure. A shift is the mean less the nominal."""

    variance: Floats
    shift: Floats
    scalar_covariance: Floats
    scalar_shift: Floats
    velocity_std: Floats

    @classmethod
    def of(cls, samples: Samples, velocity_std: Floats | None) -> "RandomPart":
        moments, shift = samples.pressure, samples.scalars.mean(axis=1)
        centred = samples.scalars - shift[:, None]
        if velocity_std is None:
            velocity_std = np.sqrt(samples.velocity_squares / moments.count)
        covariance = centred @ centred.T / (moments.count - 1)
        return cls(moments.variance(), moments.mean, covariance, shift, velocity_std)


@dataclass(frozen=True)
class Outcome:
    """A frame's first block holds ``nominal``, and ``velocity_std`` if samples need not give it."""

    nominal: Nominal | None = None
    random: RandomPart | None = None
    samples: Samples | None = None
    velocity_std: Floats | None = None
    failure: str = ""


@dataclass(frozen=True)
class FrameWork:
    """Each of ``frames`` has one block per entry of ``parts``, its batches of samples."""

    series: Series
    scalars: Scalars
    frames: range
    device: Device
    parts: list[range] = field(default_factory=lambda: [range(0)])

    def __call__(self, block: int) -> Outcome:
        number, part = divmod(block, len(self.parts))
        series, index = self.series, self.frames[number]
        try:
            poisson = series.momentum(index).geometry.poisson
        except UnusableFrame as cause:
            return Outcome(failure=str(cause))
        weights, determined = self.scalars.weights(
            poisson, series.recording.grid, series.recording.body(index)
        )
        nominal = None if part else _nominal(series, index, self.scalars, weights, determined)
        if series.settings.method != "mc":
            propagate = _exact if series.settings.method == "exact" else _linear
            return Outcome(nominal, propagate(series, index, weights))
        posterior = series.observation(index).posterior
        std = posterior.std() if isinstance(posterior, MeasuredVelocity) and not part else None
        samples = sample(series, index, weights, self.parts[part], self.device)
        return Outcome(nominal, samples=samples, velocity_std=std)


def _nominal(
    series: Series, index: int, scalars: Scalars, weights: sparse.csr_array, determined: Flags
) -> Nominal:
    momentum, settings = series.momentum(index), series.settings
    poisson, observation = momentum.geometry.poisson, series.observation(index)
    means, velocity = series.means(index, momentum.offsets), observation.posterior.mean
    measured = PressureMap(momentum, Device())(means)[:, 0]
    pressure = measured + poisson.pressure(poisson.lift @ poisson.boundaries.given)
    if (tap := settings.tap) is not None:
        pressure += poisson.boundaries.tapped * tap.pressure[index if len(tap.pressure) > 1 else 0]
    variance, sensitivities = np.zeros_like(pressure), {}
    for key, line in systematic_lines(settings, series.mesh.ndim).items():
        sensitivity = sensitivity_field(key, momentum, velocity, measured)
        variance += (line.standard_uncertainty * sensitivity) ** 2
        sensitivities[key] = weights @ sensitivity
    if "magnification" in sensitivities:  # it scales a body's surface as well
        sensitivities["magnification"] += scalars.area_powers * (weights @ pressure)
    error, timed = discretisation_error(series, index)
    between_nodes = scalars.interpolation_error(weights, momentum.geometry, pressure)
    traced, posterior = momentum.trajectories, observation.posterior
    sharp = len(posterior.sharp) if isinstance(posterior, KrigedVelocity) else 0
    return Nominal(
        fluid=poisson.fluid,
        pressure=pressure,
        velocity=np.where(posterior.known, velocity, np.nan),
        discretisation=error,
        systematic_variance=variance,
        scalar_values=np.where(determined, weights @ pressure, np.nan),
        scalar_discretisation=weights @ error + between_nodes,
        scalar_sensitivities=sensitivities,
        outliers=observation.outliers,
        sharp_share=sharp / int(observation.frame.valid.sum()),
        traced_share=0.0 if traced is None else float(traced.covered[poisson.fluid].mean()),
        notes=frame_notes(series, index, pressure, timed),
    )


def _exact(series: Series, index: int, weights: sparse.csr_array) -> RandomPart:
    momentum, mean = series.momentum(index), series.observation(index).posterior.mean
    poisson = momentum.geometry.poisson
    blocks = {at: series.observation(index + at).posterior.covariance() for at in momentum.offsets}
    source_shift, covariance = source_moments(quadratic_source(momentum, len(mean)), mean, blocks)
    shift = poisson.pressure(source_shift)
    adjoint = poisson.adjoint(weights.toarray().T) if weights.shape[0] else weights.toarray().T
    variances = [blocks[0][a, a].diagonal() for a in range(len(mean))]
    return RandomPart(
        pressure_variance(poisson, covariance),
        shift,
        adjoint.T @ (covariance @ adjoint),
        weights @ shift,
        np.sqrt(np.maximum(variances, 0)),
    )


def _linear(series: Series, index: int, weights: sparse.csr_array) -> RandomPart:
    """Eq. 23. It knows nothing of correlations, between vectors or between pressures."""
    momentum, posterior = series.momentum(index), series.observation(index).posterior
    mesh, sampling = series.mesh, series.sampling
    if isinstance(posterior, MeasuredVelocity):
        std = posterior.std()
    else:
        draws = (posterior.errors(batch) for batch in range(sampling.batches))
        std = np.sqrt(
            sum(np.mean(np.square(d, dtype=float), axis=0) for d in draws) / sampling.batches
        )
    gradient = [along @ u for along in momentum.geometry.first for u in posterior.mean[: mesh.ndim]]
    variance = np.mean(std[: mesh.ndim] ** 2, axis=0) * np.sum(np.square(gradient), axis=0)
    variance *= (momentum.density * mesh.mean_spacing) ** 2 / 6
    # A probe between nodes takes their interpolated std, which weights of unit length give it.
    rows = weights.toarray()
    probes = rows[: len(series.settings.probe)]
    probes[:] = np.sqrt(np.abs(probes))
    covariance = (rows * variance) @ rows.T
    return RandomPart(variance, np.zeros_like(variance), covariance, np.zeros(len(rows)), std)
