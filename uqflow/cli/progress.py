"""Progress on stderr: a bar in a terminal, and an occasional plain line in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from uqflow.compute.blocks import Progress
from uqflow.compute.pace import Status

_FIRST_PAUSE = 3.0
_LONGEST_PAUSE = 60.0


def print_notice(message: str) -> None:
    with suppress(OSError):  # a closed pipe or a full log is no reason to stop computing
        print(message, file=sys.stderr, flush=True)


@contextmanager
def progress_display(quiet: bool) -> Iterator[Progress | None]:
    if quiet:
        yield None
    elif sys.stderr.isatty():
        with _bar() as update:
            yield update
    else:
        yield PlainLines()


class PlainLines:
    """Progress as lines in a log. The pause between them doubles up to a minute, so that a day's
    log stays readable.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._pause = clock, _FIRST_PAUSE
        self._due = clock() + _FIRST_PAUSE

    def __call__(self, status: Status) -> None:
        if not status.seconds_left or self._clock() < self._due:
            return
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        self._due = self._clock() + self._pause
        share = f"{status.done} of {status.count} blocks ({100 * status.done // status.count}%)"
        print_notice(f"{_title(status)}: {share}, {_time_left(status)}")


@contextmanager
def _bar() -> Iterator[Progress]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[left]}"),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, refresh_per_second=4) as bars:
        task = bars.add_task("Preparing", total=None, left="")

        def update(status: Status) -> None:
            done, title, left = status.done, _title(status), _time_left(status)
            bars.update(task, description=title, completed=done, total=status.count, left=left)

        yield update


def _title(status: Status) -> str:
    return f"{status.round}, {status.stage}" if status.round else status.stage


def _time_left(status: Status) -> str:
    if status.seconds_left is None:
        return ""
    scope = "" if status.round else " in this stage"
    return f"about {duration(status.seconds_left)} left{scope}"


def duration(seconds: float) -> str:
    if seconds < 99.5:
        return f"{max(1, round(seconds))} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"
