"""An estimate of the share of ghosts: particles made of spots that do not belong together.

Small disparity does not prove a match right. So chance matches, from cameras that were moved on
purpose, compete with the real candidates for the same spots. Each that wins stands for a wrong
match among the real winners.
"""

import numpy as np

from uqflow.ptv.arrays import Booleans, Floats
from uqflow.ptv.reconstruction.matching import Matches, Search, camera_orders, candidates, exclusive
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.reconstruction.particles import Rig

FEWEST_TRIALS = 2000


def ghost_share(rig: Rig, frames: list[list[Floats]], visible: Booleans) -> float:
    """From each frame's spots by camera, with column, row and light."""
    search = Search(camera_orders(rig.cameras)[0], rig.tolerance, min(len(rig.cameras), 3))
    wrong = matched = 0
    for spots in frames:
        real, chance = (
            candidates(cameras, spots, visible, search, rig.brightness)
            for cameras in (rig.cameras, rig.decoy().cameras)
        )
        winners = exclusive(Matches.join([real, chance]))
        # With no rivals from the decoys, wrong real candidates would take their places too.
        wrong, matched = wrong + 2 * int(np.sum(winners >= len(real))), matched + len(winners)
        if matched >= FEWEST_TRIALS:
            break
    return min(1.0, wrong / max(matched, 1))


def spots_of(observed: Observations) -> list[Floats]:
    """The spots of reconstructed particles, where their own images put them."""
    spots = np.concatenate([observed.pixel, observed.light[..., None]], axis=-1)
    return [spots[used, camera] for camera, used in enumerate(observed.used.T)]
