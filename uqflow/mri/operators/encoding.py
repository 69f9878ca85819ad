"""The scanner as a linear operator: coil sensitivities, DFT and sampling (eqs. 2–5)."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.operators.arrays import fft, ifft, namespace


@dataclass(frozen=True)
class Encoding:
    """A = M F S, from images ``(batch, encoding, z, y, x)`` to samples ``(batch, coil, m)``.

    Attributes
    ----------
    sampled : ``(encoding, kz, ky, kx)``, 1 where measured and 0 elsewhere, in the FFT's order.
    positions : the flat index in that grid of each of the m samples.
    slots : for each grid point its sample, or m where there is none.
    maps : ``(coil, 1, z, y, x)`` with unit norm over the coils at every pixel; None for one coil.
    """

    sampled: Any
    positions: Any
    slots: Any
    maps: Any

    @classmethod
    def of(cls, sampled: Array, maps: Array | None) -> Self:
        positions = np.flatnonzero(sampled)
        slots = np.full(sampled.size, len(positions))
        slots[positions] = np.arange(len(positions))
        return cls(sampled.astype(float), positions, slots, maps)

    @property
    def coils(self) -> int:
        return 1 if self.maps is None else self.maps.shape[0]

    @property
    def is_full(self) -> bool:
        return bool(self.positions.shape == self.slots.shape)

    def to_grid(self, samples: Any) -> Any:
        """Zero-filled k-space ``(batch, coil, encoding, kz, ky, kx)``."""
        xp = namespace(samples)
        if not self.is_full:
            padded = xp.concat([samples, xp.zeros_like(samples[..., :1])], axis=-1)
            samples = xp.take(padded, self.slots, axis=-1)
        return xp.reshape(samples, (*samples.shape[:2], *self.sampled.shape))

    def from_grid(self, kspace: Any) -> Any:
        xp = namespace(kspace)
        return xp.take(xp.reshape(kspace, (*kspace.shape[:2], -1)), self.positions, axis=-1)

    def to_kspace(self, image: Any) -> Any:
        """F S: every coil's whole k-space."""
        if self.maps is None:
            return fft(image[:, None, ...])
        return fft(image[:, None, ...] * self.maps, consume=True)

    def to_image(self, kspace: Any, consume: bool = False) -> Any:
        """Sᴴ Fᴴ, the adjoint of `to_kspace`."""
        xp, images = namespace(kspace), ifft(kspace, consume)
        if self.maps is None:
            return images[:, 0, ...]
        images *= xp.conj(self.maps)
        return xp.sum(images, axis=1)

    def forward(self, image: Any) -> Any:
        return self.from_grid(self.to_kspace(image))

    def adjoint(self, samples: Any) -> Any:
        return self.to_image(self.to_grid(samples), consume=not self.is_full)

    def normal(self, image: Any) -> Any:
        """Aᴴ A. On a full grid it is the identity."""
        if self.is_full:
            return image
        kspace = self.to_kspace(image)
        kspace *= self.sampled
        return self.to_image(kspace, consume=True)
