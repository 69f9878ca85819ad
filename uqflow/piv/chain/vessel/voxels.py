"""The scan's fields in the lumen, with their components along x, y[, z]."""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from uqflow.core.arrays import Sliceable
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.piv.chain.domain import Differences, Domain
from uqflow.piv.chain.sources import Scan
from uqflow.piv.numerics.grid import AXIS_NAMES, Floats, Indices

# Other directions are suspected if they leave less than this share of the squared divergence.
_CLEARLY_SMALLER = 0.6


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


def check_directions(
    velocity: Floats, differences: Differences, weight: Floats, result: Result
) -> None:
    """Warn if the flow has clearly less divergence with its components swapped or reversed.

    ``velocity`` is ``(component, node, frame)``. ``weight`` ``(node,)`` keeps the wall out of it.
    """
    axes = range(len(velocity))
    slopes = np.array([along @ part for part in velocity for along in differences.first])
    products = np.einsum("int,jnt,n->ij", slopes, slopes, weight, optimize=True)

    def squared_divergence(order: tuple[int, ...], signs: tuple[int, ...]) -> float:
        terms = [order[axis] * len(axes) + axis for axis in axes]
        return float(np.array(signs) @ products[np.ix_(terms, terms)] @ np.array(signs))

    options = product(permutations(axes), product((1, -1), repeat=len(axes)))
    stated, *others = (squared_divergence(*option) for option in options)
    if min(others) < _CLEARLY_SMALLER * stated:
        result.warn(
            "The flow has far less divergence with its components swapped or reversed, so their "
            "directions are probably wrong, and the pressure with them. Check --directions.",
            "serious",
        )


def check_aliasing(velocity: Floats, domain: Domain, venc: Floats | None, result: Result) -> None:
    """Warn if neighbouring voxels of the lumen differ by more than the highest ``venc``."""
    if venc is None:
        return
    whole = domain.on_grid(np.moveaxis(velocity, 1, 0).astype(np.float32), np.nan)
    jumps = sum(
        np.sum(np.abs(np.diff(whole, axis=a)) > venc.max()) for a in range(domain.grid.ndim)
    )
    if jumps:
        result.warn(
            f"The velocity jumps by more than the venc between {jumps} pairs of voxels in the "
            "lumen. It is probably aliased, and then the pressure is wrong; run mri-ut with "
            "--unwrap.",
            "serious",
        )
