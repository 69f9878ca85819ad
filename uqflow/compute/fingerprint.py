"""Digests that tell whether saved or remote work is this work."""

import dataclasses
import hashlib
import os
from collections.abc import Iterator
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any

import numpy as np

_SAMPLED_ELEMENTS = 4096
_PIECES, _PIECE_BYTES = 32, 2**14
_DEEPEST = 8
_WITHOUT_NUMBERS = {"cli", "report", "simulate"}


@cache
def code_digest() -> str:
    """A digest of uqflow's source and the numerical libraries' versions.

    uqflow's version number would not do, since a checkout changes without a new one.
    """
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(" ".join(map(version, ("numpy", "scipy", "numba"))).encode())
    for path in sorted(package.rglob("*.py")):
        if path.relative_to(package).parts[0] not in _WITHOUT_NUMBERS:
            digest.update(path.read_bytes())
    return digest.hexdigest()


def sampled_digest(path: Path) -> str | None:
    """A quick digest of a file's size and of pieces spread over it; None if it cannot be read."""
    try:
        with path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            digest = hashlib.sha256(str(size).encode())
            for start in range(0, size, max(size // _PIECES, _PIECE_BYTES)):
                file.seek(start)
                digest.update(file.read(_PIECE_BYTES))
    except OSError:
        return None
    return digest.hexdigest()


def stage_key(previous: bytes, stage: str, count: int, work: Any) -> bytes:
    """The key of a stage's saved blocks: a digest of the ``previous`` stage's key and a sample of
    ``work``.

    Input, settings and code already decide the work. The sample is a second guard, for a run that
    reaches the stage with other numbers, as it may on another kind of processor.
    """
    digest = hashlib.sha256(previous + repr((stage, count)).encode())
    for part in _sampled(work, _DEEPEST):
        digest.update(part)
    return digest.digest()[:16]


def _sampled(value: Any, depth: int) -> Iterator[bytes]:
    """Bytes that sample ``value``, down to ``depth`` levels. Paths, addresses and caches are left
    out, since they differ between runs.
    """
    if value is None or isinstance(value, bool | int | float | complex | str | range | np.generic):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        yield repr((value.shape, value.dtype.str)).encode()
        yield value.flat[:: (value.size // _SAMPLED_ELEMENTS) | 1].tobytes()
    elif isinstance(value, FunctionType):
        yield value.__qualname__.encode()
    elif depth:
        for part in _parts(value):
            yield from _sampled(part, depth - 1)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, list | tuple):
        return list(value[:: len(value) // 64 + 1])
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        # A dict, or a field that is not a plain argument, is where a block would keep a cache.
        given = [
            field.name
            for field in dataclasses.fields(value)
            if field.init and field.compare and not field.name.startswith("_")
        ]
        return [type(value).__qualname__, *(getattr(value, name, None) for name in given)]
    return []
