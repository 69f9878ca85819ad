"""How the noise of one pixel and frame goes with that of others."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy  # loads sparse on first use

from uqflow.core.arrays import Array


@dataclass(frozen=True)
class Correlation:
    """The noise's correlation coefficients. The default is none at all.

    ``space`` is over the lags in ``(z, y, x)``, with no lag at its centre. ``time`` is over the
    lags 0, 1, 2, … in frames, and its last entry holds for all longer ones.
    """

    space: Array = field(default_factory=lambda: np.ones((1, 1, 1)))
    time: Array = field(default_factory=lambda: np.array([1.0, 0.0]))

    @property
    def area(self) -> float:
        """How many pixels share one noise value: a wide mean's variance over white noise's."""
        return float(self.space.sum())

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

    def variance_of_sum(self, stds: Array) -> float:
        """Of a sum over successive frames, whose terms have these (signed) stds."""
        lasting = self.time[-1]
        variance = (1 - lasting) * stds @ stds + lasting * stds.sum() ** 2
        for lag in range(1, min(len(self.time) - 1, len(stds))):
            variance += 2 * (self.time[lag] - lasting) * stds[lag:] @ stds[:-lag]
        return max(float(variance), 0.0)

    def between_frames(self, frames: Array) -> Array:
        """The correlation matrix of the frames with these numbers."""
        return self.time[np.abs(frames[:, None] - frames).clip(max=len(self.time) - 1)]
