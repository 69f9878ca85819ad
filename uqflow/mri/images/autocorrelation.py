"""The correlation of image noise between pixels and between frames."""

import numpy as np
import scipy  # loads its subpackages on first use

from uqflow.core.arrays import Array
from uqflow.mri.flow.correlation import Correlation
from uqflow.mri.operators.arrays import SPACE

_LONGEST_LAG = 6
_SHELL = 3
"""The lags just beyond the correlation's reach, which show what a smooth trend adds to all."""
_WEAKEST = 0.04
"""A smaller correlation is taken for none."""
_SIGNIFICANCE = 3.5


def box_mean(values: Array, width: int, passes: int) -> Array:
    """A moving average over the last three axes, repeated, with zeros beyond the image."""
    axes = [axis for axis in SPACE if values.shape[axis] > 1]
    for _ in range(passes):
        values = scipy.ndimage.uniform_filter(values, width, mode="constant", axes=axes)
    return values


def measure_correlation(scores: Array, used: Array) -> tuple[Correlation, float]:
    """The correlation, and the degrees of freedom of its sum over the lags in space.

    ``scores`` is ``(frame, component, z, y, x)``: noise of unit variance in the pixels ``used``,
    and zero elsewhere. Its frames are successive, but for the last, which is a distant one.
    """
    space, lags = _in_space(scores.reshape(-1, *used.shape), used)
    time = _in_time(scores, used, float(np.sum(space**2)))
    frames = Correlation(time=time).independent_frames(len(scores))
    return Correlation(space, time), float(used.sum() * frames / lags)


def _in_space(fields: Array, used: Array) -> tuple[Array, float]:
    """The correlation over the lags that it reaches, and how many lags' errors its sum holds."""
    widest = [min(_LONGEST_LAG + _SHELL, size // 2) for size in used.shape]
    lags = np.ix_(*(np.arange(-most, most + 1) for most in widest))
    padded = [scipy.fft.next_fast_len(n + most) for n, most in zip(used.shape, widest, strict=True)]

    def lagged_sums(stack: Array) -> Array:
        power = sum(np.abs(scipy.fft.rfftn(field, padded)) ** 2 for field in stack)
        return scipy.fft.irfftn(power, padded)[lags]

    pairs = np.rint(lagged_sums(1.0 * used[None])) * len(fields)
    sums = lagged_sums(fields)
    centre = tuple(widest)
    # Chance gives correlated noise larger errors, by the sum of the squared correlations.
    near = tuple(slice(max(most - 1, 0), most + 2) for most in widest)
    chance = np.sqrt(np.sum((sums[near] / np.maximum(pairs[near], 1)) ** 2) / np.maximum(pairs, 1))

    def plateau(reach: list[int]) -> tuple[Array, float]:
        beyond = np.max(np.broadcast_arrays(*map(np.subtract, map(np.abs, lags), reach)), axis=0)
        shell = (beyond > 0) & (beyond <= _SHELL)
        return beyond <= 0, float(sums[shell].sum() / max(pairs[shell].sum(), 1))

    reach = [min(_LONGEST_LAG, most) for most in widest]
    for _ in range(2):
        found = sums / np.maximum(pairs, 1) - plateau(reach)[1]
        clear = np.where(np.abs(found) > np.maximum(_WEAKEST, _SIGNIFICANCE * chance), found, 0)
        for axis in range(3):
            line = clear[(*centre[:axis], slice(centre[axis], None), *centre[axis + 1 :])]
            reach[axis] = _reach(line[: reach[axis] + 1])
    window, level = plateau(reach)
    # A weak positive plateau is an error of middling size, such as faint ghosts, and stays in.
    level -= float(np.clip(level, 0, _WEAKEST))
    found = (sums / np.maximum(pairs, 1) - level)[window].reshape([2 * most + 1 for most in reach])
    found /= found[tuple(reach)]
    # Filters mostly act along each axis in turn, which makes the correlation a product. That has
    # far fewer numbers to measure, and is kept wherever the data do not contradict it.
    lines = [found[(*reach[:axis], slice(None), *reach[axis + 1 :])] for axis in range(3)]
    product = np.einsum("a,b,c->abc", *lines)
    limit = np.maximum(_WEAKEST, _SIGNIFICANCE * chance[window].reshape(found.shape))
    departs = np.abs(found - product) > limit
    return np.where(departs, found, product), 1.0 + 2 * sum(reach) + departs.sum()


def _reach(line: Array) -> int:
    """The last lag to count, from the correlations along an axis, which are zero where unclear.

    Interpolation makes them alternate in sign with zeros in between. So three zeros end the
    search, and a sum never ends on a negative lobe.
    """
    last = 0
    for lag in np.flatnonzero(line):
        last = int(lag) if lag - last <= 3 else last
    return min(last + 2 * bool(line[last] < 0), len(line) - 1)


def _in_time(scores: Array, used: Array, shared_pixels: float) -> Array:
    """The correlation at the lags 0, 1, …, and last at a long one.

    Scanners interpolate between frames. Differences between nearby pixels are compared, so that
    what is left of a steady background phase does not count.
    """
    pairs = used[..., 2:] & used[..., :-2]
    if len(scores) < 2 or not pairs.any():
        return Correlation().time
    steps = (scores[..., 2:] - scores[..., :-2])[..., pairs].reshape(len(scores), -1)
    matrix = np.corrcoef(steps)
    found = [np.diagonal(matrix[:-1, :-1], lag).mean() for lag in range(len(scores) - 1)]
    found.append(matrix[:-1, -1].mean() if len(scores) > 4 else matrix[0, -1])
    floor = max(_WEAKEST, _SIGNIFICANCE * np.sqrt(1.5 * shared_pixels / pairs.sum()))
    time = np.where(np.abs(found) > floor, found, 0.0)
    time[-1] = max(time[-1], 0.0)
    return time
