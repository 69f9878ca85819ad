"""Steps that did not take one time step, because a frame was repeated or lost.

All particles then move by nothing, or by twice their usual step. The flow itself changes gradually,
so each step is compared with those around it, by the normalised median test (Westerweel and
Scarano 2005).
"""

from collections.abc import Sequence

import numpy as np

from uqflow.ptv.arrays import Floats
from uqflow.ptv.linking.links import Links
from uqflow.ptv.reconstruction.shake_the_box import Run
from uqflow.uncertainty.robust import robust_std

NEIGHBOURS = 4
FEWEST_LINKS = 5
SMALLEST_MOVE = 0.2  # px; under it, a step's length is mostly noise


def step_length(first: Floats, second: Floats, links: Links, pixel_size: float) -> float:
    """The median length in px of the linked steps between two frames; NaN if few are linked."""
    if len(links) < max(FEWEST_LINKS, min(len(first), len(second)) / 3):
        return np.nan
    lengths = np.linalg.norm(second[links.end] - first[links.start], axis=1)
    return float(np.median(lengths)) / pixel_size


def step_lengths(run: Run, pixel_size: float) -> dict[int, float]:
    """The `step_length` into each frame of a ``run`` from the frame before."""
    position = {index: frame.observed.position for index, frame in run.frames.items()}
    return {
        second: step_length(position[first], position[second], links, pixel_size)
        for (first, second), links in sorted(run.links.items())
        if second == first + 1
    }


def odd_duration(length: float, others: Sequence[float]) -> float | None:
    """How many time steps a step of ``length`` px seems to take, if clearly not one.

    ``others`` are the lengths of the steps around it, the nearest first. It must be near a whole
    number of their median, lie outside their scatter, and jump away from the nearest.
    """
    known = np.array([other for other in others if np.isfinite(other)][:NEIGHBOURS])
    if len(known) < 2 or (usual := float(np.median(known))) < SMALLEST_MOVE:
        return None
    steps = length / usual
    whole = abs(steps - np.rint(steps)) < 0.25
    jump = min(
        abs(length - usual) - 3 * robust_std(known - usual), abs(length - known[0]) - usual / 2
    )
    return steps if whole and np.rint(steps) != 1 and jump > 0 else None


def mistimed_steps(lengths: dict[int, float], elsewhere: Sequence[float] = ()) -> dict[int, float]:
    """The `odd_duration` of those steps of a run that have one, by the frame that they end in.

    A double frame has no steps around it. Its flow may be much faster than that of the steps
    ``elsewhere``, so only a standstill is odd.
    """
    found = {}
    for index, length in lengths.items():
        around = sorted(lengths.keys() - {index}, key=lambda other: abs(other - index))
        duration = odd_duration(length, [lengths[other] for other in around] or elsewhere)
        if duration is not None and (around or duration < 0.05):
            found[index] = duration
    return found
