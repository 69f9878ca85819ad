"""The mean pressure of a series of snapshots."""

from dataclasses import dataclass, replace

import numpy as np

from uqflow.compute.device import Device
from uqflow.fields.grid import Flags, Floats
from uqflow.fields.stencils import Stencil, differentiable
from uqflow.piv.averaging.sums import SnapshotSums
from uqflow.piv.pressure.momentum import Momentum, PressureMap
from uqflow.piv.pressure.scalars import Scalars
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.effect import Effect
from uqflow.piv.propagation.response import Errors, Response
from uqflow.piv.propagation.systematic import systematic_errors
from uqflow.piv.propagation.trial import Trial
from uqflow.piv.propagation.vector_check import VectorCheck
from uqflow.piv.propagation.whole_error import NOISE_IN_STRESSES, SAMPLING, SMOOTHING, assess
from uqflow.piv.vectors.recording import UnusableFrame
from uqflow.uncertainty.measurand import coverage_factor

_FEWEST_INDEPENDENT = 3  # stretches, each of three frames or more, in a time-resolved recording
_ESTIMATE_DOUBT = 0.5  # relative uncertainty of a noise variance that was estimated
_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class MeanPressure:
    """Fields are ``(node,)`` on the mesh, in Pa and Pa².

    Attributes
    ----------
    effects : each source of error but the Type B terms, by the name of its budget line.
    independent : how many independent snapshots the series is worth.
    """

    fluid: Flags
    pressure: Floats
    effects: dict[str, Effect]
    systematic_variance: Floats
    independent: float


def mean_pressure(
    sums: SnapshotSums,
    series: Series,
    scalars: Scalars,
    check: VectorCheck,
    smoothing: Effect | None,
) -> MeanPressure:
    """Solve the Reynolds-averaged equation for the snapshots in ``sums``, with its whole error.

    The sampling error is the scatter of the solutions that leave out one group of snapshots each.
    ``smoothing`` is the part of a prior's error that all frames share. Raises `UnusableFrame` if
    the snapshots are too few.
    """
    settings, fluid = series.settings, differentiable(series.mesh, sums.known)
    if not fluid.any():
        raise UnusableFrame("too few nodes have vectors in half of the frames")
    velocity, stress, tap = sums.means()
    # Noise adds its variance to the normal stresses. A prior has filtered it out already.
    noise = np.eye(len(velocity))[:, :, None] * sums.noise * check.noise_scale**2
    stress -= noise * (settings.prior == "none")
    geometry = series.geometry(fluid, sums.body)
    assert settings.density is not None
    viscosity, steady = settings.kinematic_viscosity or 0.0, Stencil({}, fluid)
    momentum = Momentum(geometry, settings.density, viscosity, 1.0, steady, stress=stress)
    means, poisson = {0: velocity[:, :, None]}, geometry.poisson
    measured = PressureMap(momentum, Device())(means)[:, 0]
    pressure = measured + poisson.stated_pressure(tap)
    weights, _ = scalars.weights(poisson, series.recording.grid, series.recording.body(0))

    response = Response(momentum, means)
    of_velocity, of_stress, of_tap = sums.sampling_errors()
    step = max(1, _VALUES_AT_ONCE // velocity.size)
    parts = [slice(start, start + step) for start in range(0, sums.groups, step)]
    errors = [Errors({0: of_velocity[..., part]}, of_stress[..., part]) for part in parts]
    draws = np.hstack([response.pressure_change(each) for each in errors])
    draws += np.outer(poisson.boundaries.tapped, of_tap)
    patterns = draws[fluid], np.concatenate(of_velocity[:, fluid])
    duration, memory = np.max([correlation_times(each) for each in patterns], axis=0).tolist()
    stretches = sums.groups / duration
    if not settings.steady and sums.groups / max(memory, 3) < _FEWEST_INDEPENDENT:
        raise UnusableFrame("the recording spans fewer than three correlation times")
    # Student's factor goes into the std, since a field has no degrees of freedom beside it.
    student = coverage_factor(settings.coverage, max(stretches - 1, 1))
    gain = duration * (sums.groups - 1) / max(sums.groups - duration, 1)
    gain *= (student / coverage_factor(settings.coverage)) ** 2

    doubt = max(check.ratio - 1, 0.0 if series.survey.noise is None else _ESTIMATE_DOUBT)
    doubt = min(doubt, 1.0) if settings.prior == "none" else 1.0
    of_noise = response.pressure_change(Errors({0: 0 * means[0]}, doubt * noise[..., None]))
    further = {
        SAMPLING: Effect.of_draws(draws, weights).times(gain),
        NOISE_IN_STRESSES: Effect.of_draws(of_noise, weights),
    }
    further |= {} if smoothing is None else {SMOOTHING: smoothing}
    spread = slice(None, None, len(parts))
    tried = Errors({0: gain**0.5 * of_velocity[..., spread]}, gain**0.5 * of_stress[..., spread])
    trial = Trial.of(momentum, replace(momentum, geometry=geometry.reference), means, tried)
    others = assess(trial, pressure, scalars, weights, 1 if settings.curl_check else None, further)
    systematic, _ = systematic_errors(settings, momentum, velocity, measured)
    return MeanPressure(fluid, pressure, others.effects(), systematic, sums.snapshots / duration)


def correlation_times(draws: Floats) -> tuple[float, float]:
    """How many successive groups are worth one independent one, and how many the flow remembers.

    ``draws`` is ``(node, group)``, less its mean over the groups. With the autocovariance cₖ over
    all nodes summed to its first zero, the two are 1 + 2Σcₖ/c₀ and 1 + 2Σcₖ/c₁. Measurement noise
    adds to c₀ alone, so it shortens the first and not the second. Both are 1 unless neighbouring
    groups are clearly more alike than others.
    """
    products, groups = draws.T @ draws, draws.shape[1]
    covariance = np.array([np.trace(products, lag) for lag in range(groups)]) / groups
    pairs = products[np.triu_indices(groups, 1)]
    # If the order of the groups meant nothing, neighbours would be a random choice of the pairs.
    chance = min(pairs.std(), (0.8 if groups > 8 else 0.3) * covariance[0]) / np.sqrt(groups)
    if not products.diagonal(1).mean() - pairs.mean() > 2.5 * chance + 1e-6 * covariance[0]:
        return 1.0, 1.0
    # Taking the mean away has made every pair look less alike than it is.
    covariance[1:] -= pairs.mean() * (1 - np.arange(1, groups) / groups)
    total = covariance[1 : np.argmax(np.append(covariance, 0) <= 0)].sum()
    return float(1 + 2 * total / covariance[0]), float(1 + 2 * total / covariance[1])
