"""The frames' times and the heartbeat's length, from what an image's header says of them."""

import re

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import listed
from uqflow.formats.importers.mri.settings import MriImport
from uqflow.formats.importers.notes import Notes

_MOST_LOST = 1000
_LONGEST_BEAT = 2.5
"""In s. Frames that span more are a series in real time, unless the header gives a period."""


def commented_interval(comment: str) -> float | None:
    """The mean heartbeat in s, from a Siemens image comment such as ``RR 897 +/- 82``."""
    found = re.search(r"\bRR (\d+) \+/-", comment)
    return int(found[1]) / 1e3 or None if found else None


def check_count(found: int, stated: int | None, t: Array | None, settings: MriImport) -> None:
    """Refuse a cine that has fewer frames than its header states. A single frame is no cine."""
    if stated and 1 < found < stated and settings.dt is None:
        where = "" if t is None else f", {_gaps(t) or 'at the start or the end'}"
        raise _lost(f"{stated - found} of the {stated} that the header states{where}")


def _lost(evidence: str) -> InputError:
    return InputError(
        f"Frames are lost: {evidence}. A volume or a peak would be wrong without them, so export "
        "the whole scan. If the frames are meant to be these, evenly spaced, give --dt."
    )


def _step(t: Array) -> float:
    """The usual time between frames. Gaps may be half of all steps, so this is the lower median."""
    return float(np.quantile(np.diff(t), 0.5, method="lower"))


def _gaps(t: Array) -> str:
    """The times of the frames that would fill the gaps, in words; empty if there are none."""
    counts = np.rint(np.diff(t) / _step(t)).astype(int)
    lost = [
        round(1e3 * time)
        for start, stop, count in zip(t, t[1:], counts, strict=False)
        for time in np.linspace(start, stop, min(count, _MOST_LOST) + 1)[1:-1]
    ]
    return f"at the {listed('time', lost)} ms" if lost else ""


def cycle_length(
    t: Array,
    interval: float | None,
    heart_rate: float | None,
    stated_frames: int | None,
    settings: MriImport,
    notes: Notes,
) -> float | None:
    """The period in s of frames at the rising times ``t`` (s) after a trigger.

    It is the header's ``interval`` (s), or else comes from its ``heart_rate`` (per minute), or else
    from the frames themselves. None if the frames are not one cycle. A cycle with lost frames is
    refused, unless the header's ``stated_frames`` shows that its ends were never measured.
    """
    step = _step(t)
    filled = float(t[-1] - t[0]) + step
    if _gaps(t) and settings.dt is None:
        if filled <= (settings.period or interval or 0) + step or filled <= _LONGEST_BEAT:
            raise _lost(f"there is none {_gaps(t)}")
        notes.warn(f"There is no frame {_gaps(t)}; check that no images are missing.")
    step = float(np.mean(np.diff(t)))  # of rounded times, the mean is the better estimate
    if settings.period is not None:
        _check_ends(t, step, settings.period, True, notes)
        return settings.period
    if not interval and heart_rate:
        # The rate is rounded to a whole number, so frames that fit it tell the period better.
        interval = filled if abs(60 / filled - heart_rate) <= 0.5 else 60 / heart_rate
    if not interval and filled <= _LONGEST_BEAT:
        notes.warn(
            f"The heartbeat's length is not in the header, so the frames were taken to fill it "
            f"({1e3 * filled:.0f} ms). If they end before the next trigger, give --period."
        )
        return filled
    if interval and t[-1] - t[0] < interval:
        _check_ends(t, step, interval, stated_frames == len(t) or settings.dt is not None, notes)
        return interval
    notes.warn(
        f"The frames span {1e3 * filled:.0f} ms, which is more than one heartbeat, so there will "
        "be no stroke volume. If they are one cycle, give --period."
    )
    return None


def _check_ends(t: Array, step: float, period: float, is_whole: bool, notes: Notes) -> None:
    """Frames may end before the next trigger, but then seldom by a whole number of steps, as
    frames do that divided the beat evenly before some were lost."""
    missing = period / step - len(t)
    if missing < 0.5:
        return
    if not is_whole and abs(missing - round(missing)) < 0.05:
        raise InputError(
            f"Frames are lost: {round(missing)} more would fill the heartbeat of "
            f"{1e3 * period:.0f} ms, before {1e3 * t[0]:.0f} ms or after {1e3 * t[-1]:.0f} ms. "
            "Export the whole scan or, if it has no more, confirm the heartbeat with --period."
        )
    notes.warn(
        f"The frames cover {len(t) * step / period:.0%} of the heartbeat, so the flow in the rest "
        "of it is not measured."
    )
