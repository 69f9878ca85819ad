"""The default windows: the first from the displacement, the last from the seeding and the noise."""

from typing import Any

import numpy as np

from uqflow.compute.device import Device
from uqflow.core.errors import InputError
from uqflow.correlation.refinement.scales import TOLERATED_NOISE
from uqflow.correlation.search.passes import Predictor, search

_FIRST, _LAST = (64, 128, 256), (16, 24, 32, 48, 64)
_FEWEST_PARTICLES = 4  # that are bright enough to count; a window has about twice as many
_ENOUGH_PEAKS, _CLEARLY_MORE = 0.9, 1.05


def check_windows(windows: tuple[int, ...], shape: tuple[int, int]) -> None:
    if windows[0] > min(shape) or 2 * windows[-1] > min(shape):
        raise InputError(
            f"--windows {','.join(map(str, windows))} is too large for images of {shape[1]} × "
            f"{shape[0]} px; start with {min(shape)} at most, and end with half of that at most."
        )


def scout(pair: Any, device: Device) -> tuple[tuple[int, ...], Predictor]:
    """Windows that find the particle images ``pair`` down to the smallest size, and their result.

    The first one is at least four times the displacement, which leaves room for faster pairs,
    unless so few such windows fit in the image that they could not follow the flow.
    """
    side = min(pair.shape[1:])
    sizes = [size for size in _FIRST if 2 * size <= side] or [32]
    first, best = sizes[0], search(pair, ladder(sizes[0], _LAST[0]), device)
    for size in sizes[1:]:
        if best.found.mean() > _ENOUGH_PEAKS:
            break
        other = search(pair, ladder(size, _LAST[0]), device)
        if other.found.mean() > _CLEARLY_MORE * best.found.mean():
            first, best = size, other
    farthest = np.percentile(np.abs(best.displacement).max(axis=0), 99)
    roomy = [size for size in sizes if size > first and 3 * size <= side]
    while roomy and first < 4 * farthest:
        first = roomy.pop(0)
    return ladder(first, _LAST[0]), best


def last_window(seeding: float, noise: float, shape: tuple[int, int]) -> int:
    """The smallest that holds enough particles, at ``seeding`` per pixel, with tolerable noise.

    ``noise`` is the smallest window's, in px. It falls in proportion to a window's side.
    """
    fitting = [size for size in _LAST if 2 * size <= min(shape)]
    for size in fitting:
        if seeding * size**2 >= _FEWEST_PARTICLES and noise * _LAST[0] / size <= TOLERATED_NOISE:
            return size
    return fitting[-1]


def ladder(first: int, last: int) -> tuple[int, ...]:
    """Halving from ``first`` down to ``last``."""
    halves = (first >> step for step in range(first.bit_length()))
    return (*(size for size in halves if size > 1.25 * last), last)
