"""Where the light is, which is where particles are sought.

Particles beyond the stated volume show in the images too. Unless they are reconstructed, their
spots are matched with each other inside the volume, as ghosts. And a dark part of the volume can
only add ghosts.
"""

import numpy as np

from uqflow.ptv.arrays import Floats
from uqflow.ptv.cameras.soloff import Cameras

MARGIN = 4.0  # px beyond the last particles
LIT = 0.1  # of the mean density of particles; below it, space counts as dark
DARK_SHARE = 0.1
FARTHEST = 4.0  # half-sizes of the volume from its middle; the calibration means little beyond


def first_box(cameras: Cameras) -> Floats:
    """The volume ``(3, 2)`` with a margin, in metres."""
    return cameras.volume + MARGIN * cameras.pixel_size * np.array([-1, 1])


def lit_box(cameras: Cameras, box: Floats, found: Floats, chance: Floats) -> Floats:
    """Move each face of ``box`` ``(3, 2)`` to where the particles ``found`` ``(n, 3)`` in it end.

    ``chance`` ``(m, 3)`` are matches of a decoy, which stand for the ghosts among them. The end is
    where the count of particles beyond the volume most exceeds that of a faint density. If they go
    on to the face, it moves out by half the box, to be drawn in again later. A face inside the
    volume counts from where it is.
    """
    points = np.concatenate([found, chance])
    weight = np.repeat([1.0, -1.0], [len(found), len(chance)])
    margin, moved = MARGIN * cameras.pixel_size, box.copy()
    core = np.clip(box + margin * np.array([1, -1]), *cameras.volume.T[..., None])
    for axis, side in np.ndindex(3, 2):
        sign, half, place = 2 * side - 1, cameras.half_size[axis], points[:, axis]
        inside = (place > core[axis, 0]) & (place < core[axis, 1])
        density = max(weight @ inside, 0) / np.ptp(core[axis])
        end = _end_of_light(sign * (place - core[axis, side]), weight, density)
        face = sign * (box[axis, side] - core[axis, side])
        reach = face + np.ptp(box[axis]) / 2 if end > face - margin / 2 else end + margin
        most = max(min((FARTHEST - 1) * half, cameras.half_size.max()), margin)
        limit = sign * (cameras.volume[axis, side] - core[axis, side]) + most
        moved[axis, side] = core[axis, side] + sign * min(reach, limit)
    return moved


def lit_part(cameras: Cameras, box: Floats, found: Floats, chance: Floats) -> Floats:
    """Draw in each face of ``box`` behind which `DARK_SHARE` of the volume or more is dark.

    The arguments are those of `lit_box`. Dark means under `LIT` of the density that the middle
    half of the particles have. Nothing changes unless the matches clearly outnumber the decoy's.
    """
    points = np.concatenate([found, chance])
    weight, moved = np.repeat([1.0, -1.0], [len(found), len(chance)]), box.copy()
    if weight.sum() < 10 * np.sqrt(len(weight) + 1):
        return box
    for axis, side in np.ndindex(3, 2):
        sign, order = 2 * side - 1, np.argsort(points[:, axis])
        below = np.maximum.accumulate(np.cumsum(weight[order])) / weight.sum()
        low, middle, high = points[order[np.searchsorted(below, [0.25, 0.5, 0.75])], axis]
        density = weight.sum() / 2 / max(high - low, cameras.pixel_size)
        end = _end_of_light(sign * (points[:, axis] - middle), weight, density)
        # Light fades gradually, and the margin grows with the thickness that it fades over.
        face = middle + sign * (end + MARGIN * cameras.pixel_size + (high - low) / 4)
        if sign * (cameras.volume[axis, side] - face) > DARK_SHARE * 2 * cameras.half_size[axis]:
            moved[axis, side] = face
    return moved


def _end_of_light(beyond: Floats, weight: Floats, density: float) -> float:
    """How far past 0 the points ``beyond`` ``(n,)`` are denser than `LIT` times ``density``."""
    order = np.argsort(beyond)[np.sum(beyond <= 0) :]
    excess = np.cumsum(weight[order]) - LIT * density * beyond[order]
    clear = excess - 3 * np.sqrt(2 * np.cumsum(weight[order] < 0) + 1)
    return float(beyond[order[np.argmax(excess)]]) if clear.max(initial=0) > 0 else 0.0
