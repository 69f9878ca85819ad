"""Moves of a whole vessel by several voxels, which are too far for a fit of its edge."""

import numpy as np
import scipy  # loads its subpackages on first use

from uqflow.core.arrays import Array
from uqflow.fields.wall.surface import Surface

_FURTHEST = 5  # cells
# A move must explain half of the variance beside the wall, and clearly more than no move does.
_LEAST_MATCH, _LEAST_GAIN = 0.7, 0.1


class Template:
    """A step across a ``surface``, bright on the side where the ``mean`` magnitude is."""

    def __init__(self, surface: Surface, mean: Array) -> None:
        depth = surface.depth / surface.cell
        window = (np.abs(depth) < 2) * 1.0
        step = np.clip(2 * depth, -1, 1)
        step = (step - np.sum(step * window) / window.sum()) * window
        step *= (np.sign(np.sum(step * mean)) or 1) / (np.linalg.norm(step) or 1)
        self._reach = np.ceil(_FURTHEST * surface.cell / surface.spacing).astype(int)
        self._shape = [scipy.fft.next_fast_len(n, True) for n in depth.shape + 2 * self._reach]
        self._count = window.sum()
        self._step, self._window = (scipy.fft.rfftn(f, self._shape).conj() for f in (step, window))

    def slide(self, magnitude: Array) -> tuple[int, ...]:
        """The move, in whole voxels, that best correlates the step with a ``magnitude``."""
        padded = np.pad(magnitude, [(n, n) for n in self._reach], "edge")
        once, squared = (scipy.fft.rfftn(padded**n, self._shape) for n in (1, 2))
        moves = tuple(slice(2 * n + 1) for n in self._reach)
        product, total, square = (
            scipy.fft.irfftn(waves, self._shape)[moves]
            for waves in (once * self._step, once * self._window, squared * self._window)
        )
        match = product / np.sqrt(
            np.maximum(square - total**2 / self._count, 1e-9 * square + 1e-99)
        )
        if match.max() < max(_LEAST_MATCH, match[tuple(self._reach)] + _LEAST_GAIN):
            return (0,) * magnitude.ndim
        # Along a tube all moves match alike, so the shortest of the best counts.
        best = np.argwhere(match > match.max() - _LEAST_GAIN / 10) - self._reach
        return tuple(best[np.linalg.norm(best, axis=1).argmin()].tolist())


def slid(field: Array, move: tuple[int, ...]) -> Array:
    return np.asarray(scipy.ndimage.shift(field, move, order=0, mode="nearest"))


def slid_surface(surface: Surface, move: tuple[int, ...]) -> Surface:
    return Surface.of_level(slid(surface.depth, move), surface.spacing, surface.cell)
