"""One pass of cross-correlation: deform, correlate, validate, and improve the predictor."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import block_sums, filtered, gaussian, smoothed
from uqflow.correlation.grids.lattice import Lattice
from uqflow.correlation.imaging.deformation import deformed
from uqflow.correlation.search.median_test import neighbours_median
from uqflow.correlation.search.planes import correlation_planes, two_peaks

# Large windows are correlated on binned images, in which they keep this many pixels a side.
_FIRST_SIDE, _LATER_SIDE = 32, 16
# The median test's usual threshold, and the scatter of good peaks in (binned) pixels.
_THRESHOLD, _PEAK_SCATTER = 2.0, 0.2
# Unrelated images correlate by about 2/side at each lag. Few of them reach this many times 1/side.
# A later pass asks for more: without a peak it still has the last pass's result.
_CHANCE, _LATER_CHANCE = 6.0, 7.0
# A window without a peak follows its neighbours, less so where under this share of them has one.
_DOUBT = 0.1
_MOST_TRIES, _FEW_MISSING = 3, 0.02


@dataclass(frozen=True)
class Predictor:
    """A ``displacement`` in px on a ``lattice``, with no gaps.

    ``found`` marks the windows that had a valid peak, and ``second`` those where it was the second.
    """

    lattice: Lattice
    displacement: Array
    found: Array
    second: Array

    def at(self, other: Lattice) -> Array:
        """The displacement on another lattice. Its slope carries on to the image's edge."""
        own, (rows, columns) = self.lattice, self.lattice.shape
        wider = Lattice(own.origin - own.step, own.step, (rows + 2, columns + 2))
        values = np.pad(self.displacement, ((0, 0), (1, 1), (1, 1)), "reflect", reflect_type="odd")
        return wider.interpolated(values, other)


def search(pair: Any, windows: tuple[int, ...], device: Device) -> Predictor:
    """Correlate the particle images ``pair``, ``(2, row, col)``, with each of the ``windows``.

    The first pass looks as far as a third of its window. Each later one looks a quarter of its own
    around the last one's result. A pass that leaves gaps is repeated while that closes them.
    """
    predictor, binned = None, {1: pair}
    for window in windows:
        binning = max(window // (_LATER_SIDE if predictor else _FIRST_SIDE), 1)
        if binning not in binned:
            binned[binning] = block_sums(pair, binning, device)
        missing = 1.0
        for _ in range(_MOST_TRIES):
            predictor = _one_pass(binned[binning], binning, window, predictor, device)
            before, missing = missing, 1 - predictor.found.mean()
            if missing < _FEW_MISSING or missing > 0.9 * before:
                break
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
        start = last.at(lattice)
    moved = deformed(pair, start / binning, own, device)
    reach = block // 2 if last else 2 * block // 3 + 1
    lags, heights = two_peaks(correlation_planes(moved, block, reach, device))
    shifts = np.where(
        heights[:, None] > (_LATER_CHANCE if last else _CHANCE) / (2 * block),
        binning * lags,
        np.nan,
    )
    # Along an edge the neighbours lie to one side, so a steep flow passes only as a change.
    scatter = binning * _PEAK_SCATTER
    fits = _fit_neighbours(start + shifts, scatter) | _fit_neighbours(shifts, scatter)
    found, second = fits[0] | fits[1], fits[1] & ~fits[0]
    change = np.where(fits[0], shifts[0], np.where(second, shifts[1], 0))
    if last is None and found.any():
        nearest = ndimage.distance_transform_edt(
            ~found, return_distances=False, return_indices=True
        )
        change = change[:, *nearest]
    else:
        around = filtered(np.array([*change, found], np.float32), gaussian(1.0))
        change = np.where(found, change, around[:2] / (around[2] + _DOUBT))
    return Predictor(lattice, start + smoothed(change, 0.5), found, second)


def _fit_neighbours(peaks: Array, scatter: float) -> Array:
    """Whether each of the ``peaks``, ``(peak, 2, row, col)``, passes the normalised median test.

    It is held against its neighbours' first peaks. On a grid too small for that, any peak passes.
    """
    if min(peaks.shape[2:]) < 2:
        return np.asarray(np.isfinite(peaks[:, 0]))
    median, spread = neighbours_median(peaks[0])
    return np.asarray((np.abs(peaks - median) <= _THRESHOLD * (spread + scatter)).all(axis=1))
