"""How far the light reaches beyond the stated volume.

Particles out there show in the images too. Unless they are reconstructed, their spots are matched
with each other inside the volume, as ghosts.
"""

import numpy as np

from uqflow.ptv.arrays import Floats
from uqflow.ptv.cameras.soloff import Cameras

MARGIN = 4.0  # px beyond the last particles
LIT = 0.1  # of the mean density of particles; below it, space counts as dark
FARTHEST = 4.0  # half-sizes of the volume from its middle; the calibration means little beyond


def first_box(cameras: Cameras) -> Floats:
    """The volume ``(3, 2)`` with a margin, in metres."""
    return cameras.volume + MARGIN * cameras.pixel_size * np.array([-1, 1])


def lit_box(cameras: Cameras, box: Floats, found: Floats, chance: Floats) -> Floats:
    """Move each face of ``box`` ``(3, 2)`` to where the particles ``found`` ``(n, 3)`` in it end.

    ``chance`` ``(m, 3)`` are matches of a decoy, which stand for the ghosts among them. The end is
    where the count of particles beyond the volume most exceeds that of a faint density. If they go
    on to the face, it moves out by half the box, to be drawn in again later.
    """
    points = np.concatenate([found, chance])
    weight = np.repeat([1.0, -1.0], [len(found), len(chance)])
    margin, moved = MARGIN * cameras.pixel_size, box.copy()
    for axis, side in np.ndindex(3, 2):
        sign, half = 2 * side - 1, cameras.half_size[axis]
        beyond = sign * (points[:, axis] - cameras.volume[axis, side])
        density = max(weight @ (np.abs(points[:, axis] - cameras.centre[axis]) < half), 0) / (
            2 * half
        )
        order = np.argsort(beyond)[np.sum(beyond <= 0) :]
        excess = np.cumsum(weight[order]) - LIT * density * beyond[order]
        clear = excess - 3 * np.sqrt(2 * np.cumsum(weight[order] < 0) + 1)
        end = beyond[order[np.argmax(excess)]] if clear.max(initial=0) > 0 else 0.0
        face = sign * (box[axis, side] - cameras.volume[axis, side])
        reach = face + np.ptp(box[axis]) / 2 if end > face - margin / 2 else end + margin
        most = max(min((FARTHEST - 1) * half, cameras.half_size.max()), margin)
        moved[axis, side] = cameras.volume[axis, side] + sign * min(reach, most)
    return moved
