"""The centre of k-space that the coil sensitivities are estimated from.

Scanners provide it in three ways: as fully sampled lines within the scan, as a separate scan, or
by shifting the pattern from frame to frame, so that the frames together cover the centre.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np

from uqflow.core.arrays import Array

AMPLE_CENTRE, NARROWEST_CENTRE = 9, 5
"""Widths of the fully sampled centre: one that needs no better source, and the least that gives
sensitivities as good as the true ones."""
_WIDEST_IN_2D, _WIDEST_IN_3D = 24, 16


@dataclass(frozen=True)
class Calibration:
    """Centred k-space ``(coil, encoding, kz, ky, kx)``, cut down to the widest useful centre.

    ``counts``, the same without coils, says how many samples each value is the mean of.
    ``source`` says in words where they came from.
    """

    kspace: Array
    counts: Array
    source: str

    @classmethod
    def of(cls, kspace: Array, counts: Array, shape: tuple[int, ...], source: str) -> Self:
        """From centred k-space of any size, for images of ``shape`` ``(z, y, x)``."""
        widest = _WIDEST_IN_2D if shape[0] == 1 else _WIDEST_IN_3D
        widths = [min(widest, n) for n in shape]
        counts = _centre(counts, widths).astype(int)
        return cls(_centre(kspace, widths) * (counts > 0).astype(complex), counts, source)

    @classmethod
    def mean_of(cls, parts: Iterable[Self], source: str) -> Self:
        """The mean of every sample over the ``parts`` that measured it."""
        total = counts = np.zeros((), int)
        for part in parts:
            total, counts = total + part.kspace * part.counts, counts + part.counts
        return cls(total / np.maximum(counts, 1), counts, source)

    def encoding(self, index: int) -> Self:
        return replace(self, kspace=self.kspace[:, [index]], counts=self.counts[[index]])

    def whitened(self, whitener: Array) -> Self:
        """After ``whitener``, and scaled so that the usual sample has the noise of a single one."""
        usual = math.sqrt(np.median(self.counts[self.counts > 0])) if self.counts.any() else 1
        return replace(self, kspace=np.tensordot(whitener * usual, self.kspace, 1))

    @property
    def widths(self) -> list[int]:
        """The size ``(kz, ky, kx)`` of the largest box about the centre that some encoding has."""
        return list(self.counts[0][self._box].shape)

    @property
    def _box(self) -> Any:
        boxes = (_complete_box(counts > 0) for counts in self.counts)
        return max(boxes, key=lambda box: self.counts[0][box].size)

    def reaches(self, width: int, shape: tuple[int, ...]) -> bool:
        """Whether that box is ``width`` wide along every axis, or fills that axis of ``shape``."""
        return all(w >= min(width, n) for w, n in zip(self.widths, shape, strict=True))

    def centre(self, widths: Sequence[int]) -> Array:
        """The k-space of the box of ``widths`` ``(kz, ky, kx)`` about the centre."""
        return _centre(self.kspace, widths)

    def complete_centre(self) -> Array:
        """The k-space of the box of `widths`, for the encodings that have measured all of it."""
        return self.kspace[self._box][:, self.counts[self._box].all(axis=(1, 2, 3))]


def _centre(values: Array, widths: Sequence[int]) -> Array:
    """The box of ``widths`` about the centre of the last three axes, with zeros beyond the edge."""
    sizes = list(zip(values.shape[-3:], widths, strict=True))
    z, y, x = (slice(max(0, n // 2 - w // 2), n // 2 - w // 2 + w) for n, w in sizes)
    cut = values[..., z, y, x]
    margins = [(w // 2 - n // 2, w - n - w // 2 + n // 2) if w > n else (0, 0) for n, w in sizes]
    return np.pad(cut, [(0, 0)] * (cut.ndim - 3) + margins) if np.any(margins) else cut


def _complete_box(sampled: Array) -> Any:
    """The index of a box that holds the centre, and in which every point is measured.

    Each side grows on its own, so one missing line near the centre does not end the other side.
    """
    box, grown = [slice(size // 2, size // 2 + 1) for size in sampled.shape], True
    while grown:
        grown = False
        for axis, (before, after) in product(range(3), ((1, 0), (0, 1))):
            start, stop = box[axis].start - before, box[axis].stop + after
            wider = [*box[:axis], slice(start, stop), *box[axis + 1 :]]
            if start >= 0 and stop <= sampled.shape[axis] and sampled[tuple(wider)].all():
                box, grown = wider, True
    return (..., *box)
