"""The mean velocity and the Reynolds stresses, fitted to the vectors of all frames at once."""

from dataclasses import dataclass, replace

import numpy as np

from uqflow.fields.grid import Floats, Indices
from uqflow.fields.tracks.blending import TileBlend
from uqflow.fields.tracks.fit import Prior, Samples, TileFit, gross_outliers
from uqflow.fields.tracks.particles import ABSENT, Particles
from uqflow.fields.tracks.spectrum import shell_wavenumbers
from uqflow.fields.tracks.tiles import Cloud, Tiling
from uqflow.fields.tracks.tuning import tune_prior
from uqflow.fields.tracks.velocity import FieldModel
from uqflow.uncertainty.time_average import mean_of_groups, sampling_error

# Successive snapshots are taken together, so that a group outlasts the eddies where it can.
_MOST_GROUPS = 48
_MOST_PER_TILE = 6000
_MANY_WRONG = 0.002  # share of the vectors
# The basis follows waves up to this many radians across half a tile.
_FOLLOWED = 5.0
PAIRS = np.triu_indices(3)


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
        snapshot = np.unique(particles.frame[ends[:, 0]], return_inverse=True)[1]
        samples = Samples(*particles.steps(ends), np.ones(len(ends)))
        return cls(samples, snapshot)

    @property
    def groups(self) -> int:
        return min(int(self.snapshot.max()) + 1, _MOST_GROUPS)

    @property
    def group(self) -> Indices:
        """``(n,)``: each vector's group of successive snapshots, for the bootstrap."""
        return np.asarray(self.snapshot * self.groups // (self.snapshot.max() + 1))

    def duration(self, residual: Floats) -> float:
        """How many successive groups are worth one independent one; 1 or more.

        It is seen in the groups' means of the ``residual`` ``(n, 3)`` over 27 parts of the volume.
        """
        position, trust = self.samples.position, self.samples.trust
        thirds = np.sum(position > np.percentile(position, [100 / 3, 200 / 3], axis=0)[:, None], 0)
        at = (self.group, thirds @ [9, 3, 1])
        sums, counts = np.zeros((self.groups, 27, 3)), np.zeros((self.groups, 27, 1))
        np.add.at(sums, at, residual * trust[:, None])
        np.add.at(counts, at, trust[:, None])
        found = sampling_error(mean_of_groups(sums, counts)[1], snapshots=True)
        return max(float(np.median(found.duration)), 1.0)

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


def fit_mean_velocity(
    model: FieldModel, samples: Samples, multipliers: Floats
) -> tuple[Floats, Floats]:
    """The mean velocity and its errors ``(node, 3, batch)``; and each vector's residual
    ``(n, 3)``, from the tile in which it is most central.

    The errors are one for each column of ``multipliers``, then one for each of the waves.
    """
    prior, size, count = model.prior, model.tiling.grid.size, len(samples.position)
    roots, realisations = prior.noise_roots(samples), model.waves.amplitudes.shape[1]
    waves = model.waves.at(samples.position)
    blend = TileBlend(size, 3 * (1 + multipliers.shape[1] + realisations))
    residual, offset = np.zeros((count, 3)), np.full(count, np.inf)
    for tile in model.tiling.tiles(samples.position):
        fit, rows = TileFit(prior, tile, samples, roots, robust=False), tile.rows
        left = fit.residual
        resampled = fit.smooth(left[..., None] * multipliers[rows, None])
        of_waves, scale = fit.unresolved(waves)[:2]
        values = model.at_nodes(np.concatenate([fit.field, resampled, scale * of_waves], -1))
        values[..., -realisations:] -= scale * model.waves_at_nodes[tile.nodes]
        blend.add(tile, values.reshape(len(values), -1))
        central = (off := np.abs(tile.unit).max(axis=1, initial=0)) < offset[rows]
        best = rows[central]
        residual[best], offset[best] = left[central], off[central]
    return blend.field().reshape(size, 3, -1), residual


def fit_stresses(
    tiling: Tiling,
    vectors: Samples,
    residual: Floats,
    multipliers: Floats,
    rng: np.random.Generator,
) -> Floats:
    """The six Reynolds stresses and their errors, ``(node, 6, batch)`` in m²/s².

    The stated noise is taken out of the residuals' products. All six share the smoothness that
    suits their trace. The products are skewed, so no robust weights are used: they would bias them.
    """
    products = (residual[:, :, None] * residual[:, None] - vectors.covariance)[:, *PAIRS]
    kept, is_normal = vectors.trust, PAIRS[0] == PAIRS[1]
    trace = products[:, is_normal].mean(axis=1, keepdims=True)
    variance = np.full((len(trace), 1, 1), 1e-3 * trace[kept > 0].var() + 1e-300)
    samples = Samples(vectors.position, trace, variance, kept)
    prior = tune_prior(samples, tiling, "scalar", robust=False)
    model = FieldModel.of(tiling, prior, multipliers.shape[1] // 2, rng)
    roots, waves = prior.noise_roots(samples), model.waves.at(samples.position)
    centre, realisations = kept @ products / kept.sum(), waves.shape[-1]
    blend = TileBlend(tiling.grid.size, 6 * (1 + 3 * realisations))
    for tile in tiling.tiles(samples.position):
        fit, rows = TileFit(prior, tile, samples, roots, robust=False), tile.rows
        departure = (products[rows] - centre)[:, None]
        fitted = fit.smooth(departure)
        left = (departure - fit.at_particles(fitted)) / np.sqrt(1 - fit.hidden)[:, None, None]
        resampled = (left[..., None] * multipliers[rows, None, None]).reshape(
            len(rows), 1, 12 * realisations
        )
        of_waves, scale = fit.unresolved(waves)[:2]
        missed = scale * (model.at_nodes(of_waves) - model.waves_at_nodes[tile.nodes])
        parts = [
            (model.at_nodes(fitted)[:, 0] + centre)[..., None],
            model.at_nodes(fit.smooth(resampled)).reshape(len(missed), 6, -1),
            missed * is_normal[:, None],
        ]
        blend.add(tile, np.concatenate(parts, axis=-1, dtype=np.float32).reshape(len(missed), -1))
    return blend.field().reshape(tiling.grid.size, 6, -1)
