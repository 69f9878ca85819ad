"""The one way a Numba kernel is declared."""

import hashlib
import pickle
import secrets
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything but the assumption that there are no NaNs or infinities, which we test for.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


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
        stamp = (numba.__version__, self._impl.locator.get_source_stamp())
        self._cache_file = _Entries(Path(self.cache_path), self._impl.filename_base, stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full home folder is no reason to stop
            super().save_overload(sig, data)


class _Entries:
    """One file per key, named after it, with no index. A damaged or stale file is a miss."""

    def __init__(self, folder: Path, name: str, stamp: Any) -> None:
        self._folder, self._name, self._stamp = folder, name, stamp

    def load(self, key: Any) -> Any:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        if stored[:4] != self._checksum(stored[4:]):
            return None
        stored_key, data = pickle.loads(stored[4:])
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
        return zlib.crc32(body, zlib.crc32(repr(self._stamp).encode())).to_bytes(4)

    def _path(self, key: Any) -> Path:
        signature, processor, _ = key
        digest = hashlib.sha256(repr((signature, processor)).encode()).hexdigest()
        return self._folder / f"{self._name}.{digest[:16]}.nbc"
