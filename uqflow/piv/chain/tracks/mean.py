"""The mean pressure from tracks that give no acceleration, such as those of double frames.

All vectors are pooled. The mean velocity is fitted to them, the Reynolds stresses R to the products
of their residuals, and the engine integrates ∇p̄ = −ρ(ū·∇ū + ∇·R − ν∇²ū).

The sampling error comes from a wild bootstrap: every residual is multiplied by a random number, and
the fits are repeated. With a number for each particle that is the error of independent vectors.
With one for each snapshot it also holds that an eddy moves many particles at once.
"""

from dataclasses import dataclass, replace

import numpy as np

from uqflow.compute.blocks import block_rng
from uqflow.fields.grid import Floats, Indices
from uqflow.fields.stencils import Scheme
from uqflow.piv.chain.domain import Differences, Domain, Integrator
from uqflow.piv.chain.gauges import Gauges
from uqflow.piv.chain.solution import Error, Estimate
from uqflow.piv.chain.tracks.fit import Prior, Samples, TileFit, gross_outliers
from uqflow.piv.chain.tracks.instant import UNRESOLVED, Smoother
from uqflow.piv.chain.tracks.mosaic import Mosaic
from uqflow.piv.chain.tracks.particles import ABSENT, Particles
from uqflow.piv.chain.tracks.spectrum import shell_wavenumbers
from uqflow.piv.chain.tracks.tiles import Cloud, Tiling
from uqflow.piv.chain.tracks.tuning import tune_prior

SCATTER = "Sampling of single vectors, with their position noise"
EDDIES = "Sampling of the eddies"
DIFFERENCES = "Resolution in space: differences between nodes"

# Successive snapshots are taken together, so that a group outlasts the eddies where it can.
_MOST_GROUPS = 48
_MOST_PER_TILE = 6000
_MANY_WRONG = 0.002  # share of the vectors
# The basis follows waves up to this many radians across half a tile.
_FOLLOWED = 5.0
_PAIRS = np.triu_indices(3)


