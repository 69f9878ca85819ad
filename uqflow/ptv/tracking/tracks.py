"""Frames strung into tracks, of which only the last few frames are held."""

from dataclasses import dataclass, field

import numpy as np

from uqflow.ptv.arrays import Floats, Integers
from uqflow.ptv.linking.links import Links, link
from uqflow.ptv.measurement import Measurement
from uqflow.ptv.uncertainty.location import Located

NONE = -1


@dataclass
class TrackedFrame:
    """A frame's particles, which begin at ``first_row`` of the result.

    ``before`` and ``after`` are each particle's row in the neighbouring frames, or −1. ``step`` is
    the displacement that brought it here, or NaN. ``given_track`` is another tracker's numbering.
    """

    index: int
    located: Located
    first_row: int = 0
    given_track: Integers | None = None
    track: Integers = field(init=False)
    before: Integers = field(init=False)
    after: Integers = field(init=False)
    step: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.track, self.before, self.after = (np.full(len(self.located), NONE) for _ in range(3))
        self.step = np.full((len(self.located), 3), np.nan)
        if self.given_track is not None:
            self.track = np.maximum(self.given_track, NONE)


@dataclass
class Tracker:
    """Links successive frames, and numbers the tracks as they begin."""

    pairing: str
    reach: float | None
    tracks: int = 0

    def joins(self, first: int, second: int) -> bool:
        """Whether those frame numbers are one time step apart."""
        return second == first + 1 and (self.pairing == "sequence" or first % 2 == 0)

    def link(self, first: TrackedFrame, second: TrackedFrame) -> Links:
        if first.given_track is not None and second.given_track is not None:
            track, start, end = np.intersect1d(first.track, second.track, return_indices=True)
            links = Links(start[track >= 0], end[track >= 0])
        else:
            noise = np.sqrt(first.located.variance("image", "bias", "tracker").sum(axis=1))
            noise = np.nan_to_num(noise, nan=np.inf)
            links = link(
                first.located.position, second.located.position, noise, self.reach, first.step
            )
            new = links.start[first.track[links.start] == NONE]
            first.track[new] = self.tracks + np.arange(len(new))
            self.tracks += len(new)
            second.track[links.end] = first.track[links.start]
        first.after[links.start], second.before[links.end] = links.end, links.start
        second.step[links.end] = (
            second.located.position[links.end] - first.located.position[links.start]
        )
        return links


def given_tracks(measurement: Measurement, index: int) -> np.ndarray | None:
    """Another tracker's track numbers for one frame's particles, if it gave any."""
    given = measurement.particles
    return None if given is None or given.track is None else given.track[given.frame == index]
