"""How alike a particle's errors are in two successive frames: ρ of eq. 11 (section 2.5)."""

from dataclasses import dataclass

import numpy as np

from uqflow.ptv.arrays import Floats, Integers
from uqflow.ptv.uncertainty.location import Located

FEWEST_LINKS = 10
HIGHEST_CORRELATION = 0.995


@dataclass(frozen=True)
class Correlation:
    """ρ of the errors from the ``image``, and of another ``tracker``'s offsets from the images."""

    image: float = 0.0
    tracker: float = 0.0


def measure_correlation(
    steps: list[tuple[Located, Integers, Located, Integers]], published: bool
) -> Correlation:
    """Measure ρ on ``steps``: two successive frames, each with the rows of the linked particles.

    The errors are unknown, so the disparities stand in for them. Those hold the bias too, which
    does not change from frame to frame, so its share s of the variance is taken out:
    1 − ρ = (1 − ρ of the disparities) / (1 − s). The ``published`` model takes them as they are.
    """
    if sum(len(rows) for _, rows, _, _ in steps) < FEWEST_LINKS:
        return Correlation()
    disparities, offsets, shares = [], [], []
    for first, start, second, end in steps:
        scale = (
            1.0 if published else np.hypot(first.disparity_std[start], second.disparity_std[end])
        )
        disparities.append([first.disparity[start] / scale, second.disparity[end] / scale])
        offsets.append([first.offset[start], second.offset[end]])
        shares.append(first.bias_share[start])
    image = _correlation(np.concatenate(disparities, axis=1))
    if not published:
        image = max(1 - (1 - image) / (1 - float(np.mean(np.concatenate(shares)))), 0.0)
    return Correlation(image, _correlation(np.concatenate(offsets, axis=1)))


def _correlation(both: Floats) -> float:
    a, b = both[:, np.isfinite(both.sum(axis=0))]
    return float(np.clip(a @ b / max(np.sqrt((a @ a) * (b @ b)), 1e-300), 0, HIGHEST_CORRELATION))
