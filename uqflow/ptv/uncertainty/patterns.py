"""How the error of one source ties the particles together.

Every measured field is a weighted sum of positions along a track: a `Stencil`. A source only has to
say how it moves the particles, and its errors in all fields then follow and belong together.
Patterns are plain values, and find their arrays by name among the `Columns`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from uqflow.compute.kernels import kernel
from uqflow.fields.tracks.smoother import persistence
from uqflow.ptv.arrays import Array, Floats, Integers, apply
from uqflow.ptv.cameras.soloff import basis
from uqflow.uncertainty.effect import covariance_root
from uqflow.uncertainty.field_error import Batch

Columns = Mapping[str, Array]
"""Arrays by their names in the result, of all particles or of a few frames."""

POSITION, FRAME, TRACK = "particles/position", "particles/frame", "particles/track"
BETWEEN_AXES = "errors/axis_correlation"
AXIS_PAIRS = ([0, 0, 1], [1, 2, 2])
_WAVES = 16


@dataclass(frozen=True)
class Stencil:
    """Some quantities as weighted sums of positions, for m particles or vectors.

    Attributes
    ----------
    rows : ``(m, w)``, particles of one track, at the frames ``lags`` ``(w,)``.
    weights : ``(m, quantity, axis, w)``, in SI; NaN where there is no such quantity.
    orders : ``(quantity,)``, how often each is differentiated by time.
    truncation : ``(m, quantity, axis)``, the variance of the sum's truncation error.
    misfit : of plain parabolas, their summed χ² and its degrees of freedom.
    """

    rows: Integers
    lags: Integers
    weights: Floats
    orders: tuple[int, ...]
    truncation: Floats | float = 0.0
    misfit: tuple[float, int] = (0.0, 0)
    _terms: dict[str, Floats] = field(default_factory=dict, repr=False)

    @classmethod
    def of_positions(cls, rows: Integers) -> "Stencil":
        return cls(rows[:, None], np.zeros(1, int), np.ones((len(rows), 1, 3, 1)), (0,))

    @classmethod
    def of_steps(cls, start: Integers, end: Integers, dt: float) -> "Stencil":
        """The velocities between particles of successive frames, ``dt`` seconds apart."""
        weights = np.tile([-1 / dt, 1 / dt], (len(start), 1, 3, 1))
        return cls(np.column_stack([start, end]), np.arange(2), weights, (1,))

    def __call__(self, values: Floats) -> Floats:
        """The sums ``(…, m, quantity, axis)`` of particles' ``values`` ``(…, n, 3)``."""
        return np.einsum("mqaw,...mwa->...mqa", self.weights, values[..., self.rows, :])

    def terms(self, columns: Columns, volume: list[list[float]]) -> Floats:
        """The sums ``(m, quantity, axis, 19)`` of Soloff's terms, which all distortions share."""
        if not self._terms:
            count, quantities, _, width = self.weights.shape
            terms = unit_terms(columns[POSITION][self.rows.ravel()], volume)
            sums = self.weights.reshape(count, 3 * quantities, width) @ terms.reshape(-1, width, 19)
            self._terms[""] = sums.reshape(count, quantities, 3, 19)
        return self._terms[""]


def unit_terms(position: Floats, volume: list[list[float]]) -> Floats:
    """Soloff's terms ``(n, 19)``, in which the ``volume`` spans −1 to 1."""
    return basis((position - np.mean(volume, axis=1)) / (np.diff(volume)[:, 0] / 2))


class Pattern:
    """What all patterns do. Errors and variances are ``(m, quantity, axis)``, in SI."""

    def variance(self, columns: Columns, stencil: Stencil) -> Floats:
        raise NotImplementedError

    def count(self, columns: Columns) -> int | None:
        """How many realisations are exact as a set; None if they are random."""
        return None

    def errors(self, columns: Columns, stencils: list[Stencil], batch: Batch) -> Floats:
        """The ``batch`` of realisations along a first axis, for the rows of all ``stencils``."""
        moves = self.displacements(columns, batch)
        return np.concatenate([stencil(moves) for stencil in stencils], axis=1)

    def displacements(self, columns: Columns, batch: Batch) -> Floats:
        """``(realisation, n, 3)``: the errors of all positions."""
        raise NotImplementedError


