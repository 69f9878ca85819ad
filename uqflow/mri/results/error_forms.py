"""The engine's own form of an error source: a smooth field, kept at the nodes of its spline."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.corrections.smooth_field import Lattice
from uqflow.uncertainty.field_error import SPACE_AXES, Batch, Fields, Part
from uqflow.uncertainty.source import Source


@dataclass(frozen=True)
class SmoothField:
    """A Gaussian error of ``velocity`` that is a cubic spline through the nodes of a `Lattice`.

    ``modes`` names the stored array F, ``(slice, component, node, mode)`` in m/s. The nodes' errors
    are F times unit normal numbers, which are independent between slices and components.
    """

    kind: ClassVar[str] = "smooth_field"
    names: ClassVar[tuple[str, ...]] = ("velocity",)
    modes: str

    def count(self, fields: Fields, source: Source) -> None:
        return None

    def variance(self, fields: Fields, name: str, part: Part) -> Array:
        lattice = _lattice(fields, part)
        variances = [lattice.variance(modes @ modes.T) for modes in self._modes(fields)]
        return np.reshape(variances, part.shape(fields, name))

    def realise(self, fields: Fields, names: Collection[str], batch: Batch) -> dict[str, Array]:
        modes = self._modes(fields)
        # A stream of its own, since the background fit's noise shares the receiver's key.
        nodes = np.einsum("fnm,rfm->rfn", modes, batch.normal(modes[:, 0].shape, stream=1))
        errors = _lattice(fields, batch.part).field(nodes).astype(np.float32)
        return {"velocity": errors.reshape(len(errors), *batch.part.shape(fields, "velocity"))}

    def _modes(self, fields: Fields) -> Array:
        """``(slice · component, node, mode)``."""
        modes = np.asarray(fields.lazy(self.modes)[...], float)
        return modes.reshape(-1, *modes.shape[2:])


def _lattice(fields: Fields, part: Part) -> Lattice:
    """The image's lattice, whose splines give only the pixels of the ``part``."""
    sizes = dict(zip(fields.dims("velocity"), fields.lazy("velocity").shape, strict=True))
    whole = Lattice.of(tuple(sizes.get(axis, 1) for axis in SPACE_AXES), np.ones(3))
    region = (*[slice(None)] * 3, *part.region)[-3:]
    splines = tuple(spline[rows] for spline, rows in zip(whole.splines, region, strict=True))
    return Lattice(splines, whole.edges)
