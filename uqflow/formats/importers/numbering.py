"""The order of a recording's files, from the numbers in their names."""

import glob
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

_DIGITS = re.compile(r"([0-9]+)")


def natural_key(path: Path) -> list[str | int]:
    """Sorts 2 before 10."""
    return [int(p) if i % 2 else p.lower() for i, p in enumerate(_DIGITS.split(str(path)))]


def name_pattern(path: Path) -> str:
    """What the files of one recording have in common."""
    return _DIGITS.sub("#", path.name.lower())


def matching(pattern: Path) -> list[Path]:
    """The file or folder of that name, or else what it matches as a wildcard."""
    if pattern.exists():
        return [pattern]
    return sorted(map(Path, glob.glob(str(pattern))), key=natural_key)  # noqa: PTH207


def _counter(files: Sequence[Path]) -> int | None:
    """Which of the names' numbers counts the frames: the one that takes most values, in the
    smallest range."""
    numbers = [[int(n) for n in _DIGITS.findall(str(file))] for file in files]
    if len({len(row) for row in numbers}) != 1 or not numbers[0]:
        return None
    columns = list(zip(*numbers, strict=True))
    return max(
        range(len(columns)),
        key=lambda i: (len(set(columns[i])), min(columns[i]) - max(columns[i]), i),
    )


def frame_numbers(files: Sequence[Path]) -> list[int] | None:
    """Each file's number, if the names have one."""
    counter = _counter(files)
    return None if counter is None else [int(_DIGITS.findall(str(f))[counter]) for f in files]


def renumbered(files: Sequence[Path], number: int) -> str:
    """The name that the file of another frame would have."""
    parts = _DIGITS.split(str(files[0]))
    position = 2 * (_counter(files) or 0) + 1
    is_padded = any(_DIGITS.split(str(file))[position].startswith("0") for file in files)
    parts[position] = str(number).zfill(len(parts[position]) * is_padded)
    return "".join(parts)


def frame_step(files: Sequence[Path]) -> int:
    numbers = sorted(set(frame_numbers(files) or ()))
    return min((after - before for before, after in pairwise(numbers)), default=1)


def first_gap(files: Sequence[Path]) -> str | None:
    """A sentence that names the first missing frame. The two files of a pair share a number."""
    counts = Counter(frame_numbers(files) or ())
    step = frame_step(files)
    for before, after in pairwise(sorted(counts)):
        if after - before != step:
            return (
                f"Frame {before + step} is missing: there is no {renumbered(files, before + step)}"
            )
    for number, count in counts.items():
        if count < max(counts.values()):
            return f"Frame {number} lacks one of its files, beside {renumbered(files, number)}"
    return None