@dataclass(frozen=True)
class AlongTracks(Pattern):
    """Independent between tracks. Frames k apart have the correlation ρᵏ, with ρ = ``correlation``.

    A step thus has the variance σ₁² + σ₂² − 2ρσ₁σ₂, which corrects eq. 11. ``std`` names the σ.
    """

    std: str
    correlation: float

    def variance(self, columns: Columns, stencil: Stencil) -> Floats:
        return _summed(columns, stencil, self.std, self.correlation, math.inf)

    def displacements(self, columns: Columns, batch: Batch) -> Floats:
        track, frame = columns[TRACK], columns[FRAME]
        unit = _between_axes(columns, batch.normal((len(track), 3)))
        order = np.lexsort((frame, track))
        follows = (np.diff(track[order]) == 0) & (track[order[1:]] >= 0)
        before, after = order[:-1][follows], order[1:][follows]
        by_frame = np.argsort(frame[after], kind="stable")
        for links in np.split(by_frame, np.flatnonzero(np.diff(frame[after[by_frame]])) + 1):
            old, new = before[links], after[links]
            kept = (self.correlation ** (frame[new] - frame[old]))[:, None]
            unit[:, new] = kept * unit[:, old] + np.sqrt(1 - kept**2) * unit[:, new]
        return unit * np.nan_to_num(columns[self.std])


@dataclass(frozen=True)
class ByFrame(Pattern):
    """One movement of all particles of a frame, with that ``covariance`` in m², new in each."""

    covariance: list[list[float]]

    def variance(self, columns: Columns, stencil: Stencil) -> Floats:
        return np.sum(stencil.weights**2, axis=-1) * np.diag(self.covariance)

    def displacements(self, columns: Columns, batch: Batch) -> Floats:
        frames, slot = np.unique(columns[FRAME], return_inverse=True)
        root = covariance_root(np.array(self.covariance))
        return (batch.normal((len(frames), 3)) @ root.T)[:, slot]


@dataclass(frozen=True)
class InSpace(Pattern):
    """The same in all frames. Places r apart have the correlation exp(−r² / 2 ``length``²)."""

    std: str
    length: float

    def variance(self, columns: Columns, stencil: Stencil) -> Floats:
        return _summed(columns, stencil, self.std, 1.0, self.length)

    def displacements(self, columns: Columns, batch: Batch) -> Floats:
        """Waves whose wave vectors are drawn from the correlation's spectrum."""
        position, unit = columns[POSITION], []
        for waves in batch.normal((3, 3, _WAVES)):
            phase = position @ waves[0] / self.length
            unit.append((np.cos(phase) @ waves[1].T + np.sin(phase) @ waves[2].T) / _WAVES**0.5)
        return np.array(unit) * np.nan_to_num(columns[self.std])


@dataclass(frozen=True)
class Distortion(Pattern):
    """A smooth deformation of the whole scene, as an error of the calibration or target gives.

    ``modes`` names its realisations ``(realisation, 19, axis)``, in the `unit_terms` of ``volume``.
    """

    modes: str
    volume: list[list[float]]

    def variance(self, columns: Columns, stencil: Stencil) -> Floats:
        modes, terms = columns[self.modes], stencil.terms(columns, self.volume)
        variance = np.empty(terms.shape[:-1])
        for axis in range(3):
            # No more than 19 combinations of the realisations matter along one axis.
            root = np.linalg.qr(modes[..., axis], mode="r") / len(modes) ** 0.5
            errors = terms[:, :, axis].reshape(-1, 19) @ root.T
            variance[..., axis] = np.einsum("nk,nk->n", errors, errors).reshape(terms.shape[:2])
        return variance

    def count(self, columns: Columns) -> int:
        return len(columns[self.modes])

    def displacements(self, columns: Columns, batch: Batch) -> Floats:
        modes = columns[self.modes].take(batch.numbers, axis=0, mode="wrap")
        return unit_terms(columns[POSITION], self.volume) @ modes


