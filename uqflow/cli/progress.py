"""Progress on stderr."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress as Bars

from uqflow.compute.blocks import Progress


@contextmanager
def progress_display(quiet: bool) -> Iterator[Progress | None]:
    console = Console(stderr=True)
    if quiet or not console.is_terminal:
        yield None
        return
    with Bars(console=console, transient=True) as bars:
        task = bars.add_task("Preparing", total=None)

        def update(stage: str, done: int, count: int) -> None:
            (bars.update if done else bars.reset)(
                task, description=stage, completed=done, total=count
            )

        yield update
