"""Where a body hides particles from one camera.

The other cameras still show such particles. Their spots are left over by a reconstruction that
expects them in every camera, and match each other far more often than chance would have it.
"""

from dataclasses import replace

import numpy as np

from uqflow.ptv.arrays import Floats, tree_of
from uqflow.ptv.reconstruction.epipolar import ABSENT
from uqflow.ptv.reconstruction.matching import Search, camera_orders
from uqflow.ptv.reconstruction.particles import SHADOW_GRID, Rig
from uqflow.ptv.reconstruction.triangulation import match
from uqflow.ptv.survey.state import Survey

NEAREST = 16
HIDDEN_SHARE = 0.2  # of the nearest particles
FEWEST_HIDDEN = 0.01  # of all particles
SAME_SPOT = 1.0  # px
MOST_FRAMES = 8


def find_shadows(survey: Survey) -> None:
    """Mark in ``survey.rig`` the cells of the volume in which a camera may not see a particle.

    They are those where `HIDDEN_SHARE` of the nearest particles are dark in that camera. It takes
    four cameras, since two alone cannot tell a particle from a ghost.
    """
    rig, count = survey.rig, len(survey.target)
    frames = [survey.frames[index].observed for index in survey.detected[:MOST_FRAMES]]
    if count < 4 or not sum(map(len, frames)):
        return
    position = [observed.position for observed in frames]
    dark = [~observed.used & rig.shaded(observed.position) for observed in frames]
    chance = np.zeros(count)
    for observed, detections in zip(frames, survey.detections, strict=False):
        left = [
            spots[
                tree_of(pixels).query(spots[:, :2], distance_upper_bound=SAME_SPOT)[0] > SAME_SPOT
            ]
            for spots, pixels in zip(detections.spots, observed.pixel.swapaxes(0, 1), strict=True)
        ]
        points, absent = _lacking_one(rig, left, detections.visible)
        position.append(points)
        dark.append(absent)
        chance += _lacking_one(rig.decoy(), left, detections.visible)[1].sum(axis=0)
    points, hidden = np.concatenate(position), np.concatenate(dark)
    real = hidden.sum(axis=0) > 3 * chance + max(NEAREST / 2, FEWEST_HIDDEN * len(points))
    if real.any():
        lattice = rig.cameras.lattice(SHADOW_GRID).reshape(*[SHADOW_GRID] * 3, 3).swapaxes(0, 2)
        near = tree_of(points).query(lattice.reshape(-1, 3), min(NEAREST, len(points)))[1]
        survey.rig = replace(rig, shadows=(hidden[near].mean(axis=1) >= HIDDEN_SHARE) & real)


def _lacking_one(rig: Rig, spots: list[Floats], visible: np.ndarray) -> tuple[Floats, np.ndarray]:
    """Matches in all cameras but one: their positions ``(n, 3)``, and the absent ``(n, N)``."""
    orders, points, absent = camera_orders(rig.cameras), [], []
    for camera in range(len(spots)):
        for order in [order for order in orders if camera not in order[:2]][:1]:
            others = [own[:0] if c == camera else own for c, own in enumerate(spots)]
            found = match(rig, others, visible, Search(order, rig.tolerance / 2, len(spots) - 1, 1))
            points.append(found.position)
            absent.append(found.members == ABSENT)
    return np.concatenate(points), np.concatenate(absent)
