"""The velocity gradient tensor on a grid with gaps, and an estimate of its truncation error."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import ndimage, sparse

from uqflow.core.arrays import Array
from uqflow.fields.grid import Flags, Grid
from uqflow.fields.stencils import Scheme, differentiable, space_operator


@dataclass(frozen=True)
class Gradients:
    """Finite differences between the ``nodes`` that have a neighbour along every axis.

    ``along`` holds ∂/∂x, ∂/∂y[, ∂/∂z] as matrices over those nodes, in 1/m. ``truncation`` holds
    each less the next more accurate stencil.
    """

    nodes: Flags
    along: tuple[sparse.csr_array, ...]
    truncation: tuple[sparse.csr_array, ...]

    @classmethod
    def of(cls, grid: Grid, known: Flags, order: int) -> "Gradients":
        """For the ``known`` nodes of a `Flow`'s ``grid``. Most frames have those of the last."""
        return _built(grid, np.packbits(known).tobytes(), order)

    def gather(self, fields: Array) -> Array:
        """From ``(realisation, component, [z,] y, x)`` to ``(component, node, realisation)``."""
        flat = fields.reshape(*fields.shape[:2], -1)
        chosen = flat if self.nodes.all() else flat[..., self.nodes]
        return np.ascontiguousarray(chosen.transpose(1, 2, 0))

    def tensor(self, velocity: Array) -> Array:
        """Gᵢⱼ = ∂uᵢ/∂xⱼ as ``(i, j, node, realisation)``, from ``(i, node, realisation)``."""
        return _applied(self.along, velocity)

    def tensor_error(self, velocity: Array) -> Array:
        """The estimate of `tensor` less the true gradient. It holds noise too."""
        return _applied(self.truncation, velocity)


def series_ratio(velocity: Array, noise: Array, order: int) -> Array:
    """The ratio r by which the truncation's terms fall; `Gradients.tensor_error` is the first.

    For a wave of phase step θ it is s·(order + 2)/(order + 3), with s = sin²(θ/2), and their sum
    is 1/(1 − r) times the first. 4s is also the ratio of the wave's sixth difference
    to its fourth, which is how it is measured. The sixth's share of noise is taken off.

    ``velocity`` is ``(component, [z,] y, x)`` with NaN in gaps, and ``noise`` one realisation.
    """
    fourth, sixth = np.zeros((2, *velocity.shape[1:]), np.float32)
    both = np.array([velocity, np.where(np.isnan(velocity), np.nan, noise)], np.float32)
    for axis in (axis for axis in range(-1, -velocity.ndim, -1) if velocity.shape[axis] > 6):
        low = np.diff(both, 4, axis)
        high, inner = np.sum(np.diff(low, 2, axis) ** 2, axis=1), [slice(None)] * (-axis - 1)
        known = np.isfinite(high[0])
        sixth[..., 3:-3, *inner] += np.where(known, high[0] - high[1], 0)
        fourth[..., 3:-3, *inner] += np.where(known, np.sum(low[0] ** 2, 0)[..., 1:-1, *inner], 0)
    fourth, sixth = (ndimage.uniform_filter(each, 7, mode="constant") for each in (fourth, sixth))
    squared = np.divide(sixth, 16 * fourth, out=np.zeros_like(sixth), where=fourth > 0)
    return np.asarray(np.sqrt(np.clip(squared, 0, 1)) * (order + 2) / (order + 3))


def _applied(operators: tuple[sparse.csr_array, ...], velocity: Array) -> Array:
    tensor = np.empty((len(velocity), len(operators), *velocity.shape[1:]), velocity.dtype)
    for j, operator in enumerate(operators):
        matrix = operator.astype(velocity.dtype, copy=False)
        for i, component in enumerate(velocity):
            tensor[i, j] = matrix @ component
    return tensor


@lru_cache(maxsize=1)
def _built(grid: Grid, packed: bytes, order: int) -> Gradients:
    known = np.unpackbits(np.frombuffer(packed, np.uint8), count=grid.size).astype(bool)
    nodes = differentiable(grid, known)

    def operators(scheme: Scheme) -> list[sparse.csr_array]:
        whole = (
            space_operator(grid, nodes, a, "first", scheme) for a in reversed(range(grid.ndim))
        )
        return [each if nodes.all() else each[nodes][:, nodes] for each in whole]

    along, finer = operators(Scheme(order)), operators(Scheme(order, reference=True))
    return Gradients(nodes, tuple(along), tuple(a - b for a, b in zip(along, finer, strict=True)))
