"""Which frames the survey looks at, and the matching tolerance that their density allows."""

import numpy as np

from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.reconstruction.runs import divide_frames

ENOUGH_PARTICLES = 12_000
MOST_FRAMES = 24
SHORTEST_RUN = 4  # frames; in fewer, too few tracks have a past to predict from
TOLERANCES = (0.8, 2.0)  # px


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


def chance_matches(cameras: Cameras, density: float, tolerance: float) -> float:
    """About how many wrong matches a ray meets, among ``density`` spots per pixel."""
    line = float(np.linalg.norm(cameras.half_size)) / cameras.pixel_size
    return (
        3 * tolerance * line * density * (5 * tolerance**2 * density) ** (min(len(cameras), 4) - 2)
    )


def affordable_tolerance(cameras: Cameras, density: float) -> float:
    """The widest tolerance at which a ray has no more than a 5% chance of a wrong match."""
    tolerances = np.linspace(*TOLERANCES, 13).round(1).tolist()
    return max(
        (t for t in tolerances if chance_matches(cameras, density, t) <= 0.05),
        default=TOLERANCES[0],
    )
