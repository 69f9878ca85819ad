"""The prior's length and variance, from how well it predicts held-out vectors (§2.6)."""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from uqflow.core.errors import InputError
from uqflow.fields.grid import Flags, Floats, Grid, Indices
from uqflow.fields.priors.covariance_functions import Kernel
from uqflow.fields.vectors.frame import Frame
from uqflow.fields.vectors.noise import NoiseCorrelation

THREE_SIGMA_RULE = np.array([0.6827, 0.9545, 0.9973])

_TILE_EDGE = {2: 14, 3: 6}
_MOST_PATTERNS = {2: 8, 3: 3}  # of gaps; each costs an eigendecomposition per length
_MOST_VALUES = 40_000  # per pattern
_LENGTHS = 5
_STD_RATIO = 1.25
# J is consulted only among priors that predict within this share of the best. Alone, it would
# make up for an overstated noise by smoothing the flow away.
_ACCURACY_MARGIN = 0.01
_LEAST_NOISE = 1e-4  # as a share of the velocity's spread


@dataclass(frozen=True)
class Tuning:
    """The chosen θ and τ, and there the shares within 1, 2 and 3 σ and the RMS error G."""

    length: float
    std: float
    within: tuple[float, ...]
    rms_error: float

    def as_settings(self) -> dict[str, Any]:
        return {"prior_length": self.length, "prior_std": self.std}


@dataclass(frozen=True)
class _Tiles:
    """Tiles with one pattern of gaps, each standing for ``weight`` tiles of the data.

    ``values`` is ``(tile, component × node)``; ``noise`` is each tile's RMS std over the whole's.
    """

    places: Indices
    values: Floats
    noise: Floats
    weight: float


def three_sigma_misfit(within: Floats) -> Floats:
    """J of eq. 18, from the shares ``(…, 3)`` that lie within 1, 2 and 3 σ."""
    return np.sum((within - THREE_SIGMA_RULE) ** 2, axis=-1)


def choose(misfit: Floats, error: Floats, tolerance: float) -> tuple[int, ...]:
    """The index of the least error G in the region of the least misfit J."""
    region = misfit <= misfit.min() + tolerance
    best = np.argmin(np.where(region, error, np.inf))
    return tuple(int(index) for index in np.unravel_index(best, error.shape))


def tune(
    grid: Grid,
    frames: list[Frame],
    correlation: NoiseCorrelation,
    solenoidal: bool,
    length: float | None = None,
    std: float | None = None,
) -> Tuning:
    """Choose the prior's length θ (m) and std τ (m/s) by leave-one-out prediction (§2.6).

    The frames are cut into small tiles, and each value is predicted from the rest of its tile.
    Among the candidates with nearly the least RMS error G, the one whose errors best follow the
    three-sigma rule (J, eq. 18) wins. A ``length`` or ``std`` that is given is kept.
    """
    # A tile has one noise level, which a few vectors with a huge std must not set.
    frames = [frame.without(frame.unsure(grid)) for frame in frames]
    spread = math.sqrt(np.mean([np.var(f.velocity[:, f.valid], axis=1) for f in frames])) or 1.0
    noise = np.sqrt(np.mean([np.mean(f.std[:, f.valid] ** 2, axis=1) for f in frames], axis=0))
    noise = np.maximum(noise, _LEAST_NOISE * spread)
    groups = _cut_tiles(grid, frames, correlation, noise)
    lengths = np.array([length]) if length else _candidate_lengths(grid)
    steps = np.arange(
        math.log(0.03 * noise.min()), math.log(30 * max(spread, noise.max())), math.log(_STD_RATIO)
    )
    stds = np.array([std]) if std else np.exp(steps)
    scores = np.zeros((len(lengths), len(stds), 4))
    for tiles in groups:
        lags = tiles.places[:, :, None] - tiles.places[:, None]
        # The constant is the error of the data's mean, as in the posterior.
        errors = np.kron(np.diag(noise**2), correlation.between(lags) + 1)
        separation = [lag * step for lag, step in zip(lags, grid.spacing, strict=True)]
        for row, candidate in zip(scores, lengths, strict=True):
            kernel = Kernel((candidate,) * grid.ndim, 1.0, len(noise), solenoidal)
            prior = kernel(separation).transpose(0, 2, 1, 3).reshape(errors.shape)
            row += tiles.weight * _held_out_scores(prior, errors, tiles, stds)
    scores /= sum(tiles.weight * tiles.values.size for tiles in groups)
    within, error = scores[..., :3], np.sqrt(scores[..., 3])
    accurate = error <= (1 + _ACCURACY_MARGIN) * error.min()
    # What chance alone adds to J, and a percent or two of each share for the model's own faults.
    tolerance = 1 / sum(tiles.values.size for tiles in groups) + 4e-4
    best = choose(np.where(accurate, three_sigma_misfit(within), np.inf), error, tolerance)
    shares = tuple(within[best].tolist())
    return Tuning(float(lengths[best[0]]), float(stds[best[1]]), shares, float(error[best]))


