"""Only one job at a time works on each output."""

import os
import re
import shutil
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from uqflow.core.errors import InputError

_LOCK_PATIENCE = 2.0  # seconds; a job that was just killed needs a moment to let go


@contextmanager
def sole_writer(paths: Sequence[Path]) -> Iterator[None]:
    """Turn away other jobs aimed at ``paths``. The lock ends with this process, however it ends.

    Where the file system has no locks, jobs still write under names of their own and replace
    whole files.
    """
    # Named by the stem, since flow.h5 and flow.nc would share flow.json.
    name = paths[0].with_name(f".{paths[0].stem}.lock")
    holder = name.with_suffix(".holder")  # apart, since Windows lets nobody read a locked file
    # A soft lock would outlive a job that SLURM kills, and bar its requeued run on another node.
    lock = FileLock(name, _LOCK_PATIENCE, fallback_to_soft=False)
    try:
        lock.acquire()
    except OSError as error:
        # Any other failure means no locks here, or a folder that the first write will report.
        if isinstance(error, Timeout) and name.exists():
            raise InputError(
                f"Another job ({_signed(holder)}) is writing {paths[0]}; wait for it or choose "
                "another -o."
            ) from None
    try:
        if lock.is_locked:
            _sign(holder)
            _clear_scratch(paths)
        yield
    finally:
        for path in (holder, name):
            with suppress(OSError):
                path.unlink()
        lock.release()


def _sign(holder: Path) -> None:
    job = os.environ.get("SLURM_JOB_ID")
    who = f"SLURM job {job}" if job else f"process {os.getpid()}"
    with suppress(OSError):
        holder.unlink(missing_ok=True)
        with holder.open("x", encoding="utf-8") as file:
            file.write(f"{who} on {socket.gethostname()}")


def _signed(holder: Path) -> str:
    with suppress(OSError):
        return holder.read_text("utf-8", "replace")[:200]
    return "unknown"


def _clear_scratch(paths: Sequence[Path]) -> None:
    """Remove the half-written files that a killed job has left for these outputs."""
    names = "|".join(re.escape(path.name) for path in paths)
    for found in paths[0].parent.glob(".*.partial"):
        if re.fullmatch(rf"\.({names})\.[0-9a-f]{{8}}\.partial", found.name):
            with suppress(OSError):
                shutil.rmtree(found) if found.is_dir() else found.unlink()
