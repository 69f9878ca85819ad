"""Smoothed position, velocity and acceleration along each track (section 2.5)."""

from dataclasses import dataclass, replace

import numpy as np

from uqflow.fields.tracks.smoother import (
    ABSENT,
    ORDERS,
    Roughness,
    Smoothed,
    Windows,
    parabola_gain,
    smooth,
    tune,
    window_rows,
)
from uqflow.ptv.arrays import Integers
from uqflow.ptv.uncertainty.patterns import FRAME, POSITION, TRACK, Columns, Stencil

FIT_FIELDS = tuple(f"particles/fit_{name}" for name in ("position", "velocity", "acceleration"))
FIT_BREAK = "errors/fit_break"
_MOST_TUNED = 2000  # particles


@dataclass(frozen=True)
class TrackFit:
    """How tracks are fitted.

    Attributes
    ----------
    frames : of a plain parabola; 0 for the tuned smoother.
    dt : the time step in seconds.
    noise : the random errors of the positions. Each is the name of a column of stds, or one std
        ``(3,)`` for all; and its correlation between successive frames.

    No fit spans the step into a particle that is marked in the column `FIT_BREAK`.
    """

    frames: int
    dt: float
    noise: list[tuple[str | list[float], float]]

    def reach(self, roughness: Roughness) -> int:
        """The frames to either side that a particle's fit depends on."""
        return max(roughness.reach, self.frames // 2)

    def tune(self, columns: Columns) -> Roughness:
        """The classes of the tracks in ``columns``."""
        sample = np.arange(0, count := len(columns[FRAME]), count // _MOST_TUNED + 1)
        return tune(lambda reach: self._windows(columns, sample, np.arange(-reach, reach + 1))[1])

    def stencil(self, columns: Columns, centres: Integers, roughness: Roughness) -> Stencil:
        """The fit around each of the particles ``centres``; NaN where a track has under 3 frames.

        A plain parabola has its truncation too, from the same classes of tracks as the smoother's.
        """
        lags = np.arange(-roughness.reach, roughness.reach + 1)
        fitted, windows = self._windows(columns, centres, lags)
        found, misfit = smooth(windows, roughness), (0.0, 0)
        if self.frames:
            probability = np.tile(roughness.shares, (len(centres), 1))
            probability[fitted] = found.probability
            lags = np.arange(self.frames) - self.frames // 2
            fitted, windows = self._windows(columns, centres, lags)
            found = Smoothed(parabola_gain(windows), probability[fitted])
            misfit = found.chi_squared(windows)
        per_second = self.dt ** -np.arange(ORDERS, dtype=float)[:, None]
        rows = np.repeat(centres[:, None], len(lags), axis=1)
        weights = np.full((len(centres), ORDERS, 3, len(lags)), np.nan)
        truncation = np.full(weights.shape[:-1], np.nan)
        rows[fitted] = np.where(windows.rows == ABSENT, rows[fitted], windows.rows)
        # The gains act on positions relative to the particle's own, whose weight is what remains.
        found.gain[..., lags == 0] += np.eye(ORDERS, 1)[..., None] - found.gain.sum(-1)[..., None]
        weights[fitted] = found.gain * per_second[..., None]
        truncation[fitted] = found.truncation(lags, roughness) * per_second**2
        return Stencil(rows, lags, weights, tuple(range(ORDERS)), truncation, misfit)

    def _windows(
        self, columns: Columns, centres: Integers, lags: Integers
    ) -> tuple[Integers, Windows]:
        """Which of the ``centres`` have a window of three frames or more, and those windows."""
        position, frame = columns[POSITION], columns[FRAME]
        noise = [
            (columns[std] if isinstance(std, str) else np.broadcast_to(std, position.shape), rho)
            for std, rho in self.noise
        ]
        track = np.where(np.isfinite(noise[0][0][:, 0]), columns[TRACK], ABSENT)
        rows = window_rows(track, frame, centres, lags)
        piece = np.cumsum(columns[FIT_BREAK][rows] * (rows != ABSENT), axis=1)
        windows = Windows(
            np.where(piece == piece[:, lags == 0], rows, ABSENT), lags, position, noise
        )
        fitted = np.flatnonzero(np.sum(windows.rows != ABSENT, axis=1) >= ORDERS)
        return fitted, replace(windows, rows=windows.rows[fitted])
