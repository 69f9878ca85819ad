"""Reconstruction by triangulation alone: fit spots in each image, then match them."""

from dataclasses import dataclass

import numpy as np

from uqflow.ptv.arrays import Booleans, Floats, Integers
from uqflow.ptv.imaging.detection import find_spots
from uqflow.ptv.imaging.frames import FrameImages
from uqflow.ptv.reconstruction.matching import (
    Matches,
    Search,
    candidates,
    exclusive,
    sighted_orders,
)
from uqflow.ptv.reconstruction.observations import Observations, observe_matches, view_spots
from uqflow.ptv.reconstruction.particles import Rig

DETECTION_ROUNDS = 3
UNLIKE = 0.75  # in log light, beyond the usual spread; spots that differ more are no one particle
MOST_CHANCE_SHARE = 0.1  # a looser pass is kept only if decoys find less than this share of it


@dataclass(frozen=True)
class Detections:
    """Each camera's fitted spots in one frame, what `view_spots` says of them, and what is seen."""

    spots: list[Floats]
    views: list[dict[str, np.ndarray]]
    visible: Booleans

    def without(self, cameras: Integers | list[int]) -> "Detections":
        """The same frame as if those cameras were blind."""
        visible = self.visible.copy()
        visible[cameras] = False
        spots = [own[:0] if c in cameras else own for c, own in enumerate(self.spots)]
        return Detections(spots, self.views, visible)


def detect(rig: Rig, frame: FrameImages) -> Detections:
    """Fit and subtract the spots of every image."""
    cameras = range(len(rig.cameras))
    spots = [
        find_spots(frame, c, rig.optics, rig.threshold, DETECTION_ROUNDS, level=True)
        for c in cameras
    ]
    return Detections(spots, [view_spots(frame, c, spots[c]) for c in cameras], frame.visible)


def triangulate(rig: Rig, detections: Detections) -> Observations:
    """Match one frame's ``detections`` between the cameras, and return the particles' observations.

    Spots are first matched in every camera that sees their place. The spots left over may then lack
    one camera, unless a decoy shows that over a tenth of such matches would be chance. Matches
    whose spots differ too much in light are dropped.
    """
    orders, count = sighted_orders(rig.cameras, detections.visible)
    free = [np.ones(len(spots), bool) for spots in detections.spots]
    found: list[Matches] = []
    passes = [(order, 0) for order in orders[:2]] + [(o, 1) for o in orders[:2] if count > 3]
    for order, absences in passes:
        search = Search(order, rig.tolerance, min(count, 3), absences)
        rows = [np.flatnonzero(unused) for unused in free]
        spots = [own[unused] for own, unused in zip(detections.spots, rows, strict=True)]
        matches = match(rig, spots, detections.visible, search)
        if absences:
            chance = match(rig.decoy(), spots, detections.visible, search)
            if len(chance) > MOST_CHANCE_SHARE * len(matches):
                break
        for camera, members in enumerate(matches.members.T):
            members[members >= 0] = rows[camera][members[members >= 0]]
            free[camera][members[members >= 0]] = False
        found.append(matches)
    observed = observe_matches(rig, Matches.join(found), detections.views)
    light = observed.log_light
    spread = np.max(light, axis=1, where=observed.used, initial=-np.inf) - np.min(
        light, axis=1, where=observed.used, initial=np.inf
    )
    return observed[spread < UNLIKE + 4 * rig.optics.light_spread]


def match(rig: Rig, spots: list[Floats], visible: Booleans, search: Search) -> Matches:
    """The best matches that share no spot."""
    matches = candidates(rig.cameras, rig.lit, spots, visible, search, rig.brightness)
    return matches[exclusive(matches)]
