"""Long-run means and Reynolds stresses in cells, from sums over groups of frames.

A cell is a node of a grid, or a bin of particles. A sample may lie off its cell's centre, in space
or in phase. The velocity is then regressed on those offsets, so that the mean's own gradient across
the cell is not taken for turbulence.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from scipy import sparse

from uqflow.compute.blocks import Runner
from uqflow.core.arrays import Array
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import Pool
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.time_average import Sampling, in_groups, sampling_error
from uqflow.uncertainty.uncertain import Uncertain

# The variance of an offset that is spread evenly over a cell of width 1.
_EVEN_SPREAD = 1 / 12
_SAMPLES_PER_UNKNOWN = 3
ABOUT_THE_MEAN = Source("mean_error", "The mean's own error in the stresses", "A")


@dataclass(frozen=True)
class Samples:
    """One frame's velocities. The last axis counts the samples.

    Attributes
    ----------
    velocity : ``(component, n)`` in m/s, less the sampler's ``origin``; NaN is no sample.
    noise : ``(component, component, n)``, the covariance of the noise that is new in this frame.
    errors : for each of the sampler's ``sources``, realisations ``(realisation, component, n)``.
    offsets : ``(k, n)`` from the cell's centre, in cell widths.
    cells : each sample's cell; None if sample i is cell i.
    """

    velocity: Array
    noise: Array
    errors: Sequence[Array]
    offsets: Array
    cells: Array | None = None


class Sampler(Protocol):
    """A recording as `Samples`. ``sources`` are the errors that its scatter does not show, each
    with whether its realisations are random. ``origin`` ``(component, cell)`` is near the mean."""

    @property
    def origin(self) -> Array: ...

    @property
    def sources(self) -> Sequence[tuple[Source, bool]]: ...

    @property
    def are_snapshots(self) -> bool: ...

    def __call__(self, frame: int) -> Samples: ...


@dataclass(frozen=True)
class Averages:
    """Statistics ``(statistic, cell)``: the means, the stresses in the order of `stress_pairs`, and
    the turbulent kinetic energy.

    Attributes
    ----------
    statistics : with every effect but the sampling error's.
    of_means, of_stresses : the sampling errors of the means and of the rest.
    noise : what was taken off each statistic for the noise.
    count : ``(cell,)``, the samples.
    running : ``(group, statistic)``, their values so far in the cell ``busiest``.
    """

    statistics: Uncertain
    of_means: Sampling
    of_stresses: Sampling
    noise: Array
    count: Array
    running: Array
    busiest: int


def stress_pairs(components: int) -> tuple[Array, Array]:
    """The two components of each stress: uu, uv, [uw,] vv, [vw, ww]."""
    first, second = np.triu_indices(components)
    return first, second


def average(
    sampler: Sampler,
    frames: Sequence[int],
    runner: Runner,
    pool: Pool | None = None,
    of_phase: dict[int, tuple[float, float]] | None = None,
) -> Averages:
    """The statistics of the ``frames``, with their sampling error by the jackknife over groups.

    ``pool`` averages ``(statistic, cell)`` over neighbouring cells. ``of_phase`` has further
    regressors for each frame, as `Phase` gives them.
    """
    groups, components = in_groups(frames), len(sampler.origin)
    work = partial(_group_sums, sampler, groups, of_phase)
    by_group: list[Array] = []
    totals: list[Array] = []
    for sums in runner.map("Statistics", work, len(groups), 1000 * sampler.origin.size):
        by_group.append(sums[0].astype(np.float32))
        totals = [a + b for a, b in zip(totals, sums, strict=True)] if totals else sums
    total, noise, *perturbed = totals
    value = _statistics(total, components)
    changes = np.empty((len(groups), *value.shape), np.float32)
    for group, part in enumerate(by_group):
        changes[group] = np.where(
            part[0] > 0, _statistics(total - part, components) - value, np.nan
        )
    value[:, np.sum(np.isfinite(changes[:, 0]), axis=0) < 2] = np.nan
    of_means = sampling_error(changes[:, :components], pool, snapshots=sampler.are_snapshots)
    of_stresses = sampling_error(changes[:, components:], pool, snapshots=sampler.are_snapshots)
    effects = tuple(
        Effect.of(source, [_statistics(each, components) - value for each in sums], is_random)
        for (source, is_random), sums in zip(sampler.sources, perturbed, strict=True)
    )
    # A stress about the samples' own mean lacks that mean's variance, which is known only to
    # its degrees of freedom.
    lacking = np.zeros_like(value)
    lacking[components:] = -_jackknife_bias(changes[:, components:]) * of_means.duration.mean(0)
    value += lacking
    effects += (Effect.of(ABOUT_THE_MEAN, [np.sqrt(2 / of_means.dof.min(axis=0)) * lacking]),)
    value[:components] += sampler.origin
    busiest = int(np.argmax(np.nan_to_num(value[-1] * total[0], nan=-np.inf)))
    running = _statistics(np.cumsum([sums[:, busiest] for sums in by_group], 0).T, components)
    running[:components] += sampler.origin[:, busiest, None]
    removed = _with_energy(np.zeros_like(value[:components]), noise / np.maximum(total[0], 1))
    return Averages(
        Uncertain(value, effects), of_means, of_stresses, removed, total[0], running.T, busiest
    )


def _jackknife_bias(changes: Array) -> Array:
    groups = np.isfinite(changes).sum(axis=0)
    return np.asarray(np.nansum(changes, axis=0) * (groups - 1) / np.maximum(groups, 1))


def _group_sums(
    sampler: Sampler,
    groups: Sequence[Sequence[int]],
    of_phase: dict[int, tuple[float, float]] | None,
    group: int,
) -> list[Array]:
    """Each cell's sums of z·zᵀ with z = (1, offsets, velocity), as ``(pair, cell)``.

    The noise's covariance is taken off them. There follow the sums of that covariance, and then
    for each source the first sums again with each of its realisations added to the velocity.
    """
    totals: list[Array] = []
    for frame in groups[group]:
        samples = sampler(frame)
        known = np.isfinite(samples.velocity[0])
        leading = [np.ones(len(known)), *samples.offsets]
        leading += [np.full(len(known), each) for each in of_phase[frame]] if of_phase else []
        noise = np.where(known, samples.noise[stress_pairs(len(samples.velocity))], 0)
        products = partial(_products, np.array(leading) * known, known, noise)
        terms = [products(samples.velocity), noise]
        terms += [
            np.array([products(samples.velocity + e) for e in each]) for each in samples.errors
        ]
        if samples.cells is not None:
            rows, cells = np.arange(len(known)), sampler.origin.shape[1]
            into = sparse.csr_array(
                (np.ones(len(known)), (rows, samples.cells)), (len(rows), cells)
            )
            flat = (term.reshape(np.prod(term.shape[:-1]), -1) @ into for term in terms)
            terms = [
                f.reshape(*term.shape[:-1], cells) for f, term in zip(flat, terms, strict=True)
            ]
        totals = (
            [np.add(a, b, out=a) for a, b in zip(totals, terms, strict=True)] if totals else terms
        )
    return totals


def _products(leading: Array, known: Array, noise: Array, velocity: Array) -> Array:
    features = np.concatenate([leading, np.where(known, velocity, 0)])
    first, second = np.triu_indices(len(features))
    products = features[first] * features[second]
    products[-len(noise) :] -= noise
    return np.asarray(products)


def _statistics(sums: Array, components: int) -> Array:
    """``(statistic, cell)`` from ``(pair, cell)``; NaN in a cell with too few samples."""
    size = int(np.sqrt(2 * len(sums)))
    offsets, count = size - 1 - components, sums[0]
    enough = count >= (_SAMPLES_PER_UNKNOWN * (1 + offsets) if offsets else 1)
    moments = np.empty((size, size, sums.shape[1]))
    first, second = np.triu_indices(size)
    moments[first, second] = moments[second, first] = sums / np.where(enough, count, np.inf)
    centre = moments[0, 1:]
    covariance = moments[1:, 1:] - centre[:, None] * centre
    mean, stress = centre[offsets:], covariance[offsets:, offsets:]
    if offsets:
        # One sample's worth of prior keeps the slope finite where the samples lie in a line.
        prior = np.eye(offsets) * _EVEN_SPREAD / np.maximum(count, 1)[:, None, None]
        spread = covariance[:offsets].transpose(2, 0, 1)
        slope = np.linalg.solve(spread[..., :offsets] + prior, spread[..., offsets:])
        mean = mean - np.einsum("kn,nkc->cn", centre[:offsets], slope)
        explained = 2 * spread[..., offsets:] - spread[..., :offsets] @ slope
        stress = stress - np.einsum("nka,nkb->abn", slope, explained)
    return np.where(enough, _with_energy(mean, stress[stress_pairs(components)]), np.nan)


def _with_energy(mean: Array, stresses: Array) -> Array:
    first, second = stress_pairs(len(mean))
    return np.concatenate([mean, stresses, stresses[first == second].sum(axis=0)[None] / 2])
