"""The mean pressure from tracks that give no acceleration, such as those of double frames.

All vectors are pooled. The mean velocity is fitted to them, the Reynolds stresses R to the products
of their residuals, and the engine integrates ∇p̄ = −ρ(ū·∇ū + ∇·R − ν∇²ū).

The sampling error comes from a wild bootstrap: every residual is multiplied by a random number, and
the fits are repeated. With a number for each particle that is the error of independent vectors.
With one for each snapshot it also holds that an eddy moves many particles at once.
"""

import numpy as np

from uqflow.compute.blocks import block_rng
from uqflow.fields.grid import Floats
from uqflow.fields.stencils import Scheme
from uqflow.fields.tracks.pooled import PAIRS, Vectors, fit_mean_velocity, fit_stresses
from uqflow.fields.tracks.velocity import FieldModel, TrackSources
from uqflow.piv.chain.domain import Differences, Domain, Integrator
from uqflow.piv.chain.gauges import Gauges
from uqflow.piv.chain.solution import Estimate
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import excess_variance
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain

SCATTER = Source.noise("position_noise", "Sampling of single vectors, with their position noise")
DIFFERENCES = Source("grid", "Resolution in space: differences between nodes")


def mean_estimate(
    vectors: Vectors,
    velocity: FieldModel,
    domain: Domain,
    gauges: Gauges,
    fluid: tuple[float, float],
    order: int,
    seed: int,
) -> Estimate:
    """The mean pressure in Pa on ``domain``, from ∇p̄ = −ρ(ū·∇ū + ∇·R − ν∇²ū), with its errors.

    ``velocity`` fits the mean ū to ``vectors``. ``fluid`` is ρ in kg/m³ and ν in m²/s, and
    ``order`` is that of the differences. Each realisation of the error of ū and R is added to them
    and taken through the whole equation. The error of the differences is the change that finer ones
    make.
    """
    realisations, count, groups = (
        velocity.waves.amplitudes.shape[1],
        len(vectors.group),
        vectors.groups,
    )
    rng = block_rng(seed, 1)
    by_group = rng.standard_normal((groups, realisations)) * np.sqrt(groups / max(groups - 1, 1))
    multipliers = np.hstack(
        [rng.choice([-1.0, 1.0], (count, realisations)), by_group[vectors.group]]
    )
    mean, residual = fit_mean_velocity(velocity, vectors.samples, multipliers)
    stresses = fit_stresses(velocity.tiling, vectors.samples, residual, multipliers, rng)

    # Column 0 is the fit; each other one becomes the fit with one realisation of an error added.
    u, stress = (np.moveaxis(each[domain.nodes], 1, 0).astype(float) for each in (mean, stresses))
    for each in (u, stress):
        each[..., 1:] += each[..., :1]
    integrate, usual = Integrator(domain), Differences(domain, Scheme(order))
    finer = Differences(domain, Scheme(order, reference=True))
    pressures = integrate(usual.rises(_gradient(u, stress, usual, *fluid)))
    reference = integrate(finer.rises(_gradient(u[..., :1], stress[..., :1], finer, *fluid)))
    changes = (pressures[:, 1:] - pressures[:, :1]).T

    # The bootstrap over snapshots holds the single vectors' error too; keep what it adds.
    single, grouped, _ = np.split(changes, 3)
    added = excess_variance(grouped, single**2, np.mean) / (np.mean(grouped**2) + 1e-300)
    duration = vectors.duration(residual)
    eddies = Source.noise("sampling", "Sampling of the eddies", dof=max(groups / duration - 1, 1))
    # Groups that are alike count as fewer, and so their whole bootstrap grows.
    added = added + (duration - 1)
    sources = (SCATTER, eddies, TrackSources.of(0, 1).unresolved)

    def uncertain(value: Floats, errors: Floats) -> Uncertain:
        parts = zip(
            sources, (1, np.sqrt(added) * (groups > 1), 1), np.split(errors, 3), strict=True
        )
        return Uncertain(value, tuple(Effect.of(s, k * e, sampled=True) for s, k, e in parts))

    pressure = uncertain(pressures[:, 0], changes)
    pressure = pressure.including(Effect.of(DIFFERENCES, (pressures[:, :1] - reference).T))
    flow = uncertain(u[..., 0], np.moveaxis(u[..., 1:] - u[..., :1], -1, 0))
    tallies = {
        "rejected_share": float(np.mean(vectors.samples.trust < 0.5)),
        "rms_fluctuation": float(np.sqrt(max(stress[PAIRS[0] == PAIRS[1], :, 0].mean(), 0))),
    }
    scaling = {"length": 2 * pressure.value, "time": -2 * pressure.value}
    return Estimate(pressure, gauges.readings(pressure), flow, scaling, tallies)


def _gradient(
    u: Floats, stress: Floats, differences: Differences, density: float, viscosity: float
) -> Floats:
    """∇p̄ ``(3, node, batch)``, from ū in that shape and the six stresses ``(6, node, batch)``."""
    force = viscosity * differences.diffusion(u) - differences.convection(u)
    for part, a, b in zip(stress, *PAIRS, strict=True):
        force[a] -= differences.first[b] @ part
        if a != b:
            force[b] -= differences.first[a] @ part
    return density * force
