"""Which frames of a recording a result holds."""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.core.settings import MethodSettings, frame_slice

FRAME_AXES = ("frame", "t")


def analysed_frames(result: Result, recorded: int) -> range:
    """The frames that ``--frames`` chose among the ``recorded`` ones."""
    return MethodSettings(frames=result.settings.get("frames", ":")).frame_range(recorded)


def has_frames(result: Result, name: str) -> bool:
    return any(axis in FRAME_AXES for axis in result.labels[name].dims[:1])


def frame_numbers(result: Result, count: int) -> Array:
    """The numbers that the result's ``count`` frames have in the recording."""
    if "frame" in result:
        return np.atleast_1d(result["frame"])
    asked = frame_slice(result.settings.get("frames", ":")).start or 0
    start = result.findings.get("first_frame", asked)
    if start < 0:
        raise InputError("the result's --frames count from the end; run it with ones from 0.")
    return np.arange(start, start + count)
