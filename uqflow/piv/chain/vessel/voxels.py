"""The scan's fields in the lumen, with their components along x, y[, z]."""

from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Sliceable
from uqflow.core.errors import InputError
from uqflow.fields.grid import AXIS_NAMES, Floats, Indices
from uqflow.piv.chain.domain import Domain
from uqflow.piv.chain.sources import Scan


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


def match_directions(scan: Scan, directions: tuple[str, ...] | None) -> tuple[Indices, Floats]:
    """For each axis of the image, the component that runs along it, and that component's sign.

    Of a dual venc the lower counts. Raises `InputError` if the directions are unknown, or an axis
    has no component.
    """
    needed = AXIS_NAMES[: len(scan.axes)]
    if directions is None:
        raise InputError(
            f"it does not say along which axes its {scan.components} components point; give "
            "--directions, such as x,y,z or y,x,-z."
        )
    if len(directions) != scan.components:
        raise InputError(
            f"--directions names {len(directions)} components, but it has {scan.components}; "
            "give one for each."
        )
    along = [direction[-1] for direction in directions]
    if absent := [axis for axis in needed if axis not in along]:
        raise InputError(
            f"it has no velocity along {' and '.join(absent)}. The pressure gradient needs the "
            f"velocity along every axis of the image; encode {', '.join(needed)}."
        )
    finest_first = range(len(along)) if scan.venc is None else np.argsort(scan.venc, kind="stable")
    components = np.array([next(c for c in finest_first if along[c] == axis) for axis in needed])
    return components, np.array([-1.0 if directions[c][0] == "-" else 1.0 for c in components])
