"""The frames' times and the heartbeat's length, from what an image's header says of them."""

import re

import numpy as np

from uqflow.core.arrays import Array
from uqflow.formats.importers.mri.settings import MriImport
from uqflow.formats.importers.notes import Notes

_LONGEST_BEAT = 2.5
"""In s. Frames that span more are a series in real time, unless the header gives a period."""


def commented_interval(comment: str) -> float | None:
    """The mean heartbeat in s, from a Siemens image comment such as ``RR 897 +/- 82``."""
    found = re.search(r"\bRR (\d+) \+/-", comment)
    return int(found[1]) / 1e3 or None if found else None


def cycle_length(
    t: Array, interval: float | None, heart_rate: float | None, settings: MriImport, notes: Notes
) -> float | None:
    """The period in s of frames at the rising times ``t`` (s) after a trigger.

    It is the header's ``interval`` (s), or else comes from its ``heart_rate`` (per minute), or else
    from the frames themselves. None if the frames are not one cycle.
    """
    step = float(np.median(np.diff(t)))
    filled = float(t[-1] - t[0]) + step
    if np.diff(t).max() > 1.5 * step:
        notes.warn("The frames' times have a gap; check that no images are missing.")
    if settings.period is not None:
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
        if filled < interval - step:
            notes.warn(
                f"The frames cover {filled / interval:.0%} of the heartbeat, so the flow in the "
                "rest of it is not measured."
            )
        return interval
    notes.warn(
        f"The frames span {1e3 * filled:.0f} ms, which is more than one heartbeat, so there will "
        "be no stroke volume. If they are one cycle, give --period."
    )
    return None
