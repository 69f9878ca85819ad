"""Propagation by sampling the posterior (§2.4)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from uqflow.compute.device import Device
from uqflow.piv.numerics.grid import Floats
from uqflow.piv.posterior.velocity import Sampling
from uqflow.piv.pressure.momentum import PressureMap
from uqflow.piv.pressure.series import Series
from uqflow.piv.settings import PivSettings
from uqflow.uncertainty.measurand import coverage_factor
from uqflow.uncertainty.moments import Moments

_BATCH_SIZES = (10, 20, 50, 100, 200)
_VALUES_PER_BATCH = 300_000
_VALUES_PER_BLOCK = 10_000_000
_LARGE = 30_000  # values, from which posterior draws are slow enough to take fewer
_FIELDS_IN_USE = 12  # besides the velocities, while a sample is evaluated


@dataclass(frozen=True)
class Samples:
    """Deviations from the nominal: the pressure's moments, the velocity's sums of squares, and
    the scalars themselves as ``(scalar, sample)``."""

    pressure: Moments
    velocity_squares: Floats
    scalars: Floats

    def merge(self, other: "Samples") -> "Samples":
        return Samples(
            self.pressure.merge(other.pressure),
            self.velocity_squares + other.velocity_squares,
            np.concatenate([self.scalars, other.scalars], axis=1),
        )


def plan_sampling(settings: PivSettings, values: int) -> Sampling:
    """A batch is longer than any time stencil, since a stencil's frames take turns in it."""
    samples = settings.samples or (
        1000 if settings.prior == "none" else 200 if values < _LARGE else 100
    )
    sizes = [size for size in _BATCH_SIZES if size > 4 * settings.trajectory_frames]
    fitting = [size for size in sizes if size <= min(samples, _VALUES_PER_BATCH / values)]
    return Sampling(settings.seed, samples, max(fitting, default=sizes[0]))


def batches_per_block(settings: PivSettings, sampling: Sampling, values: int) -> int:
    effort = 1 if settings.prior == "none" else 10
    return max(1, _VALUES_PER_BLOCK // (effort * values * sampling.batch_size))


def sample(
    series: Series, index: int, weights: sparse.csr_array, batches: range, device: Device
) -> Samples:
    """Run batches of one frame. Errors are drawn on the CPU, so every device sees the same."""
    momentum, sampling, xp = series.momentum(index), series.sampling, device.xp
    posteriors = {at: series.observation(index + at).posterior for at in momentum.offsets}
    means = {at: device.put(posterior.mean[:, :, None]) for at, posterior in posteriors.items()}
    pressure_of, scalars_of = PressureMap(momentum, device), device.sparse(weights)
    nominal = pressure_of(means)
    per_sample = 8 * series.mesh.size * (3 * len(means) + 3 * _FIELDS_IN_USE)
    at_once = device.batch_size(per_sample, sampling.batch_size)

    def deviations(errors: dict[int, Floats], part: slice) -> Any:
        velocities = {
            at: means[at] + device.put(np.ascontiguousarray(error[part].transpose(1, 2, 0)))
            for at, error in errors.items()
        }
        return pressure_of(velocities) - nominal

    total = None
    for batch in batches:
        count = min(sampling.batch_size, sampling.samples - batch * sampling.batch_size)
        errors = {at: p.errors(batch)[:count] for at, p in posteriors.items()}
        parts = [slice(start, start + at_once) for start in range(0, count, at_once)]
        pressure = xp.concat([deviations(errors, part) for part in parts], axis=1)
        drawn = Samples(
            Moments.of(pressure.T, 4, xp, device.get),
            np.einsum("scn,scn->cn", errors[0], errors[0]).astype(float),
            device.get(scalars_of @ pressure),
        )
        total = drawn if total is None else total.merge(drawn)
    assert total is not None
    return total


def interval_offsets(moments: Moments, variance: Floats, coverage: float) -> tuple[Floats, Floats]:
    """The symmetric interval's ends less the nominal value, from four moments.

    Quantiles would need every sample of every node. These are the quantiles of the gamma
    distribution with the same skewness (Wilson–Hilferty), with Cornish and Fisher's term for the
    kurtosis that is left. ``variance`` includes the Type B terms.
    """
    share = np.divide(moments.variance(), variance, out=np.zeros_like(variance), where=variance > 0)
    skewness = np.clip(np.nan_to_num(moments.skewness) * share**1.5, -2.8, 2.8)
    excess = np.clip(np.nan_to_num(moments.kurtosis - 3) * share**2 - 1.5 * skewness**2, -1, 3)

    def quantile(z: float) -> Floats:
        t = z / 6 - skewness / 36
        gamma = 6 * t + 6 * skewness * t**2 + 2 * skewness**2 * t**3
        return moments.mean + scale * (gamma + (z**3 - 3 * z) * excess / 24)

    z = coverage_factor(coverage)
    # Student's factor allows for the std being an estimate from the samples.
    scale = np.sqrt(variance) * coverage_factor(coverage, moments.count - 1) / z
    return quantile(-z), quantile(z)
