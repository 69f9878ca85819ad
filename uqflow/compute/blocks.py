"""Long jobs as numbered, independent blocks whose results are taken in block order."""

import time
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from uqflow.compute.checkpoint import Checkpoint
from uqflow.compute.errors import ResourceError
from uqflow.compute.fingerprint import stage_key
from uqflow.compute.limits import MemoryLimit, memory_limit
from uqflow.compute.pace import Pace, Status
from uqflow.compute.threads import in_threads, single_threaded

T = TypeVar("T")
Progress = Callable[[Status], None]
_STILL_TO_LOAD = 100 * 2**20  # compiled kernels and the report's libraries, measured


def block_rng(seed: int, *block: int) -> np.random.Generator:
    """The random generator of one block. It depends on the user's ``seed`` and the block's numbers
    alone, so the block draws the same values on any worker, in any order.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=block))


def _only_block(job: Callable[[], T], block: int) -> T:
    return job()


class Cluster(Protocol):
    """Other processes that run blocks. ``seconds_idle`` is the time spent waiting for a first
    worker, which the estimate of the time left must not count.
    """

    seconds_idle: float

    def outcomes(
        self, work: Callable[[int], T], blocks: Sequence[int], memory: float
    ) -> Generator[T, None, None]: ...


@dataclass
class Runner:
    """Runs the blocks of an analysis. Every way of running gives the same numbers.

    Parameters
    ----------
    workers : how many threads compute at once.
    progress : called with a `Status` after each block.
    checkpoint : where finished blocks are saved, and found again by a resumed run.
    cluster : other processes to run the blocks on, in place of the threads.

    Examples
    --------
    Give one to a method's ``analyse`` as its third argument, or run blocks of your own:

    >>> from functools import partial
    >>> list(Runner(workers=2).map("Powers", partial(pow, 2), 4))
    [1, 2, 4, 8]

    Notes
    -----
    ``work`` maps a block's number to its result. It must be picklable (a dataclass with
    ``__call__``, or a `functools.partial` of a module-level function) and change nothing that it
    shares. Results are arrays, numbers, text and None, or tuples, lists, dicts and uqflow
    dataclasses of those, so that a checkpoint can hold them. ``stage`` is shown to the user.
    ``memory`` is the peak of one block in bytes: fewer blocks run at once where it is short.

    A resumed run starts from the top and is handed its saved blocks, so stages must be asked for
    in the same order every time, and never from inside a block.
    """

    workers: int = 1
    progress: Progress | None = None
    checkpoint: Checkpoint | None = None
    cluster: Cluster | None = None
    _pace: Pace = field(init=False, repr=False)
    _key: bytes = field(default=b"", init=False, repr=False)
    # As it was at the start: memory that was freed since then may still count as used.
    _limit: MemoryLimit = field(default_factory=memory_limit, init=False, repr=False)

    def __post_init__(self) -> None:
        # A wait in the cluster's queue says nothing about the time left.
        self._pace = Pace(lambda: time.monotonic() - getattr(self.cluster, "seconds_idle", 0.0))

    def require_memory(self, size: float, what: str) -> None:
        """Raise `ResourceError` now if ``size`` more bytes would pass the job's memory limit.
        ``what`` completes the message "Not enough memory for …".
        """
        self._limit.require(size + _STILL_TO_LOAD, what)

    def rounds(self, label: str, items: Collection[T]) -> Iterator[T]:
        """Yield ``items`` (frames, say) to a loop that runs the same stages for each.

        The progress then reads "Frame 3 of 40", with ``label`` "Frame", and the time left covers
        the whole loop.
        """
        if self._pace.rounds is not None or len(items) < 2:
            yield from items
            return
        self._pace.begin_rounds(label, len(items))
        try:
            for item in items:
                self._pace.next_round()
                yield item
        finally:
            self._pace.end_rounds()

    def map(
        self, stage: str, work: Callable[[int], T], count: int, memory: float = 0
    ) -> Iterator[T]:
        """Yield ``work(0), …, work(count − 1)``, holding only a few results at a time."""
        return self._map(self._begin(stage, work, count, memory), stage, work, count, memory)

    def once(self, stage: str, job: Callable[[], T]) -> T:
        """Run a short serial step in this process, and save it so that a resumed run skips it."""
        cluster, self.cluster = self.cluster, None
        try:
            (outcome,) = self.map(stage, partial(_only_block, job), 1)
        finally:
            self.cluster = cluster
        return outcome

    def reduce(
        self,
        stage: str,
        work: Callable[[int], T],
        count: int,
        merge: Callable[[T, T], T],
        memory: float = 0,
    ) -> T:
        """Compute ``work(0), …, work(count − 1)`` and fold them into one total, in block order.

        ``merge(total, outcome)`` returns the new total, and may change the old one in place. The
        order is fixed, so rounding is the same on any number of workers. The running total is
        checkpointed, and a resumed run goes on from it.
        """
        if count < 1:
            raise ValueError("a reduction needs at least one block")
        key = self._begin(stage, (work, merge), count, memory)
        done, total = self._saved_total(key)
        tell = self._teller(stage, count, done)
        whole = False
        with single_threaded(), closing(self._outcomes(work, range(done, count), memory)) as rest:
            try:
                for outcome in rest:
                    whole = False
                    total = merge(total, outcome) if done else outcome
                    done += 1
                    whole = True
                    self._keep_total(key, done, count, total)
                    tell(done)
            except BaseException:
                if self.checkpoint is not None and whole:
                    with suppress(ResourceError):
                        self.checkpoint.save_total(key, done, total)
                raise
        return total

    def _begin(self, stage: str, work: Any, count: int, memory: float) -> bytes:
        """Check a new stage's memory, and return the key under which its blocks are saved."""
        if self.cluster is None:  # a cluster's workers answer for their own memory
            self.require_memory(memory, f"one block of '{stage}'")
        if self.checkpoint is not None:
            self._key = stage_key(self._key or self.checkpoint.seed, stage, count, work)
        return self._key

    def _map(
        self, key: bytes, stage: str, work: Callable[[int], T], count: int, memory: float
    ) -> Iterator[T]:
        saved = self.checkpoint.saved(key) if self.checkpoint else set()
        missing = [block for block in range(count) if block not in saved]
        tell = self._teller(stage, count, done := count - len(missing))
        with single_threaded(), closing(self._outcomes(work, missing, memory)) as rest:
            for block in range(count):
                if block in saved:
                    yield self._saved_block(key, work, block)
                    continue
                outcome = next(rest)
                if self.checkpoint is not None:
                    self.checkpoint.save(key, block, outcome)
                tell(done := done + 1)
                yield outcome

    def _outcomes(
        self, work: Callable[[int], T], blocks: Sequence[int], memory: float
    ) -> Generator[T, None, None]:
        """The results of ``blocks`` in order, from the cluster or from as many threads as fit in
        memory.
        """
        if self.cluster is not None and blocks:
            return self.cluster.outcomes(work, blocks, memory)
        threads = self.workers
        if threads > 1 and memory > 0:
            threads = memory_limit().blocks_at_once(memory, threads)
        return in_threads(work, blocks, threads)

    def _saved_block(self, key: bytes, work: Callable[[int], T], block: int) -> T:
        if self.checkpoint is not None:
            with suppress(LookupError):
                return self.checkpoint.load(key, block)
        return work(block)

    def _saved_total(self, key: bytes) -> tuple[int, Any]:
        """How many blocks an earlier run had merged, and their total; ``(0, None)`` if none."""
        if self.checkpoint is not None:
            for merged in sorted(self.checkpoint.saved(key), reverse=True):
                with suppress(LookupError):
                    return merged, self.checkpoint.load(key, merged)
        return 0, None

    def _keep_total(self, key: bytes, merged: int, count: int, total: Any) -> None:
        if self.checkpoint is None:
            return
        if merged == count:
            self.checkpoint.save(key, merged, total)
        elif self.checkpoint.total_is_due():
            self.checkpoint.save_total(key, merged, total)

    def _teller(self, stage: str, count: int, saved: int) -> Callable[[int], None]:
        """A function that reports how many of the stage's ``count`` blocks are done."""
        status = self._pace.begin_stage(stage, count, saved)

        def tell(done: int) -> None:
            if self.progress is not None and count:
                self.progress(status(done))

        tell(saved)
        return tell
