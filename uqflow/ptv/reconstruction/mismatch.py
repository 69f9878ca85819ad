"""Why a frame gave far fewer particles than the others."""

from dataclasses import replace

import numpy as np

from uqflow.ptv.arrays import Floats
from uqflow.ptv.reconstruction.reconstructor import Reconstructor
from uqflow.ptv.reconstruction.triangulation import triangulate

FEW = 0.7  # of the usual number


def suspect(count: int, usual: float) -> bool:
    """Whether a frame has so few particles that chance in the seeding does not explain it."""
    return bool(count < FEW * usual - 2 * np.sqrt(usual))


def diagnose(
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
        culprit = int(np.argmax(matched))
        return f"camera {names[culprit]} is out of step or was jolted, and was left out", culprit
    if shares.min() < FEW:
        return f"camera {names[int(np.argmin(shares))]} shows few particles", None
    return "the cameras show particles but disagree, as if out of step or jolted", None
