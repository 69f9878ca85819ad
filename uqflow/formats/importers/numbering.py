"""The order of a recording's files, from the numbers in their names."""

import glob
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

_DIGITS = re.compile(r"([0-9]+)")


def natural_key(path: Path) -> list[str | int]:
    """A sort key that compares the numbers in a path by value, so that 2 comes before 10."""
    return [int(p) if i % 2 else p.lower() for i, p in enumerate(_DIGITS.split(str(path)))]


def name_pattern(path: Path) -> str:
    """The file's name with each number replaced by ``#``. The files of one recording share it."""
    return _DIGITS.sub("#", path.name.lower())


def matching(pattern: Path) -> list[Path]:
    """The file or folder of that name, or else what it matches as a wildcard."""
    if pattern.exists():
        return [pattern]
    return sorted(map(Path, glob.glob(str(pattern))), key=natural_key)  # noqa: PTH207


def _counter(files: Sequence[Path]) -> int | None:
    """Which of the numbers in the paths counts the frames, as an index among those numbers.

    It is the one with the most distinct values and, in a tie, the narrowest range. None if the
    paths hold no numbers, or not equally many.
    """
    numbers = [[int(n) for n in _DIGITS.findall(str(file))] for file in files]
    if len({len(row) for row in numbers}) != 1 or not numbers[0]:
        return None
    columns = list(zip(*numbers, strict=True))
    return max(
        range(len(columns)),
        key=lambda i: (len(set(columns[i])), min(columns[i]) - max(columns[i]), i),
    )


def frame_numbers(files: Sequence[Path]) -> list[int] | None:
    """Each file's frame number, or None if the names do not number the frames."""
    counter = _counter(files)
    return None if counter is None else [int(_DIGITS.findall(str(f))[counter]) for f in files]


def renumbered(files: Sequence[Path], number: int) -> str:
    """The path that frame ``number`` would have among ``files``, to name a missing file."""
    parts = _DIGITS.split(str(files[0]))
    position = 2 * (_counter(files) or 0) + 1
    is_padded = any(_DIGITS.split(str(file))[position].startswith("0") for file in files)
    parts[position] = str(number).zfill(len(parts[position]) * is_padded)
    return "".join(parts)


def frame_step(files: Sequence[Path]) -> int:
    """The smallest difference between two frame numbers; 1 if the files have none."""
    numbers = sorted(set(frame_numbers(files) or ()))
    return min((after - before for before, after in pairwise(numbers)), default=1)


def first_gap(files: Sequence[Path]) -> str | None:
    """A sentence that names the first missing frame, or None if the numbering has no gap.

    Several files may share a number, as the two images of a double frame do. Every number must then
    have equally many.
    """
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
