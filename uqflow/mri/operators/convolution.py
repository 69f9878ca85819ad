"""Periodic convolution, which is where an iterative reconstruction spends its time.

Notes
-----
The operator is ``x ↦ Σ_coils conj(S) Fᴴ G F S x``, with a real gain G in k-space. With G the
sampling pattern it is AᴴA. An axis along which G is constant needs no transform, so a fully
sampled readout costs nothing. On the CPU one coil image at a time goes through the whole product,
while it is in the cache.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array
from uqflow.mri.operators.arrays import SPACE, fft, ifft, namespace, on_cpu, real_view, transpose
from uqflow.mri.operators.butterflies import plan, run_stages


@dataclass(frozen=True)
class Convolution:
    """``gain`` is G, ``(encoding or 1, kz, ky, kx)``, with length 1 where it is constant.

    ``fused`` holds the arguments of the CPU's kernel, or None where that does not apply.
    """

    gain: Any
    fused: tuple[Array, ...] | None

    @classmethod
    def of(cls, gain: Any) -> Self:
        """From G on the whole grid ``(encoding or 1, kz, ky, kx)``, in the FFT's order."""
        shape, xp = gain.shape[1:], namespace(gain)
        for axis in range(4):
            first = gain[(*(slice(None),) * axis, slice(1), ...)]
            gain = first if gain.shape[axis] > 1 and xp.all(gain == first) else gain
        return cls(gain, _fused_arguments(gain, shape) if on_cpu(gain) else None)

    def __call__(self, images: Any, maps: Any = None) -> Any:
        """Convolve ``(batch, encoding, z, y, x)``. ``maps`` is S, ``(coil, 1, z, y, x)``."""
        if on_cpu(images) and self.fused is not None:
            out, size = np.empty(images.shape, images.dtype), 2 * math.prod(images.shape[2:])
            gain, factors, outer, inner = self.fused
            maps = out[:0] if maps is None else maps
            _convolve(
                real_view(np.ascontiguousarray(images), -1, size),
                real_view(np.ascontiguousarray(maps, out.dtype), len(maps), size),
                gain.astype(out.real.dtype, copy=False),
                factors.astype(out.dtype, copy=False),
                outer,
                inner,
                images.shape[-1],
                real_view(out, -1, size),
            )
            return out
        axes = tuple(axis for axis in SPACE if self.gain.shape[axis] > 1)
        if maps is None:
            return ifft(fft(images, axes=axes) * self.gain, True, axes)
        xp = namespace(images)
        kspace = fft(images[:, None, ...] * maps, True, axes)
        kspace *= self.gain
        return xp.sum(ifft(kspace, True, axes) * xp.conj(maps), axis=1)


def _fused_arguments(gain: Array, shape: tuple[int, ...]) -> tuple[Array, ...] | None:
    """G in the kernel's order, the twiddle factors, the stages along z and y, and those along x."""
    (z, y, x), gain = shape, gain.astype(float)
    tables: tuple[list[Any], list[Any]] = ([], [])
    factors = [np.zeros((0, 8), complex)]
    for axis, lanes in ((1, y * x), (2, x), (3, z * y)):
        if (planned := plan(gain.shape[axis], lanes)) is None:
            return None
        for radix, width, twiddles in planned[0]:
            tables[axis == 3].append((radix, width, sum(map(len, factors)), len(twiddles)))
            factors.append(twiddles)
        gain = gain.take(planned[1], axis) / gain.shape[axis]
    whole = np.broadcast_to(gain, (len(gain), *shape))
    whole = np.moveaxis(whole, 3, 1) if tables[1] else whole
    return (
        np.ascontiguousarray(whole).reshape(len(gain), -1),
        np.vstack(factors),
        *(np.array(table, np.int64).reshape(-1, 4) for table in tables),
    )


@kernel
def _convolve(
    images: Array,
    maps: Array,
    gain: Array,
    factors: Array,
    outer: Array,
    inner: Array,
    width: int,
    out: Array,
) -> None:
    """On flat images as real parts. The last axis is brought to the front for its transform."""
    size = images.shape[1] // 2
    planes = np.empty((2, size), images.dtype)
    turned = np.empty((2, size), images.dtype) if len(inner) else planes
    real, imag = planes[0], planes[1]
    for item in range(len(images)):
        image, total, own_gain = images[item], out[item], gain[item % len(gain)]
        for coil in range(max(len(maps), 1)):
            if len(maps):
                s = maps[coil]
                for i in range(size):
                    a, b, c, d = image[2 * i], image[2 * i + 1], s[2 * i], s[2 * i + 1]
                    real[i], imag[i] = a * c - b * d, a * d + b * c
            else:
                for i in range(size):
                    real[i], imag[i] = image[2 * i], image[2 * i + 1]
            run_stages(planes, outer, factors, False)
            if len(inner):
                _transpose(planes.reshape(2, -1, width), turned.reshape(2, width, -1))
                run_stages(turned, inner, factors, False)
            for part in range(2):
                for i in range(size):
                    turned[part, i] *= own_gain[i]
            if len(inner):
                run_stages(turned, inner, factors, True)
                _transpose(turned.reshape(2, width, -1), planes.reshape(2, -1, width))
            run_stages(planes, outer, factors, True)
            if len(maps):
                s = maps[coil]
                if coil == 0:
                    for i in range(2 * size):
                        total[i] = 0
                for i in range(size):
                    a, b, c, d = real[i], imag[i], s[2 * i], s[2 * i + 1]
                    total[2 * i] += a * c + b * d
                    total[2 * i + 1] += b * c - a * d
            else:
                for i in range(size):
                    total[2 * i], total[2 * i + 1] = real[i], imag[i]


@kernel
def _transpose(source: Array, target: Array) -> None:
    for part in range(2):
        transpose(source[part], target[part])
