"""Frames strung into tracks, of which only the last few frames are held."""

from dataclasses import dataclass, field

import numpy as np

from uqflow.fields.tracks.smoother import Roughness
from uqflow.ptv.arrays import Array, Booleans, Floats, Integers, tree_of
from uqflow.ptv.linking.links import GATE, NO_LINKS, Links, link, spacing_of, with_brightness
from uqflow.ptv.linking.predictor import PREDICTORS
from uqflow.ptv.reconstruction.runs import same_tracks
from uqflow.ptv.reconstruction.shake_the_box import LONGEST_GAP
from uqflow.ptv.reconstruction.timing import NEIGHBOURS, odd_duration, step_length
from uqflow.ptv.tracking.track_fit import FIT_BREAK
from uqflow.ptv.uncertainty.patterns import POSITION, TRACK

NONE = -1
LONGEST_JOIN = 3  # frames; a track resumes after two without its particle
JOIN_GATE = 0.2  # of the particle spacing; the farthest from its prediction that a track resumes
# A wrong link spoils a fit by several pixels, and a needless break by a tenth of that or less.
LIKELIEST_WRONG_FITTED = 0.05


@dataclass(frozen=True)
class Rows:
    """Finished rows of the result: their ``columns``, and each source's summed variance ``(3,)``.

    ``known`` counts the rows that have a variance. ``misfit`` is their `Stencil`'s.
    """

    columns: dict[str, Array]
    variances: dict[str, Floats]
    known: int
    misfit: tuple[float, int] = (0.0, 0)


@dataclass(frozen=True)
class Vectors:
    """The velocities between two successive frames.

    ``cell`` ``(n,)`` is the bin of each. ``terms`` ``(cells, 19)`` is the rate of change of
    Soloff's terms, summed over each bin that occurs. Times a distortion, it gives the sum's error.
    """

    rows: Rows
    cell: Integers
    terms: Floats


@dataclass
class TrackedFrame:
    """The particles of one frame that lie in the volume.

    A block of work fills in all that its own frames tell. What also depends on the frames of
    another block is still missing when the frame is handed over.

    Attributes
    ----------
    particles : their rows. The `Tracker` numbers their tracks, unless another tracker has.
    trouble : for a warning.
    duration : the time steps since the frame before, if that is clearly not one.
    links : from earlier frames, by their number. Those that skip a frame join tracks across a gap.
    vectors : those that end here.
    roughness, fit : the classes of tracks in its block, and its particles' fitted quantities.
    step, continued : the step per frame ``(n, 3)`` that brought each particle here, or NaN; and
        whether it has a successor.
    """

    index: int
    particles: Rows
    skipped: bool = False
    trouble: str = ""
    duration: float | None = None
    links: dict[int, Links] = field(default_factory=dict)
    vectors: Vectors | None = None
    roughness: Roughness | None = None
    fit: Rows | None = None
    starts_block: bool = False
    step: Floats = field(default_factory=lambda: np.empty((0, 3)))
    continued: Booleans = field(default_factory=lambda: np.empty(0, bool))

    def __len__(self) -> int:
        return len(self.position)

    @property
    def position(self) -> Floats:
        return self.particles.columns[POSITION]

    @property
    def brightness(self) -> Floats:
        return self.particles.columns["particles/brightness"]

    @property
    def track(self) -> Integers:
        return self.particles.columns[TRACK]


