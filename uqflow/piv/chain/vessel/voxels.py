"""The scan's fields in the lumen, with their components along x, y[, z]."""

from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Sliceable
from uqflow.fields.grid import Floats, Indices
from uqflow.fields.scan import Scan
from uqflow.piv.chain.domain import Domain


@dataclass(frozen=True)
class Voxels:
    """Reads the lumen's part of the scan's fields.

    ``components`` is the scan's component along each axis, ``signs`` is −1 where that one points
    backwards, and ``indices`` ``(axis, node)`` are the lumen's voxels in the whole image.
    """

    scan: Scan
    components: Indices
    signs: Floats
    indices: Indices

    @classmethod
    def of(cls, scan: Scan, domain: Domain, components: Indices, signs: Floats) -> "Voxels":
        steps = (domain.points - [axis[0] for axis in scan.axes]) / domain.grid.spacing
        return cls(scan, components, signs, np.rint(steps.T).astype(int))

    def vectors(self, field: Sliceable) -> Floats:
        """A field like the velocity, as ``(component, node, frame)``."""
        frames = [self._frame(field, frame, 1) for frame in range(self.scan.frames)]
        return np.stack(frames, axis=-1).astype(float)

    def examples(self, field: Sliceable) -> Floats:
        """Example errors as ``(component, node, frame, draw)``; one frame if all share them."""
        count = self.scan.frames if len(field.shape) > len(self.scan.axes) + 2 else 1
        frames = np.array([self._frame(field, frame, 2) for frame in range(count)])
        return np.nan_to_num(frames).transpose(2, 3, 0, 1)

    def _frame(self, field: Sliceable, frame: int, leading: int) -> Floats:
        values = self.scan.in_frame(field, frame, leading)[..., *self.indices]
        return values[..., self.components, :] * self.signs[:, None].astype(values.dtype)
