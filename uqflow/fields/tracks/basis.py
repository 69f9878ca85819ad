"""The fields that a tile can hold: polynomials that are free of divergence, or of curl."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Literal

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg, special

from uqflow.fields.grid import Floats, Indices
from uqflow.fields.tracks.tiles import SPAN

Kind = Literal["solenoidal", "gradient", "scalar"]

# In a cube these are the polynomials up to degree 7, which follow about two waves across it.
TERMS = 120
_HIGHEST = 14  # degree along one axis
_LONGEST = 3.0  # a flatter tile is given the degrees of one with this ratio of its edges


@dataclass(frozen=True)
class Basis:
    """Products of Legendre polynomials on a tile whose ``edges`` ``(3,)`` are in metres.

    A field is given by its coefficients ``(component, term, batch)``. The long axes of a tile get
    the higher degrees. ``span`` ``(component, term, mode)`` is an orthonormal basis of the fields
    of this ``kind``.
    """

    edges: Floats
    kind: Kind

    @property
    def components(self) -> int:
        return 1 if self.kind == "scalar" else 3

    @cached_property
    def _degrees(self) -> Indices:
        """``(term, axis)``, from the constant upwards."""
        every = np.indices((_HIGHEST + 1,) * 3).reshape(3, -1).T
        fineness = every @ np.minimum(self.edges.max() / self.edges, _LONGEST) ** 0.7
        return np.asarray(every[np.argsort(fineness.round(9), kind="stable")[:TERMS]])

    def at(self, unit: Floats) -> Floats:
        """The terms ``(n, term)`` at points ``(n, 3)`` whose coordinates run from −1 to 1."""
        return _terms(unit, self._degrees)

    @cached_property
    def at_nodes(self) -> Floats:
        """The terms ``(node, term)`` at a tile's nodes."""
        return self.at(_unit_nodes()).astype(np.float32)

    @cached_property
    def potential_at_nodes(self) -> Floats:
        """``(node, component · term)``: times a gradient's coefficients, its potential."""
        raised = self._degrees + np.eye(3, dtype=int)[:, None]
        degrees = np.unique(raised.reshape(-1, 3), axis=0)
        # Only those terms whose whole gradient lies in the basis can be a potential.
        slopes = np.array([self._slope(axis, degrees, degrees) for axis in range(3)])
        gradient = np.concatenate([self._slope(axis, degrees, self._degrees) for axis in range(3)])
        inside = (degrees[:, None] == self._degrees).all(axis=2).any(axis=1)
        usable = ~slopes[:, ~inside].any(axis=(0, 1))
        return _terms(_unit_nodes(), degrees[usable]) @ np.linalg.pinv(gradient[:, usable])

    @cached_property
    def span(self) -> Floats:
        if self.kind == "scalar":
            return np.eye(TERMS)[None]
        x, y, z = (self._slope(axis, self._degrees, self._degrees) for axis in range(3))
        o = np.zeros_like(x)
        rule = [[x, y, z]] if self.kind == "solenoidal" else [[o, -z, y], [z, o, -x], [-y, x, o]]
        return np.asarray(linalg.null_space(np.block(rule)).reshape(3, TERMS, -1))

    def of_waves(self, wavevectors: Floats) -> Floats:
        """The coefficients ``(wave, term)``, complex, of exp(ik·x) about the tile's centre.

        On −1 to 1, the n-th Legendre coefficient of exp(iκx) is iⁿ(2n + 1) jₙ(κ).
        """
        n, turns = np.arange(_HIGHEST + 1), (wavevectors * self.edges / 2).T[..., None]
        along = (
            (1j * np.sign(turns)) ** n * np.sqrt(2 * n + 1) * special.spherical_jn(n, abs(turns))
        )
        return np.asarray(np.prod([along[a][:, self._degrees[:, a]] for a in range(3)], axis=0))

    def _slope(self, axis: int, of: Indices, into: Indices) -> Floats:
        """The matrix of ∂/∂x along ``axis``, from the terms of degrees ``of`` to those ``into``."""
        count = _HIGHEST + 2
        norm = np.sqrt(2 * np.arange(count) + 1)
        slope = np.pad(legendre.legder(np.diag(norm)), [(0, 1), (0, 0)]) / norm[:, None]
        factors = [2 / self.edges[a] * slope if a == axis else np.eye(count) for a in range(3)]
        return reduce(np.multiply, (f[np.ix_(into[:, a], of[:, a])] for a, f in enumerate(factors)))


def _terms(unit: Floats, degrees: Indices) -> Floats:
    """Each polynomial is scaled to a mean square of 1."""
    highest = int(degrees.max())
    along = legendre.legvander(unit.T, highest) * np.sqrt(2 * np.arange(highest + 1) + 1)
    return np.asarray(reduce(np.multiply, (along[a][:, degrees[:, a]] for a in range(3))))


def _unit_nodes() -> Floats:
    return np.indices((SPAN + 1,) * 3).reshape(3, -1).T * 2 / SPAN - 1
