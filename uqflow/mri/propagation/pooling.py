"""Variance maps from a few error fields, by pooling each pixel with its neighbours.

With Cartesian sampling the noise of the complex image varies slowly in space. That of the phase
does not, because it is divided by the signal. So errors are first scaled to what they would be at
unit signal, then squared and smoothed, and then scaled back.
"""

import math
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.flow.velocity import RELIABLE_SNR, Readout
from uqflow.mri.operators.arrays import SPACE, namespace

UNIFORM_PHASE = math.pi**2 / 3
"""The variance of a phase about which nothing is known, in rad²."""
_DARKEST = 1e-3
_WIDE_PASSES = 8


def level_of(readout: Readout) -> Any:
    """The image's modulus ``(encoding, pixel)``, kept above zero so that one can divide by it."""
    return namespace(readout.level).clip(readout.level, min=_DARKEST)


def magnitude_mixing(readout: Readout) -> Array:
    """``(component, encoding)``: a magnitude's relative change from those of the encodings.

    A magnitude is the geometric mean of the reference's modulus and another's.
    """
    each = np.eye(readout.level.shape[0])
    return each if len(each) == 1 else (each[1:] + each[0]) / 2


def unit_variance(readout: Readout, mixing: Any) -> Any:
    """The variance ``(row, pixel)`` that unit noise gives to ``mixing`` times the phases."""
    return mixing**2 @ level_of(readout) ** -2


def smoothed(values: Any, shape: tuple[int, ...], passes: int) -> Any:
    """``(row, pixel)`` after ``passes`` of the periodic filter (¼, ½, ¼) along each image axis."""
    xp = namespace(values)
    field = xp.reshape(values, (-1, *shape))
    for axis in (axis for axis in SPACE if shape[axis] > 1):
        for _ in range(passes):
            field = field + xp.roll(field, 1, axis=axis)
            field = (field + xp.roll(field, -1, axis=axis)) / 4
    return xp.reshape(field, values.shape)


def passes_for(fields: int, shape: tuple[int, ...]) -> int:
    """The smoothing for the mean square of this many independent fields.

    More fields need less of it, and so keep more of the map's detail.
    """
    return min(4, max(1, round((6 if shape[0] > 1 else 20) / fields)))


def pooling_precision(
    halves: tuple[Any, Any], readout: Readout, shape: tuple[int, ...], passes: int
) -> float:
    """The relative RMS error of a pooled std where there is signal, measured from the data.

    ``halves`` are the mean squares ``(row, pixel)`` of two independent sets of fields. The error
    has two parts. The scatter shows as the difference between the smoothed halves. What smoothing
    blurs is the same in both, so it shows in the product of their changes by smoothing.
    """
    xp = namespace(halves[0])
    first, second = (smoothed(half, shape, passes) for half in halves)
    size = smoothed(first + second, shape, _WIDE_PASSES) / 2 + 1e-12
    level = xp.min(readout.level, axis=0)
    weight = xp.clip(level / RELIABLE_SNR, max=1.0) ** 8
    total = float(xp.sum(weight)) * first.shape[0] + 1e-30
    scatter = float(xp.sum(weight * ((first - second) / (2 * size)) ** 2))
    blur = float(xp.sum(weight * (first - halves[0]) * (second - halves[1]) / size**2))
    return math.sqrt((scatter + max(blur, 0)) / total) / 2
