"""SIGTERM, SIGHUP and Ctrl-C unwind the program, so that work is saved and scratch files go."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_REMINDER_SECONDS = 0.25
_PATIENCE_SECONDS = 25.0  # SLURM's default is to kill after 30

_received: int | None = None
_postponing = 0


class Interrupted(SystemExit):
    """Its code is the exit status: 128 and the signal's number."""


def interruption_status() -> int | None:
    """The exit status that is due, if a signal has come."""
    return None if _received is None else 128 + _received


def handle_signals() -> None:
    """For the program alone; a library leaves signals to its caller."""
    signal.signal(signal.SIGTERM, _interrupt)
    signal.signal(signal.SIGINT, _interrupt)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as it is under nohup
        signal.signal(signal.SIGHUP, _interrupt)
    usual = sys.unraisablehook

    def hook(unraisable: Any) -> None:
        if _received is None:
            usual(unraisable)

    sys.unraisablehook = hook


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
        raise Interrupted(interruption_status())


def _insist(number: int) -> None:
    """Python drops an exception raised in a finaliser or a C callback, so repeat the signal."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(_REMINDER_SECONDS)
        signal.pthread_kill(threading.main_thread().ident or 0, number)
    os._exit(128 + number)
