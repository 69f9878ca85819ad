"""Frames strung into tracks, of which only the last few frames are held."""

from dataclasses import dataclass, field

import numpy as np

from uqflow.ptv.arrays import Floats, Integers, tree_of
from uqflow.ptv.cameras.subvolumes import cell_of
from uqflow.ptv.linking.links import GATE, NO_LINKS, Links, link, spacing_of
from uqflow.ptv.linking.predictor import PREDICTORS
from uqflow.ptv.reconstruction.runs import same_tracks
from uqflow.ptv.reconstruction.shake_the_box import LONGEST_GAP
from uqflow.ptv.tracking.velocity import Correlation, calibration_effects, step_variance
from uqflow.ptv.uncertainty.location import RANDOM, Located, Locator

NONE = -1
BRIDGE = 0.2  # of the particle spacing; the farthest from its prediction that a track resumes


@dataclass(frozen=True)
class Vectors:
    """The steps of the linked particles of two successive frames.

    Attributes
    ----------
    step, variance : ``(n, 3)`` in metres, and the same in m² by source.
    wrong : ``(n,)``, the probability that an end is a ghost or that the ends are two particles.
    cell, sensitivity : the bin of each ``(n,)``, and the bins' sums of `calibration_effects`.
    """

    step: Floats
    variance: dict[str, Floats]
    wrong: Floats
    cell: Integers
    sensitivity: Floats


@dataclass
class TrackedFrame:
    """The particles of one frame that lie in the volume, and their probability of being ghosts.

    ``links`` come from the last usable frame, and are None where that is in another block of work.
    ``vectors`` go with them if that frame is the one just before. ``trouble`` is for a warning, and
    ``given_track`` is another tracker's numbering.

    The `Tracker` fills in the rest: each particle's ``track``, its row in the frames ``before`` and
    ``after`` (−1 for none), and the ``step`` per frame that brought it here (NaN for none).
    """

    index: int
    located: Located
    ghost: Floats
    skipped: bool = False
    trouble: str = ""
    given_track: Integers | None = None
    links: Links | None = None
    vectors: Vectors | None = None
    first_row: int = 0
    track: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    before: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    after: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    step: Floats = field(default_factory=lambda: np.empty((0, 3)))


@dataclass(frozen=True)
class VectorMaker:
    """Turns the links between two frames into `Vectors`, sorted into ``bins`` along x, y and z.

    A step's variance follows from those of its ends and their ``correlation`` (eq. 11). It is wrong
    with the probability 1 − (1 − g)(1 − d), where g is the larger ghost probability of its ends and
    d the link's own doubt.
    """

    locator: Locator
    correlation: Correlation
    bins: tuple[int, int, int]

    def __call__(self, first: TrackedFrame, second: TrackedFrame, links: Links) -> Vectors:
        cameras, published = self.locator.cameras, self.locator.published is not None
        start, end = first.located[links.start], second.located[links.end]
        step = end.position - start.position
        cell = cell_of(cameras, start.position + step / 2, self.bins)
        variance = step_variance(start, end, self.correlation, published)
        calibration, sensitivity = calibration_effects(cameras, start, end, cell)
        if not published:
            variance["calibration"] = calibration
        if self.locator.stated:
            variance["type_b"] = self.locator.stated.variance(step, 1)
        # Ghosts that are linked at all are mostly linked to each other.
        ghost = np.maximum(first.ghost[links.start], second.ghost[links.end])
        return Vectors(step, variance, 1 - (1 - ghost) * (1 - links.doubt), cell, sensitivity)


@dataclass
class Tracker:
    """Strings the frames together as they arrive in order, holding only the last two.

    It links the first frame of a block of work to the last of the block before, numbers the
    ``tracks`` as they begin, and lets a track resume after one frame without its particle.
    ``reach`` is the longest step in metres, if given.
    """

    pairing: str
    reach: float | None
    make_vectors: VectorMaker
    tracks: int = 0
    _recent: list[TrackedFrame] = field(default_factory=list)

    def add(self, frame: TrackedFrame) -> TrackedFrame | None:
        """Take the next frame, and fill in its track numbers, its steps and any missing links.

        Returns the frame in which its vectors start. That is None for the first frame of a sequence
        or a pair, for a skipped frame, and for the frame after a skipped one.
        """
        count = len(frame.located)
        frame.track, frame.before, frame.after = (np.full(count, NONE) for _ in range(3))
        frame.step = np.full((count, 3), np.nan)
        if frame.given_track is not None:
            frame.track = np.maximum(frame.given_track, NONE)
        earliest = frame.index - (LONGEST_GAP if self.pairing == "sequence" else frame.index % 2)
        recent = [other for other in self._recent if other.index >= earliest]
        self._recent = recent if frame.skipped else [*recent, frame]
        if frame.skipped or not recent:
            return None
        last = recent[-1]
        if frame.links is None:
            frame.links = self._link(last, frame)
        self._continue(last, frame, frame.links)
        if len(recent) > 1 and frame.given_track is None:
            self._continue(recent[-2], frame, _bridge(recent[-2], last, frame))
        if last.index < frame.index - 1:
            return None
        last.after[frame.links.start], frame.before[frame.links.end] = (
            frame.links.end,
            frame.links.start,
        )
        frame.vectors = frame.vectors or self.make_vectors(last, frame, frame.links)
        return last

    def _link(self, first: TrackedFrame, second: TrackedFrame) -> Links:
        if second.given_track is not None:
            return same_tracks(first.track, second.track)
        gap = second.index - first.index
        noise = np.nan_to_num(np.sqrt(first.located.variance(*RANDOM).sum(axis=1)), nan=np.inf)
        ends = first.located.position, second.located.position
        return link(*ends, noise, self.reach and gap * self.reach, gap * first.step)

    def _continue(self, first: TrackedFrame, second: TrackedFrame, links: Links) -> None:
        if second.given_track is None:
            new = links.start[first.track[links.start] == NONE]
            first.track[new] = self.tracks + np.arange(len(new))
            self.tracks += len(new)
            second.track[links.end] = first.track[links.start]
        else:
            self.tracks += int(np.isnan(first.step[links.start, 0]).sum())
        moved = second.located.position[links.end] - first.located.position[links.start]
        second.step[links.end] = moved / (second.index - first.index)


def _bridge(first: TrackedFrame, middle: TrackedFrame, last: TrackedFrame) -> Links:
    """Link tracks that end in ``first`` to particles without a past in ``last``, two frames on."""
    ended = np.flatnonzero((first.after == NONE) & np.isfinite(first.step[:, 0]))
    fresh, change = (
        np.flatnonzero(last.track == NONE),
        middle.step - np.append(first.step, [[np.nan] * 3], 0)[middle.before],
    )
    change = change[np.isfinite(change[:, 0])]
    if not len(ended) or not len(fresh) or len(change) < PREDICTORS:
        return NO_LINKS
    # Over two frames a constant acceleration moves a particle three times as far as over one.
    miss = 3 * float(np.median(np.linalg.norm(change, axis=1)))
    gate = min(GATE * miss, BRIDGE * spacing_of(first.located.position))
    expected = first.located.position[ended] + 2 * first.step[ended]
    distance, nearest = tree_of(last.located.position[fresh]).query(expected)
    order = np.argsort(distance, kind="stable")[: np.sum(distance < gate)]
    order = order[np.unique(nearest[order], return_index=True)[1]]
    return Links(ended[order], fresh[nearest[order]], np.zeros(len(order)))
