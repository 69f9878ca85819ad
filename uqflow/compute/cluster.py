"""Blocks on the workers of a dask.distributed scheduler."""

import logging
import math
import pickle
import secrets
import socket
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import dask
from distributed import Client, Future, KilledWorker, Security
from distributed.comm import get_address_host_port

from uqflow.compute.errors import ResourceError
from uqflow.compute.inputs import Inputs
from uqflow.compute.parcels import Needs, Parcel, Reply, run_blocks

T = TypeVar("T")

CONNECT_SECONDS = 4
_ROLL_CALL_SECONDS = 1.0
_TASKS_PER_THREAD = 3
_FETCHERS = 4
# A task costs the scheduler milliseconds, so short blocks travel in groups: long enough to hide
# that, and longer on a large cluster, which would otherwise swamp the one scheduler.
_TASK_SECONDS = 0.5
_TASK_SECONDS_PER_THREAD = 0.01
_TASK_BYTES = 2**25
RESUME = "Finished blocks are kept: run the same command again"


@dataclass
class _Task:
    future: Future
    worker: str
    fetch: futures.Future[bytes] | None = None


class DaskCluster:
    """Hands out blocks and takes their results in order.

    ``while_idle`` is told for how many seconds there has been no worker, and ends the wait by
    raising.
    """

    def __init__(self, client: Any, needs: Needs, while_idle: Callable[[float], None]) -> None:
        self._client, self._needs, self._while_idle = client, needs, while_idle
        self._address = client.scheduler.address
        self._fetchers = futures.ThreadPoolExecutor(_FETCHERS, "fetch")
        self._inputs = Inputs(client)
        self._threads: dict[str, int] = {}
        self._called_at = -math.inf
        self.seconds_idle = 0.0

    def outcomes(
        self, work: Callable[[int], T], blocks: Sequence[int], memory: float
    ) -> Generator[T, None, None]:
        pending: deque[_Task] = deque()
        sent, seconds, size = 0, math.inf, 0.0
        packed, arrays = Parcel.of(work, memory, self._needs)
        with self._trouble():
            parcel, *large = self._inputs.send(packed, arrays)
        try:
            while pending or sent < len(blocks):
                with self._trouble():
                    threads = self._roll_call()
                    self._inputs.keep_on(len(self._threads))
                    while sent < len(blocks) and len(pending) < _TASKS_PER_THREAD * threads:
                        group = group_size(seconds, size, len(blocks) - sent, threads)
                        arguments = (parcel, blocks[sent : sent + group], *large)
                        pending.append(self._submit(arguments, pending))
                        sent += group
                    data = self._fetch_first(pending)
                if data is not None:
                    reply: Reply = pickle.loads(data)
                    yield from reply.outcomes
                    if reply.error is not None:
                        raise reply.error
                    seconds, size = (x / len(reply.outcomes) for x in (reply.seconds, len(data)))
        finally:
            for task in pending:
                task.future.release()

    def close(self) -> None:
        with suppress(OSError, TimeoutError):
            self._client.close(timeout=CONNECT_SECONDS)
        self._fetchers.shutdown(wait=False, cancel_futures=True)

    def _submit(self, arguments: tuple[Any, ...], pending: deque[_Task]) -> _Task:
        # Left to itself, Dask keeps short tasks on the worker that holds their input.
        busy = Counter(task.worker for task in pending if not task.future.done())
        worker = min(self._threads, key=lambda name: (busy[name] + 1) / self._threads[name])
        future = self._client.submit(
            run_blocks,
            *arguments,
            key=f"blocks-{secrets.token_hex(16)}",
            priority=-arguments[1][0],
            workers=[worker],
            allow_other_workers=True,
        )
        return _Task(future, worker)

    def _fetch_first(self, pending: deque[_Task]) -> bytes | None:
        """None if it takes long enough for another roll call."""
        for position in range(min(_FETCHERS, len(pending))):
            task = pending[position]
            task.fetch = task.fetch or self._fetchers.submit(task.future.result)
        first = pending[0].fetch
        if first is None or not futures.wait([first], _ROLL_CALL_SECONDS).done:
            return None
        pending.popleft()
        return first.result()

    def _roll_call(self) -> int:
        """The cluster's threads. While it has none, wait."""
        began = time.monotonic()
        while not self._threads or time.monotonic() > self._called_at + _ROLL_CALL_SECONDS:
            self._threads, self._called_at = self._client.nthreads(), time.monotonic()
            if not self._threads:
                self._while_idle(self._called_at - began)
                time.sleep(0.2)
                self.seconds_idle += time.monotonic() - self._called_at
        return sum(self._threads.values())

    @contextmanager
    def _trouble(self) -> Iterator[None]:
        try:
            yield
        except (ResourceError, MemoryError):
            raise
        except KilledWorker:
            raise ResourceError(
                "Several Dask workers died on the same block, most likely for lack of memory. "
                f"{RESUME}, with more memory per worker."
            ) from None
        except Exception as error:
            if self._client.status != "running" or isinstance(error, OSError):
                raise ResourceError(
                    f"Lost the Dask scheduler at {self._address}. {RESUME} when it is back."
                ) from None
            raise ResourceError(
                f"The Dask cluster at {self._address} cannot run the blocks "
                f"({type(error).__name__}: {str(error).strip().partition(chr(10))[0]}). Start its "
                "scheduler and workers from the same installation as this uqflow."
            ) from error


def group_size(seconds: float, size: float, left: int, threads: int) -> int:
    """Blocks per task, from one block's time and bytes. Groups shrink so that all end together."""
    wanted = max(_TASK_SECONDS, _TASK_SECONDS_PER_THREAD * threads)
    limits = (wanted / max(seconds, 1e-6), _TASK_BYTES / max(size, 1), left / (2 * threads))
    return max(1, int(min(limits)))


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Dask logs tracebacks for what we report in a sentence."""
    logging.disable(logging.CRITICAL)
    try:
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            yield
    finally:
        logging.disable(logging.NOTSET)


@contextmanager
def connect(
    address: str, needs: Needs, while_idle: Callable[[float], None]
) -> Iterator[DaskCluster]:
    """A cluster that someone else runs, and that stays up afterwards."""
    with quiet_dask():
        try:
            _knock(address)
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError, ImportError) as error:
            cause = getattr(error, "strerror", None) or str(error).strip().partition("\n")[0]
            raise ResourceError(
                f"Cannot reach a Dask scheduler at {address} ({cause}). Start one with 'dask "
                "scheduler' and give --cluster the address that it prints."
            ) from None
        cluster = DaskCluster(client, needs, while_idle)
        try:
            yield cluster
        finally:
            cluster.close()


def _knock(address: str) -> None:
    """Dask would wait for ever on a port that is open but silent."""
    deadline = time.monotonic() + CONNECT_SECONDS
    while True:
        try:
            line = socket.create_connection(get_address_host_port(address), CONNECT_SECONDS)
            break
        except ConnectionError:  # a script may have started the scheduler a moment ago
            if time.monotonic() > deadline:
                raise
            time.sleep(0.2)
    if address.startswith("tls:"):
        context = Security().get_connection_args("client")["ssl_context"]
        if context is None:
            line.close()
            raise OSError("Dask's configuration names no TLS certificates")
        line = context.wrap_socket(line)
    with line, line.makefile("rb") as incoming:
        # A scheduler speaks first: the length of its greeting, in eight bytes.
        if not 0 < int.from_bytes(incoming.read(8), "little") < 2**16:
            raise OSError("something else listens there")
