"""An array's layout in memory travels with it, since NumPy's order of summation follows it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray


def packed(array: NDArray[Any]) -> NDArray[Any]:
    """The values in C order, with each broadcast axis cut to one element."""
    once = tuple(slice(1) if stride == 0 else slice(None) for stride in array.strides)
    return np.asarray(array[(*once, ...)], order="C")


def unpacked(values: NDArray[Any], shape: Sequence[int], strides: Sequence[int]) -> NDArray[Any]:
    """The inverse of `packed`: an array of that shape with exactly those strides."""
    if values.size == 0:
        return np.empty(shape, values.dtype)
    if values.shape == tuple(shape) and values.strides == tuple(strides):
        return values if values.flags.aligned and values.flags.writeable else values.copy()
    reaches = [(size - 1) * stride for size, stride in zip(shape, strides, strict=True)]
    # The gaps of a sliced array are never touched, so they take no memory.
    span = np.empty(sum(map(abs, reaches)) + values.itemsize, np.uint8)
    first = -sum(reach for reach in reaches if reach < 0)
    np.ndarray(values.shape, values.dtype, span, first, strides)[...] = values
    return np.ndarray(shape, values.dtype, span, first, strides)
