"""What the benchmarks share. Each is a function ``bench_*`` that yields `Figure` rows."""

import os
import subprocess
import time
from dataclasses import dataclass


@dataclass
class Figure:
    """One measured ratio or size, with its aim where it has one."""

    name: str
    value: float
    unit: str = "×"
    at_least: float | None = None
    at_most: float | None = None
    note: str = ""


class Unavailable(Exception):
    """The peer or the data that a benchmark needs is absent; the message says which."""


def best_time(job, repeats=3):
    """The shortest wall time of several calls, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def best_times(*jobs, repeats=3):
    """`best_time` of each job. They take turns, so that a slow spell of the machine hits all."""
    rounds = [[best_time(job, 1) for job in jobs] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def run_measured(*command, env=None):
    """Run a program; return its wall time in seconds and its peak memory in MB."""
    start = time.perf_counter()
    with subprocess.Popen(
        [str(word) for word in command], stdout=subprocess.DEVNULL, env=os.environ | (env or {})
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - start, usage.ru_maxrss / 1024
