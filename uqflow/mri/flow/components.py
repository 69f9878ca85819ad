"""The velocity components: how the encodings' phases give them, and where they point."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.measurement import Measurement

_BALANCED_SIGNS = np.array([[-1, -1, -1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]])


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
        four, with half their signs.
    vectors : ``(component, 3)``, each component's unit vector in z, y, x; None if not known.
    """

    venc: Array
    mixing: Array
    vectors: Array | None

    @classmethod
    def of(cls, scan: Measurement) -> Self:
        identity = np.eye(scan.size("encoding"))
        mixing = identity[1:] - identity[0] if len(identity) > 1 else identity
        if scan.scheme == "balanced":
            mixing = _BALANCED_SIGNS.T / 2
        vectors = None
        if scan.directions is not None:
            signs = [[-1.0 if name[0] == "-" else 1.0] for name in scan.directions]
            vectors = np.eye(3)[["zyx".index(name[-1]) for name in scan.directions]] * signs
        return cls(np.broadcast_to(scan.venc or np.nan, scan.components), mixing, vectors)

    def __len__(self) -> int:
        return len(self.venc)

    @property
    def per_radian(self) -> Array:
        """Velocity over phase, ``(component,)``, in m/s."""
        return self.venc / np.pi

    @property
    def is_balanced(self) -> bool:
        return bool(np.count_nonzero(self.mixing[0]) > 2)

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
        return self.slowest(self.from_differences(differences.astype(float)))

    def from_differences(self, differences: Array) -> Array:
        """The components' phases from each encoding's phase less the reference's."""
        return np.tensordot(self.mixing[:, 1:], differences, 1) if self.is_balanced else differences

    def differences(self, phases: Array) -> Array:
        """The inverse of `from_differences`. These are the phases that wrap by whole turns."""
        if not self.is_balanced:
            return phases
        return np.tensordot(np.linalg.inv(self.mixing[:, 1:]), phases, 1)

    def slowest(self, phases: Array) -> Array:
        """The least velocity that gives the same images as ``phases`` ``(component, …)``.

        In a balanced encoding a whole turn of one encoding shifts every component by π. The
        solutions are then two interleaved cubic lattices, and the nearer one is taken.
        """
        wrapped = wrap(phases)
        if not self.is_balanced:
            return wrapped
        shifted = wrap(phases + np.pi)
        return np.where((shifted**2).sum(axis=0) < (wrapped**2).sum(axis=0), shifted, wrapped)

    def white_variance(self, level: Array) -> Array:
        """The phases' variance ``(component, …)`` where encodings of the moduli ``level``
        ``(encoding, …)`` have independent noise of unit variance in each part."""
        return np.tensordot(self.mixing**2, np.maximum(level, 1e-15) ** -2.0, 1)
