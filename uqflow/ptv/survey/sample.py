"""Which frames the survey looks at, and the matching tolerance that their density allows."""

import numpy as np

from uqflow.ptv.reconstruction.particles import Rig
from uqflow.ptv.reconstruction.runs import divide_frames

ENOUGH_PARTICLES = 12_000
MOST_FRAMES = 24
SHORTEST_RUN = 4  # frames; in fewer, too few tracks have a past to predict from
TOLERANCES = (0.8, 2.0)  # px
RARE = 0.05  # wrong matches per ray


def sample_runs(chosen: range, pairing: str, particles: int, shortest: int) -> list[range]:
    """Runs of frames, spread over ``chosen``, that hold enough of ``particles`` per frame.

    A recording that is hardly longer than the sample is taken whole.
    """
    wanted = int(np.clip(np.ceil(ENOUGH_PARTICLES / particles), shortest, MOST_FRAMES))
    if len(chosen) <= min(1.5 * wanted, MOST_FRAMES):
        return divide_frames(chosen, pairing, 3 * shortest)
    runs = spread(divide_frames(chosen, pairing, max(shortest, min(wanted // 3, 2 * shortest))))
    enough = int(np.searchsorted(np.cumsum([len(run) for run in runs]), wanted - 1)) + 1
    return sorted(runs[:enough], key=min)


def spread(runs: list[range]) -> list[range]:
    """The runs in an order of which every beginning spans the recording."""
    golden = (np.arange(20 * MOST_FRAMES) * (np.sqrt(5) - 1) / 2) % 1
    return [runs[pick] for pick in dict.fromkeys((golden * len(runs)).astype(int).tolist())]


def chance_matches(rig: Rig, density: float, tolerance: float, cameras: int = 4) -> float:
    """About how many wrong matches a ray meets, among ``density`` spots per pixel.

    Its image in a second camera is a band, three times the ``tolerance`` (px) wide and about as
    long as the harmonic mean of the lit box's edges. In each further camera, up to ``cameras`` in
    all, a spot must lie in an area of five times the tolerance squared.
    """
    line = 3 / float(np.sum(rig.cameras.pixel_size / np.diff(rig.lit)))
    further = min(len(rig.cameras), cameras, 4) - 2
    return 3 * tolerance * line * density * (5 * tolerance**2 * density) ** further


def affordable_tolerance(rig: Rig, density: float) -> float:
    """The widest tolerance in px at which wrong matches are `RARE`, or else the narrowest."""
    tolerances = np.linspace(*TOLERANCES, 13).round(1).tolist()
    rare = (t for t in tolerances if chance_matches(rig, density, t) <= RARE)
    return max(rare, default=TOLERANCES[0])


def affordable_density(rig: Rig, cameras: int = 4) -> float:
    """The most spots per pixel at which wrong matches in that many cameras are `RARE`."""
    power = min(len(rig.cameras), cameras, 4) - 1
    return float((RARE / chance_matches(rig, 1.0, rig.tolerance, cameras)) ** (1 / power))
