"""From complex images to phase, which is velocity times π / venc (eq. 35).

This is the first half of the paper's step U5b, which takes the phase of every sigma point's image.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy  # loads ndimage on first use, and most runs need none

from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.mri.flow.background_phase import BackgroundFit
from uqflow.mri.flow.regions import Region
from uqflow.mri.flow.unwrapping import unwrap, wrap
from uqflow.mri.operators.arrays import namespace, on_cpu, real_view
from uqflow.mri.settings import MriSettings

RELIABLE_SNR = 5.0
"""Below this magnitude over noise, a pixel's phase is neither Gaussian nor safe to unwrap."""
_CLEARANCE = 2


def against_reference(images: Any) -> Any:
    """xᵢ · conj(x₀) per component; without a reference, the image itself. Encodings are axis 1."""
    if images.shape[1] == 1:
        return images
    return images[:, 1:, ...] * namespace(images).conj(images[:, :1, ...])


@dataclass(frozen=True)
class PhaseMap:
    """The measured data's phase and what was removed from it, ``(component, z, y, x)``.

    ``snr`` is the weakest encoding's magnitude over the noise, ``(z, y, x)``.
    """

    phase: Array
    magnitude: Array
    snr: Array
    background: Array | None
    fit: BackgroundFit | None


def phase_map(
    image: Array, mask: Array | None, static: Array | None, settings: MriSettings
) -> PhaseMap:
    """Of an image ``(encoding, z, y, x)`` with unit noise."""
    product = against_reference(image[None].astype(complex))[0]
    phase, snr = np.angle(product), np.abs(image).min(axis=0).astype(float)
    background = fit = None
    if settings.background_order is not None:
        fit = BackgroundFit.of(settings.background_order, _static(static, mask, snr), snr)
        background = np.array([fit.fit(component) for component in phase])
        phase = wrap(phase - background)
    if settings.unwrap:
        inside = (snr > RELIABLE_SNR) | (False if mask is None else mask > 0)
        phase = np.array([unwrap(component, snr, inside) for component in phase])
    return PhaseMap(phase, np.abs(product) ** (1 / min(len(image), 2)), snr, background, fit)


def _static(static: Array | None, mask: Array | None, snr: Array) -> Array:
    if static is not None:
        return static & (snr > RELIABLE_SNR / 2)
    if mask is None:
        raise InputError(
            "--background-order needs to know what is static; add a 'static' or a 'mask' dataset."
        )
    return (snr > RELIABLE_SNR) & ~scipy.ndimage.binary_dilation(mask > 0, iterations=_CLEARANCE)


@dataclass(frozen=True)
class Readout:
    """From a change of the image to the changes of phase, magnitude and the scalars.

    Phases are taken relative to the measured image, so nothing breaks at ±π. The scalars are, per
    component, each region's mean phase and each chosen pixel's phase; then, per encoding, the real
    and imaginary parts of each chosen pixel.

    Attributes
    ----------
    level, turn : ``(encoding, pixel)``, the image's modulus and the phasor that makes it real.
    magnitude : ``(component, pixel)``.
    pixels, weights : the pixels that any phase scalar reads, and ``(those, scalar)``.
    """

    level: Any
    turn: Any
    magnitude: Any
    fit: BackgroundFit | None
    pixels: Any
    weights: Any
    chosen: Any
    mixing: Any

    @classmethod
    def of(cls, image: Array, phases: PhaseMap, regions: list[Region], chosen: Array) -> Self:
        flat = image.reshape(len(image), -1).astype(complex)
        groups = [region.pixels for region in regions] + list(chosen[:, None])
        pixels = np.unique(np.concatenate([chosen, *groups]))
        weights = np.zeros((len(pixels), len(groups)))
        for scalar, group in enumerate(groups):
            weights[np.searchsorted(pixels, group), scalar] = 1 / len(group)
        magnitude = phases.magnitude.reshape(len(phases.magnitude), -1)
        turn = np.exp(-1j * np.angle(flat))
        mixing = np.eye(len(flat))[1:] - np.eye(len(flat))[0] if len(flat) > 1 else np.eye(1)
        return cls(np.abs(flat), turn, magnitude, phases.fit, pixels, weights, chosen, mixing)

    def fields(self, change: Any) -> tuple[Any, Any]:
        """Phase and magnitude ``(batch, component, pixel)`` of ``(batch, encoding, pixel)``."""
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
        return (phase if self.fit is None else self.fit.remove(phase)), magnitude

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
        phases = self.magnitude.shape[0] * self.weights.shape[1]
        return int(phases + 2 * self.level.shape[0] * self.chosen.shape[0])

    def gradient(self, scalar: int) -> Array:
        """g, ``(encoding, pixel)``, such that the scalar changes by Re⟨g, δx⟩."""
        gradient = np.zeros(self.turn.shape, complex)
        groups, encodings = self.weights.shape[1], len(gradient)
        if (beyond := scalar - len(self.magnitude) * groups) >= 0:
            part, encoding, pixel = np.unravel_index(beyond, (2, encodings, len(self.chosen)))
            gradient[encoding, self.chosen[pixel]] = 1j if part else 1
            return gradient
        component, group = divmod(scalar, groups)
        weights = np.zeros(gradient.shape[1])
        weights[self.pixels] = self.weights[:, group]
        weights = weights if self.fit is None else self.fit.remove_adjoint(weights)
        slope = 1j * self.turn.conj() * weights / np.maximum(self.level, 1e-30)
        if encodings == 1:
            return slope
        gradient[0], gradient[component + 1] = -slope[0], slope[component + 1]
        return gradient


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
