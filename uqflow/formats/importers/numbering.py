"""The order of a recording's files, from the numbers or times in their names."""

import glob
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from uqflow.formats.importers.clock_names import Stamps, first_skip, stamps_in

_DIGITS = re.compile(r"([0-9]+)")
_NUMBER = re.compile(r"[0-9]+(?:\.[0-9]+(?=.*\.))?")
# The a or b of a double frame stands alone, or as in TSI's LA and LB, or in frameA.
_LETTER_OF_PAIR = re.compile(r"(?<![a-z])([lr]|frame|img|image|)[ab](?![a-z])")


def natural_key(path: Path) -> list[str | int]:
    """A sort key that compares the numbers in a path by value, so that 2 comes before 10."""
    return [int(p) if i % 2 else p.lower() for i, p in enumerate(_DIGITS.split(str(path)))]


def name_pattern(path: Path, pairs: bool = False) -> str:
    """The file's name with each number replaced by ``#``. The files of one recording share it.

    With ``pairs``, so do the images ``a`` and ``b`` of a double frame.
    """
    pattern = _NUMBER.sub("#", path.name.lower())
    return _as_first_of_pair(pattern) if pairs else pattern


def _as_first_of_pair(name: str) -> str:
    return _LETTER_OF_PAIR.sub(r"\1a", name.lower())


def matching(pattern: Path) -> list[Path]:
    """The file or folder of that name, or else what it matches as a wildcard."""
    if pattern.exists():
        return [pattern]
    return sorted(map(Path, glob.glob(str(pattern))), key=natural_key)  # noqa: PTH207


def _columns(files: Sequence[Path]) -> list[tuple[int, ...]]:
    """The first number of each path, the second, and so on. Empty unless they hold equally many."""
    numbers = [[int(n) for n in _DIGITS.findall(str(file))] for file in files]
    return list(zip(*numbers, strict=True)) if len(set(map(len, numbers))) == 1 else []


def _counter(files: Sequence[Path]) -> int | None:
    """Which of the numbers in the paths counts the frames, as an index among those numbers.

    It is the one with the most distinct values and, in a tie, the narrowest range. None if the
    paths hold no numbers, or not equally many.
    """
    columns = _columns(files)
    return max(
        range(len(columns)),
        key=lambda i: (len(set(columns[i])), min(columns[i]) - max(columns[i]), i),
        default=None,
    )


def _stamps(files: Sequence[Path]) -> Stamps | None:
    """The files' times, if they are named by the clock. An even counter comes first."""
    varying = [set(column) for column in _columns(files) if len(set(column)) > 1]
    is_counted = len(varying) == 1 and max(varying[0]) - min(varying[0]) == len(files) - 1
    if len(files) < 2 or is_counted:
        return None
    # Unlike cam1.10001, a name with a time has a suffix of letters.
    names = [str(f).lower() for f in files if not f.suffix[1:].isdecimal()]
    return stamps_in(names) if len(names) == len(files) else None


def in_order(files: Sequence[Path]) -> list[Path]:
    """The files by their times, or else by their numbers."""
    if (stamps := _stamps(files)) is not None:
        return [files[index] for index in stamps.time.argsort()]
    # The frame's number comes first, also where the letter of a double frame stands before it.
    return sorted(files, key=lambda file: (natural_key(file)[1::2], natural_key(file)))


def frame_numbers(files: Sequence[Path]) -> list[int] | None:
    """Each file's frame number, or None if the names do not number the frames."""
    counter = None if _stamps(files) else _counter(files)
    return None if counter is None else list(_columns(files)[counter])


def second_recording(files: Sequence[Path], pairs: bool = False) -> str | None:
    """A sentence that names a file of each of two recordings among ``files``, or None.

    The sign is a frame number that occurs twice, as in ``run1_07`` and ``run2_07``, or that jumps
    where an earlier number changes. With ``pairs`` it may occur twice in names that differ only in
    a or b, or in a last number that has two values.
    """
    numbers = frame_numbers(files)
    varying = [column for column in _columns(files) if len(set(column)) > 1]
    if numbers is None or not varying:
        return None
    if pairs and len(varying) == 2 and set(varying[1]) in ({0, 1}, {1, 2}):
        return None
    has_runs = varying[0] != tuple(numbers) and len(set(varying[0])) <= len(files) / 2
    step = frame_step(files)
    for i, j in pairwise(sorted(range(len(files)), key=numbers.__getitem__)):
        names = {_as_first_of_pair(str(files[k])) if pairs else files[k] for k in (i, j)}
        repeats = numbers[i] == numbers[j] and len(names) == 2
        jumps = has_runs and varying[0][i] != varying[0][j] and numbers[j] - numbers[i] > step
        if repeats or jumps:
            other = files[j].name if files[j].parent == files[i].parent else files[j]
            return f"By their numbers, {files[i]} and {other} belong to two recordings"
    return None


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
    if (stamps := _stamps(files)) and (skip := first_skip(stamps)):
        before, after = (files[index] for index in skip)
        return f"By their times, a frame is missing between {before} and {after.name}"
    counts = Counter(frame_numbers(files) or ())
    step = frame_step(files)
    for last, number in pairwise(sorted(counts)):
        if number - last != step:
            return f"Frame {last + step} is missing: there is no {renumbered(files, last + step)}"
    for number, count in counts.items():
        if count < max(counts.values()):
            return f"Frame {number} lacks one of its files, beside {renumbered(files, number)}"
    return None
