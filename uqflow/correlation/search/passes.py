"""One pass of cross-correlation: deform, correlate, validate, and improve the predictor."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import block_sums, filtered, gaussian, local_mean
from uqflow.correlation.grids.lattice import Lattice
from uqflow.correlation.imaging.deformation import deformed
from uqflow.correlation.search.median_test import neighbours_median
from uqflow.correlation.search.planes import correlation_planes, two_peaks

# Large windows are correlated on binned images, in which they keep this many pixels a side.
_FIRST_SIDE, _LATER_SIDE = 32, 16
# The median test's usual threshold, and the scatter of good peaks in (binned) pixels.
_THRESHOLD, _PEAK_SCATTER = 2.0, 0.2
# Unrelated images correlate by about 2/side at each lag. Few of them reach this many times 1/side.
_CHANCE = 6.0


@dataclass(frozen=True)
class Predictor:
    """A ``displacement`` in px on a ``lattice``, with no gaps.

    ``found`` marks the windows that had a valid peak, and ``second`` those where it was the second.
    """

    lattice: Lattice
    displacement: Array
    found: Array
    second: Array


def search(pair: Any, windows: tuple[int, ...], device: Device) -> Predictor:
    """Correlate the particle images ``pair``, ``(2, row, col)``, with each of the ``windows``.

    The first pass looks as far as a third of its window. Each later one looks a quarter of its own
    around the last one's result.
    """
    predictor, binned = None, {1: pair}
    for window in windows:
        binning = max(window // (_LATER_SIDE if predictor else _FIRST_SIDE), 1)
        if binning not in binned:
            binned[binning] = block_sums(pair, binning, device)
        predictor = _one_pass(binned[binning], binning, window, predictor, device)
    assert predictor is not None
    return predictor


def _one_pass(
    pair: Any, binning: int, window: int, last: Predictor | None, device: Device
) -> Predictor:
    block = window // (2 * binning)
    own = Lattice.of_windows(pair.shape[1:], 2 * block, block)
    lattice = Lattice(binning * block - 0.5, binning * block, own.shape)
    start = np.zeros((2, *own.shape), np.float32)
    if last is not None:
        start = last.lattice.interpolated(last.displacement, lattice)
    moved = deformed(pair, start / binning, own, device)
    reach = block // 2 if last else 2 * block // 3 + 1
    lags, heights = two_peaks(correlation_planes(moved, block, reach, device))
    peaks = np.where(heights[:, None] > _CHANCE / (2 * block), start + binning * lags, np.nan)
    chosen, second = _validated(peaks, binning * _PEAK_SCATTER)
    found = np.isfinite(chosen[0])
    change = np.nan_to_num(chosen - start)
    if last is None and found.any():
        nearest = ndimage.distance_transform_edt(
            ~found, return_distances=False, return_indices=True
        )
        change = change[:, *nearest]
    else:
        change = np.where(found, change, filtered(change, gaussian(1.0)))
    return Predictor(
        lattice, start + local_mean(change, np.ones_like(change[0]), 0.5), found, second
    )


def _validated(peaks: Array, scatter: float) -> tuple[Array, Array]:
    """The first of each window's ``peaks`` that passes the median test, or NaN; and where that is
    the second.
    """
    median, spread = neighbours_median(peaks[0])
    fits = (np.abs(peaks - median) <= _THRESHOLD * (spread + scatter)).all(axis=1)
    second = fits[1] & ~fits[0]
    return np.where(fits[0], peaks[0], np.where(second, peaks[1], np.nan)), second
