"""The evenly spaced grid that the engine works on."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Floats = NDArray[np.floating]
Flags = NDArray[np.bool_]
Indices = NDArray[np.integer]

AXIS_NAMES = "xyz"


@dataclass(frozen=True)
class Grid:
    """Rising axes in the order x, y, z, so that velocity component ``a`` points along axis ``a``.

    Fields are flat: one entry per node, in the C order of ``shape``. Lengths are in metres.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def mean_spacing(self) -> float:
        return float(math.prod(self.spacing) ** (1 / self.ndim))

    def axis(self, axis: int) -> Floats:
        return self.origin[axis] + self.spacing[axis] * np.arange(self.shape[axis])

    def stride(self, axis: int) -> int:
        """The step in flat index between neighbours along an axis."""
        return math.prod(self.shape[axis + 1 :])

    def positions(self) -> Indices:
        """The integer position of every node, ``(ndim, size)``."""
        return np.indices(self.shape).reshape(self.ndim, -1)

    def neighbour(self, flags: Flags, axis: int, step: int) -> Flags:
        """The flag ``step`` nodes further along an axis; false beyond the grid."""
        shifted = np.roll(flags.reshape(self.shape), -step, axis)
        wrapped = slice(-step, None) if step > 0 else slice(0, -step)
        np.moveaxis(shifted, axis, 0)[wrapped] = False
        return shifted.ravel()

    def around(self, nodes: Indices, offsets: Indices) -> tuple[Indices, Flags]:
        """The nodes at ``offsets`` ``(ndim, k)`` from each node, and which are within the grid."""
        places = np.array(np.unravel_index(nodes, self.shape))[:, :, None] + offsets[:, None]
        inside = np.all((places >= 0) & (places < np.reshape(self.shape, (-1, 1, 1))), axis=0)
        return np.ravel_multi_index(tuple(places), self.shape, mode="clip"), np.asarray(inside)

    def blurred(self, field: Floats, where: Flags, width: float) -> Floats:
        """The local mean of ``field`` over the nodes ``where``, with Gaussian weights.

        ``width`` is the Gaussian's std in nodes. The weights are normalised over ``where``, so a
        constant stays constant beside an edge or a body. ``field`` is ``(node,)`` or ``(node,
        batch)``; the result has its shape, and is 0 outside ``where``.
        """

        def blur(values: Floats) -> Floats:
            shaped, axes = values.reshape(*self.shape, -1), range(self.ndim)
            summed = ndimage.gaussian_filter(shaped, width, mode="constant", truncate=3, axes=axes)
            return summed.reshape(self.size, -1)

        inside = where[:, None].astype(field.dtype)
        weights = inside / np.maximum(blur(inside), 1e-12)
        return (blur(field.reshape(self.size, -1) * inside) * weights).reshape(field.shape)

    def refined(self, factor: int) -> "Grid":
        shape = tuple((count - 1) * factor + 1 for count in self.shape)
        return Grid(shape, tuple(step / factor for step in self.spacing), self.origin)

    def refine_values(self, values: NDArray[Any], factor: int) -> NDArray[Any]:
        """Each node of the finer grid takes the least value among the nodes nearest to it."""
        fine = values.reshape(self.shape)
        for axis, count in enumerate(self.refined(factor).shape):
            ties = ((factor - 1) // 2, factor // 2)
            below, above = ((np.arange(count) + tie) // factor for tie in ties)
            fine = np.minimum(fine.take(below, axis), fine.take(above, axis))
        return fine.ravel()

    def every(self, factor: int) -> Indices:
        """The flat indices of every ``factor``-th node along each axis."""
        nodes = np.arange(self.size).reshape(self.shape)
        return nodes[(slice(None, None, factor),) * self.ndim].ravel()

    def cell_weights(self, point: tuple[float, ...]) -> tuple[Indices, Floats]:
        """The corners of the cell around a point, and their weights in linear interpolation."""
        shape = np.array(self.shape)
        position = np.clip((np.array(point) - self.origin) / self.spacing, 0, shape - 1)
        base = np.minimum(position.astype(int), shape - 2)
        corners = np.array(list(itertools.product((0, 1), repeat=self.ndim)))
        weights = np.prod(1 - np.abs(position - base - corners), axis=1)
        return np.ravel_multi_index(tuple((base + corners).T), self.shape), weights
