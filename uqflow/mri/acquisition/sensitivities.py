"""Coil sensitivities from the centre of k-space, shared by all encodings.

At each pixel the sensitivity is the leading eigenvector of Σⱼ fⱼ fⱼᴴ, where fⱼ is the image of a
small k-space kernel. The kernels span the calibration patches (ESPIRiT, Uecker et al. 2014) or,
where the fully sampled centre is too small for that, are the windowed centre itself.
"""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array
from uqflow.mri.acquisition.calibration import Calibration
from uqflow.mri.operators.arrays import SPACE

_NARROWEST_FOR_PATCHES = 3
_LOW_RESOLUTION = 16
"""The width of the windowed centre that stands in for ESPIRiT's kernels."""
_WEAKEST_KERNEL = 0.002
"""Kernels whose singular value is below this share of the largest are dropped."""
_POWER_ITERATIONS = 30
_PIXELS_AT_ONCE = 256


def estimate_maps(calibration: Calibration, shape: tuple[int, ...], other: bool = False) -> Array:
    """Sensitivities ``(coil, 1, z, y, x)`` of unit norm, for an image of ``shape``.

    ``calibration`` must be whitened. The maps' phase is relative to the strongest combination of
    coils, which varies smoothly over the image. ``other`` asks for a second estimate by the
    windowed centre. Its difference from the first shows how poorly a narrow centre fixes them.
    """
    patches = calibration.reaches(_NARROWEST_FOR_PATCHES, shape)
    if patches and not other:
        centre = calibration.complete_centre()
        kernels = _patch_kernels(centre)
    else:
        width = _LOW_RESOLUTION // 2 if other and not patches else _LOW_RESOLUTION
        centre = calibration.centre([min(width, n) for n in shape])
        tapers = np.ix_(*(np.hanning(n + 2)[1:-1] for n in centre.shape[2:]))
        kernels = np.moveaxis(centre * tapers[0] * tapers[1] * tapers[2], 1, 0)
    flat = centre.reshape(len(centre), -1)
    strongest = np.linalg.eigh(flat @ flat.conj().T)[1][:, -1]
    # An eigenvector's phase is arbitrary; take the one that makes the centre sample real.
    strongest = strongest * np.exp(
        1j * np.angle(np.vdot(strongest, flat[:, np.abs(flat).sum(0).argmax()]))
    )
    return _leading_vectors(kernels, shape, strongest)[:, None]


def unit_norm(maps: Array) -> Array:
    """Maps ``(coil, …)`` scaled to unit norm over the coils. Where all are zero they stay so."""
    norm = np.linalg.norm(maps, axis=0)
    return maps / np.where(norm > 0, norm, 1)


def _patch_kernels(centre: Array) -> Array:
    """ESPIRiT's kernels ``(kernel, coil, kz, ky, kx)``, from a whitened, fully sampled centre.

    Every small window of ``centre`` ``(coil, encoding, kz, ky, kx)`` is a row of a matrix. The
    kernels are its singular vectors that stand above the largest value that unit noise gives
    (Marchenko and Pastur). The window is half as wide as the centre: a narrower one cannot hold the
    sensitivities' bandwidth.
    """
    most = 6 if centre.shape[2] == 1 else 4
    window = [min(n, most, max(2, (n + 1) // 2)) for n in centre.shape[2:]]
    patches = np.moveaxis(sliding_window_view(centre, window, axis=SPACE), 0, 4)
    rows = patches.reshape(-1, len(centre) * int(np.prod(window)))
    rows = rows.astype(np.complex64)
    energies, vectors = np.linalg.eigh((rows.T @ rows.conj()).astype(complex))
    noise_edge = 2 * (np.sqrt(rows.shape[0]) + np.sqrt(rows.shape[1])) ** 2
    kept = energies >= min(max(noise_edge, _WEAKEST_KERNEL**2 * energies[-1]), energies[-1])
    # If every vector were kept, every pixel's matrix would be the identity.
    kept[: len(kept) // 3] = False
    return vectors[:, kept].T.reshape(-1, len(centre), *window)


def _leading_vectors(kernels: Array, shape: tuple[int, ...], start: Array) -> Array:
    """``(coil, z, y, x)``, by power iteration from ``start``, a few image rows at a time."""
    coils = kernels.shape[1]
    lags = [2 * n - 1 for n in kernels.shape[2:]]
    small = scipy.fft.ifftn(kernels, lags, axes=SPACE)
    # The matrix field is band-limited, so these few coefficients give it at any pixel.
    field = np.einsum("jazyx,jbzyx->zyxab", small, small.conj(), optimize=True)
    coefficients = scipy.fft.fftn(field / np.abs(field).max(), axes=(0, 1, 2), norm="forward")
    along_z, along_y, along_x = (
        np.exp(2j * np.pi * np.outer(np.arange(n) - n // 2, np.fft.fftfreq(m) * m) / n)
        for n, m in zip(shape, lags, strict=True)
    )
    coefficients = coefficients.astype(np.complex64)
    along_z, along_y, along_x = (a.astype(np.complex64) for a in (along_z, along_y, along_x))
    maps = np.empty((coils, *shape), complex)
    height = max(1, _PIXELS_AT_ONCE // shape[2])
    for z in range(shape[0]):
        plane = np.einsum("z,zyvab,xv->abyx", along_z[z], coefficients, along_x, optimize=True)
        for top in range(0, shape[1], height):
            matrices = (along_y[top : top + height] @ plane).reshape(coils, coils, -1)
            real, imag = _power_iteration(
                matrices.real.copy(), matrices.imag.copy(), start.astype(np.complex64)
            )
            maps[:, z, top : top + height] = (real + 1j * imag).reshape(coils, -1, shape[2])
    return unit_norm(maps)


@kernel
def _power_iteration(real: Array, imag: Array, start: Array) -> Array:
    """The leading eigenvectors ``(part, coil, pixel)`` of matrices ``(coil, coil, pixel)``."""
    coils, _, size = real.shape
    old, new = np.empty((2, coils, size), np.float32), np.empty((2, coils, size), np.float32)
    norm = np.empty(size, np.float32)
    for a in range(coils):
        for i in range(size):
            old[0, a, i], old[1, a, i] = start[a].real, start[a].imag
    for _ in range(_POWER_ITERATIONS):
        for i in range(size):
            norm[i] = 0
        for a in range(coils):
            for i in range(size):  # a little of the old vector, in case the matrix is zero
                new[0, a, i], new[1, a, i] = 1e-12 * old[0, a, i], 1e-12 * old[1, a, i]
            for b in range(coils):
                for i in range(size):
                    new[0, a, i] += real[a, b, i] * old[0, b, i] - imag[a, b, i] * old[1, b, i]
                    new[1, a, i] += real[a, b, i] * old[1, b, i] + imag[a, b, i] * old[0, b, i]
            for i in range(size):
                norm[i] += new[0, a, i] * new[0, a, i] + new[1, a, i] * new[1, a, i]
        for a in range(coils):
            for i in range(size):
                scale = np.float32(1) / np.sqrt(norm[i])
                old[0, a, i], old[1, a, i] = scale * new[0, a, i], scale * new[1, a, i]
    return old
