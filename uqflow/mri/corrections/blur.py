"""The error of each voxel's velocity from partial volume and ringing at a vessel's wall.

A scan lacks all detail beyond the edge of its k-space, and a wall has plenty. That detail is
judged by the finest that was measured: by the change of phase when the outermost part of k-space
is filtered away too. The error is taken to stand to that change as it does at a sharp edge. Where
the velocity falls gently towards the wall, this overstates it.
"""

import numpy as np
import scipy  # loads ndimage on first use

from uqflow.core.arrays import Array
from uqflow.mri.corrections.frames import Corrected
from uqflow.mri.propagation.pooling import UNIFORM_PHASE

FILTER = np.array([-1, 4, 10, 4, -1]) / 16
"""Its gain at k radians per voxel is 1 − sin⁴(k/2), so it leaves a parabolic profile as it is."""
AT_THE_WALL, FURTHER_IN = 1.8, 0.8
"""RMS error over RMS change in the image ½ + Si(πx)/π of an edge: in its first voxel, and next."""
_MARGIN = 3
_LEAST_LEAK = 0.05
"""Of the contrast across the wall. A blurred one shows about a sixth of it just outside."""
_SIGNIFICANT = 4


def blur_variance(corrected: Corrected, lumen: Array) -> Array:
    """The mean squared error ``(component, z, y, x)`` of one frame's phase, in rad².

    It is estimated in the ``lumen`` ``(z, y, x)`` and one voxel beyond. What noise and the
    reconstruction error explain is left out, since they have their own terms. It is zero if
    no signal leaks across the wall, because the wall's voxels are then whole ones.
    """
    maps, variance = corrected.maps, np.zeros(corrected.phase.shape, np.float32)
    (tight,) = scipy.ndimage.find_objects(lumen.astype(np.int8))
    box = tuple(slice(max(own.start - _MARGIN, 0), own.stop + _MARGIN) for own in tight)
    window, inside, level = (slice(None), *box), lumen[box], corrected.snr[box].astype(np.float32)
    signal = level * np.exp(1j * np.nan_to_num(corrected.phase[window]).astype(np.float32))
    # A mask that is drawn generously ends beyond the wall, in voxels of under half the signal.
    reference = np.abs(maps.image[0][box])
    inside = inside & (reference >= 0.45 * np.quantile(reference[inside], 0.75))
    core = scipy.ndimage.binary_erosion(inside, border_value=1)
    near = scipy.ndimage.binary_dilation(inside)
    wall, outside = inside & ~core, near & ~inside
    # A reconstruction's error blurs a wall too, and may be the same all along it.
    error = (
        np.zeros(signal.shape)
        if maps.reconstruction_error is None
        else maps.reconstruction_error[window]
    )
    leak = np.sqrt(
        np.sum(np.nan_to_num(error * level**2)[:, wall | outside]) / max((wall | outside).sum(), 1)
    )
    if not _is_blurred(signal, leak, wall, outside, scipy.ndimage.binary_dilation(near) & ~near):
        return variance

    axes = [axis for axis in (1, 2, 3) if signal.shape[axis] > 1]
    filtered = signal
    for axis in axes:
        filtered = scipy.ndimage.convolve1d(filtered, FILTER, axis, mode="mirror")
    squares = np.angle(filtered * signal.conj()) ** 2
    noise_gain = 1 - 2 * FILTER[2] ** len(axes) + np.sum(FILTER**2) ** len(axes)
    excess = np.nan_to_num(squares - noise_gain * maps.noise[window] - error, neginf=0)
    # One voxel's change says little about its own error, which depends on just where the wall cuts
    # it. So neighbours at the same depth in the vessel are averaged.
    for layer, factor in ((core, FURTHER_IN), (wall, AT_THE_WALL), (outside, AT_THE_WALL)):
        count = scipy.ndimage.uniform_filter(layer.astype(np.float32), 5)[layer]
        total = scipy.ndimage.uniform_filter(excess * layer, 5, axes=axes)[:, layer]
        variance[window][:, layer] = np.clip(factor**2 * total / count, 0, UNIFORM_PHASE)
    return variance


def _is_blurred(signal: Array, explained: float, *layers: Array) -> bool:
    """Whether the voxels just outside the wall share in the signal of those just inside.

    ``signal`` ``(component, z, y, x)`` is complex, in noise stds, so the contrast may be one of
    magnitude or of phase. ``layers`` are the wall's voxels, and the first and second beyond them.
    Whole voxels would make these two equal, but for what is ``explained`` by the reconstruction.
    """
    if not all(layer.any() for layer in layers):
        return False
    # Medians, since flow lies outside wherever the mask cuts through the fluid.
    parts = np.concatenate([signal.real, signal.imag])
    wall, outside, far = (np.median(parts[:, layer], axis=1) for layer in layers)
    contrast, noise = np.linalg.norm(wall - far), np.sqrt(sum(1 / s.sum() for s in layers[1:]))
    return bool(
        np.linalg.norm(outside - far) > _LEAST_LEAK * contrast + _SIGNIFICANT * noise + explained
    )
