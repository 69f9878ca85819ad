"""First differences of images, and their simplest smoothing.

Notes
-----
Along one axis the stencil is ``(D x)[i] = x[i + 1] − x[i]``. At the last index it wraps round if
``periodic``, and is zero otherwise (T of eq. 10).
"""

from typing import Any

import numpy as np

from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array
from uqflow.mri.operators.arrays import SPACE, namespace


def active_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Those of the axes z, y and x, counted from the end, that are longer than 1."""
    return tuple(axis for axis in SPACE if shape[axis] > 1)


def _without_last(image: Any, axis: int) -> Any:
    kept = namespace(image).asarray(image, copy=True)
    kept[(..., -1, *(slice(None),) * (-1 - axis))] = 0
    return kept


def difference(image: Any, axis: int, periodic: bool) -> Any:
    """D x along one axis, with the shape of ``image``."""
    steps = namespace(image).roll(image, -1, axis=axis) - image
    return steps if periodic else _without_last(steps, axis)


def difference_adjoint(steps: Any, axis: int, periodic: bool) -> Any:
    """Dᴴ, the adjoint of `difference`: ``steps[i − 1] − steps[i]`` along the axis."""
    steps = steps if periodic else _without_last(steps, axis)
    return namespace(steps).roll(steps, 1, axis=axis) - steps


def smoothed(values: Any, shape: tuple[int, ...], passes: int) -> Any:
    """``(…, pixel)`` after ``passes`` of the periodic filter (¼, ½, ¼) along each image axis."""
    xp = namespace(values)
    field = xp.reshape(values, (-1, *shape))
    for axis in (axis for axis in SPACE if shape[axis] > 1):
        for _ in range(passes):
            field = field + xp.roll(field, 1, axis=axis)
            field = (field + xp.roll(field, -1, axis=axis)) / 4
    return xp.reshape(field, values.shape)


def laplacian_spectrum(shape: tuple[int, ...]) -> Array:
    """The eigenvalues of Σ DᴴD over the axes, periodic, in the FFT's order."""
    return np.asarray(sum(np.ix_(*(4 * np.sin(np.pi * np.arange(n) / n) ** 2 for n in shape))))


def real_strides(shape: tuple[int, ...]) -> Array:
    """Where the kernels find a pixel's neighbours, as ``(axis longer than 1, 2)``.

    For an image stored as a flat row of real numbers, column 0 is the offset to the next pixel
    along the axis, and column 1 the offset after which that axis starts again.
    """
    z, y, x = shape[-3:]
    strides = {-3: (2 * y * x, 2 * z * y * x), -2: (2 * x, 2 * y * x), -1: (2, 2 * x)}
    return np.array([strides[axis] for axis in active_axes(shape)])


@kernel
def add_difference(out: Array, image: Array, step: int, span: int, gain: Any, wraps: bool) -> None:
    """``out += gain · D image``, for one image stored as a flat row of real numbers.

    ``step`` and ``span`` are the axis's row of `real_strides`. If ``wraps``, the last pixel along
    the axis is subtracted from the first; otherwise its difference is zero.
    """
    size = image.size
    # One sweep across the edges vectorises; the edges are put right afterwards.
    ahead = image[step:]
    for i in range(size - step):
        out[i] += gain * (ahead[i] - image[i])
    for start in range(0, size, span):
        last = start + span - step
        for i in range(step):
            wanted = image[start + i] if wraps else image[last + i]
            used = image[last + step + i] if last + step < size else image[last + i]
            out[last + i] += gain * (wanted - used)


@kernel
def add_difference_adjoint(out: Array, steps: Array, step: int, span: int, wraps: bool) -> None:
    """``out += Dᴴ steps``: the adjoint of `add_difference`, with the same layout and arguments."""
    size = steps.size
    later, here = out[step:], steps[step:]
    for i in range(size - step):
        later[i] += steps[i] - here[i]
    for start in range(0, size, span):
        last = start + span - step
        for i in range(step):
            out[start + i] -= steps[start - step + i] if start else steps[i]
            out[(start if wraps else last) + i] += steps[last + i]
