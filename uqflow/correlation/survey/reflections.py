"""Reflections in a recording that is too short to give a background."""

import numpy as np
from scipy import ndimage

from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import block_sums, local_mean

_BLOCK, _REACH = 4, 1.5  # px; the std of the pooling, in blocks
_CLEARLY = 2.0
_FARTHEST = 8  # blocks
_FRINGE = 2  # blocks around a patch, where its pattern is too faint to tell


def reflections(still: Array, matched: Array) -> Array:
    """True on the pixels where a static pattern outweighs the particles, ``(row, col)``.

    ``still`` is a pair as recorded, and ``matched`` the same as deformed. Particles at rest also
    make a static pattern, but then the images match. On a reflection, the particles that pass over
    it stay unmatched. Each such patch is followed out to where its pattern has become faint.
    """
    seen = block_sums(np.float32(1) * (matched[0] != 0), _BLOCK) / _BLOCK**2

    def local(values: Array) -> Array:
        return local_mean(block_sums(values, _BLOCK) / _BLOCK**2, seen, _REACH)

    def covariance(first: Array, second: Array) -> Array:
        return np.asarray(local(first * second) - local(first) * local(second))

    static, shared = covariance(*still), covariance(*matched)
    unmatched = local((matched[0] - matched[1]) ** 2) / 2
    moves = (static < shared / 2) & (seen > 0)
    if moves.mean() < 0.25:
        return np.zeros(still.shape[1:], bool)
    particles = np.median((shared + unmatched)[moves])
    is_static = (static > particles / 2) & (static > 0.9 * shared)
    cores = is_static & (static > _CLEARLY * particles) & (unmatched > particles / _CLEARLY)
    patches = ndimage.binary_propagation(
        ndimage.binary_opening(cores), mask=is_static & (unmatched > particles / 4)
    )
    # Where the flow over it is slow, the particles match too; there only its brightness tells.
    patches |= ndimage.binary_dilation(patches, iterations=_FARTHEST, mask=static > particles)
    pixels = np.kron(
        ndimage.binary_dilation(patches, iterations=_FRINGE), np.ones((_BLOCK, _BLOCK), bool)
    )
    return np.pad(pixels, [(0, size % _BLOCK) for size in still.shape[1:]], "edge")
