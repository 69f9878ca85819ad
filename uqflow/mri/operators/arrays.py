"""What the batched operators need from NumPy, CuPy or any other array API namespace."""

from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
import scipy.fft
from array_api_compat import array_namespace, is_array_api_obj

from uqflow.compute.device import Device
from uqflow.compute.kernels import kernel
from uqflow.core.arrays import Array

SPACE = (-3, -2, -1)
T = TypeVar("T")


def on_cpu(array: Any) -> bool:
    """Whether this is a NumPy array, which the Numba kernels need."""
    return isinstance(array, np.ndarray)


def namespace(array: Any) -> Any:
    return np if on_cpu(array) else array_namespace(array)


def power(values: Any) -> Any:
    """The squared modulus."""
    xp = namespace(values)
    return xp.real(values) ** 2 + xp.imag(values) ** 2


def complex_type(array: Any) -> type:
    """NumPy's complex type of the precision that an array on any device has."""
    return np.complex64 if namespace(array).finfo(array.dtype).bits == 32 else np.complex128


def real_view(array: Array, *shape: int) -> Array:
    """A contiguous complex array, seen as real numbers (Re, Im, Re, …) of the given shape.

    Nothing is copied. Numba vectorises loops over real numbers better than over complex ones.
    """
    return array.view(array.real.dtype).reshape(shape, copy=False)


def _transform(name: str, array: Any, consume: bool, axes: tuple[int, ...]) -> Any:
    axes = tuple(axis for axis in axes if array.shape[axis] > 1)
    if not axes:
        return array * 1
    if on_cpu(array):
        return getattr(scipy.fft, name)(array, axes=axes, norm="ortho", overwrite_x=consume)
    return getattr(namespace(array).fft, name)(array, axes=axes, norm="ortho")


def fft(image: Any, consume: bool = False, axes: tuple[int, ...] = SPACE) -> Any:
    """The unitary DFT over the last three axes, with zero frequency at index 0.

    With ``consume`` the input may be overwritten, which saves an allocation.
    """
    return _transform("fftn", image, consume, axes)


def ifft(spectrum: Any, consume: bool = False, axes: tuple[int, ...] = SPACE) -> Any:
    return _transform("ifftn", spectrum, consume, axes)


@kernel
def transpose(source: Array, target: Array) -> None:
    """Four rows at a time, since a whole column of a wide image would not stay in the cache."""
    height, width = np.uint64(source.shape[0]), np.uint64(source.shape[1])
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for j in range(np.uint64(0), height - height % four, four):
        for i in range(width):
            a, b, c, d = source[j, i], source[j + one, i], source[j + two, i], source[j + three, i]
            target[i, j], target[i, j + one], target[i, j + two], target[i, j + three] = a, b, c, d
    for j in range(height - height % four, height):
        for i in range(width):
            target[i, j] = source[j, i]


def centring_phase(shape: tuple[int, ...]) -> Array:
    """The phase ramp that converts the file's centred k-space to the plain FFT's convention.

    For an image whose origin is at index ``n // 2``, ``fft(image) = ifftshift(kspace) · ramp``.
    Applying it once to the data spares every later transform its shifts.
    """
    z, y, x = np.ix_(*(np.exp(-2j * np.pi * np.arange(n) * (n // 2) / n) for n in shape))
    return z * y * x


def moved(item: T, device: Device, dtype: Any) -> T:
    """Copy an array, or nested tuples and dataclasses of arrays, to ``device``.

    Complex arrays become ``dtype`` and real ones get the same precision; indices keep their type.
    An array that needs no change is shared, not copied.
    """
    if isinstance(item, np.ndarray):
        wanted = {"c": dtype, "f": np.finfo(dtype).dtype}.get(item.dtype.kind, item.dtype)
        return device.put(np.ascontiguousarray(item, wanted))
    if is_array_api_obj(item) and not isinstance(item, np.generic):
        xp, real = device.xp, np.finfo(dtype).dtype
        for kind, wanted in (("complex floating", np.dtype(dtype)), ("real floating", real)):
            if xp.isdtype(item.dtype, kind):  # type: ignore[union-attr]
                return xp.astype(item, getattr(xp, wanted.name), copy=False)
    if isinstance(item, tuple):
        return tuple(moved(part, device, dtype) for part in item)  # type: ignore[return-value]
    if is_dataclass(item) and not isinstance(item, type):
        parts = {part.name: moved(getattr(item, part.name), device, dtype) for part in fields(item)}
        return replace(item, **parts)
    return item
