"""The planes of the target, which may not have been at their stated depths.

All cameras see the same offset of a plane, so no disparity shows it. The cameras' models do, all
but a common shift and a common stretch. The offsets are taken as random with one standard
deviation. What can be seen of them estimates it, and it then also covers what cannot be seen.
"""

import numpy as np

from uqflow.ptv.arrays import Floats
from uqflow.ptv.measurement import Camera

FEWEST_IN_PLANE = 6
MOST_PLANES = 60
CLEAR = 4.0  # log evidence that the planes are off, against their being exact


def find_planes(cameras: tuple[Camera, ...]) -> tuple[int, Floats]:
    """Return the axis along which the target has the fewest levels, and those ``(K,)`` in metres.

    There are none if the points do not lie in a few planes across one of the world's axes.
    """
    world = np.concatenate([camera.target_world for camera in cameras])
    levels = [np.unique(column) for column in world.T]
    axis = min((2, 1, 0), key=lambda k: len(levels[k]))
    most = min(MOST_PLANES, len(world) / len(cameras) / FEWEST_IN_PLANE)
    return axis, levels[axis] if len(levels[axis]) <= most else np.empty(0)


def estimate_offsets(
    information: Floats, right: Floats, pixel_size: float, stated: float
) -> tuple[Floats, Floats, float]:
    """Return the offsets ``(K,)`` in metres, their covariance, and their standard deviation.

    ``information`` ``(K, K)`` and ``right`` ``(K,)`` are their normal equations, with the cameras'
    unknowns eliminated. The standard deviation is the likeliest, or the ``stated`` one if larger.
    """
    strength, directions = np.linalg.eigh(information)
    strength, shown = np.maximum(strength, 0), directions.T @ right
    trials = (pixel_size * np.geomspace(1e-3, 30, 200))[:, None] ** 2
    growth = 1 + trials * strength
    evidence = np.sum(shown**2 * trials / growth - np.log(growth), axis=1) / 2
    variance = max(float(trials[np.argmax(evidence), 0]) * (evidence.max() > CLEAR), stated**2)
    covariance = directions * (variance / (1 + variance * strength)) @ directions.T
    return covariance @ right, covariance, float(np.sqrt(variance))
