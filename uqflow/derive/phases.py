"""Sorting the frames of a periodic flow by their phase."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.derive.settings import DeriveSettings

_MOST_PHASES = 24
_FRAMES_PER_PHASE = 32  # for snapshots, which fall on any phase
# Frames that a phase needs; and those with which the mean's slope and curvature can be fitted too.
_FEWEST, _FEWEST_TO_FIT = 3, 10


@dataclass(frozen=True)
class Phase:
    """The ``frames`` near one phase ``middle``, a share of the period from t = 0.

    ``regressors`` has each frame's offset δ from the middle, in widths of a phase, and its square.
    It is None if all lie at the middle.
    """

    middle: float
    frames: list[int]
    regressors: dict[int, tuple[float, float]] | None


def sort_by_phase(
    frames: Sequence[int], times: Array | None, settings: DeriveSettings
) -> list[Phase]:
    """The phases of ``settings.period``, if there is one, for ``frames`` at ``times`` in s."""
    if settings.period is None:
        return []
    if times is None:
        raise InputError("--period needs each frame's time, and the source has none; give --dt.")
    per_period = settings.period / float(np.median(np.abs(np.diff(times))))
    usual = round(per_period) if per_period >= 2 else len(frames) // _FRAMES_PER_PHASE
    count = settings.phases or int(np.clip(usual, 2, _MOST_PHASES))
    place = times / settings.period * count
    # Frames that are locked to the period share an offset. No edge of a phase may cut through them.
    common = np.exp(2j * np.pi * place).mean()
    nearest = np.floor(place + 0.5 - np.angle(common) / (2 * np.pi) * (abs(common) > 0.5))
    phases, cycles = [], float(np.ptp(times)) / settings.period
    for number in range(count):
        chosen = np.flatnonzero(nearest % count == number)
        offsets = (place - nearest)[chosen]
        is_spread = len(chosen) > 0 and np.ptp(offsets) > 1e-3
        if len(chosen) < (fewest := _FEWEST_TO_FIT if is_spread else _FEWEST) or cycles < 2:
            raise InputError(
                f"the recording spans {cycles:.3g} periods, and one of its {count} phases has "
                f"{len(chosen)} frames. Each needs {fewest}, from several periods; check --period, "
                "or give fewer --phases."
            )
        own, middle = [frames[at] for at in chosen.tolist()], float(offsets.mean())
        # The factor gives the square the same spread as the offset.
        terms = [(each, 15**0.5 * each**2) for each in (offsets - middle).tolist()]
        regressors = dict(zip(own, terms, strict=True)) if is_spread else None
        phases.append(Phase((number + middle) / count, own, regressors))
    return phases
