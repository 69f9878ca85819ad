"""Light that stands still, such as a reflection. It would pull every vector on it to zero."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import filtered, gaussian
from uqflow.correlation.measurement import Measurement

FEWEST_PAIRS = 2
_MOST_PAIRS = 8
_CLEAR = 3  # times the median's noise power: what particles that coincide by chance can reach
_DETAIL = 4.0  # px: the std of the Gaussian that parts a pattern from the smooth light around it


@dataclass(frozen=True)
class Background:
    """The static light of the first and of the second image of a pair, ``(2, row, col)`` in counts.

    ``pattern`` is its fine part, and ``share`` the share of the image that has one.
    """

    light: Array
    pattern: Array
    share: float


def has_enough_pairs(measurement: Measurement) -> bool:
    """Whether there are independent images enough. A sequence's show the same particles."""
    return measurement.pairs >= (FEWEST_PAIRS if measurement.pairing == "pairs" else 5)


def static_background(measurement: Measurement) -> Background | None:
    """Each pixel's median over the recording, where that shows a pattern; None if it nowhere does.

    The median of a few frames is noisy, and subtracting it would itself add a static pattern. So
    its detail is kept only where the two halves of the recording agree on it.
    """
    if not has_enough_pairs(measurement):
        return None
    pairs = _distinct_pairs(measurement, _MOST_PAIRS)
    if len(pairs) < FEWEST_PAIRS:
        return None
    step = np.mean([_power(first.astype(np.float32) - second) for first, second in pairs[:2]], 0)
    # Given pairs enough, each laser gets a background of its own, since their speckles differ.
    is_long = measurement.pairing == "pairs" and len(pairs) == _MOST_PAIRS
    groups = zip(*pairs, strict=True) if is_long else [[image for pair in pairs for image in pair]]
    light, pattern, gain = zip(*(_static_part(frames, step) for frames in groups), strict=True)
    share = float(np.mean(np.array(gain) > 0.5))
    if not share:
        return None
    return Background(np.array([light[0], light[-1]]), np.array([pattern[0], pattern[-1]]), share)


def _finite(measurement: Measurement, frame: int) -> Array:
    return np.asarray(np.nan_to_num(measurement.images[frame], posinf=0, neginf=0))


def _distinct_pairs(measurement: Measurement, most: int) -> list[tuple[Array, Array]]:
    """Pairs from all over the recording that share no image. A copy would pass for static light."""
    usable = range(0, measurement.pairs, 1 if measurement.pairing == "pairs" else 2)
    pairs: list[tuple[Array, Array]] = []
    for at in np.linspace(0, len(usable) - 1, min(most, len(usable))).round().astype(int):
        first, second = (_finite(measurement, frame) for frame in measurement.frames_of(usable[at]))
        if not any(np.array_equal(first, image) for pair in pairs for image in pair):
            pairs.append((first, second))
    return pairs


def _static_part(frames: Sequence[Array], step: Array) -> tuple[Array, Array, Array]:
    """The static light in ``frames``, its fine pattern, and the share of the detail that was kept.

    ``step`` is the local mean square of the change within a pair. If the halves of the recording
    differ by more than that, the pattern is particles that creep.
    """
    middle = len(frames) // 4 * 2
    early, late = (_detail(_median(half)) for half in (frames[:middle], frames[middle:]))
    shared, noise = _local(early * late), _local((early - late) ** 2) / 4
    is_clear = (shared > _CLEAR * noise) & (noise < step)
    gain = _with_fringe(is_clear)
    median = _median(frames)
    detail = _detail(median)
    return median - (1 - gain) * detail, gain * detail, gain


def _median(frames: Sequence[Array]) -> Array:
    """The lower median; of up to four frames, the least. NumPy's takes ten times as long."""
    ranked = list(frames)
    for sweep in range(len(ranked)):
        for at in range(sweep % 2, len(ranked) - 1, 2):
            low, high = ranked[at : at + 2]
            ranked[at : at + 2] = np.minimum(low, high), np.maximum(low, high)
    return np.asarray(ranked[(len(ranked) - 1) // 2 * (len(ranked) > 4)], np.float32)


def _local(values: Array) -> Array:
    """The mean under the Gaussian of `_DETAIL`."""
    taps = gaussian(_DETAIL)
    rows, columns = (np.convolve(np.ones(size, "f4"), taps, "same") for size in values.shape)
    return np.asarray(filtered(values, taps) / np.outer(rows, columns).astype(np.float32))


def _with_fringe(patches: Array) -> Array:
    """1 on the ``patches``, fading out around them. A speck keeps only a small weight."""
    return np.minimum(3 * _local(patches.astype(np.float32)), 1)


def _detail(image: Array) -> Array:
    return np.asarray(image - _local(image))


def _power(image: Array) -> Array:
    return _local(_detail(image) ** 2)
