"""A module named ``cupy`` that computes with NumPy, and counts what would make the host wait.

The real array-api-compat layer runs on top of it, so the waits inside that layer count too. Call
`install` in a fresh process, before anything has imported CuPy.
"""

import sys
import traceback
from collections import Counter
from contextlib import nullcontext
from functools import wraps
from types import ModuleType, SimpleNamespace

import numpy as np

waits = Counter()
"""By the line of uqflow that caused them."""
_NEED_A_RESULT = {"nonzero", "flatnonzero", "argwhere", "unique", "eigh", "svd"}


def _wait():
    caller = next(f for f in reversed(traceback.extract_stack()) if "/uqflow/" in f.filename)
    waits[f"{caller.filename.rpartition('/')[2]}:{caller.lineno}"] += 1


def _host(item):
    if isinstance(item, list | tuple):
        return type(item)(map(_host, item))
    if isinstance(item, np.ndarray) and item.ndim:
        raise TypeError("CuPy does not take NumPy's arrays")
    return item.values if isinstance(item, ndarray) else item


def _device(item):
    if isinstance(item, list | tuple):
        return tuple(map(_device, item))
    return ndarray(np.asarray(item)) if isinstance(item, np.ndarray | np.generic) else item


def _on_device(function):
    @wraps(function)
    def call(*arguments, **named):
        if function.__name__ in _NEED_A_RESULT:
            _wait()
        return _device(function(*_host(arguments), **{k: _host(v) for k, v in named.items()}))

    return call


def _waiting(convert):
    def method(self):
        _wait()
        return convert(self.values)

    return method


class ndarray(np.lib.mixins.NDArrayOperatorsMixin):
    device = 0
    __bool__, __float__, __int__, __complex__ = map(_waiting, (bool, float, int, complex))
    get = _waiting(np.array)

    def __init__(self, values):
        self.values = values

    def __array__(self, *_, **__):
        raise TypeError("CuPy's arrays are not converted implicitly")

    def __array_ufunc__(self, ufunc, method, *arguments, **named):
        return _on_device(getattr(ufunc, method))(*arguments, **named)

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        found = getattr(self.values, name)
        return _on_device(found) if callable(found) else _device(found)

    def _index(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, ndarray) and part.dtype == bool for part in parts):
            _wait()  # for the number of true entries
        return _host(index)

    def __getitem__(self, index):
        return _device(self.values[self._index(index)])

    def __setitem__(self, index, values):
        self.values[self._index(index)] = _host(values)


def _module(name, source):
    module = sys.modules[name] = ModuleType(name)
    for key in source.__all__:
        value = getattr(source, key)
        is_function = callable(value) and not isinstance(value, type)
        plain = key in ("issubdtype", "isdtype", "result_type", "can_cast")
        setattr(module, key, _on_device(value) if is_function and not plain else value)
    return module


def _generator(seed):
    generator = np.random.default_rng(seed)
    return SimpleNamespace(
        **{n: _on_device(getattr(generator, n)) for n in ("random", "standard_normal")}
    )


def install():
    cupy = _module("cupy", np)
    cupy.fft, cupy.linalg = _module("cupy.fft", np.fft), _module("cupy.linalg", np.linalg)
    cupy.ndarray, cupy.random = ndarray, SimpleNamespace(default_rng=_generator)
    cupy.array = lambda item, **named: ndarray(np.array(getattr(item, "values", item), **named))
    cupy.asarray = lambda item, **named: cupy.array(item, copy=None, **named)
    cupy.cuda = sys.modules["cupy.cuda"] = ModuleType("cupy.cuda")
    cupy.cuda.device = sys.modules["cupy.cuda.device"] = ModuleType("cupy.cuda.device")
    cupy.cuda.Device = cupy.cuda.device.Device = nullcontext
