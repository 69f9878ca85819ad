"""What Philips' headers say of the velocity encoding, alike in DICOM, PAR and sidecars."""

from collections.abc import Sequence

import numpy as np

from uqflow.formats.importers.mri.images.directions import Direction

_HALF_TURNS = (np.pi, 1e3 * np.pi, 4096)
"""The values at π of a phase image that is not in cm/s."""


def encoding(
    pc_velocity: Sequence[float], known: Direction | None
) -> tuple[float | None, Direction | None]:
    """The venc in m/s and the direction, as far as the header's PC Velocity tells them.

    It holds a venc in cm/s for right-left, front-back and foot-head, and 0 for those not encoded.
    A ``known`` direction picks among several.
    """
    vencs = np.abs(pc_velocity) / 100
    if len(vencs) == 3 and np.count_nonzero(vencs) == 1:
        return float(vencs.max()), Direction.named(("rl", "ap", "fh")[vencs.argmax()])
    if len(vencs) == 3 and known is not None and known.vector is not None:
        return float(vencs[np.abs(known.vector).argmax()]) or None, None
    distinct = set(vencs[vencs > 0].tolist())
    return distinct.pop() if len(distinct) == 1 else None, None


def venc_from_intercept(intercept: float) -> float | None:
    """A velocity map's lowest value is −venc, in cm/s. This gives it in m/s."""
    is_angle = np.isclose(-intercept, _HALF_TURNS, rtol=1e-3).any()
    return -intercept / 100 if intercept < 0 and not is_angle else None