def _candidate_lengths(grid: Grid) -> Floats:
    """Lengths to try, in m. Beyond the longest, the posterior depends only on τ²/θ⁵."""
    extent = max((count - 1) * step for count, step in zip(grid.shape, grid.spacing, strict=True))
    longest = min(3 * extent, (128 if grid.ndim == 2 else 64) * grid.mean_spacing)
    return np.geomspace(min(6 * grid.mean_spacing, longest / 2), longest, _LENGTHS)


def _held_out_scores(prior: Floats, errors: Floats, tiles: _Tiles, stds: Floats) -> Floats:
    """Per τ: the counts within 1, 2 and 3 σ (eq. 19, with R), and the sum of squared errors.

    With K = τ²P + R, a held-out value misses by (K⁻¹y)ᵢ/K⁻¹ᵢᵢ, and its variance is 1/K⁻¹ᵢᵢ.
    """
    eigenvalues, vectors = linalg.eigh(prior, errors, check_finite=False)
    modes, squares = tiles.values @ vectors, vectors.T**2
    scores = np.empty((len(stds), 4))
    for row, std in zip(scores, stds, strict=True):
        inverse = 1 / (std**2 * np.maximum(eigenvalues, 0) + tiles.noise[:, None] ** 2)
        precision = inverse @ squares
        miss = (modes * inverse) @ vectors.T / precision
        standardised = miss**2 * precision
        row[:] = [*(np.count_nonzero(standardised < k**2) for k in (1, 2, 3)), np.sum(miss**2)]
    return scores


def _tile_nodes(grid: Grid, correlation: NoiseCorrelation) -> tuple[Indices, Indices]:
    """A tile's places, and each tile's nodes. Windows that overlap much are thinned to half."""
    offsets, starts = [], []
    for count in grid.shape:
        edge = min(_TILE_EDGE[grid.ndim], count)
        stride = max(1, min(round(correlation.window / 2), (count - 1) // (edge - 1)))
        offsets.append(stride * np.arange(edge))
        tiles = math.ceil(count / edge)
        starts.append(np.unique(np.linspace(0, count - 1 - offsets[-1][-1], tiles).astype(int)))
    places = np.array(list(itertools.product(*offsets))).T
    corners = np.ravel_multi_index(np.ix_(*starts), grid.shape).ravel()
    return places, grid.around(corners, places)[0]


def _cut_tiles(
    grid: Grid, frames: list[Frame], correlation: NoiseCorrelation, noise: Floats
) -> list[_Tiles]:
    places, all_nodes = _tile_nodes(grid, correlation)
    by_pattern = defaultdict(list)
    for frame in frames:
        deviation = frame.velocity - frame.velocity[:, frame.valid].mean(axis=1, keepdims=True)
        for nodes in all_nodes:
            valid = frame.valid[nodes]
            if valid.mean() >= 0.25:
                relative = np.sqrt(np.mean((frame.std[:, nodes[valid]] / noise[:, None]) ** 2))
                level = relative if relative > 0.01 else 1.0
                by_pattern[valid.tobytes()].append((deviation[:, nodes[valid]].ravel(), level))
    if not by_pattern:
        raise InputError(
            "too few vectors to tune the prior; give --prior-length and --prior-std, or use "
            "--prior none."
        )
    groups = [
        _gather(places, np.frombuffer(pattern, bool), tiles)
        for pattern, tiles in by_pattern.items()
    ]
    complete = [tiles for tiles in groups if tiles.places.shape == places.shape]
    gappy = [tiles for tiles in groups if tiles.places.shape != places.shape]
    return complete + _thin(gappy, _MOST_PATTERNS[grid.ndim])


def _gather(places: Indices, valid: Flags, tiles: list[tuple[Floats, float]]) -> _Tiles:
    values, levels = (np.array(column) for column in zip(*tiles, strict=True))
    every = math.ceil(values.size / _MOST_VALUES)
    # Even steps through the ranks of variance keep both quiet and lively tiles.
    kept = np.argsort(-values.var(axis=1), kind="stable")[(every - 1) // 2 :: every]
    return _Tiles(places[:, valid], values[kept], levels[kept], len(values) / len(kept))


def _thin(groups: list[_Tiles], most: int) -> list[_Tiles]:
    """Reduce the groups to ``most``: of those with similar variance one is kept, and reweighted."""
    if len(groups) <= most:
        return groups
    ranked = sorted(groups, key=lambda tiles: float(tiles.values.var(axis=1).mean()))
    kept = []
    for run in np.array_split(np.arange(len(ranked)), most):
        middle = ranked[run[len(run) // 2]]
        weight = sum(ranked[k].weight * ranked[k].values.size for k in run) / middle.values.size
        kept.append(_Tiles(middle.places, middle.values, middle.noise, weight))
    return kept
