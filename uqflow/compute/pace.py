"""How far a run has come, and how long the rest will take."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

before_compiling: list[Callable[[], None]] = []
"""Called and removed when a kernel is not in the cache, so that the command can say so once."""


@dataclass(frozen=True)
class Status:
    """``round`` is like "Frame 3 of 40", or empty. The time left covers all rounds, if any."""

    stage: str
    done: int
    count: int
    seconds_left: float | None
    round: str = ""


@dataclass
class _Rounds:
    label: str
    count: int
    index: int = -1
    began: float = 0.0
    replayed: bool = False
    timed: int = 0
    seconds: float = 0.0


@dataclass
class Pace:
    """Estimates the time left from the blocks computed so far. Blocks that were read from a
    checkpoint are not timed.
    """

    clock: Callable[[], float] = time.monotonic
    rounds: _Rounds | None = field(default=None, init=False)

    def begin_rounds(self, label: str, count: int) -> None:
        self.rounds = _Rounds(label, count)

    def next_round(self) -> None:
        if (rounds := self.rounds) is None:
            return
        now = self.clock()
        if rounds.index >= 0 and not rounds.replayed:
            rounds.timed += 1
            rounds.seconds += now - rounds.began
        rounds.index, rounds.began, rounds.replayed = rounds.index + 1, now, False

    def end_rounds(self) -> None:
        self.rounds = None

    def begin_stage(self, stage: str, count: int, saved: int) -> Callable[[int], Status]:
        """A function from the blocks done, ``saved`` ones included, to the status."""
        began = self.clock()
        if saved and self.rounds:
            self.rounds.replayed = True

        def status(done: int) -> Status:
            now = self.clock()
            per_block = (now - began) / (done - saved) if done > saved else None
            left = None if per_block is None else per_block * (count - done)
            if (rounds := self.rounds) is None:
                return Status(stage, done, count, left)
            skipped = saved * (per_block or 0.0)
            name = f"{rounds.label} {rounds.index + 1} of {rounds.count}"
            return Status(stage, done, count, _left_in_rounds(rounds, now, left, skipped), name)

        return status


def _left_in_rounds(
    rounds: _Rounds, now: float, left_in_stage: float | None, skipped: float
) -> float | None:
    spent = now - rounds.began
    if rounds.timed:
        per_round = rounds.seconds / rounds.timed
    elif left_in_stage is None:
        return None
    else:
        per_round = skipped + spent + left_in_stage
    left_in_round = max(per_round - spent - skipped, left_in_stage or 0.0)
    return left_in_round + per_round * (rounds.count - rounds.index - 1)
