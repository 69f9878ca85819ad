import os
import pty
import re
import sys
from contextlib import suppress

import pytest

from uqflow.cli import progress
from uqflow.compute.pace import Pace, Status


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def test_saved_blocks_do_not_count_as_speed():
    clock = Clock()
    status = Pace(clock).begin_stage("Sampling", 100, saved=60)
    assert status(60).seconds_left is None
    clock.now += 20
    assert status(70).seconds_left == 60


def test_the_time_left_covers_the_frames_to_come():
    """Five frames of 1 s of serial work and four blocks of 2 s; the first is from a checkpoint."""
    clock, left = Clock(), []
    pace = Pace(clock)
    pace.begin_rounds("Frame", 5)
    pace.next_round()
    pace.begin_stage("Sampling", 4, saved=4)
    for _ in range(4):
        pace.next_round()
        clock.now += 1
        status = pace.begin_stage("Sampling", 4, saved=0)
        for done in range(1, 5):
            clock.now += 2
            left.append(clock.now + status(done).seconds_left)
    assert left == [36] * 16
    assert status(4).round == "Frame 5 of 5"


def test_a_log_gets_a_line_a_minute(capsys):
    clock = Clock()
    lines = progress.PlainLines(clock)
    for done in range(1, 3601):
        clock.now += 1
        lines(Status("Sampling", done, 3600, 3600 - done + 7200, "Frame 1 of 3"))
    printed = capsys.readouterr().err.splitlines()
    assert printed[0] == "Frame 1 of 3, Sampling: 3 of 3600 blocks (0%), about 3 h 0 min left"
    assert len(printed) == 63


@pytest.mark.parametrize(("seconds", "text"), [(0.2, "1 s"), (99, "99 s"), (3570, "1 h 0 min")])
def test_durations(seconds, text):
    assert progress.duration(seconds) == text


def test_without_a_terminal_there_are_no_escape_codes(job, monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_PAUSE", 0.0)
    outcome = job.run()
    assert re.search(r"Frame 2 of 2, Summing: 4 of 8 blocks \(50%\), about .* left", outcome.stderr)
    assert not set("\x1b\r") & set(outcome.stdout + outcome.stderr)
    assert job.run("--quiet", "--overwrite").stderr == ""


def test_a_terminal_gets_a_bar(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    reader, writer = pty.openpty()
    with os.fdopen(writer, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        with progress.progress_display(quiet=False) as update:
            update(Status("[b]", 1, 4, 30.0))
    written = b""
    with suppress(OSError):  # a terminal delivers in pieces, and ends with an error
        while piece := os.read(reader, 2**16):
            written += piece
    os.close(reader)
    shown = written.decode()
    assert "[b]" in shown and "25%" in shown and "about 30 s left" in shown
