"""How a change of the image changes phase and the regions' mean phases (eqs. 35 and 36).

This is the paper's step U5b, which takes velocity and flow rate from every sigma point's image.
Phase is velocity times π / venc.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy  # loads linalg on first use

from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array
from uqflow.mri.flow.regions import Region
from uqflow.mri.operators.arrays import namespace, on_cpu, real_view

RELIABLE_SNR = 5.0
"""Below this magnitude over noise, a pixel's phase is neither Gaussian nor safe to unwrap."""


def against_reference(images: Any) -> Any:
    """xᵢ · conj(x₀) per component; without a reference, the image itself. Encodings are axis 1."""
    if images.shape[1] == 1:
        return images
    return images[:, 1:, ...] * namespace(images).conj(images[:, :1, ...])


@dataclass(frozen=True)
class OutputFunctionals:
    """From a change of the image to the changes of phase, magnitude and the scalars.

    Phases are taken relative to the measured image, so nothing breaks at ±π. The scalars are, per
    component, each region's mean phase and each chosen pixel's phase; then, per encoding, the real
    and imaginary parts of each chosen pixel.

    Attributes
    ----------
    level, turn : ``(encoding, pixel)``, the image's modulus and the phasor that makes it real.
    magnitude : the geometric mean of the reference's modulus and each other encoding's. The first
        ones stand for the components.
    pixels, weights : the flat indices that any phase scalar reads, and ``(those, group)``. The
        groups are the regions, followed by the chosen pixels.
    chosen : the flat indices of ``--pixel``.
    mixing : ``(component, encoding)``; the components' phases are this times the encodings'.
    """

    level: Any
    turn: Any
    magnitude: Any
    pixels: Any
    weights: Any
    chosen: Any
    mixing: Any

    @classmethod
    def of(cls, image: Any, mixing: Array, regions: list[Region], chosen: Array) -> Self:
        """The functionals about an ``image`` ``(encoding, z, y, x)``, in its precision and on its
        device.

        The image is in noise stds. ``mixing`` ``(component, encoding)`` gives the components'
        phases from the encodings'. The scalars are the mean phases of the ``regions``, and the
        values of the ``chosen`` flat pixel indices.
        """
        xp = namespace(image)
        flat = xp.reshape(image, (image.shape[0], -1))
        level = xp.abs(flat)
        dark = xp.astype(level == 0, level.dtype)
        turn = (xp.conj(flat) + dark) / (level + dark)
        magnitude = xp.sqrt(level[1:, :] * level[:1, :]) if image.shape[0] > 1 else level
        pixels = np.unique(np.concatenate([chosen, *(region.pixels for region in regions)]))
        weights = np.zeros((len(pixels), len(regions) + len(chosen)))
        for group, region in enumerate(regions):
            weights[np.searchsorted(pixels, region.pixels), group] = region.weights
        weights[np.searchsorted(pixels, chosen), len(regions) + np.arange(len(chosen))] = 1
        return cls(level, turn, magnitude, pixels, weights, chosen, mixing)

    @classmethod
    def joined(cls, frames: list[Self]) -> tuple[Self, list[Array]]:
        """The functionals of several ``frames`` whose pixels follow each other, and where each
        frame's scalars are among theirs."""
        xp, first = namespace(frames[0].level), frames[0]
        (encodings, size), chosen = first.level.shape, len(first.chosen)
        whole = cls(
            level=xp.concat([frame.level for frame in frames], axis=1),
            turn=xp.concat([frame.turn for frame in frames], axis=1),
            magnitude=xp.concat([frame.magnitude for frame in frames], axis=1),
            pixels=np.concatenate([f.pixels + n * size for n, f in enumerate(frames)]),
            weights=scipy.linalg.block_diag(*(frame.weights for frame in frames)),
            chosen=np.concatenate([first.chosen + n * size for n in range(len(frames))]),
            mixing=first.mixing,
        )
        ends = np.cumsum([frame.weights.shape[1] for frame in frames])
        phases = np.arange(len(first.mixing) * ends[-1]).reshape(len(first.mixing), ends[-1])
        parts = np.arange(phases.size, whole.scalar_count).reshape(
            2 * encodings, len(frames), chosen
        )
        groups = np.split(phases, ends[:-1], axis=1)
        return whole, [np.append(group, parts[:, n]) for n, group in enumerate(groups)]

    def fields(self, change: Any) -> tuple[Any, Any]:
        """The changes of phase (rad) and magnitude, each ``(batch, component, pixel)``.

        ``change`` ``(batch, encoding, pixel)`` is added to the image x. With each encoding turned
        so that x is real, the phase's change is arg(x′ᵢ · conj(x′₀)) of the changed image x′ (eq.
        35). It is exact, and not only to first order.
        """
        xp = namespace(change)
        if on_cpu(change):
            shape = (len(change), *self.magnitude.shape)
            real, imag, magnitude = np.empty((3, *shape), self.level.dtype)
            parts, turn = real_view(change, *change.shape, 2), real_view(self.turn, -1, shape[2], 2)
            _products_fused(parts, self.level, turn, self.magnitude, real, imag, magnitude)
        else:
            product = against_reference(change * self.turn + self.level)
            real, imag = xp.real(product), xp.imag(product)
            magnitude = xp.abs(product) ** (1 / min(change.shape[1], 2)) - self.magnitude
        phase = xp.atan2(imag, real)
        if phase.shape[1] > 1:  # only then can a component mix several differences
            phase = self.mixing[:, 1:] @ phase
        return phase, magnitude[:, : phase.shape[1], ...]

    def scalars(self, change: Any, phase: Any) -> Any:
        """``(batch, scalar)``."""
        xp = namespace(change)
        picked = xp.take(change, self.chosen, axis=-1)
        means = xp.take(phase, self.pixels, axis=-1) @ self.weights
        parts = (means, xp.real(picked), xp.imag(picked))
        count = change.shape[0]
        return xp.concat([xp.reshape(p, (count, p.shape[1] * p.shape[2])) for p in parts], axis=1)

    @property
    def scalar_count(self) -> int:
        phases = self.mixing.shape[0] * self.weights.shape[1]
        return int(phases + 2 * self.level.shape[0] * self.chosen.shape[0])

    def gradient(self, scalar: int) -> Any:
        """g, ``(encoding, pixel)``, such that the scalar of this number changes by Re⟨g, δx⟩.

        A pixel's phase changes by Im(δx / x), so a mean phase has g = i · weight / conj(x), times
        each encoding's entry of ``mixing``. A chosen pixel's real or imaginary part has g = 1 or i
        there.
        """
        xp, (encodings, size) = namespace(self.turn), self.turn.shape
        groups, pixel = self.weights.shape[1], xp.arange(size, device=self.turn.device)
        if (beyond := scalar - self.mixing.shape[0] * groups) >= 0:
            shape = (2, encodings, self.chosen.shape[0])
            part, encoding, chosen = map(int, np.unravel_index(beyond, shape))
            here = (pixel[:encodings, None] == encoding) & (pixel == self.chosen[chosen])
            return xp.astype(here, self.turn.dtype) * (1j if part else 1)
        component, group = divmod(scalar, groups)
        return self.mixing[component, :][:, None] * self.slope(group)

    def slope(self, group: int) -> Any:
        """The gradient ``(encoding, pixel)`` of each encoding's own mean phase over a group."""
        xp = namespace(self.turn)
        pixel = xp.arange(self.turn.shape[1], device=self.turn.device)
        # The array API cannot scatter, so each pixel looks its weight up.
        place = xp.minimum(xp.searchsorted(self.pixels, pixel), self.pixels.shape[0] - 1)
        is_read = xp.astype(xp.take(self.pixels, place) == pixel, self.level.dtype)
        weights = xp.take(self.weights[:, group], place) * is_read
        return 1j * xp.conj(self.turn) * weights / xp.maximum(self.level, 1e-3)


