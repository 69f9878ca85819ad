"""Soloff's mapping from the world to the images (eq. 1 of Bhattacharya and Vlachos 2020)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from uqflow.ptv.arrays import Booleans, Floats, Integers

TERMS = "1 x y z xx xy yy xz yz zz xxx xxy xyy yyy xxz xyz yyz xzz yzz".split()  # noqa: SIM905
DEGREE = np.array([len(term.strip("1")) for term in TERMS])
_FACTORS = np.array([(TERMS.index(term[:-1]), TERMS.index(term[-1])) for term in TERMS[4:]]).T


def basis(unit: Floats) -> Floats:
    """Return the 19 terms ``(n, 19)`` at points ``(n, 3)`` scaled to the unit box."""
    terms = np.empty((len(TERMS), len(unit)))
    terms[0], terms[1:4] = 1.0, unit.T
    terms[4:10] = terms[_FACTORS[0, :6]] * terms[_FACTORS[1, :6]]
    terms[10:] = terms[_FACTORS[0, 6:]] * terms[_FACTORS[1, 6:]]
    return terms.T


def _derivative_matrices() -> Floats:
    """Return ``D[axis, i, j]`` such that d(term i)/d(axis) is the sum of D times term j."""
    matrices = np.zeros((3, len(TERMS), len(TERMS)))
    for axis, letter in enumerate("xyz"):
        for index, term in enumerate(TERMS):
            if letter in term:
                lowered = TERMS.index(term.replace(letter, "", 1) or "1")
                matrices[axis, index, lowered] = term.count(letter)
    return matrices


DERIVATIVE = _derivative_matrices()


@dataclass(frozen=True)
class Cameras:
    """The mapping functions of N cameras.

    The polynomial takes coordinates scaled so that the volume spans -1 to 1 on each axis.
    """

    names: tuple[str, ...]
    shapes: Integers  # (N, 2): rows, columns
    volume: Floats  # (3, 2), metres
    coefficients: Floats  # (N, 2, 19), pixels: column, then row
    covariance: Floats  # (38 N, 38 N), of the flattened coefficients
    misfit: float = 0.0  # px², the variance of what the 19 terms cannot follow

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def centre(self) -> Floats:
        """The middle of the volume ``(3,)``."""
        return self.volume.mean(axis=1)

    @cached_property
    def half_size(self) -> Floats:
        """Half of the volume's edges ``(3,)``."""
        return (self.volume[:, 1] - self.volume[:, 0]) / 2

    @cached_property
    def pixel_size(self) -> float:
        """The length that one pixel spans in the middle of the volume, averaged over cameras."""
        gradient = self.gradient(self.centre[None])[0]
        return float(1 / np.linalg.svd(gradient, compute_uv=False).mean())

    @cached_property
    def table(self) -> Floats:
        """Coefficients ``(N, 2, 4, 19)`` of the mapping and of its gradient per metre."""
        slopes = np.einsum("cki,aij->ckaj", self.coefficients, DERIVATIVE)
        slopes /= self.half_size[:, None]
        return np.ascontiguousarray(np.concatenate([self.coefficients[:, :, None], slopes], axis=2))

    def shifted(self, shifts: Floats) -> "Cameras":
        """The cameras with their images moved by ``(N, 2)`` pixels."""
        coefficients = self.coefficients.copy()
        coefficients[:, :, 0] += shifts
        return replace(self, coefficients=coefficients)

    def to_unit(self, points: Floats) -> Floats:
        """Return points ``(n, 3)`` in the polynomial's coordinates."""
        return (points - self.centre) / self.half_size

    def terms(self, points: Floats) -> Floats:
        """Return the 19 terms ``(n, 19)``: the mapping's gradient in its coefficients."""
        return basis(self.to_unit(points))

    def project(self, points: Floats) -> Floats:
        """Return the image positions ``(n, N, 2)`` of points ``(n, 3)``."""
        flat = self.terms(points) @ self.coefficients.reshape(-1, len(TERMS)).T
        return flat.reshape(len(points), len(self), 2)

    def gradient(self, points: Floats) -> Floats:
        """Return the matrix C of eq. 5, as ``(n, N, 2, 3)`` in pixels per metre."""
        flat = self.terms(points) @ self.table[:, :, 1:].reshape(-1, len(TERMS)).T
        return flat.reshape(len(points), len(self), 2, 3)

    def on_sensor(self, pixels: Floats) -> Booleans:
        """Return which of the image positions ``(n, N, 2)`` fall on their sensors."""
        return np.all((pixels > -0.5) & (pixels < self.shapes[:, ::-1] - 0.5), axis=-1)

    def contains(self, points: Floats, margin: float = 0.0) -> Booleans:
        """Return which points lie in the volume grown by ``margin`` pixels."""
        reach = self.half_size + margin * self.pixel_size
        return np.all(np.abs(points - self.centre) <= reach, axis=1)

    def lattice(self, count: int) -> Floats:
        """Return the centres of ``count``³ equal cells that fill the volume."""
        ticks = (2 * np.arange(count) + 1) / count - 1
        unit = np.stack(np.meshgrid(ticks, ticks, ticks, indexing="ij"), axis=-1).reshape(-1, 3)
        return self.centre + unit * self.half_size
