"""A small cache for what neighbouring blocks of work have in common."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

from uqflow.core.arrays import Array

T = TypeVar("T")


class Memo(Generic[T]):
    """Keeps the values used last. Threads compute each once, and a copy starts empty."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.Lock()
        self._entries: OrderedDict[Hashable, tuple[threading.Lock, list[T]]] = OrderedDict()

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        with self._lock:
            lock, value = self._entries.setdefault(key, (threading.Lock(), []))
            self._entries.move_to_end(key)
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        with lock:
            if not value:
                value.append(compute())
            return value[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, (self._size,)


def fingerprint(*arrays: Array) -> bytes:
    """A short key that differs whenever the arrays' values do."""
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
