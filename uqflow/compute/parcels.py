"""A stage's work on its way to a cluster's workers, and what they do with it."""

import hashlib
import io
import pickle
import socket
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from uqflow.compute.allocator import reuse_freed_memory
from uqflow.compute.device import open_device
from uqflow.compute.errors import ResourceError
from uqflow.compute.fingerprint import code_digest, file_glance
from uqflow.compute.layout import packed, unpacked
from uqflow.compute.limits import MemoryLimit, memory_in_use, memory_limit
from uqflow.compute.threads import declare_side_by_side, limit_future_libraries, single_threaded

_LARGE_BYTES = 2**20
_SHARE = "Put the input on a file system that the nodes share."
_opening = threading.Lock()

Arrays = dict[str, NDArray[Any]]


class _Packer(cloudpickle.Pickler):
    """Keeps every array's layout. Given ``large``, it sets big arrays aside there by content."""

    def __init__(self, file: io.BytesIO, large: Arrays | None) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._large = large

    def reducer_override(self, value: Any) -> Any:
        if not _is_plain_array(value):
            return super().reducer_override(value)
        if self._large is not None and value.nbytes >= _LARGE_BYTES:
            values = packed(value)
            digest = hashlib.sha256(repr((values.shape, values.dtype)).encode())
            digest.update(values.reshape(-1).view(np.uint8).data)
            self._large[digest.hexdigest()] = values
            return _large_array, (digest.hexdigest(), value.shape, value.strides)
        if value.flags.c_contiguous:
            return NotImplemented
        return _small_array, (packed(value).copy(), value.shape, value.strides)


def _is_plain_array(value: Any) -> bool:
    return type(value) is np.ndarray and not value.dtype.hasobject


def _small_array(values: NDArray[Any], shape: Sequence[int], strides: Sequence[int]) -> Any:
    return unpacked(values, shape, strides)


def _large_array(name: str, shape: Sequence[int], strides: Sequence[int]) -> Any:
    raise pickle.UnpicklingError("a parcel is opened together with its large arrays")


class _Unpacker(pickle.Unpickler):
    def __init__(self, data: bytes, large: Arrays) -> None:
        super().__init__(io.BytesIO(data))
        self._large = large

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _large_array.__name__):
            return lambda digest, *layout: unpacked(self._large[digest], *layout)
        return super().find_class(module, name)


def pack(value: Any, large: Arrays | None = None) -> bytes:
    file = io.BytesIO()
    _Packer(file, large).dump(value)
    return file.getvalue()


@dataclass(frozen=True)
class Needs:
    """What a worker must have: the device, this code, and these files where we see them."""

    device: str
    code: str
    files: dict[Path, str | None]

    @classmethod
    def of(cls, device: str, files: Iterable[Path] = ()) -> "Needs":
        return cls(device, code_digest(), {path.absolute(): file_glance(path) for path in files})

    def check(self) -> None:
        if self.code != code_digest():
            raise ResourceError(
                "Its uqflow, NumPy, SciPy or Numba differs from this one. Start the workers anew "
                "from the same installation."
            )
        open_device(self.device)
        for path, glance in self.files.items():
            # A missing file matters only if a block reads it.
            if file_glance(path) not in (glance, None):
                raise ResourceError(f"Its {path} is another file than ours. {_SHARE}")

    def explain(self, error: Exception) -> Exception:
        for path in self.files:
            if path.name in str(error) and file_glance(path) is None:
                return ResourceError(f"It cannot read {path}. {_SHARE}")
        return error


@dataclass(frozen=True)
class _Opened:
    work: Callable[[int], Any]
    at_once: int
    turns: threading.Semaphore


@dataclass
class Parcel:
    """The work of one stage, without its large arrays. Each worker opens it once."""

    data: bytes
    large_names: list[str]
    memory: float
    needs: Needs
    _opened: _Opened | None = field(default=None, init=False)

    @classmethod
    def of(cls, work: Any, memory: float, needs: Needs) -> tuple["Parcel", Arrays]:
        large: Arrays = {}
        data = pack(work, large)
        return cls(data, list(large), memory, needs), large

    def __getstate__(self) -> dict[str, Any]:
        return vars(replace(self))

    def open(self, large: Sequence[NDArray[Any]]) -> _Opened:
        with _opening:
            if self._opened is None:
                self.needs.check()
                limit_future_libraries()
                reuse_freed_memory()
                work = _Unpacker(self.data, dict(zip(self.large_names, large, strict=True))).load()
                at_once = self._blocks_at_once()
                self._opened = _Opened(work, at_once, threading.Semaphore(at_once))
            return self._opened

    def _blocks_at_once(self) -> int:
        from distributed import get_worker

        worker = get_worker()
        limits = [memory_limit()]
        if size := worker.memory_manager.memory_limit:
            limits.append(MemoryLimit(size, "the worker's memory limit", memory_in_use()[1]))
        limit = min(limits, key=lambda limit: limit.room)
        limit.require(self.memory, "one block")
        return limit.blocks_at_once(self.memory, worker.state.nthreads)


@dataclass
class Reply:
    """The results of some blocks, up to the first that failed."""

    outcomes: list[Any] = field(default_factory=list)
    seconds: float = 0.0
    error: Exception | None = None


def run_blocks(parcel: Parcel, blocks: Sequence[int], *large: NDArray[Any]) -> bytes:
    """A packed `Reply`. The work's own errors travel in it, so any other is the cluster's."""
    reply = Reply()
    try:
        opened = parcel.open(large)
        declare_side_by_side(opened.at_once)
        with opened.turns, single_threaded():
            began = time.perf_counter()
            for block in blocks:
                reply.outcomes.append(opened.work(block))
            reply.seconds = time.perf_counter() - began
    except Exception as error:  # noqa: BLE001  (the caller raises it again)
        worker = f"Dask worker on {socket.gethostname()}"
        reply.error = parcel.needs.explain(error)
        if isinstance(reply.error, ResourceError):
            reply.error = ResourceError(f"A {worker}: {reply.error}")
        reply.error.add_note(f"On a {worker}:\n{traceback.format_exc()}")
    return pack(reply)
