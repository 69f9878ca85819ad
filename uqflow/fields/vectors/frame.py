"""One field of measured vectors."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from uqflow.fields.grid import Flags, Floats, Grid

_UNSURE = 5.0  # a vector is unsure if its std is this many times its neighbours'
_FEWEST_FRAMES, _MOST_FRAMES, _MOST_NODES = 3, 24, 800_000


@dataclass(frozen=True)
class Frame:
    """One field of vectors on the engine's grid.

    ``velocity`` and its ``std`` are ``(component, node)`` in m/s, and 0 where ``valid`` is false.
    ``body`` flags the nodes inside a body; a node that is neither valid nor in a body is a gap.
    """

    velocity: Floats
    std: Floats
    valid: Flags
    body: Flags

    def unsure(self, grid: Grid) -> Flags:
        """Flag single vectors whose std is many times their neighbours'.

        A whole patch with a large std, such as a vortex core, is not flagged.
        """
        std = self.std.max(axis=0)
        typical = np.median(std[self.valid])
        large = std > _UNSURE * typical
        if not large.any():
            return large
        filled = np.where(self.valid, std, typical).reshape(grid.shape)
        return large & (std > _UNSURE * ndimage.median_filter(filled, 3).ravel())

    def without(self, nodes: Flags) -> "Frame":
        valid = self.valid & ~nodes
        return Frame(self.velocity * valid, self.std * valid, valid, self.body)


def spread_frames(count: int, grid: Grid) -> list[int]:
    """Up to 24 of ``count`` frames, evenly spread, to learn the noise from; fewer if large."""
    wanted = min(count, _MOST_FRAMES, max(_FEWEST_FRAMES, _MOST_NODES // grid.size))
    return [round(at) for at in np.linspace(0, count - 1, wanted)]
