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
from uqflow.fields.tracks.velocity import FieldModel
from uqflow.piv.chain.domain import Differences, Domain, Integrator
from uqflow.piv.chain.gauges import Gauges
from uqflow.piv.chain.solution import Error, Estimate
from uqflow.piv.chain.tracks.instant import UNRESOLVED

SCATTER = "Sampling of single vectors, with their position noise"
EDDIES = "Sampling of the eddies"
DIFFERENCES = "Resolution in space: differences between nodes"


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
    ``order`` is that of the differences. Each example error of ū and R is added to them and taken
    through the whole equation. The error of the differences is the change that finer ones make.
    """
    draws, count, groups = velocity.waves.amplitudes.shape[1], len(vectors.group), vectors.groups
    rng = block_rng(seed, 1)
    by_group = rng.standard_normal((groups, draws)) * np.sqrt(groups / max(groups - 1, 1))
    multipliers = np.hstack([rng.choice([-1.0, 1.0], (count, draws)), by_group[vectors.group]])
    mean, residual = fit_mean_velocity(velocity, vectors.samples, multipliers)
    stresses = fit_stresses(velocity.tiling, vectors.samples, residual, multipliers, rng)

    # Column 0 is the fit; each other one becomes the fit with one example error added.
    u, stress = (np.moveaxis(each[domain.nodes], 1, 0).astype(float) for each in (mean, stresses))
    for each in (u, stress):
        each[..., 1:] += each[..., :1]
    integrate, usual = Integrator(domain), Differences(domain, Scheme(order))
    finer = Differences(domain, Scheme(order, reference=True))
    pressures = integrate(usual.rises(_gradient(u, stress, usual, *fluid)))
    reference = integrate(finer.rises(_gradient(u[..., :1], stress[..., :1], finer, *fluid)))
    single, grouped, unresolved = np.split(pressures[:, 1:] - pressures[:, :1], 3, axis=1)

    # The bootstrap over snapshots holds the single vectors' error too; keep what it adds.
    added = max(1 - np.sum(single**2) / (np.sum(grouped**2) + 1e-300), 0) * (groups > 1)
    fields = {
        SCATTER: single,
        EDDIES: np.sqrt(added) * grouped,
        UNRESOLVED: unresolved,
        DIFFERENCES: pressures[:, :1] - reference,
    }
    spread = np.split((u[..., 1:] - u[..., :1]) ** 2, 3, axis=-1)
    variance = np.mean(spread[0] + added * spread[1] + spread[2], axis=-1)
    tallies = {
        "rejected_share": float(np.mean(vectors.samples.trust < 0.5)),
        "rms_fluctuation": float(np.sqrt(max(stress[PAIRS[0] == PAIRS[1], :, 0].mean(), 0))),
    }
    return Estimate(
        pressures[:, 0],
        u[..., 0],
        np.sqrt(variance),
        {name: Error.of(each, gauges) for name, each in fields.items()},
        {"length": 2 * pressures[:, 0], "time": -2 * pressures[:, 0]},
        tallies,
    )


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