def scalar_indices(components: int, regions: int, chosen: int) -> tuple[Array, Array, int]:
    """Where things are among the output scalars.

    Returns the indices of the regions' mean phases ``(component, region)``, those of the chosen
    pixels' phases ``(component, pixel)``, and the first index of the pixels' real parts.
    """
    phases = np.arange(components * (regions + chosen)).reshape(components, -1)
    return phases[:, :regions], phases[:, regions:], phases.size


@kernel
def _products_fused(
    change: Array, level: Array, turn: Array, nominal: Array, real: Array, imag: Array, out: Array
) -> None:
    batch, encodings, size, _ = change.shape
    for item in range(batch):
        base_real, base_imag = np.empty(size, real.dtype), np.empty(size, real.dtype)
        for e in range(encodings):
            parts, phasor = change[item, e].ravel(), turn[e].ravel()
            re, im = (real[item, e - 1], imag[item, e - 1]) if e else (base_real, base_imag)
            for i in range(size):
                a, b, c, d = parts[2 * i], parts[2 * i + 1], phasor[2 * i], phasor[2 * i + 1]
                re[i], im[i] = level[e, i] + a * c - b * d, a * d + b * c
            if e:
                for i in range(size):
                    a, b, c, d = re[i], im[i], base_real[i], base_imag[i]
                    re[i], im[i] = a * c + b * d, b * c - a * d
                    modulus = np.sqrt(re[i] * re[i] + im[i] * im[i])
                    out[item, e - 1, i] = np.sqrt(modulus) - nominal[e - 1, i]
        if encodings == 1:
            for i in range(size):
                a, b = base_real[i], base_imag[i]
                real[item, 0, i], imag[item, 0, i] = a, b
                out[item, 0, i] = np.sqrt(a * a + b * b) - nominal[0, i]
