"""Sampling patterns: making a variable-density one, and making others like a given one."""

import math

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.operators.arrays import SPACE

_HALF_DENSITY_RADIUS = 0.15
_CENTRE_SHARE = 0.15
_WIDEST_CENTRE = 24
_LEAST_SHELL = 8
_LEAST_REACH = 0.3
_FEWEST_BEYOND_CENTRE = 16
_SIDELOBE_MARGIN = 5
_LEAST_SIDELOBE_SHARE = 0.02


def variable_density(
    shape: tuple[int, ...], share: float, lines: bool, rng: np.random.Generator
) -> Array:
    """A centred pattern ``(kz, ky, kx)`` with a full centre, denser at low frequencies.

    With ``lines``, whole readouts are kept or dropped. Patterns from equal generators are nested.
    """
    drawn = (*shape[:2], 1) if lines else shape
    offsets = np.ix_(*(np.arange(n) - n // 2 for n in drawn))
    radius = np.sqrt(sum((offset / n) ** 2 for offset, n in zip(offsets, drawn, strict=True)))
    order = rng.exponential(size=drawn) * (1 + (radius / _HALF_DENSITY_RADIUS) ** 2)
    count = max(1, round(share * order.size))
    axes = sum(n > 1 for n in drawn)
    width = min(_WIDEST_CENTRE, ((0.5 if lines else _CENTRE_SHARE) * count) ** (1 / axes))
    order[np.max(np.abs(np.broadcast_arrays(*offsets)), axis=0) <= width / 2] = 0
    pattern = np.zeros(drawn, bool)
    pattern.flat[np.argsort(order, axis=None, kind="stable")[:count]] = True
    return np.broadcast_to(pattern, shape)


def _factorised(sampled: Array) -> tuple[Array, Array]:
    """Split a pattern ``(encoding, kz, ky, kx)`` into two whose logical and is the pattern.

    The first says which lines were chosen, and has length 1 along the axes in which all lines are
    alike, such as the readout. The second says which samples each line holds along those axes.
    """
    profile = np.ones((1, 1, 1, 1), bool)
    for axis in (3, 1, 2):
        across = np.asarray(sampled.any(axis, keepdims=True))
        along = sampled.any(tuple({0, 1, 2, 3} - {axis}), keepdims=True)
        if (sampled == across & along).all() and not across.all():
            sampled, profile = across, profile & along
    return sampled, profile


def squared_radius(shape: tuple[int, ...]) -> Array:
    """|k|² of every grid point in (cycles per pixel)², as a flat array in the FFT's order."""
    return np.ravel(sum(np.ix_(*(np.fft.fftfreq(n) ** 2 for n in shape))))


def _shells(sampled: Array) -> tuple[Array, Array]:
    """Sort k-space into thin shells about its centre.

    Returns the flat positions from the centre outwards, and the shell number of each. Shell 0 is
    the fully sampled centre.
    """
    outwards = np.argsort(squared_radius(sampled.shape[1:]), kind="stable")
    complete = sampled.reshape(len(sampled), -1)[:, outwards].all(axis=0)
    beyond = np.arange(outwards.size) - np.logical_and.accumulate(complete).sum()
    return outwards, np.maximum(0, 1 + beyond // max(_LEAST_SHELL, math.isqrt(outwards.size) // 2))


def reshuffled(sampled: Array, rng: np.random.Generator) -> Array:
    """A pattern in the FFT's order, shuffled within shells. Whole readouts stay whole."""
    choice, profile = _factorised(sampled)
    outwards, shell = _shells(choice)
    source = np.empty_like(outwards)
    source[outwards] = outwards[np.lexsort((rng.random(shell.size), shell))]
    return choice.reshape(len(choice), -1)[:, source].reshape(choice.shape) & profile


def is_structured(sampled: Array) -> bool:
    """Whether a pattern is regular, one-sided, cut off, or has too few lines to act as random.

    The first two show as a sidelobe that chance does not explain.
    """
    choice, profile = _factorised(sampled)
    if not profile.all():
        return True
    outwards, shell = _shells(choice)
    for own in choice:
        taken, excess = own.ravel()[outwards], np.zeros(own.size)
        density = np.bincount(shell, taken) / np.maximum(np.bincount(shell), 1)
        excess[outwards] = taken - density[shell]
        sidelobe = np.abs(np.fft.fftn(excess.reshape(own.shape))).max() ** 2
        chance = max(math.log(own.size) + _SIDELOBE_MARGIN, _LEAST_SIDELOBE_SHARE * own.size)
        reach = squared_radius(own.shape)[own.ravel()].max() ** 0.5
        scant = reach < _LEAST_REACH or taken[shell > 0].sum() < _FEWEST_BEYOND_CENTRE
        if sidelobe > chance * np.sum(excess**2) or (scant and not own.all()):
            return True
    return False


def relatives(sampled: Array) -> list[Array]:
    """Patterns of the same structure that miss what this one measures: its mirror image, itself
    moved by one sample about a fixed centre, and itself drawn in towards the centre."""
    mirrored = np.roll(np.flip(sampled, SPACE), 1, SPACE)
    moved = np.roll(sampled, 1, SPACE)
    radius = squared_radius(sampled.shape[1:]).reshape(sampled.shape[1:])
    moved |= radius < radius[~sampled.all(axis=0)].min()
    choice, profile = _factorised(sampled)
    reach = squared_radius(choice.shape[1:]).reshape(choice.shape[1:])
    drawn_in = choice & (reach <= 0.6 * reach[choice.any(axis=0)].max()) & profile
    return [mirrored, moved, drawn_in]
