"""Times in the names of files, for recordings that are named by the clock and not by a counter."""

import re
from collections.abc import Iterator, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from uqflow.core.arrays import Array

_DAY = 86400
_CLOCK = re.compile(
    r"(?<!\d)(?=((?:(20\d\d)[-_.]?(\d\d)[-_.]?(\d\d)\D{0,4})?"
    r"([01]\d|2[0-3])([-_.:h]?)([0-5]\d)[-_.:m]?([0-5]\d)(?:([-_.,s]?)(\d{1,6}))?)(?!\d))"
)
_DECIMAL = re.compile(r"(?<![\d.])(?=((?:\d+(?:\.\d+)?(?:e[-+]\d+)?))(?!\.?\d))")
_EPOCH = re.compile(r"1\d{9}(?:\d{3}){0,3}")
_PAUSE = 10
"""A step this many times the usual one parts two recordings, and is no lost frame."""


class Stamps(NamedTuple):
    """Each file's ``time``, and the ``resolution`` to which the names round it."""

    time: Array
    resolution: float


def stamps_in(names: Sequence[str]) -> Stamps | None:
    """The times that the ``names`` differ in, or None if they differ in anything else.

    A time is that of the day, perhaps after a date (``12-00-57``, ``20240503_120057.25``), a
    decimal number (``t0.25``), or the seconds since 1970 or their thousandths.
    """
    for pattern, read in ((_CLOCK, _clock), (_DECIMAL, _decimal)):
        for matches in _sole_differences(pattern, names):
            stamps = read(matches)
            if stamps is not None and len(np.unique(stamps.time)) == len(names):
                return stamps
    return None


def _sole_differences(
    pattern: re.Pattern[str], names: Sequence[str]
) -> Iterator[list[re.Match[str]]]:
    """One match in each name, such that all names are the same around it. Later ones come first."""
    around = [
        {(name[: m.start(1)], name[m.end(1) :]): m for m in pattern.finditer(name)}
        for name in names
    ]
    for rest in reversed(around[0]):
        if all(rest in own for own in around):
            yield [own[rest] for own in around]


def _clock(matches: list[re.Match[str]]) -> Stamps | None:
    try:
        days = [date(*map(int, m.group(2, 3, 4))).toordinal() if m[2] else 0 for m in matches]
    except ValueError:
        return None
    seconds = [int(m[5]) * 3600 + int(m[7]) * 60 + int(m[8]) for m in matches]
    fractions, first = [m[10] or "" for m in matches], matches[0]
    digits, is_decimal = max(map(len, fractions)), first[9] in (".", ",")
    parts = [int(own.ljust(digits * is_decimal, "0") or 0) for own in fractions]
    time = (np.array(days) - min(days)) * _DAY + seconds + np.array(parts) / 10**digits
    ordered = np.sort(time)
    if not first[2] and np.diff(ordered).max() > _DAY / 2:  # the recording ran past midnight
        time = np.where(time <= ordered[np.diff(ordered).argmax()], time + _DAY, time)
    # Digits without marks may be a counter, and so may a number after the seconds.
    may_count = not (first[2] or first[6]) or (digits and not is_decimal)
    if may_count and (_has_pause(time) or not (first[6] or int(first[5]) or first[2])):
        return None
    if not (first[2] or first[6]) and len({m[7] for m in matches}) == 1:
        return None
    return Stamps(time, 10.0**-digits)


def _decimal(matches: list[re.Match[str]]) -> Stamps | None:
    texts = [m[1] for m in matches]
    time = np.array([float(text) for text in texts])
    if all(map(_EPOCH.fullmatch, texts)):
        return Stamps(time, 1.0)
    # In run1.0001 and run2.0001 the point parts two counters.
    if not any("." in text or "e" in text for text in texts) or _has_pause(time):
        return None
    return Stamps(time, 10.0 ** -max(len(text.partition(".")[2]) for text in texts))


def _has_pause(time: Array) -> bool:
    steps = np.diff(np.sort(time))
    return bool(steps.max() > _PAUSE * np.sort(steps)[(len(steps) - 1) // 2])


def first_skip(stamps: Stamps) -> tuple[int, int] | None:
    """The indices of the first two files between which a frame is missing, or None.

    A step counts as double from 1.5 times the usual one. A coarse clock makes such steps too, as
    in 0, 1, 2, 4, 5, 6, 7, 9, but then they recur, and no time is a tick off an even series.
    """
    order = np.argsort(stamps.time)
    time = stamps.time[order] - stamps.time.min()
    steps = np.diff(time)
    long = np.flatnonzero(steps > 1.501 * np.sort(steps)[(len(steps) - 1) // 2])
    is_rounding = np.abs(time - np.linspace(0, time[-1], len(time))).max() < stamps.resolution
    if not len(long) or (len(long) > 2 and is_rounding):
        return None
    return int(order[long[0]]), int(order[long[0] + 1])
