"""The velocity of linked particles, and its uncertainty (section 2.5)."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from uqflow.ptv.arrays import Floats, Integers, diagonal
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.reconstruction.intersection import ROWS_AT_ONCE, sensitivity, through_calibration
from uqflow.ptv.uncertainty.location import Located

FEWEST_LINKS = 10
# Matching picks small disparities, so those of linked particles flatter them. Their error falls
# only as this power of their disparity variance, in simulations of dense triangulation.
LEVEL_POWER = 0.5
HIGHEST_CORRELATION = 0.995


@dataclass(frozen=True)
class Correlation:
    """How alike a particle's errors are in two successive frames.

    ``image`` is that of its disparities; ``tracker`` is that of another tracker's offsets.
    ``level`` is the variance of linked particles over that of all, among which ghosts
    and poor matches are commoner.
    """

    image: float = 0.0
    tracker: float = 0.0
    level: float = 1.0

    def image_variance(self, located: Located) -> Floats:
        """The variance ``(n, 3)`` from image errors and bias, for particles that were linked."""
        return located.variance("image", "bias") * (
            1 - (1 - self.level) * located.pooled_share[:, None]
        )


def measure_correlation(pairs: list[tuple[Located, Located]], published: bool) -> Correlation:
    """Measure ρ of eq. 11: how alike a particle's errors are in two successive frames.

    Each of ``pairs`` holds the same particles at the start and at the end of their steps. The
    errors are unknown, so their disparities stand in for them.
    """
    if sum(len(start) for start, _ in pairs) < FEWEST_LINKS:
        return Correlation()
    first, second, offset_first, offset_second = [], [], [], []
    for start, end in pairs:
        scale = 1.0 if published else np.hypot(start.disparity_std, end.disparity_std)
        first.append(start.disparity / scale)
        second.append(end.disparity / scale)
        offset_first.append(start.offset)
        offset_second.append(end.offset)
    standard = np.concatenate(
        [ends.disparity / ends.disparity_std for pair in pairs for ends in pair]
    )
    level = 1.0 if published else min(1.0, float(np.nanmean(standard**2)) ** LEVEL_POWER)
    return Correlation(
        _correlation(first, second), _correlation(offset_first, offset_second), level
    )


def _correlation(first: list[Floats], second: list[Floats]) -> float:
    a, b = np.concatenate(first), np.concatenate(second)
    both = np.isfinite(a + b)
    a, b = a[both], b[both]
    return float(np.clip(a @ b / max(np.sqrt((a @ a) * (b @ b)), 1e-300), 0, HIGHEST_CORRELATION))


def step_variance(
    start: Located, end: Located, correlation: Correlation, published: bool
) -> dict[str, Floats]:
    """Return the variance ``(n, 3)`` in m² of the steps ``end − start``, by source.

    Errors with the correlation ρ give σ₁² + σ₂² − 2ρσ₁σ₂; the calibration is left to
    `calibration_effects`. With ``published``, eq. 11 is used as printed.
    """
    if published:  # the bias stays, and the covariance counts only once
        one, two = start.variance("image", "calibration"), end.variance("image", "calibration")
        parts = {
            "image": one + two - correlation.image * np.sqrt(one * two),
            "bias": start.variance("bias"),
        }
    else:
        one, two = correlation.image_variance(start), correlation.image_variance(end)
        parts = {
            "image": _difference(one, two, correlation.image),
            "pairs": _difference(
                start.variance("pairs"), end.variance("pairs"), HIGHEST_CORRELATION
            ),
        }
    if "vibration" in start.parts:
        parts["vibration"] = start.variance("vibration") + end.variance("vibration")
    if "tracker" in start.parts:
        parts["tracker"] = _difference(
            start.variance("tracker"), end.variance("tracker"), correlation.tracker
        )
    return parts


def _difference(one: Floats, two: Floats, rho: float) -> Floats:
    return one + two - 2 * rho * np.sqrt(one * two)


def calibration_effects(
    cameras: Cameras, start: Located, end: Located, cell: Integers
) -> tuple[Floats, Floats]:
    """What the calibration's error does to the steps ``end − start``.

    Both ends share one calibration, so only the difference of its effects remains. Returns each
    step's variance ``(n, 3)`` in m², and for each of the ``cell`` numbers ``(n,)`` that occurs, the
    derivative ``(cells, 3 × 38 N)`` of the sum of its steps by the coefficients.
    """
    cells, slot = np.unique(cell, return_inverse=True)
    variance, sums = np.empty((len(start), 3)), np.zeros((len(cells), 3 * len(cameras.covariance)))
    into_cells = csc_array(
        (np.ones(len(slot)), slot, np.arange(len(slot) + 1)), (len(cells), len(slot))
    )
    for first in range(0, len(start), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        effect = sensitivity(cameras, end.position[rows], end.gain[rows])
        effect -= sensitivity(cameras, start.position[rows], start.gain[rows])
        variance[rows] = diagonal(through_calibration(cameras, effect))
        sums += into_cells[:, rows] @ effect.reshape(len(effect), -1)
    return variance, sums
