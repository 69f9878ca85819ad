"""Coil sensitivities from the centre of k-space, shared by all encodings.

At each pixel the sensitivity is the leading eigenvector of Σⱼ fⱼ fⱼᴴ, where fⱼ is the image of a
small k-space kernel. The kernels span the calibration patches (ESPIRiT, Uecker et al. 2014) or,
where the fully sampled centre is too small for that, are the windowed centre itself.
"""

from typing import Any

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from uqflow.core.arrays import Array
from uqflow.mri.operators.arrays import SPACE

_WIDEST_CENTRE = 24
_NARROWEST_CENTRE = 9
_LOW_RESOLUTION = 16
_WEAKEST_KERNEL = 0.002
_POWER_ITERATIONS = 30
_MATRIX_ELEMENTS_AT_ONCE = 2**21


def estimate_maps(kspace: Array, sampled: Array) -> tuple[Array, tuple[str, ...]]:
    """Unit-norm maps ``(coil, 1, z, y, x)`` and warnings, from whitened, centred k-space.

    Their phase is relative to the strongest combination of coils, which varies smoothly.
    """
    shape = sampled.shape[1:]
    complete = [_full_centre(own) for own in sampled]
    widths = max(complete, key=np.prod)
    warnings: tuple[str, ...] = ()
    if all(w >= min(_NARROWEST_CENTRE, n) for w, n in zip(widths, shape, strict=True)):
        centre = kspace[_centre(shape, widths)]
        kernels = _patch_kernels(centre[:, [own == widths for own in complete]])
    else:
        centre = kspace[_centre(shape, [min(_LOW_RESOLUTION, n) for n in shape])]
        tapers = np.ix_(*(np.hanning(n + 2)[1:-1] for n in centre.shape[2:]))
        kernels = np.moveaxis(centre * tapers[0] * tapers[1] * tapers[2], 1, 0)
        size = " × ".join(str(w) for w, n in zip(widths, shape, strict=True) if n > 1)
        warnings = (
            f"The fully sampled centre of k-space is only {size}, so the coil sensitivities are "
            f"rough and the image may be biased. It should be {_NARROWEST_CENTRE} or more wide.",
        )
    flat = centre.reshape(len(centre), -1)
    strongest = np.linalg.eigh(flat @ flat.conj().T)[1][:, -1]
    # An eigenvector's phase is arbitrary; take the one that makes the centre sample real.
    strongest = strongest * np.exp(
        1j * np.angle(np.vdot(strongest, flat[:, np.abs(flat).sum(0).argmax()]))
    )
    return _leading_vectors(kernels, shape, strongest)[:, None], warnings


def _centre(shape: tuple[int, ...], widths: list[int]) -> tuple[Any, ...]:
    starts = [n // 2 - w // 2 for n, w in zip(shape, widths, strict=True)]
    return (..., *(slice(start, start + w) for start, w in zip(starts, widths, strict=True)))


def _full_centre(sampled: Array) -> list[int]:
    """The widths of a box about the centre in which every point is measured."""
    widths, grown = [1, 1, 1], True
    while grown:
        grown = False
        for axis, size in enumerate(sampled.shape):
            wider = [w + (axis == other) for other, w in enumerate(widths)]
            if (
                wider[axis] <= min(size, _WIDEST_CENTRE)
                and sampled[_centre(sampled.shape, wider)].all()
            ):
                widths, grown = wider, True
    return widths


def _patch_kernels(centre: Array) -> Array:
    """``(kernel, coil, kz, ky, kx)``: the patches' singular vectors that stand above the noise."""
    most = 6 if centre.shape[2] == 1 else 4
    window = [min(most, (n + 2) // 3) for n in centre.shape[2:]]
    patches = np.moveaxis(sliding_window_view(centre, window, axis=SPACE), 0, 4)
    rows = patches.reshape(-1, len(centre) * int(np.prod(window)))
    energies, vectors = np.linalg.eigh(rows.T @ rows.conj())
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
    maps = np.empty((*shape, coils), complex)
    height = max(1, _MATRIX_ELEMENTS_AT_ONCE // (shape[2] * coils**2))
    for z in range(shape[0]):
        plane = np.einsum("z,zyvab,xv->yxab", along_z[z], coefficients, along_x, optimize=True)
        for top in range(0, shape[1], height):
            matrices = np.tensordot(along_y[top : top + height], plane, 1)
            vectors = np.broadcast_to(start[:, None], (*matrices.shape[:3], 1))
            for _ in range(_POWER_ITERATIONS):
                vectors = matrices @ vectors + 1e-12 * vectors
                vectors /= np.linalg.norm(vectors, axis=2, keepdims=True)
            maps[z, top : top + height] = vectors[..., 0]
    return np.ascontiguousarray(np.moveaxis(maps, -1, 0))
