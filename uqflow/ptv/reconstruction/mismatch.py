"""Why a frame gave far fewer particles than the others."""

from dataclasses import replace

import numpy as np

from uqflow.ptv.reconstruction.reconstructor import Reconstructor
from uqflow.ptv.reconstruction.triangulation import triangulate

FEW = 0.5  # of the usual number of particles


def diagnose(reconstructor: Reconstructor, index: int, usual: float) -> tuple[str, int | None]:
    """Return the cause in words, and the one camera that is to blame if the others agree."""
    finder = replace(reconstructor, method="spots", survey=True)
    detections, rig = finder(index).detections, reconstructor.rig
    assert detections is not None
    counts, names = np.array([len(spots) for spots in detections.spots]), rig.cameras.names
    if counts.max() < FEW * usual:
        return "nearly empty, with few particle images in any camera", None
    matched = []
    for camera in range(len(names) if len(names) > 3 else 0):
        visible, spots = detections.visible.copy(), list(detections.spots)
        visible[camera], spots[camera] = False, spots[camera][:0]
        others = replace(detections, spots=spots, visible=visible)
        matched.append(len(triangulate(rig, others)) - len(triangulate(rig.decoy(), others)))
    if matched and max(matched) > 0.2 * usual and np.median(matched) < max(matched) / 2:
        culprit = int(np.argmax(matched))
        return f"camera {names[culprit]} is out of step or was jolted, and was left out", culprit
    if counts.min() < FEW * usual:
        return f"nearly empty in camera {names[int(np.argmin(counts))]}", None
    return "the cameras show particles but disagree, as if out of step or jolted", None
