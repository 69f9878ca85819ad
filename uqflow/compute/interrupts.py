"""SIGTERM, SIGHUP and Ctrl-C unwind the program, so that work is saved and scratch files go."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any, NoReturn

# Windows has no SIGHUP, and only Windows has SIGBREAK.
_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGTERM", "SIGINT", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
]
_REMINDER_SECONDS = 0.25
_PATIENCE_SECONDS = 25.0  # SLURM's default is to kill after 30

_received: int | None = None
_postponing = 0


class Interrupted(BaseException):
    """Raised in the main thread by a signal. It is not a `SystemExit`, because Cython's finalisers
    answer that by ending the process at once.
    """


def interruption_status() -> int | None:
    """The exit status for the signal that has come (128 plus its number), or None."""
    return None if _received is None else 128 + _received


@contextmanager
def handling_signals() -> Iterator[None]:
    """Turn signals into `Interrupted`. Only the command does this: a library leaves signals to its
    caller.
    """
    for number in _SIGNALS:
        if number.name != "SIGHUP" or signal.getsignal(number) is not signal.SIG_IGN:  # nohup
            signal.signal(number, _interrupt)
    with catching_dropped(lambda error: _received is not None):
        try:
            yield
            # The work is done, and a signal has nothing left to unwind.
            for number in _SIGNALS:
                signal.signal(number, signal.SIG_IGN)
        except Interrupted:
            leave(interruption_status() or 1)


def leave(status: int) -> NoReturn:
    """Exit now. Python would wait for blocks that still run, and HDF5 retry a failed write."""
    with uninterrupted():
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError, ValueError):
                stream.flush()
        os._exit(status)


@contextmanager
def catching_dropped(catch: Callable[[BaseException | None], bool]) -> Iterator[None]:
    """Pass to ``catch`` the exceptions of finalisers, which Python only prints. Those for which it
    returns true are not printed.
    """
    usual = sys.excepthook, sys.unraisablehook

    def printed(kind: Any, error: Any, trace: Any) -> None:
        if not catch(error):
            usual[0](kind, error, trace)

    def dropped(unraisable: Any) -> None:
        if not catch(unraisable.exc_value):
            usual[1](unraisable)

    sys.excepthook, sys.unraisablehook = printed, dropped
    try:
        yield
    finally:
        sys.excepthook, sys.unraisablehook = usual


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Let a few steps that belong together finish before a signal takes effect."""
    global _postponing
    _postponing += 1
    try:
        yield
    finally:
        _postponing -= 1


def _interrupt(number: int, frame: FrameType | None) -> None:
    global _received
    first = _received is None
    if first:
        _received = number
        threading.Thread(target=_insist, args=(number,), daemon=True).start()
    # While an exception is being handled we are already on the way out, and cleaning up.
    if not _postponing and (first or sys.exception() is None):
        raise Interrupted


def _insist(number: int) -> None:
    """Python drops an exception raised in a finaliser or a C callback, so repeat the signal."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(_REMINDER_SECONDS)
        if hasattr(signal, "pthread_kill"):  # this also wakes a main thread that waits
            signal.pthread_kill(threading.main_thread().ident or 0, number)
        else:
            signal.raise_signal(number)
    os._exit(128 + number)
