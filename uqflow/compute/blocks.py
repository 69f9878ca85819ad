"""Long jobs as numbered, independent blocks whose results are taken in block order."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

T = TypeVar("T")
Progress = Callable[[str, int, int], None]
"""Told the stage, the blocks done and the blocks in all."""


def block_rng(seed: int, *block: int) -> np.random.Generator:
    """The random numbers of one block, whoever runs it and when."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=block))


@dataclass
class Runner:
    """Runs blocks. Every way of running gives the same numbers.

    ``work`` maps a block's number to its result. It must be picklable (a dataclass with
    ``__call__``, or a `functools.partial` of a module-level function) and change nothing that it
    shares. Results are arrays, numbers, text and None, or tuples, lists, dicts and uqflow
    dataclasses of those, so that a checkpoint can hold them. ``stage`` is shown to the user.
    """

    workers: int = 1
    progress: Progress | None = None

    def map(self, stage: str, work: Callable[[int], T], count: int) -> Iterator[T]:
        """Yield ``work(0), …, work(count − 1)``, holding only a few results at a time."""
        self._tell(stage, 0, count)
        with threadpool_limits(1):
            for done, outcome in enumerate(self._outcomes(work, count), start=1):
                self._tell(stage, done, count)
                yield outcome

    def reduce(
        self, stage: str, work: Callable[[int], T], count: int, merge: Callable[[T, T], T]
    ) -> T:
        """Merge the results of one block or more, from the left."""
        outcomes = self.map(stage, work, count)
        total = next(outcomes)
        for outcome in outcomes:
            total = merge(total, outcome)
        return total

    def _outcomes(self, work: Callable[[int], T], count: int) -> Iterator[T]:
        if self.workers == 1 or count == 1:
            yield from map(work, range(count))
            return
        pool = ThreadPoolExecutor(self.workers)
        pending: deque[Future[T]] = deque()
        try:
            for block in range(count):
                pending.append(pool.submit(work, block))
                if len(pending) > 2 * self.workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def _tell(self, stage: str, done: int, count: int) -> None:
        if self.progress is not None:
            self.progress(stage, done, count)
