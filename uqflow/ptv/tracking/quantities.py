"""The rows of the result: positions, velocities and fitted tracks, each with its uncertainty.

Every std is the RMS of the error sources as the result stores them. Numbers keep only the digits
that mean something, so that the file compresses well.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from uqflow.ptv.arrays import Array, Floats, diagonal, sum_by
from uqflow.ptv.cameras.subvolumes import cell_of
from uqflow.ptv.linking.links import Links
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.tracking.track_fit import FIT_FIELDS, TrackFit
from uqflow.ptv.tracking.tracks import NONE, Rows, TrackedFrame, Vectors
from uqflow.ptv.uncertainty.location import Locator
from uqflow.ptv.uncertainty.patterns import (
    AXIS_PAIRS,
    BETWEEN_AXES,
    FRAME,
    POSITION,
    TRACK,
    AlongTracks,
    ByFrame,
    Columns,
    Distortion,
    Stencil,
    unit_terms,
)
from uqflow.ptv.uncertainty.published import step_variances
from uqflow.ptv.uncertainty.sources import ErrorModel, std_name

GHOST, WRONG_LINK = "particles/ghost_probability", "vectors/wrong_link_probability"
# Binary digits after the leading one, of 23 in single precision.
STD_BITS, ROUGH_BITS, FIT_BITS = 12, 7, 19
FINEST_POSITION = 2.0**-13  # px


@dataclass(frozen=True)
class Quantities:
    """Makes the rows of a frame. Vectors are sorted into ``bins`` along x, y and z."""

    locator: Locator
    errors: ErrorModel
    dt: float
    bins: tuple[int, int, int]
    track_fit: TrackFit | None
    binning: int

    def particles(self, index: int, observed: Observations, ghost: Floats) -> dict[str, Array]:
        """The columns of the ``observed`` particles of frame ``index``, but for their whole std."""
        located = self.locator(observed)
        covariance = np.sum(list(located.covariances.values()), axis=0)
        given = self.locator.offset_covariance is not None
        return {
            FRAME: np.full(len(observed), index),
            POSITION: located.position if given else self._on_grid(located.position),
            TRACK: np.full(len(observed), NONE),
            "particles/cameras": observed.used.sum(axis=1).astype(np.int8),
            GHOST: rounded(ghost, ROUGH_BITS),
            "particles/diameter": rounded(self.binning * observed.diameter, ROUGH_BITS),
            "particles/brightness": rounded(observed.brightness, ROUGH_BITS),
            "particles/position_cov": covariance,
            BETWEEN_AXES: np.round(32 * _correlation(covariance)[:, *AXIS_PAIRS]).astype("f4") / 32,
        } | {
            std_name(key): rounded(np.sqrt(np.maximum(diagonal(part), 0)), ROUGH_BITS)
            for key, part in located.covariances.items()
        }

    def positions(self, columns: dict[str, Array]) -> Rows:
        """Complete the ``columns`` of `particles` with the uncertainty from all sources."""
        variances = self.errors.variances(
            columns, Stencil.of_positions(np.arange(len(columns[FRAME])))
        )
        rows = self._rows(POSITION, columns, variances)
        covariance, std = columns["particles/position_cov"], rows.columns[f"{POSITION}_std"]
        for _, pattern in self.errors.sources:
            if isinstance(pattern, ByFrame):
                covariance = covariance + pattern.covariance
            elif isinstance(pattern, Distortion):
                modes = self.errors.modes[pattern.modes]
                moves = unit_terms(columns[POSITION], pattern.volume) @ np.hstack(list(modes))
                moves = moves.reshape(len(moves), len(modes), 3)
                covariance = covariance + moves.mT @ moves / len(modes)
        outer = std[:, :, None].astype(float) * std[:, None]
        covariance = rounded(_correlation(covariance) * outer, FIT_BITS).astype(float)
        rows.columns["particles/position_cov"] = np.where(np.eye(3), outer, covariance)
        return rows

    def vectors(self, first: TrackedFrame, second: TrackedFrame, links: Links) -> Vectors:
        """The velocities of the ``links`` between two successive frames, whose rows they count.

        A vector is wrong with the probability 1 − (1 − g)(1 − d), where d is the link's own doubt.
        Ghosts that are linked at all are mostly linked to each other, so g is the larger ghost
        probability of its two ends.
        """
        names = [name for name in first.particles.columns if name.endswith("_std")]
        both, cameras = joined([first, second], [POSITION, GHOST, *names]), self.locator.cameras
        stencil = Stencil.of_steps(links.start, len(first) + links.end, self.dt)
        variances = self.errors.variances(both, stencil)
        if self.locator.published:
            image, calibration, bias = (
                both[std_name(key)][stencil.rows] for key in ("noise", "calibration", "bias")
            )
            noise = self.errors.sources[0][1]
            assert isinstance(noise, AlongTracks)
            for key, variance in step_variances(
                image, calibration, bias, noise.correlation
            ).items():
                variances[key] = variance[:, None] / self.dt**2
        wrong = 1 - (1 - both[GHOST][stencil.rows].max(axis=1)) * (1 - links.wrong)
        start, end = first.position[links.start], second.position[links.end]
        columns = {
            "vectors/start": links.start,
            "vectors/end": links.end,
            "vectors/velocity": ((end - start) / self.dt).astype(np.float32),
            WRONG_LINK: rounded(wrong, ROUGH_BITS),
        }
        cell = cell_of(cameras, (start + end) / 2, self.bins)
        cells, slot = np.unique(cell, return_inverse=True)
        terms = sum_by(slot, stencil.terms(both, cameras.volume.tolist())[:, 0, 0], len(cells))
        return Vectors(self._rows("vectors/velocity", columns, variances), cell, terms)

    def fit(self, frames: Sequence[TrackedFrame], frame: TrackedFrame) -> Rows:
        """The fitted quantities of one ``frame``, from those of ``frames`` that its fit reaches."""
        assert self.track_fit
        assert frame.roughness
        reach = self.track_fit.reach(frame.roughness)
        near = [other for other in frames if abs(other.index - frame.index) <= reach]
        columns = self.track_columns(near)
        centres = np.flatnonzero(columns[FRAME] == frame.index)
        stencil = self.track_fit.stencil(columns, centres, frame.roughness)
        variances, values = self.errors.variances(columns, stencil), stencil(columns[POSITION])
        std = np.sqrt(np.sum(list(variances.values()), axis=0))
        fitted = {FIT_FIELDS[0]: self._on_grid(values[:, 0])}
        for order, name in enumerate(FIT_FIELDS):
            fitted.setdefault(name, rounded(values[:, order], FIT_BITS))
            fitted[f"{name}_std"] = rounded(std[:, order], STD_BITS)
        known = np.isfinite(std[:, 0, 0])
        sums = {key: variance[known, -1].sum(axis=0) for key, variance in variances.items()}
        return Rows(fitted, sums, int(known.sum()), stencil.misfit)

    def track_columns(self, frames: Sequence[TrackedFrame]) -> Columns:
        """What fitting tracks needs of several ``frames``."""
        names = [name for name in frames[0].particles.columns if name.startswith("errors/")]
        return joined(frames, [FRAME, TRACK, POSITION, *names])

    def _rows(self, name: str, columns: dict[str, Array], variances: dict[str, Floats]) -> Rows:
        total = np.sum(list(variances.values()), axis=0)[:, 0]
        known = np.isfinite(total[:, 0])
        stds = {
            f"{name}_std": rounded(np.sqrt(total), STD_BITS),
            f"{name}_noise_std": rounded(np.sqrt(self.errors.noise(variances)[:, 0]), STD_BITS),
        }
        sums = {key: variance[known, 0].sum(axis=0) for key, variance in variances.items()}
        return Rows(columns | stds, sums, int(known.sum()))

    def _on_grid(self, position: Floats) -> Floats:
        step = 2.0 ** np.floor(np.log2(FINEST_POSITION * self.locator.cameras.pixel_size))
        return np.rint(position / step) * step


def joined(frames: Sequence[TrackedFrame], names: Sequence[str]) -> dict[str, Array]:
    """Some columns of several frames' particles, one frame after the other."""
    return {name: np.concatenate([f.particles.columns[name] for f in frames]) for name in names}


def rounded(values: Floats, bits: int) -> Floats:
    """In single precision, to ``bits`` binary digits after the leading one."""
    dropped = np.uint32(2 ** (23 - bits) - 1)
    pattern = np.ascontiguousarray(values, np.float32).view(np.uint32)
    return ((pattern + dropped // 2) & ~dropped).view(np.float32)


def _correlation(covariance: Floats) -> Floats:
    std = np.sqrt(diagonal(covariance))
    return covariance / (std[:, :, None] * std[:, None])
