"""The cores and memory that this job was given, which may be far less than the machine has."""

import math
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from uqflow.compute.errors import ResourceError, size_text

# Estimates of a block's memory are rough, and passing a cgroup's limit is fatal.
_USABLE_SHARE = 0.8


def available_cores(root: Path = Path("/")) -> int:
    """The least of the CPU affinity, SLURM's grant and the cgroups' quotas."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    counts = [allowed or 1, _slurm_cores() or math.inf, *_cpu_quotas(root)]
    return max(1, int(min(counts)))


@dataclass(frozen=True)
class MemoryLimit:
    """A ceiling in bytes, what sets it, and how much of it this process takes already."""

    size: int
    source: str
    used: int

    @property
    def room(self) -> int:
        return self.size - self.used

    def require(self, need: float, what: str) -> None:
        if need > max(self.room, 0):
            raise ResourceError(
                f"Not enough memory for {what}: the job needs about {size_text(need + self.used)}, "
                f"but {self.source} is {size_text(self.size)}. Ask for more (in SLURM, --mem), "
                "or analyse less at once."
            )

    def blocks_at_once(self, bytes_per_block: float, most: int) -> int:
        if bytes_per_block <= 0:
            return most
        return max(1, min(most, int(_USABLE_SHARE * self.room // bytes_per_block)))


def memory_limit(root: Path = Path("/")) -> MemoryLimit:
    """The limit that this process would meet first: the machine's, a cgroup's, SLURM's or ulimit's.

    psutil knows nothing of cgroups and SLURM, so those are read here, from under ``root``.
    """
    try:
        import psutil
    except ImportError:  # it does not load on every system, and a limit is only a safeguard
        return MemoryLimit(sys.maxsize, "the machine's memory", 0)
    process = psutil.Process()
    resident, mapped = process.memory_info()[:2]
    limits = [MemoryLimit(psutil.virtual_memory().total, "the machine's memory", resident)]
    limits += [MemoryLimit(size, "its cgroup's limit", resident) for size in _memory_caps(root)]
    if granted := _slurm_memory():
        limits.append(MemoryLimit(granted, "its SLURM allocation", resident))
    if sys.platform == "linux" and hasattr(process, "rlimit"):
        for kind, flag in ((psutil.RLIMIT_AS, "-v"), (psutil.RLIMIT_DATA, "-d")):
            if (size := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(MemoryLimit(size, f"ulimit {flag}", mapped))
    return min(limits, key=lambda limit: limit.room)


def _positive_variable(name: str) -> int | None:
    text = os.environ.get(name, "").strip()
    return (int(text) or None) if text.isdecimal() else None


def _slurm_cores() -> int | None:
    return _positive_variable("SLURM_CPUS_PER_TASK") or _positive_variable("SLURM_CPUS_ON_NODE")


def _slurm_memory() -> int:
    """In bytes, or 0 for no limit, which is also what ``--mem=0`` means."""
    if "SLURM_MEM_PER_NODE" in os.environ:
        return (_positive_variable("SLURM_MEM_PER_NODE") or 0) * 2**20
    return (_positive_variable("SLURM_MEM_PER_CPU") or 0) * (_slurm_cores() or 1) * 2**20


def _cpu_quotas(root: Path) -> Iterator[float]:
    for folder in _cgroups(root, "cpu"):
        words = _words(folder / "cpu.max") or [
            *_words(folder / "cpu.cfs_quota_us"),
            *_words(folder / "cpu.cfs_period_us"),
        ]
        if len(words) == 2 and words[0].isdecimal():  # no quota reads "max" or "-1"
            yield int(words[0]) / int(words[1])


@cache
def _memory_caps(root: Path) -> list[int]:
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    files = [folder / name for folder in _cgroups(root, "memory") for name in names]
    return [int(word) for file in files for word in _words(file) if word.isdecimal()]


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """This process's groups and their ancestors, in version 1 and 2: SLURM limits a parent."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        mount = root / "sys/fs/cgroup" / (controller if controllers else "")
        own = Path(group.lstrip("/"))
        yield from (mount / part for part in (own, *own.parents))


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _words(path: Path) -> list[str]:
    return _text(path).split()
