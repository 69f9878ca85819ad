"""The one way a Numba kernel is declared."""

import hashlib
import pickle
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from uqflow.compute.pace import before_compiling

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything but the assumption that there are no NaNs or infinities, which we test for.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_CHECKSUM_BYTES = 16


def kernel(function: Function) -> Function:
    """Compile on first use and cache. Kernels release the GIL, so blocks can run in threads."""
    compiled: Any = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    # RuntimeError: neither the install nor the user's cache folder can be written.
    # AttributeError: Numba has rearranged its cache, and compiling each time is still right.
    with suppress(RuntimeError, AttributeError):
        compiled._cache = _SharedCache(function)
    return cast(Function, compiled)


class _SharedCache(FunctionCache):
    """Numba's cache, in Numba's folders, made safe for many jobs that start at once.

    Numba numbers a function's files through an index that it does not lock. Two jobs that compile
    for different types or processors can take the same number, and load each other's code.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Entries(Path(self.cache_path), self._impl.filename_base, function)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = super().load_overload(sig, target_context)
        if found is None:
            with suppress(IndexError):  # another thread may have taken it
                before_compiling.pop()()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full home folder is no reason to stop
            super().save_overload(sig, data)


class _Entries:
    """One file per key, named after it, with no index. A damaged or stale file is a miss."""

    def __init__(self, folder: Path, name: str, function: Callable[..., Any]) -> None:
        self._folder, self._name, self._function = folder, name, function

    def load(self, key: Any) -> Any:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        if stored[:_CHECKSUM_BYTES] != self._checksum(stored[_CHECKSUM_BYTES:]):
            return None
        stored_key, data = pickle.loads(stored[_CHECKSUM_BYTES:])
        return data if stored_key == key else None

    def save(self, key: Any, data: Any) -> None:
        path, body = self._path(key), dumps((key, data))
        scratch = path.with_suffix(f".{secrets.token_hex(8)}.partial")
        try:
            scratch.write_bytes(self._checksum(body) + body)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}.*.nbc"):
            path.unlink(missing_ok=True)

    def _checksum(self, body: bytes) -> bytes:
        stamp = repr([numba.__version__, sorted(_FAST_MATH), *_compiled_in(self._function, set())])
        return hashlib.sha256(stamp.encode() + body).digest()[:_CHECKSUM_BYTES]

    def _path(self, key: Any) -> Path:
        signature, processor, _ = key
        digest = hashlib.sha256(repr((signature, processor)).encode()).hexdigest()
        return self._folder / f"{self._name}.{digest[:16]}.nbc"


def _compiled_in(value: Any, seen: set[Any]) -> Iterator[Any]:
    """All that Numba freezes into a kernel: its code, and the helpers and constants that it names.

    Numba's own stamp is that of the kernel's file alone, and misses a change in any other file.
    """
    value = getattr(value, "py_func", value)
    if isinstance(value, FunctionType) and value not in seen:
        seen.add(value)
        yield from _compiled_in((value.__code__, value.__defaults__), seen)
        names = _names(value.__code__)
        named = [value.__globals__.get(name) for name in names]
        for module in [item for item in named if isinstance(item, ModuleType)]:
            if module.__name__.partition(".")[0] not in ("numpy", "math", "numba"):
                named += [vars(module).get(name) for name in names]
        yield from _compiled_in(tuple(named), seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names
        yield from _compiled_in(value.co_consts, seen)
    elif isinstance(value, tuple):
        for item in value:
            yield from _compiled_in(item, seen)
    elif isinstance(value, np.ndarray):
        yield value.shape, value.dtype.str, value.tobytes()
    elif isinstance(value, int | float | complex | str | type | np.generic):
        yield value


def _names(code: CodeType) -> list[str]:
    inner = [_names(part) for part in code.co_consts if isinstance(part, CodeType)]
    return [*code.co_names, *(name for names in inner for name in names)]
