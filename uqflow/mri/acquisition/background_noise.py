"""The noise level from signal-free background, when nothing better is in the file."""

from dataclasses import replace

import numpy as np
import scipy  # loads ndimage on first use, and most runs need none

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.mri.acquisition.noise import Noise
from uqflow.mri.operators.arrays import SPACE, power

EDGE_OF_KSPACE = "background at the edge of k-space"
_NEIGHBOURS = 48
_FIRST_QUANTILE = 0.1
_MOST_CORRELATION = 0.3
_CURE = "Give --noise-std, a noise scan or repetitions."


def from_background(kspace: Array, counts: Array) -> Noise:
    """From centred k-space ``(coil, encoding, kz, ky, kx)``, averaged over ``counts`` repetitions.

    Undersampling spreads signal over the whole image, so only the axes that are completely sampled
    are transformed. The noise stays white in that space, and its quietest part is taken.
    """
    sampled = counts > 0
    whole = [
        a
        for a in SPACE
        if sampled.shape[a] > 1 and (sampled == sampled.any(a, keepdims=True)).all()
    ]
    if not whole:  # an asymmetric echo is a whole readout too, only a shorter one
        measured = sampled.any(axis=(0, 1, 2))
        if (sampled[..., measured] == sampled.any(-1, keepdims=True)).all():
            kspace, counts, sampled = (a[..., measured] for a in (kspace, counts, sampled))
            whole = [-1]
    values = kspace * np.sqrt(counts)
    if whole:
        values = np.fft.ifftn(np.fft.ifftshift(values, whole), axes=whole, norm="ortho")
    quiet = _quietest(power(values).mean(axis=0), sampled)
    if not quiet.any():
        raise InputError(f"The scan has no noise to measure. {_CURE}")
    source = "background" if whole else EDGE_OF_KSPACE
    noise = Noise.from_residuals(source, values[:, quiet], int(quiet.sum()))
    if any(_correlation(values, quiet, axis) > _MOST_CORRELATION for axis in whole):
        raise InputError(
            "No signal-free background was found to take the noise level from: the object fills "
            f"the image, or k-space is filtered or padded with zeros. {_CURE}"
        )
    caveat = (
        "Ghosts or faint signal there make it too high, and filters too low."
        if whole
        else "With this sampling that is the edge of k-space, where some signal remains, so the "
        "uncertainties may be too large."
    )
    warning = f"The noise level was estimated from signal-free background. {caveat} {_CURE}"
    return replace(noise, warnings=(warning,))


def _quietest(energy: Array, sampled: Array) -> Array:
    """Select the sampled points whose neighbours' mean ``energy`` is at the noise floor.

    A point's own value plays no part in its selection. Otherwise small values would be preferred,
    and the noise level underestimated.
    """
    axes = [axis for axis in SPACE if energy.shape[axis] > 1]
    width = ((_NEIGHBOURS + 1) / sampled.mean()) ** (1 / len(axes))
    sizes = [min(int(width) | 1, energy.shape[axis]) for axis in axes]

    def around(values: Array) -> Array:
        mean = scipy.ndimage.uniform_filter(values.astype(float), sizes, mode="wrap", axes=axes)
        return mean * np.prod(sizes) - values

    neighbours = np.rint(around(sampled))
    usable = sampled & (neighbours >= 0.25 * np.median(neighbours[sampled])) & (neighbours > 0)
    if not usable.any():
        return usable
    level = around(energy) / np.maximum(neighbours, 1)
    margin = 1 + 1.5 / np.sqrt(np.maximum(neighbours, 1))
    quiet = usable & (level <= np.quantile(level[usable], _FIRST_QUANTILE))
    for _ in range(3):
        quiet = usable & (level <= margin * energy[quiet].mean()) if quiet.any() else quiet
    return quiet & (energy.mean() * 1e-13 < level)


def _correlation(values: Array, chosen: Array, axis: int) -> float:
    """The correlation of neighbouring ``chosen`` values along an axis, less what chance explains.

    White noise gives about zero, and signal or filtered noise much more.
    """
    pairs = chosen & np.roll(chosen, 1, axis)
    if not pairs.any():
        return 1.0
    here, beside = values[:, pairs], np.roll(values, 1, axis)[:, pairs]
    found = abs(np.vdot(here, beside)) / (np.linalg.norm(here) * np.linalg.norm(beside))
    return float(found - 2 / np.sqrt(pairs.sum()))
