"""How an instrument sees a function of the depth into the fluid."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
import scipy  # loads ndimage on first use

from uqflow.core.arrays import Array
from uqflow.fields.wall.surface import REACH, Surface

Shape = Callable[[Array], Array]
"""A function of the depth in cells."""

_STEPS = 256  # per cell, in the tables of shapes
DEPTHS = np.arange(REACH[0] * _STEPS, REACH[1] * _STEPS + 1) / _STEPS
_BEYOND = 32  # voxels past the image's edge over which the sinc's tail is summed


@dataclass(frozen=True)
class PointSpread:
    """What a voxel's value is the mean of.

    Attributes
    ----------
    kind : ``fourier`` for an image from a limited k-space, ``box`` for the plain mean over the
        voxel, and ``point`` for the value at its centre.
    band : for each axis, the measured share of k-space; below 1 in an interpolated image.
    taper : a filter over that band, 1 − taper · sin²(k / 2·band). 0 is none, and 1 is Hann's.
    """

    kind: Literal["fourier", "box", "point"] = "fourier"
    band: tuple[float, ...] = (1.0, 1.0, 1.0)
    taper: float = 0.0

    @classmethod
    def of_noise(cls, neighbours: Sequence[float]) -> "PointSpread":
        """From the noise's correlation between ``neighbours`` along each axis, which a band of the
        share b makes sin(πb) / πb."""
        bands = np.linspace(1, 0.3, 15)
        return cls(
            band=tuple(float(bands[np.abs(np.sinc(bands) - r).argmin()]) for r in neighbours)
        )

    def cell(self, spacing: Array) -> float:
        """The length that it resolves: the geometric mean over the axes."""
        return float(np.prod(spacing / self.band[: len(spacing)]) ** (1 / len(spacing)))


class View:
    """A surface on a finer grid, from which images of any shape of depth are made."""

    def __init__(self, surface: Surface) -> None:
        self.surface = surface
        per_cell = 2 if surface.depth.ndim == 3 else 4
        self.factors = [max(round(per_cell * h / surface.cell), 2) for h in surface.spacing]
        sizes = zip(surface.depth.shape, self.factors, strict=True)
        cells = (surface.depth / surface.cell).astype(np.float32)
        fine = _along_axes(cells, [_cubic(size, factor) for size, factor in sizes])
        self.rows = np.rint((fine.clip(*REACH) - REACH[0]) * _STEPS).astype(np.intp)
        """For each fine voxel, where its depth is in `DEPTHS`."""

    def averaged(self, values: Array) -> Array:
        """The means over a fine voxel of ``values`` ``(…, depth)`` at the `DEPTHS`."""
        edge = np.sqrt(np.mean((self.surface.spacing / self.factors) ** 2)) / self.surface.cell
        width = 2 * round(edge * _STEPS / 2) + 1
        return np.asarray(scipy.ndimage.uniform_filter1d(values, width, mode="nearest"))

    def images(self, shapes: Sequence[Shape], spread: PointSpread, voxels: Array) -> Array:
        """``(voxel, shape)``: each shape as seen through ``spread``, at the flat ``voxels``."""
        depth = self.surface.depth
        if spread.kind == "point":
            cells = depth.ravel()[voxels] / self.surface.cell
            return np.stack([shape(cells) for shape in shapes], axis=1).astype(float)
        matrices = [
            _sampling(size, factor, spread.kind, band, spread.taper)
            for size, factor, band in zip(depth.shape, self.factors, spread.band, strict=False)
        ]
        tables = self.averaged(np.array([shape(DEPTHS) for shape in shapes], np.float32))
        seen = (_along_axes(table.take(self.rows), matrices) for table in tables)
        return np.stack([image.ravel()[voxels] for image in seen], axis=1).astype(float)


def step(depth: Array) -> Array:
    """1 in the fluid and 0 outside."""
    return (1 + np.sign(depth)) / 2


def _along_axes(values: Array, matrices: Sequence[Array]) -> Array:
    """Multiply each axis by its matrix ``(new, old)``."""
    for matrix in matrices:
        rest = values.shape[1:]
        values = (values.reshape(len(values), -1).T @ matrix.T).reshape(*rest, len(matrix))
    return values


def _fine_places(size: int, factor: int, beyond: int = 0) -> Array:
    return (np.arange(-beyond * factor, (size + beyond) * factor) + 0.5) / factor - 0.5


@lru_cache(64)
def _cubic(size: int, factor: int) -> Array:
    """``(fine, voxel)``: Lagrange's interpolation through the four nearest voxels."""
    places, count = _fine_places(size, factor), min(size, 4)
    first = np.clip(np.floor(places).astype(int) - 1, 0, size - count)
    matrix = np.zeros((len(places), size), np.float32)
    for node in range(count):
        terms = [(places - first - m) / (node - m) for m in range(count) if m != node]
        matrix[np.arange(len(places)), first + node] = np.prod(terms, axis=0)
    return matrix


@lru_cache(256)
def _sampling(size: int, factor: int, kind: str, band: float, taper: float) -> Array:
    """``(voxel, fine)``: the point-spread function along one axis.

    A fine voxel holds a mean over its own width, and that blur is divided out of the spectrum.
    Beyond the image's edge the object is taken to go on as it is there.
    """
    if kind == "box":
        return np.repeat(np.eye(size, dtype=np.float32), factor, axis=1) / factor
    places = _fine_places(size, factor, _BEYOND)
    waves = (np.arange(4 * (size + _BEYOND)) + 0.5) / (4 * (size + _BEYOND)) * math.pi * band
    gain = (1 - taper * np.sin(waves / (2 * band)) ** 2) / np.sinc(waves / (2 * math.pi * factor))
    voxels, fine = (np.exp(1j * np.outer(at, waves)) for at in (np.arange(size), places))
    whole = ((voxels * gain) @ fine.conj().T).real * band / (factor * len(waves))
    pad = _BEYOND * factor
    matrix = whole[:, pad:-pad].copy()
    rest = (1 - whole.sum(axis=1)) / 2
    matrix[:, 0] += whole[:, :pad].sum(axis=1) + rest
    matrix[:, -1] += whole[:, -pad:].sum(axis=1) + rest
    return np.asarray(matrix, np.float32)
