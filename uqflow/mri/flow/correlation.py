"""How the noise of one pixel and frame goes with that of others."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy  # loads sparse on first use

from uqflow.core.arrays import Array
from uqflow.uncertainty.source import OverFrames, Source


@dataclass(frozen=True)
class Correlation:
    """The noise's correlation coefficients. The default is none at all.

    ``space`` is over the lags in ``(z, y, x)``, with no lag at its centre. ``time`` is over the
    lags 0, 1, 2, … in frames, and its last entry holds for all longer ones. ``components`` is their
    matrix where it was measured; otherwise it follows from the encodings that they share.
    """

    space: Array = field(default_factory=lambda: np.ones((1, 1, 1)))
    time: Array = field(default_factory=lambda: np.array([1.0, 0.0]))
    components: Array | None = None

    @property
    def over_frames(self) -> OverFrames:
        return tuple(self.time[1:].tolist()) if self.time[1:].any() else "new"

    @property
    def area(self) -> float:
        """How many pixels share one noise value: a wide mean's variance over white noise's."""
        return float(self.space.sum())

    @property
    def neighbours(self) -> Array:
        """The coefficient between neighbours along z, y and x."""
        padded, middle = np.pad(self.space, 1), np.array(self.space.shape) // 2 + 1
        return np.asarray(padded[tuple((middle + np.eye(3, dtype=int)).T)])

    def between(self, pixels: Array, volume: tuple[int, ...]) -> Any:
        """The sparse correlation matrix of distinct flat indices in a ``volume``."""
        order = np.argsort(pixels)
        places = np.array(np.unravel_index(pixels, volume))[:, None]
        lags = (np.argwhere(self.space) - np.array(self.space.shape) // 2).T[:, :, None]
        others = places + lags
        within = ((others >= 0) & (others < np.array(volume)[:, None, None])).all(axis=0)
        flat = np.ravel_multi_index(tuple(others), volume, mode="clip")
        found = order[np.searchsorted(pixels, flat, sorter=order).clip(max=len(pixels) - 1)]
        lag, row = np.nonzero(within & (pixels[found] == flat))
        entries = self.space[self.space != 0][lag], (row, found[lag, row])
        return scipy.sparse.csr_array(entries, shape=(len(pixels),) * 2)

    def std_of_sum(self, stds: Array, pixels: Array, volume: tuple[int, ...]) -> float:
        """Of a sum over distinct ``pixels`` whose terms have these ``stds``.

        A measured correlation can be too negative by chance, so it may halve the std at most.
        """
        white = stds @ stds
        tied = white if self.space.size == 1 else stds @ (self.between(pixels, volume) @ stds)
        return float(np.sqrt(max(tied, white / 4, 1e-300)))

    def independent_frames(self, count: int) -> float:
        """One frame's variance over that of the mean of ``count`` successive ones."""
        source = Source.noise("noise", "", over_frames=self.over_frames)
        return count**2 / float(source.variance_of_sum(np.ones(count)))

    def between_frames(self, frames: Array) -> Array:
        """The correlation matrix of the frames with these numbers."""
        return self.time[np.abs(frames[:, None] - frames).clip(max=len(self.time) - 1)]
