"""The scanner as a linear operator: coil sensitivities, DFT and sampling (eqs. 2–5)."""

from dataclasses import dataclass
from typing import Any, Self

from uqflow.mri.operators.arrays import fft, ifft, namespace
from uqflow.mri.operators.convolution import Convolution


@dataclass(frozen=True)
class Encoding:
    """A = M F S, from images ``(batch, encoding, z, y, x)`` to samples ``(batch, coil, m)``.

    Attributes
    ----------
    sampled : ``(encoding, kz, ky, kx)``, 1 where measured and 0 elsewhere, in the FFT's order.
    positions : the flat index in that grid of each of the m samples.
    slots : for each grid point its sample, or m where there is none.
    maps : S, ``(coil, 1, z, y, x)``, with unit norm over the coils at every pixel (or zero where
        there is no object); None for one coil.
    sampling : Fᴴ M F as a convolution; None on a full grid.
    """

    sampled: Any
    positions: Any
    slots: Any
    maps: Any
    sampling: Convolution | None

    @classmethod
    def of(cls, sampled: Any, maps: Any) -> Self:
        """From a boolean pattern ``(encoding, kz, ky, kx)`` in the FFT's order, on any device."""
        xp = namespace(sampled)
        flat, gain = xp.reshape(sampled, (-1,)), xp.astype(sampled, xp.float32)
        (positions,) = xp.nonzero(flat)
        if positions.shape == flat.shape:
            return cls(gain, positions, positions, maps, None)
        rank = xp.cumulative_sum(xp.astype(flat, xp.int64)) - 1
        slots = xp.where(flat, rank, xp.full_like(rank, positions.shape[0]))
        return cls(gain, positions, slots, maps, Convolution.of(gain))

    @property
    def coils(self) -> int:
        return 1 if self.maps is None else self.maps.shape[0]

    @property
    def is_full(self) -> bool:
        return self.sampling is None

    @property
    def share(self) -> float:
        """The measured share of k-space."""
        return float(self.positions.shape[0] / self.slots.shape[0])

    def to_grid(self, samples: Any) -> Any:
        """Zero-filled k-space ``(batch, coil, encoding, kz, ky, kx)``."""
        xp = namespace(samples)
        if not self.is_full:
            padded = xp.concat([samples, xp.zeros_like(samples[..., :1])], axis=-1)
            samples = xp.take(padded, self.slots, axis=-1)
        return xp.reshape(samples, (*samples.shape[:2], *self.sampled.shape))

    def from_grid(self, kspace: Any) -> Any:
        """M: the measured samples of whole k-space."""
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
        """A x: the samples ``(batch, coil, m)`` that a batch of images predicts."""
        return self.from_grid(self.to_kspace(image))

    def adjoint(self, samples: Any) -> Any:
        """Aᴴ y: the zero-filled images of samples ``(batch, coil, m)``, with the coils combined."""
        return self.to_image(self.to_grid(samples), consume=not self.is_full)

    def normal(self, image: Any) -> Any:
        """Aᴴ A x, on images. On a full grid it is the identity, since the maps have unit norm."""
        return image if self.sampling is None else self.sampling(image, self.maps)