@dataclass(frozen=True)
class Clock(Pattern):
    """A time step that is too long by ``share``: a k-th derivative errs by −k times that share."""

    share: float

    def variance(self, columns: Columns, stencil: Stencil) -> Floats:
        return self._error(columns, stencil) ** 2

    def count(self, columns: Columns) -> int:
        return 1

    def errors(self, columns: Columns, stencils: list[Stencil], batch: Batch) -> Floats:
        error = np.concatenate([self._error(columns, stencil) for stencil in stencils])
        return np.repeat(error[None], len(batch.numbers), axis=0)

    def _error(self, columns: Columns, stencil: Stencil) -> Floats:
        return -self.share * np.array(stencil.orders)[:, None] * stencil(columns[POSITION])


@dataclass(frozen=True)
class Truncation(Pattern):
    """The fitted tracks' truncation. It is the motion that is too quick for the fit to follow, so
    it is taken to be new in each frame."""

    def variance(self, columns: Columns, stencil: Stencil) -> Floats:
        return np.zeros(stencil.weights.shape[:-1]) + stencil.truncation

    def errors(self, columns: Columns, stencils: list[Stencil], batch: Batch) -> Floats:
        std = np.sqrt(np.concatenate([self.variance(columns, stencil) for stencil in stencils]))
        return std * batch.normal(std.shape)


def _between_axes(columns: Columns, unit: Floats) -> Floats:
    """Give independent ``unit`` values ``(realisation, n, 3)`` each particle's correlations."""
    xy, xz, yz = np.nan_to_num(columns[BETWEEN_AXES]).T.astype(float)
    # Cholesky's factor, with rows of length 1 even where rounding left no valid correlation matrix.
    yy = np.sqrt(np.maximum(1 - xy**2, 1e-12))
    zy = np.clip((yz - xy * xz) / yy, -(room := np.sqrt(np.maximum(1 - xz**2, 0))), room)
    one, zz = np.ones_like(xy), np.sqrt(room**2 - zy**2)
    root = np.array([[one, 0 * one, 0 * one], [xy, yy, 0 * one], [xz, zy, zz]])
    return apply(root.transpose(2, 0, 1), unit)


def _summed(
    columns: Columns, stencil: Stencil, std: str, correlation: float, length: float
) -> Floats:
    variance = np.empty(stencil.weights.shape[:-1])
    _sum_pairs(
        *(stencil.rows, stencil.weights, columns[std], columns[POSITION]),
        *(persistence(stencil.lags, correlation), 0.5 / length**2, variance),
    )
    return np.maximum(variance, 0)


@kernel
def _sum_pairs(
    rows: Integers,
    weights: Floats,
    std: Floats,
    position: Floats,
    in_time: Floats,
    decay: float,
    variance: Floats,
) -> None:
    """Σᵢⱼ wᵢσᵢ wⱼσⱼ ρᵢⱼ, where ρᵢⱼ is ``in_time`` times exp(−``decay`` · distance²)."""
    width = rows.shape[1]
    correlation, scaled = in_time.copy(), np.empty(width)
    for m in range(len(rows)):
        for i in range(width if decay else 0):
            for j in range(i):
                squared = 0.0
                for axis in range(3):
                    squared += (position[rows[m, i], axis] - position[rows[m, j], axis]) ** 2
                correlation[i, j] = in_time[i, j] * math.exp(-decay * squared)
        for quantity in range(weights.shape[1]):
            for axis in range(3):
                total = 0.0
                for i in range(width):
                    scaled[i] = weights[m, quantity, axis, i] * std[rows[m, i], axis]
                    earlier = 0.0
                    for j in range(i):
                        earlier += correlation[i, j] * scaled[j]
                    total += scaled[i] * (scaled[i] + 2 * earlier)
                variance[m, quantity, axis] = total
