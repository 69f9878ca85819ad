"""Sending a stage's work to a cluster's workers, and running its blocks there."""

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
from uqflow.compute.fingerprint import code_digest, sampled_digest
from uqflow.compute.layout import packed, unpacked
from uqflow.compute.limits import MemoryLimit, memory_limit
from uqflow.compute.threads import declare_side_by_side, limit_future_libraries, single_threaded

_LARGE_BYTES = 2**20
_SHARE = "Put the input on a file system that the nodes share."
_opening = threading.Lock()


class _Packer(cloudpickle.Pickler):
    """Pickles arrays with their strides.

    Pickle and Dask make a sliced or broadcast array contiguous. NumPy then sums it in another
    order: 86% of the column sums of one such array changed in their last bits.
    """

    def reducer_override(self, value: Any) -> Any:
        if type(value) is not np.ndarray or value.dtype.hasobject:
            return super().reducer_override(value)
        values = packed(value)
        data = pickle.PickleBuffer(values.reshape(-1).view(np.uint8).data)
        return _array, (data, values.dtype, values.shape, value.shape, value.strides)


def _array(data: Any, dtype: Any, stored: Sequence[int], *layout: Sequence[int]) -> NDArray[Any]:
    return unpacked(np.ndarray(stored, dtype, data), *layout)


def pack(value: Any, large: list[NDArray[np.uint8]] | None = None) -> bytes:
    """``value`` pickled. If ``large`` is given, big arrays' bytes are put there instead."""

    def is_kept_inside(buffer: pickle.PickleBuffer) -> bool:
        if large is None or buffer.raw().nbytes < _LARGE_BYTES:
            return True
        large.append(np.frombuffer(buffer.raw(), np.uint8))
        return False

    file = io.BytesIO()
    _Packer(file, pickle.HIGHEST_PROTOCOL, is_kept_inside).dump(value)
    return file.getvalue()


@dataclass(frozen=True)
class Needs:
    """What a worker must have to give our numbers: the ``device``, the same ``code`` (a digest),
    and the same input ``files`` at the same paths (each with a digest).
    """

    device: str
    code: str
    files: dict[Path, str | None]

    @classmethod
    def of(cls, device: str, files: Iterable[Path] = ()) -> "Needs":
        return cls(device, code_digest(), {path.absolute(): sampled_digest(path) for path in files})

    def check(self) -> None:
        if self.code != code_digest():
            raise ResourceError(
                "Its uqflow, NumPy, SciPy or Numba differs from this one. Start the workers anew "
                "from the same installation."
            )
        open_device(self.device)
        for path, digest in self.files.items():
            # A missing file matters only if a block reads it.
            if sampled_digest(path) not in (digest, None):
                raise ResourceError(f"Its {path} is another file than ours. {_SHARE}")

    def explain(self, error: Exception) -> Exception:
        for path in self.files:
            if path.name in str(error) and sampled_digest(path) is None:
                return ResourceError(f"It cannot read {path}. {_SHARE}")
        return error


@dataclass(frozen=True)
class _Opened:
    work: Callable[[int], Any]
    at_once: int
    turns: threading.Semaphore


@dataclass
class Payload:
    """The pickled work of one stage, without its large arrays, which travel apart.

    Each worker unpickles it once, for all its blocks. ``memory`` is one block's peak in bytes.
    """

    data: bytes
    memory: float
    needs: Needs
    _opened: _Opened | None = field(default=None, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(replace(self))

    def open(self, large: Sequence[NDArray[Any]]) -> _Opened:
        with _opening:
            if self._opened is None:
                self.needs.check()
                limit_future_libraries()
                reuse_freed_memory()
                work = pickle.loads(self.data, buffers=large)
                at_once = self._blocks_at_once()
                self._opened = _Opened(work, at_once, threading.Semaphore(at_once))
            return self._opened

    def _blocks_at_once(self) -> int:
        from distributed import get_worker

        worker = get_worker()
        limits = [memory_limit()]
        if size := worker.memory_manager.memory_limit:
            limits.append(
                MemoryLimit(size, "the worker's memory limit", worker.monitor.get_process_memory())
            )
        limit = min(limits, key=lambda limit: limit.room)
        limit.require(self.memory, "one block")
        return limit.blocks_at_once(self.memory, worker.state.nthreads)


@dataclass
class Reply:
    """The results of a group of blocks, up to the first that failed, and the time they took."""

    outcomes: list[Any] = field(default_factory=list)
    seconds: float = 0.0
    error: Exception | None = None


def run_blocks(payload: Payload, blocks: Sequence[int], *large: NDArray[Any]) -> bytes:
    """Run ``blocks`` on a worker, and return their pickled `Reply`.

    An error of the work itself travels inside the reply. So an exception that Dask reports is
    always a failure of the cluster.
    """
    reply = Reply()
    try:
        opened = payload.open(large)
        declare_side_by_side(opened.at_once)
        with opened.turns, single_threaded():
            began = time.perf_counter()
            for block in blocks:
                reply.outcomes.append(opened.work(block))
            reply.seconds = time.perf_counter() - began
    except Exception as error:  # noqa: BLE001  (the caller raises it again)
        worker = f"Dask worker on {socket.gethostname()}"
        reply.error = payload.needs.explain(error)
        if isinstance(reply.error, ResourceError):
            reply.error = ResourceError(f"A {worker}: {reply.error}")
        reply.error.add_note(f"On a {worker}:\n{traceback.format_exc()}")
    return pack(reply)
