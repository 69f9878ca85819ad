"""The tracked particles in SI, ordered so that a track's other frames are found quickly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from uqflow.core.errors import InputError
from uqflow.core.plausible import warn_if_implausible
from uqflow.core.result import Result
from uqflow.core.units import conversion_factor
from uqflow.fields.grid import Floats, Indices
from uqflow.fields.tracks.table import Tracks

ABSENT = -1
# No position is taken to be better than this share of the volume's size, which keeps the fits of
# simulated, noise-free tracks well conditioned.
_FINEST = 1e-7


@dataclass(frozen=True)
class Particles:
    """The particles of tracks with two frames or more, ordered by track and then by frame.

    Attributes
    ----------
    frame : ``(n,)``, counted from the source's first frame, ``first``.
    key : ``(n,)``, rising; a particle's key plus k is that of its track k frames later.
    position, covariance : ``(n, 3)`` in m and ``(n, 3, 3)`` in m².
    is_stated : false if nothing is known of the noise, and the covariance is a placeholder.
    dt : in s.
    """

    frame: Indices
    key: Indices
    position: Floats
    covariance: Floats
    is_stated: bool
    dt: float
    first: int
    frames: int

    def windows(self, rows: Indices, offsets: Indices) -> Indices:
        """``(row, offset)``: the same track that many frames away, or `ABSENT`."""
        wanted = self.key[rows, None] + offsets
        found = np.minimum(np.searchsorted(self.key, wanted), len(self.key) - 1)
        same = (self.key[found] == wanted) & (self.frame[found] == self.frame[rows, None] + offsets)
        return np.where(same, found, ABSENT)

    def steps(self, ends: Indices) -> tuple[Floats, Floats, Floats]:
        """For rows ``(n, 2)`` of successive frames: each step's midpoint in m, its velocity in m/s,
        and that velocity's covariance."""
        position = self.position[ends]
        velocity = (position[:, 1] - position[:, 0]) / self.dt
        return position.mean(axis=1), velocity, self.covariance[ends].sum(axis=1) / self.dt**2

    @cached_property
    def std(self) -> Floats:
        """``(n, 3)`` in m, along each axis."""
        return np.asarray(np.sqrt(np.einsum("naa->na", self.covariance)))

    @property
    def lengths(self) -> Indices:
        """``(n,)``: the number of frames of each particle's track."""
        track = self.key // self.frames
        return np.asarray(np.bincount(track)[track])


def order_particles(
    tracks: Tracks,
    result: Result,
    dt: float | None = None,
    position_std: tuple[float, ...] | None = None,
    length_unit: str | None = None,
) -> Particles:
    """Turn ``tracks`` into `Particles`: in SI, sorted, and without those that are not linked.

    ``dt`` (s) and ``position_std`` (m) replace the file's, and ``length_unit`` applies to
    positions that state none. Raises `InputError` if the time step is unknown, nothing is linked,
    or a track has two particles in one frame.
    """
    dt = dt or tracks.dt
    if dt is None:
        raise InputError("it does not state the time between frames; give --dt, such as '1 ms'.")
    if tracks.has_unit and length_unit is not None:
        result.warn("The positions have their own unit, so --length-unit has no effect.", "note")
    elif not tracks.has_unit and length_unit is None and tracks.usual_unit:
        result.warn(
            f"The positions state no unit, and are taken as {tracks.usual_unit}, as usual for this "
            "program; see --length-unit.",
            "note",
        )
    elif not tracks.has_unit and length_unit is None:
        result.warn(
            "The positions state no unit, and are taken as metres. If they are not, all that "
            "follows from them is wrong; give --length-unit, such as mm."
        )
    unit = "m" if tracks.has_unit else length_unit or tracks.usual_unit or "m"
    metres = conversion_factor(unit, "m")
    track = np.unique(tracks.track, return_inverse=True)[1]
    linked = np.flatnonzero((tracks.track >= 0) & (np.bincount(track)[track] > 1))
    if not len(linked):
        raise InputError("none of its particles is linked to another frame; track them first.")
    first, frames = int(tracks.frame.min()), int(np.ptp(tracks.frame)) + 1
    key = track.astype(np.int64) * frames + (tracks.frame - first)
    rows = linked[np.argsort(key[linked], kind="stable")]
    if len(twice := rows[1:][np.diff(key[rows]) == 0]):
        raise InputError(
            f"track {tracks.track[twice[0]]} has two particles in frame {tracks.frame[twice[0]]}; "
            "give each track its own number."
        )
    position = tracks.position[rows] * metres
    warn_if_implausible(result, dt=dt, field_size=float(np.ptp(position, axis=0).max()))
    covariance = np.zeros((len(rows), 3, 3))
    if position_std is not None:
        covariance += np.diag(np.broadcast_to(position_std, 3) ** 2)
    elif tracks.covariance is not None:
        covariance = tracks.covariance[rows] * metres**2
    stated = bool(covariance.any())
    covariance = covariance + np.eye(3) * (_FINEST * np.ptp(position, axis=0).max()) ** 2
    frame = tracks.frame[rows] - first
    return Particles(frame, key[rows], position, covariance, stated, dt, first, frames)
