"""One job at a time works on each output."""

import errno
import fcntl
import os
import re
import shutil
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from uqflow.core.errors import InputError
from uqflow.formats.disk.output import writing_in

_LOCK_PATIENCE = 2.0  # seconds; a job that was just killed needs a moment to let go


@contextmanager
def sole_writer(paths: Sequence[Path]) -> Iterator[None]:
    """Turn away other jobs aimed at ``paths``. The lock ends with this process, however it ends.

    Where the file system has no locks, jobs still write under names of their own and replace
    whole files.
    """
    # Named by the stem, since flow.h5 and flow.nc would share flow.json.
    lock = paths[0].with_name(f".{paths[0].stem}.lock")
    with writing_in(lock.parent):
        descriptor = _acquire(lock, paths[0])
    try:
        if descriptor is not None:
            _clear_scratch(paths)
        yield
    finally:
        with suppress(OSError):
            lock.unlink()
        if descriptor is not None:
            os.close(descriptor)


def _acquire(lock: Path, output: Path) -> int | None:
    deadline = time.monotonic() + _LOCK_PATIENCE
    while True:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder removes the file; a lock on a removed file keeps nobody out.
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                _sign(descriptor)
                return descriptor
        except (BlockingIOError, FileNotFoundError, PermissionError):
            pass
        except OSError as error:
            if error.errno != errno.ESTALE:
                os.close(descriptor)
                return None
        holder = os.pread(descriptor, 200, 0).decode(errors="replace") or "unknown"
        os.close(descriptor)
        if time.monotonic() > deadline:
            raise InputError(
                f"Another job ({holder}) is writing {output}; wait for it or choose another -o."
            )
        time.sleep(0.05)


def _sign(descriptor: int) -> None:
    job = os.environ.get("SLURM_JOB_ID")
    holder = f"SLURM job {job}" if job else f"process {os.getpid()}"
    with suppress(OSError):
        os.ftruncate(descriptor, 0)
        os.write(descriptor, f"{holder} on {socket.gethostname()}".encode())


def _clear_scratch(paths: Sequence[Path]) -> None:
    names = "|".join(re.escape(path.name) for path in paths)
    for found in paths[0].parent.glob(".*.partial"):
        if re.fullmatch(rf"\.({names})\.[0-9a-f]{{8}}\.partial", found.name):
            with suppress(OSError):
                shutil.rmtree(found) if found.is_dir() else found.unlink()
