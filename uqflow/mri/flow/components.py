"""The velocity components: how the encodings' phases give them, and where they point."""

from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.measurement import Measurement

_BALANCED_SIGNS = np.array([[-1, -1, -1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]])
_MOST_SUBSETS = 20
"""Of the encodings that `Components._consistent` tries; all of ICOSA6's."""


def wrap(phase: Array) -> Array:
    """The same angles, between −π and π."""
    return phase - 2 * np.pi * np.rint(phase / (2 * np.pi))


@dataclass(frozen=True)
class Components:
    """What each velocity component is. Its phase is π · velocity / venc (eq. 35).

    Attributes
    ----------
    venc : ``(component,)``, in m/s.
    mixing : ``(component, encoding)``; the components' phases are this times the encodings'.
        A simple encoding takes the reference from each of the others. A balanced one adds all
        four, with half their signs. Any other set is solved by least squares.
    vectors : ``(component, 3)``, each component's unit vector in z, y, x; None if not known.
    moments : ``(encoding, component)``, in rad per m/s.
    """

    venc: Array
    mixing: Array
    vectors: Array | None
    moments: Array

    @classmethod
    def of(cls, scan: Measurement) -> Self:
        venc = np.broadcast_to(scan.venc or np.nan, scan.components)
        identity = np.eye(scan.size("encoding"))
        mixing = identity[1:] - identity[0] if len(identity) > 1 else identity
        moments = identity[:, -len(venc) :] * np.pi / venc
        if scan.scheme == "balanced":
            mixing, moments = _BALANCED_SIGNS.T / 2, _BALANCED_SIGNS * np.pi / (2 * venc)
        if scan.moments is not None:
            moments = scan.moments[:, ["xyz".index(name) for name in scan.directions or ()]]
            # The phase that all encodings share is unknown, which takes their mean off.
            mixing = np.linalg.pinv((moments - moments.mean(axis=0)) * venc / np.pi).round(14)
        vectors = None
        if scan.directions is not None:
            signs = [[-1.0 if name[0] == "-" else 1.0] for name in scan.directions]
            vectors = np.eye(3)[["zyx".index(name[-1]) for name in scan.directions]] * signs
        return cls(venc, mixing, vectors, moments)

    def __len__(self) -> int:
        return len(self.venc)

    @property
    def per_radian(self) -> Array:
        """Velocity over phase, ``(component,)``, in m/s."""
        return self.venc / np.pi

    @property
    def is_simple(self) -> bool:
        """Whether each component is one encoding's phase less the reference's."""
        count = len(self)
        return len(self.moments) == 1 or np.array_equal(self.mixing[:, 1:], np.eye(count))

    @property
    def is_balanced(self) -> bool:
        return np.array_equal(self.mixing, _BALANCED_SIGNS.T / 2)

    @property
    def dual_pairs(self) -> list[tuple[int, int, float]]:
        """For each direction with several vencs, from the highest venc down: a component, the
        next coarser one, and the factor that turns the coarser one's phase into its own."""
        if self.vectors is None:
            return []
        along = self.vectors @ self.vectors.T
        order, pairs = np.argsort(-self.venc, kind="stable").tolist(), []
        for rank, fine in enumerate(order):
            if coarser := [other for other in order[:rank] if along[fine, other]]:
                coarse = coarser[-1]
                factor = along[fine, coarse] * self.venc[coarse] / self.venc[fine]
                pairs.append((fine, coarse, float(factor)))
        return pairs

    def along(self, direction: Array) -> Array:
        """Weights ``(component,)`` that give the velocity along a vector in z, y, x.

        Of a dual venc only the lowest counts, because it has the least noise.
        """
        assert self.vectors is not None
        weights = self.vectors @ direction
        weights[[coarse for _, coarse, _ in self.dual_pairs]] = 0
        return weights

    def phases(self, image: Array, maxwell: Array | None = None) -> Array:
        """The phases ``(component, z, y, x)`` of an image ``(encoding, z, y, x)``, in radians.

        ``maxwell``, shaped like the image, is a known phase of each encoding to take off first.
        """
        if maxwell is not None:
            image = image * np.exp(-1j * maxwell).astype(image.dtype)
        differences = np.angle(image[1:] * image[:1].conj() if len(image) > 1 else image)
        differences = differences.astype(float)
        if len(differences) > len(self):
            differences = self._consistent(differences)
        return self.slowest(self.from_differences(differences))

    def from_differences(self, differences: Array) -> Array:
        """The components' phases from each encoding's phase less the reference's."""
        return differences if self.is_simple else np.tensordot(self.mixing[:, 1:], differences, 1)

    def differences(self, phases: Array) -> Array:
        """The inverse of `from_differences`. These are the phases that wrap by whole turns."""
        return phases if self.is_simple else np.tensordot(self._steps, phases, 1)

    @property
    def _steps(self) -> Array:
        return (self.moments[1:] - self.moments[0]) * self.per_radian

    def _consistent(self, differences: Array) -> Array:
        """More ``differences`` than components, with the whole turns that make them agree.

        An encoding that has wrapped disagrees with the others. There, each smallest set of
        encodings that gives a velocity predicts the turns of the rest, and the best fit is kept.
        """
        steps, flat = self._steps, differences.reshape(len(differences), -1).copy()
        misfit = np.eye(len(steps)) - steps @ np.linalg.pinv(steps)
        least = np.linalg.norm(misfit @ flat, axis=0)
        one_turn = 2 * np.pi * np.linalg.norm(misfit, axis=0)
        doubtful = np.flatnonzero(least > one_turn[one_turn > 1e-6].min() / 2)
        measured, least = flat[:, doubtful], least[doubtful]
        subsets = [list(rows) for rows in combinations(range(len(steps)), len(self))]
        subsets = [rows for rows in subsets if np.linalg.cond(steps[rows]) < 1e3]
        subsets.sort(key=lambda rows: np.linalg.norm(steps[rows]))  # the highest vencs wrap last
        for rows in subsets[:_MOST_SUBSETS]:
            predicted = steps @ np.linalg.solve(steps[rows], measured[rows])
            turned = predicted + wrap(measured - predicted)
            left = np.linalg.norm(misfit @ turned, axis=0)
            flat[:, doubtful[left < least]] = turned[:, left < least]
            least = np.minimum(left, least)
        return flat.reshape(differences.shape)

    def slowest(self, phases: Array) -> Array:
        """The least velocity that gives the same images as ``phases`` ``(component, …)``.

        In a balanced encoding a whole turn of one encoding shifts every component by π. The
        solutions are then two interleaved cubic lattices, and the nearer one is taken. Other
        sets of encodings have no such lattice, and their phases stay.
        """
        if not self.is_balanced:
            return wrap(phases) if self.is_simple else phases
        wrapped, shifted = wrap(phases), wrap(phases + np.pi)
        return np.where((shifted**2).sum(axis=0) < (wrapped**2).sum(axis=0), shifted, wrapped)

    def white_variance(self, level: Array) -> Array:
        """The phases' variance ``(component, …)`` where encodings of the moduli ``level``
        ``(encoding, …)`` have independent noise of unit variance in each part."""
        return np.tensordot(self.mixing**2, np.maximum(level, 1e-15) ** -2.0, 1)
