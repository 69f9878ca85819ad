"""Propagation by sampling the posterior (§2.4)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from uqflow.compute.device import Device
from uqflow.fields.batches import power_sums
from uqflow.fields.grid import Floats
from uqflow.piv.posterior.sampling import Sampling
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.response import Errors, Response, precision_for
from uqflow.piv.propagation.solution import Solution
from uqflow.piv.settings import PivSettings
from uqflow.uncertainty.measurand import coverage_factor
from uqflow.uncertainty.moments import Moments

_BATCH_SIZES = (10, 20, 50, 100, 200)
_VALUES_PER_BATCH = 1_200_000
_VALUES_PER_BLOCK = 12_000_000
_LARGE = 30_000  # values, from which fewer samples are taken
_LONG, _FEWEST = 10, 64  # frames of that size, and their samples: a std is then known to 9%
# The kernels take 32 samples per step of their vector loops, so that is the batch, memory allowing.
_WIDE, _MOST_FOR_WIDE = 32, 300_000
_FIELDS_IN_USE = 12  # besides the velocities, while a sample is evaluated


@dataclass(frozen=True)
class Samples:
    """What is kept of the samples' deviations from the nominal values.

    Attributes
    ----------
    pressure : the first four moments at each node.
    velocity_squares : sums of squares, ``(component, node)``. Empty without a prior, where the
        velocity's std is known.
    scalars : the deviations themselves, ``(scalar, sample)``.
    """

    pressure: Moments
    velocity_squares: Floats
    scalars: Floats

    def merge(self, other: "Samples") -> "Samples":
        return Samples(
            self.pressure.merge(other.pressure),
            self.velocity_squares + other.velocity_squares,
            np.concatenate([self.scalars, other.scalars], axis=1),
        )


def plan_sampling(settings: PivSettings, values: int, frames: int, device: Device) -> Sampling:
    """The number of samples and of each batch, for a mesh with ``values`` velocity values.

    A batch is longer than any time stencil, since a stencil's frames take turns in it.
    """
    usual, fewer = (1000, 160) if settings.prior == "none" else (200, 100)
    fewer = _FEWEST if settings.prior == "none" and frames >= _LONG else fewer
    samples = settings.samples or (usual if values < _LARGE else fewer)
    sizes = [size for size in _BATCH_SIZES if size > 4 * settings.trajectory_frames]
    fitting = [size for size in sizes if size <= min(samples, _VALUES_PER_BATCH / values)]
    if settings.prior == "none" and _LARGE <= values <= _MOST_FOR_WIDE and samples >= _WIDE:
        fitting = [_WIDE]
    pilot = 16 if values <= _MOST_FOR_WIDE else 9
    device = device if settings.method == "mc" else Device()  # the others have no batches
    return Sampling(settings.seed, samples, max(fitting, default=sizes[0]), pilot, device)


def plan_blocks(settings: PivSettings, sampling: Sampling, values: int) -> list[range]:
    """The batches of each of a frame's blocks. Only Monte Carlo on the CPU has several."""
    batches = range(sampling.batches if settings.method == "mc" else 1)
    if not sampling.device.is_cpu:
        return [batches]
    effort = 1 if settings.prior == "none" else 10
    step = max(1, _VALUES_PER_BLOCK // (effort * values * sampling.batch_size))
    return [batches[start : start + step] for start in batches[::step]]


def sample(series: Series, index: int, solution: Solution, batches: range) -> Samples:
    """Evaluate the pressure of frame ``index`` for some batches of the posterior's realisations.

    The realisations, their pressures and the sums over them stay on the sampling's device; only the
    sums and the scalars come back, once.
    """
    momentum, sampling = series.momentum(index), series.sampling
    device, xp = sampling.device, sampling.device.xp
    posteriors = {at: series.observation(index + at).posterior for at in momentum.offsets}
    means, frame = series.means(index, momentum.offsets), series.observation(index).frame
    precision = precision_for(momentum, means[0], frame.std[:, frame.valid])
    response = Response(momentum, means, precision, device)
    scalars_of = device.sparse(solution.weights.astype(precision))
    per_sample = 8 * series.mesh.size * (3 * len(means) + 3 * _FIELDS_IN_USE)
    at_once = device.batch_size(per_sample, sampling.batch_size)
    sums, squares, scalars = None, 0.0, []
    for batch in batches:
        count = min(sampling.batch_size, sampling.samples - batch * sampling.batch_size)
        errors = {at: p.errors(batch)[..., :count] for at, p in posteriors.items()}
        cuts = [slice(start, min(start + at_once, count)) for start in range(0, count, at_once)]
        parts = [
            response.pressure_change(Errors({at: each[..., cut] for at, each in errors.items()}))
            for cut in cuts
        ]
        pressure = xp.concat(parts, axis=1) if len(parts) > 1 else parts[0]
        sums = _merged(sums, power_sums(pressure, device), xp)
        scalars.append(scalars_of @ pressure)
        if series.settings.prior != "none":
            squares = squares + xp.sum(errors[0] ** 2, axis=2, dtype=xp.float64)
    drawn, total = device.get(xp.concat(scalars, axis=1)).astype(float), device.get(sums)
    total = total * solution.density_ratio ** np.array([1, 2, 3, 4, 1, 1])[:, None]
    moments = Moments(drawn.shape[1], total[:4], total[4], total[5])
    return Samples(
        moments, np.zeros(0) if isinstance(squares, float) else device.get(squares), drawn
    )


def _merged(total: Any, more: Any, xp: Any) -> Any:
    """Two results of `power_sums` as one; ``total`` may be None."""
    if total is None:
        return more
    total[:4, :] += more[:4, :]
    total[4, :] = xp.minimum(total[4, :], more[4, :])
    total[5, :] = xp.maximum(total[5, :], more[5, :])
    return total


def interval_offsets(moments: Moments, variance: Floats, coverage: float) -> tuple[Floats, Floats]:
    """The symmetric interval's ends less the nominal value, from four moments.

    Quantiles would need every sample of every node. These are the quantiles of the gamma
    distribution with the same skewness (Wilson–Hilferty), with Cornish and Fisher's term for the
    kurtosis that is left. ``variance`` includes all other sources of error.
    """
    share = np.divide(moments.variance(), variance, out=np.zeros_like(variance), where=variance > 0)
    skewness = np.clip(np.nan_to_num(moments.skewness) * share * np.sqrt(share), -2.8, 2.8)
    excess = np.clip(np.nan_to_num(moments.kurtosis - 3) * share**2 - 1.5 * skewness**2, -1, 3)

    def quantile(z: float) -> Floats:
        t = z / 6 - skewness / 36
        gamma = 6 * t + 6 * skewness * t**2 + 2 * (skewness * t) ** 2 * t
        return moments.mean + scale * (gamma + (z**3 - 3 * z) * excess / 24)

    z = coverage_factor(coverage)
    # Student's factor allows for the std being an estimate from the samples.
    scale = np.sqrt(variance) * coverage_factor(coverage, moments.count - 1) / z
    return quantile(-z), quantile(z)
