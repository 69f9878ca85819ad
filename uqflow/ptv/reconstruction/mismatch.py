"""Whether a frame is unlike the others, and why."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from uqflow.ptv.arrays import Floats
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.reconstruction.reconstructor import Reconstructor
from uqflow.ptv.reconstruction.triangulation import triangulate

FEW = 0.7  # of the usual number
ODD_MISFIT = 4.0  # times the usual one, and half as many times that of any other camera
FEWEST_SPOTS = 20
_DISAGREE = "the cameras show particles but disagree, as if out of step or jolted"


class Usual(NamedTuple):
    """An ordinary frame: its number of particles, and each camera's spots and `camera_misfit`."""

    particles: float
    spots: Floats
    misfit: Floats


def camera_misfit(observed: Observations) -> Floats:
    """Each camera's median χ² of a spot per pixel, ``(N,)``; 1 where it has too few spots."""
    each = (own[used] for own, used in zip(observed.misfit.T, observed.used.T, strict=True))
    return np.array([max(np.median(own), 1.0) if len(own) >= FEWEST_SPOTS else 1.0 for own in each])


def diagnose(
    reconstructor: Reconstructor, index: int, observed: Observations, usual: Usual
) -> tuple[str, int | None] | None:
    """Say what is wrong with frame ``index``, and which camera to leave out; None if nothing is.

    Tracks carry many particles through a frame in which one camera is out of step, so their number
    does not show it. That camera's spots then fit far worse than the others'.
    """
    misfit, names = camera_misfit(observed) / usual.misfit, reconstructor.rig.cameras.names
    next_worst, worst = np.sort(misfit)[-2:]
    if worst > ODD_MISFIT * max(next_worst / 2, 1):
        return _out_of_step(names, int(np.argmax(misfit)))
    if worst > ODD_MISFIT**2:
        return _DISAGREE, None
    # Chance in the seeding also lowers the count.
    if len(observed) < FEW * usual.particles - 2 * np.sqrt(usual.particles):
        return _why_few(reconstructor, index, usual.spots)
    return None


def _out_of_step(names: tuple[str, ...], culprit: int) -> tuple[str, int | None]:
    """With three cameras or fewer the fit shifts the misfit to others, so none can be named."""
    if len(names) <= 3:
        return _DISAGREE, None
    return f"camera {names[culprit]} is out of step, jolted or noisy, and was left out", culprit


def _why_few(
    reconstructor: Reconstructor, index: int, usual_spots: Floats
) -> tuple[str, int | None]:
    """Say why frame ``index`` has few particles, and which one camera is to blame, if any.

    Its spots are counted against ``usual_spots`` ``(N,)``, which tells a lack of particles from
    cameras that disagree. Then they are matched with each camera left out in turn: if only one such
    trial finds many more matches than chance, that camera is out of step.
    """
    finder = replace(reconstructor, method="spots", survey=True)
    detections, rig = finder(index).detections, reconstructor.rig
    assert detections is not None
    shares, names = [len(spots) for spots in detections.spots] / usual_spots, rig.cameras.names
    if shares.max() < (1 + FEW) / 2:
        return f"every camera shows only about {shares.mean():.0%} of the usual particles", None
    matched = []
    for camera in range(len(names) if len(names) > 3 else 0):
        others = detections.without([camera])
        matched.append(len(triangulate(rig, others)) - len(triangulate(rig.decoy(), others)))
    if matched and max(matched) > max(0.2 * usual_spots.min(), 2 * np.median(matched)):
        return _out_of_step(names, int(np.argmax(matched)))
    if shares.min() < FEW:
        return f"camera {names[int(np.argmin(shares))]} shows few particles", None
    return _DISAGREE, None
