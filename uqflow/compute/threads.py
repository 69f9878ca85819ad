"""Blocks on this machine's cores, with every library held to one thread."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from uqflow.compute.allocator import reuse_freed_memory

T = TypeVar("T")

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_this_thread = threading.local()
_holders_lock = threading.Lock()
_holders = 0
_limits: list[Any] = []


def limit_future_libraries() -> None:
    """Libraries that are loaded from now on start no threads of their own."""
    # Numba refuses a change of its variable once it has been imported.
    names = _THREAD_VARIABLES[:-1] if "numba" in sys.modules else _THREAD_VARIABLES
    os.environ.update(dict.fromkeys(names, "1"))


@lru_cache(maxsize=1)
def _libraries(modules_loaded: int) -> ThreadpoolController:
    """The loaded BLAS and OpenMP libraries. Finding them takes milliseconds, so it is repeated only
    when ``modules_loaded`` has changed.
    """
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Hold BLAS and OpenMP to one thread: their sums depend on how many they use.

    Holders may overlap in any order. The last to leave gives the threads back.
    """
    global _holders
    with _holders_lock:
        _holders += 1
        libraries = _libraries(len(sys.modules))
        if any(library.num_threads != 1 for library in libraries.lib_controllers):
            _limits.append(libraries.limit(limits=1))
    try:
        yield
    finally:
        with _holders_lock:
            _holders -= 1
            while _limits and not _holders:
                _limits.pop().restore_original_limits()


def blocks_side_by_side() -> int:
    """How many blocks run at once in this process, the calling one included. They share its memory
    and its GPU.
    """
    return getattr(_this_thread, "side_by_side", 1)


def declare_side_by_side(count: int) -> None:
    _this_thread.side_by_side = count


def in_threads(
    work: Callable[[int], T], blocks: Sequence[int], threads: int
) -> Generator[T, None, None]:
    """Yield ``work(block)`` for each of ``blocks`` in order, computed by up to ``threads`` threads.

    Only two blocks per thread are started ahead of the caller, so that the results of a long job do
    not pile up in memory.
    """
    reuse_freed_memory()
    threads = min(threads, len(blocks))
    if threads <= 1:
        yield from map(work, blocks)
        return
    pool = ThreadPoolExecutor(threads, "block", declare_side_by_side, (threads,))
    pending: deque[Future[T]] = deque()
    try:
        for block in blocks:
            pending.append(pool.submit(work, block))
            if len(pending) >= 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        # An interrupted job has seconds left, and a running block may take minutes.
        pool.shutdown(wait=not pending, cancel_futures=True)
