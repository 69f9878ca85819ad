"""The darkening that the mean flow causes by itself, because it varies within a voxel.

The usual correction, (m·∂u/∂x)² Δx² / 12, is for a voxel shaped like a box. A voxel of Fourier
encoding is a sinc, which passes an even ramp of phase without loss: there that correction would
take off what was never there. So the measured flow is scanned again, without turbulence.
"""

from functools import partial

import numpy as np
from scipy import fft, ndimage

from uqflow.core.arrays import Array
from uqflow.mri.flow.components import wrap
from uqflow.uncertainty.excess import excess_variance

_SIDE_LOBE = 0.217
"""Of a sinc. A voxel that is fainter, beside a bright one, may hold only that one's ringing."""


def shear_attenuation(
    image: Array, phase_variance: Array, has_signal: Array, filters: list[Array]
) -> tuple[Array, Array]:
    """The change of ln|image| that the mean flow alone gives, and the size of what may be left.

    ``image`` is ``(encoding, z, y, x)``, and so are its ``phase_variance`` from noise and both
    results. ``has_signal`` ``(z, y, x)`` is where the phase means anything. ``filters`` holds for
    each axis the gain of the reconstruction at `np.fft.fftfreq`'s frequencies. The axes' effects
    add, as they do to second order in the phase.

    What is left comes from layers thinner than a voxel, which show only as a second difference h
    of the phase. A step of that height in the middle of a voxel darkens it by h² / 8.
    """
    level = np.abs(image[:1]).astype(np.float32)
    has_signal = has_signal & (level[0] > _SIDE_LOBE * ndimage.maximum_filter(level[0], 5))
    phase = np.angle(image * image[:1].conj()).astype(np.float32) * has_signal  # walls are still
    noise = 6 * (phase_variance + phase_variance[:1]) * has_signal  # of a second difference
    pool = partial(ndimage.uniform_filter, size=(1, 3, 3, 3))
    change, doubt = np.zeros((2, *image.shape), np.float32)
    for axis, gain in enumerate(filters, 1):
        if len(gain) > 3:
            step = wrap(np.roll(phase, -1, axis) - phase)
            last = partial(np.swapaxes, axis1=axis, axis2=-1)
            change += last(_scanned_again(last(level), last(phase), last(step), gain))
            doubt += excess_variance(step - np.roll(step, 1, axis), noise, pool) / 8
    return change, doubt


def _scanned_again(level: Array, phase: Array, step: Array, gain: Array) -> Array:
    """ln|image| less the reference's, for a signal of one ``level`` in all encodings.

    Along the last axis, the level and the ``phase`` are interpolated halfway between the voxels by
    their Fourier series, the phase from its ``step`` to the next voxel so that it may wrap. Of that
    finer signal, the frequencies are kept that a scan keeps.
    """
    half = np.exp(1j * np.pi * fft.fftfreq(len(gain))).astype(np.complex64)
    halfway = phase + fft.ifft(fft.fft(step) / (1 + half)).real
    between = fft.ifft(fft.fft(level) * half).real * np.exp(1j * halfway)
    spectrum = fft.fft(level * np.exp(1j * phase)) + fft.fft(between) / half
    seen = np.log(np.abs(fft.ifft(spectrum * gain.astype(np.float32))) + 1e-30)
    return np.asarray(seen - seen[:1])