@dataclass(frozen=True)
class Vectors:
    """The steps between successive frames, as velocities in m/s at their midpoints.

    ``samples`` pools those of all frames, with the covariance that their two positions give them.
    ``snapshot`` ``(n,)`` numbers the pairs of frames that they come from, from 0.
    """

    samples: Samples
    snapshot: Indices

    @classmethod
    def of(cls, particles: Particles, frames: range) -> "Vectors":
        """The steps that lie within ``frames``, each at its midpoint."""
        rows = np.flatnonzero((particles.frame >= frames[0]) & (particles.frame < frames[-1]))
        ends = particles.windows(rows, np.arange(2))
        ends = ends[ends[:, 1] != ABSENT]
        position, dt = particles.position[ends], particles.dt
        velocity = (position[:, 1] - position[:, 0]) / dt
        covariance = particles.covariance[ends].sum(axis=1) / dt**2
        snapshot = np.unique(particles.frame[ends[:, 0]], return_inverse=True)[1]
        samples = Samples(position.mean(axis=1), velocity, covariance, np.ones(len(ends)))
        return cls(samples, snapshot)

    @property
    def groups(self) -> int:
        return min(int(self.snapshot.max()) + 1, _MOST_GROUPS)

    @property
    def group(self) -> Indices:
        """``(n,)``: each vector's group of successive snapshots, for the bootstrap."""
        return np.asarray(self.snapshot * self.groups // (self.snapshot.max() + 1))

    def screened(self, values: Floats) -> "Vectors":
        """Without trust in wrong links, judged by ``values`` ``(n, 3)``: velocities or residuals.

        A rare, strong eddy stands out among the pooled vectors just as a wrong link does, and to
        drop it would take away Reynolds stress. But the eddy moves its neighbours in the same
        snapshot too. So a vector is rejected only if it stands out from those as well.
        """
        position, covariance = self.samples.position, self.samples.covariance
        apart = np.outer(self.snapshot, 3 * np.ptp(position, axis=0))
        wrong = gross_outliers(position, values, covariance)
        wrong &= gross_outliers(position + apart, values, covariance)
        return replace(self, samples=replace(self.samples, trust=self.samples.trust * ~wrong))


def survey_vectors(vectors: Vectors, cloud: Cloud, per_tile: int) -> tuple[Vectors, Tiling, Prior]:
    """The vectors without their wrong links, a tiling of ``cloud``, and the mean velocity's prior.

    Gross errors are found in the velocities themselves. Smaller ones hide behind the mean flow's
    gradients, and show in the residuals of a first fit. If there are many, they have spoilt that
    fit's prior, and it is tuned again. ``per_tile`` is the fewest vectors that a tile may hold.
    """
    first = vectors.screened(vectors.samples.value)
    tiling, prior = _choose_tiling(first.samples, cloud, per_tile)
    residual, roots = np.zeros_like(first.samples.value), prior.noise_roots(first.samples)
    for tile in tiling.tiles(first.samples.position):
        residual[tile.rows] = TileFit(prior, tile, first.samples, roots, robust=False).residual
    second = first.screened(residual)
    if np.mean(second.samples.trust < first.samples.trust) > _MANY_WRONG:
        tiling, prior = _choose_tiling(second.samples, cloud, per_tile)
    return second, tiling, prior


def _choose_tiling(samples: Samples, cloud: Cloud, per_tile: int) -> tuple[Tiling, Prior]:
    """The tiling, and the velocity's prior on it. Tiles start large, where the many vectors fix
    the prior well, and shrink while finer waves stand out of the scatter than they can follow."""
    room = cloud.volume / len(samples.position)  # per vector
    tiling = cloud.tiling(_MOST_PER_TILE * room / 2)
    while True:
        prior = tune_prior(samples, tiling, "solenoidal", robust=False)
        wavenumbers = shell_wavenumbers(prior.basis)
        noise = np.median(np.einsum("naa->n", prior.noise_roots(samples) ** 2)) / 3
        # The share of white noise that falls into each shell.
        share = room * wavenumbers**3 * np.log(wavenumbers[1] / wavenumbers[0]) / (2 * np.pi**2)
        visible = wavenumbers[prior.spectrum.in_shells(wavenumbers) > 0.1 * noise * share]
        volume = (2 * _FOLLOWED / visible.max(initial=wavenumbers[0])) ** 3
        finer = cloud.tiling(max(volume, np.prod(tiling.edges) / 8, per_tile * room))
        if np.prod(finer.edges) > np.prod(tiling.edges) / 1.5:
            return tiling, prior
        tiling = finer


def mean_estimate(
    vectors: Vectors,
    velocity: Smoother,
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
    mean, residual = _fit_velocity(velocity, vectors.samples, multipliers)
    stresses = _fit_stresses(velocity.tiling, vectors.samples, residual, multipliers, rng)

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
        "rms_fluctuation": float(np.sqrt(max(stress[_PAIRS[0] == _PAIRS[1], :, 0].mean(), 0))),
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
    for part, a, b in zip(stress, *_PAIRS, strict=True):
        force[a] -= differences.first[b] @ part
        if a != b:
            force[b] -= differences.first[a] @ part
    return density * force


def _fit_velocity(
    smoother: Smoother, samples: Samples, multipliers: Floats
) -> tuple[Floats, Floats]:
    """The mean velocity and its example errors ``(node, 3, batch)``; and each vector's residual
    ``(n, 3)``, from the tile in which it is most central.

    The errors are one for each column of ``multipliers``, then one for each of the waves.
    """
    prior, size, count = smoother.prior, smoother.tiling.grid.size, len(samples.position)
    roots, draws = prior.noise_roots(samples), smoother.waves.amplitudes.shape[1]
    waves = smoother.waves.at(samples.position)
    mosaic = Mosaic(size, 3 * (1 + multipliers.shape[1] + draws))
    residual, offset = np.zeros((count, 3)), np.full(count, np.inf)
    for tile in smoother.tiling.tiles(samples.position):
        fit, rows = TileFit(prior, tile, samples, roots, robust=False), tile.rows
        left = fit.residual
        resampled = fit.smooth(left[..., None] * multipliers[rows, None])
        of_waves, scale = fit.unresolved(waves)[:2]
        values = smoother.at_nodes(np.concatenate([fit.field, resampled, scale * of_waves], -1))
        values[..., -draws:] -= scale * smoother.waves_at_nodes[tile.nodes]
        mosaic.add(tile, values.reshape(len(values), -1))
        central = (off := np.abs(tile.unit).max(axis=1, initial=0)) < offset[rows]
        best = rows[central]
        residual[best], offset[best] = left[central], off[central]
    return mosaic.field().reshape(size, 3, -1), residual


def _fit_stresses(
    tiling: Tiling,
    vectors: Samples,
    residual: Floats,
    multipliers: Floats,
    rng: np.random.Generator,
) -> Floats:
    """The six Reynolds stresses and their example errors, ``(node, 6, batch)`` in m²/s².

    The stated noise is taken out of the residuals' products. All six share the smoothness that
    suits their trace. The products are skewed, so no robust weights are used: they would bias them.
    """
    products = (residual[:, :, None] * residual[:, None] - vectors.covariance)[:, *_PAIRS]
    kept, is_normal = vectors.trust, _PAIRS[0] == _PAIRS[1]
    trace = products[:, is_normal].mean(axis=1, keepdims=True)
    variance = np.full((len(trace), 1, 1), 1e-3 * trace[kept > 0].var() + 1e-300)
    samples = Samples(vectors.position, trace, variance, kept)
    prior = tune_prior(samples, tiling, "scalar", robust=False)
    smoother = Smoother.of(tiling, prior, multipliers.shape[1] // 2, rng)
    roots, waves = prior.noise_roots(samples), smoother.waves.at(samples.position)
    centre, draws = kept @ products / kept.sum(), waves.shape[-1]
    mosaic = Mosaic(tiling.grid.size, 6 * (1 + 3 * draws))
    for tile in tiling.tiles(samples.position):
        fit, rows = TileFit(prior, tile, samples, roots, robust=False), tile.rows
        departure = (products[rows] - centre)[:, None]
        fitted = fit.smooth(departure)
        left = (departure - fit.at_particles(fitted)) / np.sqrt(1 - fit.hidden)[:, None, None]
        resampled = (left[..., None] * multipliers[rows, None, None]).reshape(
            len(rows), 1, 12 * draws
        )
        of_waves, scale = fit.unresolved(waves)[:2]
        missed = scale * (smoother.at_nodes(of_waves) - smoother.waves_at_nodes[tile.nodes])
        parts = [
            (smoother.at_nodes(fitted)[:, 0] + centre)[..., None],
            smoother.at_nodes(fit.smooth(resampled)).reshape(len(missed), 6, -1),
            missed * is_normal[:, None],
        ]
        mosaic.add(tile, np.concatenate(parts, axis=-1, dtype=np.float32).reshape(len(missed), -1))
    return mosaic.field().reshape(tiling.grid.size, 6, -1)