@dataclass
class Tracker:
    """Strings the frames together as they arrive in order, holding only the last few.

    It makes the links that a frame lacks, and numbers the ``tracks`` as they begin, unless they are
    ``given``. ``reach`` is the longest step in metres, if the user states one.
    """

    pairing: str
    reach: float | None
    pixel_size: float
    given: bool
    tracks: int = 0
    _recent: list[TrackedFrame] = field(default_factory=list, init=False)
    _resumed: Integers | None = field(default=None, init=False)
    _lengths: list[float] = field(default_factory=list, init=False)

    def add(self, frame: TrackedFrame) -> TrackedFrame | None:
        """Take the next frame, and fill in its links, steps and track numbers.

        Returns the frame in which its vectors start. That is None for the first frame of a sequence
        or a pair, for a skipped frame and the one after it, and after a step of the wrong duration.
        """
        frame.step, frame.continued = np.full((len(frame), 3), np.nan), np.zeros(len(frame), bool)
        if not self.given:
            frame.track[:] = NONE
        earliest = frame.index - (LONGEST_JOIN if self.pairing == "sequence" else frame.index % 2)
        recent = [other for other in self._recent if other.index >= earliest]
        if recent and not frame.skipped and frame.index - recent[-1].index <= LONGEST_GAP:
            self._link(recent[-1], frame)
        recent = recent if frame.duration is None else []
        frame.particles.columns[FIT_BREAK] = self._first_since_mistiming(frame)
        self._recent = recent if frame.skipped else [*recent, frame]
        if frame.skipped:
            return None
        for earlier in reversed(recent):
            if earlier.index not in frame.links:
                frame.links[earlier.index] = NO_LINKS if self.given else _join(earlier, frame)
            self._continue(earlier, frame, frame.links[earlier.index])
        return recent[-1] if recent and recent[-1].index == frame.index - 1 else None

    def _first_since_mistiming(self, frame: TrackedFrame) -> Booleans:
        """Marks each track's first particle after a mistimed step. Given tracks may have gaps."""
        if frame.duration is not None:
            self._resumed = np.empty(0, np.int64)
        if self._resumed is None:
            return np.zeros(len(frame), bool)
        first = ~np.isin(frame.track, self._resumed)
        self._resumed = np.union1d(self._resumed, frame.track) if self.given else None
        return first

    def _link(self, first: TrackedFrame, second: TrackedFrame) -> None:
        """Link two frames unless their block of work has, and then check the step's duration."""
        gap, between_blocks = second.index - first.index, first.index not in second.links
        if between_blocks and self.given:
            second.links[first.index] = same_tracks(first.track, second.track)
        elif between_blocks:
            noise = np.linalg.norm(first.particles.columns["particles/position_noise_std"], axis=1)
            links = link(
                *(first.position, second.position, np.nan_to_num(noise, nan=np.inf)),
                *(self.reach and gap * self.reach, gap * first.step),
            )
            second.links[first.index] = with_brightness(links, first.brightness, second.brightness)
        links = second.links[first.index]
        length = step_length(first.position, second.position, links, self.pixel_size) / gap
        if between_blocks:
            second.duration = odd_duration(length, self._lengths)
        self._lengths = [length, *self._lengths[:NEIGHBOURS]]

    def _continue(self, first: TrackedFrame, second: TrackedFrame, links: Links) -> None:
        new = links.start[np.isnan(first.step[links.start, 0])]
        if not self.given:
            first.track[new] = self.tracks + np.arange(len(new))
            second.track[links.end] = first.track[links.start]
        self.tracks += len(new)
        first.continued[links.start] = True
        second.particles.columns[FIT_BREAK][links.end] = links.wrong > LIKELIEST_WRONG_FITTED
        moved = second.position[links.end] - first.position[links.start]
        second.step[links.end] = moved / (second.index - first.index)


def _join(first: TrackedFrame, last: TrackedFrame) -> Links:
    """Link tracks that end in ``first`` to particles without a past in ``last``, across a gap.

    A track is carried on at its last step. The tracks that were followed through the gap show by
    how much such a prediction misses.
    """
    moving = np.flatnonzero(np.isfinite(first.step[:, 0]))
    expected = first.position[moving] + (last.index - first.index) * first.step[moving]
    whole, ended = same_tracks(first.track[moving], last.track), ~first.continued[moving]
    fresh = np.flatnonzero(np.isnan(last.step[:, 0]))
    if not ended.any() or not len(fresh) or len(whole) < PREDICTORS:
        return NO_LINKS
    miss = np.median(np.linalg.norm(last.position[whole.end] - expected[whole.start], axis=1))
    spacing = spacing_of(first.position)
    gate = min(GATE * float(miss), JOIN_GATE * spacing)
    distance, nearest = tree_of(last.position[fresh]).query(expected[ended])
    order = np.argsort(distance, kind="stable")[: np.sum(distance < gate)]
    order = order[np.unique(nearest[order], return_index=True)[1]]
    # So many of the ended tracks would meet a stranger within the gate.
    chance = ended.sum() * len(fresh) / len(last) * 4 / 3 * np.pi * (gate / spacing) ** 3
    wrong = np.full(len(order), chance / (chance + len(order) + 1e-12))
    return Links(moving[ended][order], fresh[nearest[order]], wrong)
