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
from uqflow.compute.payloads import Needs, Payload, Reply, pack, run_blocks

T = TypeVar("T")

CONNECT_SECONDS = 4
_ROLL_CALL_SECONDS = 1.0
_TASKS_PER_THREAD = 3
_FETCHERS = 4
# Short blocks travel in groups, which Dask does not do: 1000 blocks of 1 ms took 12 s as single
# tasks and 0.7 s grouped. Groups are longer on a large cluster, which has one scheduler for all.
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
    """Hands blocks to the workers of a Dask ``client``, and takes their results in block order.

    While the cluster has no worker, ``while_idle`` is called again and again with the seconds
    waited so far. It ends the wait by raising.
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
        """Yield ``work(block)`` for each of ``blocks`` in order, computed on the cluster's workers.

        ``work`` and its large arrays are sent once. Short blocks are grouped into one task, by the
        time and size of those before them, and only a few tasks per thread are under way at once.
        ``memory`` is one block's peak in bytes.
        """
        pending: deque[_Task] = deque()
        sent, seconds, size = 0, math.inf, 0.0
        arrays: list[Any] = []
        packed = Payload(pack(work, arrays), memory, self._needs)
        with self._trouble():
            payload, *large = self._inputs.send(packed, arrays)
        try:
            while pending or sent < len(blocks):
                with self._trouble():
                    threads = self._roll_call()
                    self._inputs.keep_on(len(self._threads))
                    while sent < len(blocks) and len(pending) < _TASKS_PER_THREAD * threads:
                        count = group_size(seconds, size, len(blocks) - sent, threads)
                        group = blocks[sent : sent + count]
                        pending.append(self._submit((payload, group, *large), -sent, pending))
                        sent += count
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

    def _submit(self, arguments: tuple[Any, ...], priority: int, pending: deque[_Task]) -> _Task:
        # Left to itself, Dask ran 90 short blocks on the one worker that held their 8 MB input.
        busy = Counter(task.worker for task in pending if not task.future.done())
        worker = min(self._threads, key=lambda name: (busy[name] + 1) / self._threads[name])
        key = f"blocks-{secrets.token_hex(16)}"
        place = {"workers": [worker], "allow_other_workers": True, "priority": priority}
        return _Task(self._client.submit(run_blocks, *arguments, key=key, **place), worker)

    def _fetch_first(self, pending: deque[_Task]) -> bytes | None:
        """The oldest task's reply, or None if it is time to count the workers again.

        Replies are fetched in threads, since ``Future.result`` waits for ever once all workers die.
        """
        for position in range(min(_FETCHERS, len(pending))):
            task = pending[position]
            task.fetch = task.fetch or self._fetchers.submit(task.future.result)
        first = pending[0].fetch
        if first is None or not futures.wait([first], _ROLL_CALL_SECONDS).done:
            return None
        pending.popleft()
        return first.result()

    def _roll_call(self) -> int:
        """How many threads the workers have in all. Waits while there is no worker."""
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
        """Turn Dask's exceptions into a `ResourceError` that gives the cause and the cure."""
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
    """How many blocks to put in the next task.

    One block takes ``seconds`` and returns ``size`` bytes, and ``left`` blocks remain for
    ``threads`` threads. Groups shrink toward the end, so that all workers finish together.
    """
    wanted = max(_TASK_SECONDS, _TASK_SECONDS_PER_THREAD * threads)
    limits = (wanted / max(seconds, 1e-6), _TASK_BYTES / max(size, 1), left / (2 * threads))
    return max(1, int(min(limits)))


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Silence Dask's log, which has tracebacks for the failures that we report in a sentence."""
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
    """Connect to a scheduler that someone else started. It is left running afterwards."""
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
    """Raise `OSError` unless a Dask scheduler answers at ``address``. Dask's own client would wait
    for ever on a port that is open but silent.
    """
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
