"""Writes particles and vectors into the result as the frames arrive, and keeps their totals."""

from collections import Counter, deque
from itertools import takewhile

import numpy as np

from uqflow.compute.threads import in_threads
from uqflow.core.result import Label, Result
from uqflow.fields.tracks.smoother import LONGEST_REACH
from uqflow.ptv.arrays import Array, Floats
from uqflow.ptv.linking.links import NO_LINKS
from uqflow.ptv.results.error_forms import store_roughness, store_sources
from uqflow.ptv.results.mean_velocity import SPEED, MeanVelocity
from uqflow.ptv.tracking.quantities import GHOST, WRONG_LINK, Quantities
from uqflow.ptv.tracking.tracks import LONGEST_JOIN, Rows, TrackedFrame, Tracker, Vectors

POOR_LINKING = 0.6
_MEANINGS = {
    "frame": ("1", "Frame, from 0"),
    "position": ("m", "Position"),
    "position_cov": ("m2", "Covariance of the position"),
    "track": ("1", "Track number; -1 for none"),
    "cameras": ("1", "Cameras that show the particle"),
    "ghost_probability": ("1", "Probability that no such particle exists"),
    "diameter": ("1", "Diameter (1/e2) of its images in px, as the mean over the cameras"),
    "brightness": ("1", "Light of its images in counts, as the mean over the cameras"),
    "input_row": ("1", "Row in the measurement's particles"),
    "fit_position": ("m", "Position of the fitted track"),
    "fit_velocity": (SPEED, "Velocity of the fitted track"),
    "fit_acceleration": ("m s-2", "Acceleration of the fitted track"),
    "start": ("1", "Row of the first particle"),
    "end": ("1", "Row of the second particle"),
    "velocity": (SPEED, "Velocity"),
    "wrong_link_probability": ("1", "Probability of a wrong link"),
    "fit_break": ("1", "Whether fits leave out the step into the particle, as a doubtful one"),
    "axis_correlation": ("1", "Correlation of a position's errors: xy, xz and yz"),
}


class Output:
    """Joins the blocks of work. A frame is written once the later frames that it needs have come.

    Attributes
    ----------
    counts : running totals. Under a quantity's name, the rows that have an uncertainty.
    misfit : the χ² of plain parabolas, and its degrees of freedom.
    ghosts, wrong_links : the sums of their probabilities.
    variances : for position, velocity and acceleration, the sum ``(3,)`` of each source's.
    troubles, mistimed, poorly_linked : the frames that each trouble befell; those that follow a
        step of the wrong duration, with that duration; and those with few links.
    """

    def __init__(
        self,
        result: Result,
        quantities: Quantities,
        tracker: Tracker,
        mean: MeanVelocity,
        threads: int,
    ) -> None:
        self._result, self.quantities, self.tracker, self.mean = result, quantities, tracker, mean
        self._frames: deque[TrackedFrame] = deque()
        self._waiting, self._threads = 0, threads
        self.counts: Counter[str] = Counter()
        self.misfit = np.zeros(2)
        self.ghosts = self.wrong_links = 0.0
        self.variances: dict[str, dict[str, Floats]] = {"position": {}, "velocity": {}}
        self.troubles: dict[str, list[int]] = {}
        self.mistimed: dict[int, float] = {}
        self.poorly_linked: list[int] = []

    def add(self, block: list[TrackedFrame]) -> None:
        """Take the next block of frames, and write those that wait for no later one."""
        for frame in block:
            self._link(frame)
        waiting = list(self._frames)[-self._waiting :]
        ready = takewhile(lambda f: f.index + self._reach(f) <= block[-1].index, waiting)
        self._write_frames(list(ready))

    def _link(self, frame: TrackedFrame) -> None:
        """Take the next frame: continue its tracks, and write the vectors that end in it."""
        last = self.tracker.add(frame)
        if not self._frames:  # so that the fields exist even if nothing is ever linked
            self._write("velocity", self.quantities.vectors(frame, frame, NO_LINKS).rows)
        if last is not None:
            links = frame.links[last.index]
            self._write_vectors(last, frame.vectors or self.quantities.vectors(last, frame, links))
            self.counts["linkable"] += (linkable := min(len(last), len(frame)))
            if len(links) < POOR_LINKING * linkable:
                self.poorly_linked.append(last.index)
        if frame.trouble:
            self.troubles.setdefault(frame.trouble, []).append(frame.index)
        if frame.duration is not None:
            self.mistimed[frame.index] = frame.duration
        joins = sum(len(links) for index, links in frame.links.items() if index < frame.index - 1)
        self.counts.update(particles=len(frame), frames=1, joins=joins)
        frame.links, frame.vectors = {}, None
        self._frames.append(frame)
        self._waiting += 1

    def finish(self) -> None:
        """Write the frames that were waiting for later ones, and the error sources."""
        self._write_frames(list(self._frames)[len(self._frames) - self._waiting :])
        store_sources(self._result, self.quantities)

    def _reach(self, frame: TrackedFrame) -> int:
        """The later frames that can still give its particles a track, or that their fits need."""
        fit = self.quantities.track_fit
        return fit.reach(frame.roughness) if fit and frame.roughness else LONGEST_JOIN

    def _write_frames(self, ready: list[TrackedFrame]) -> None:
        """Fits that span two blocks of work are made here, in the threads of this process."""
        fit, held = self.quantities.track_fit, list(self._frames)

        def fitted(number: int) -> Rows | None:
            if fit is None:
                return None
            return ready[number].fit or self.quantities.fit(held, ready[number])

        for frame, rows in zip(
            ready, in_threads(fitted, range(len(ready)), self._threads), strict=True
        ):
            self._write("position", frame.particles)
            self.ghosts += float(frame.particles.columns[GHOST].sum(dtype=float))
            if rows is not None:
                self._write("acceleration", rows)
            if frame.starts_block and frame.roughness:
                store_roughness(self._result, frame.index, frame.roughness)
            self._waiting, frame.fit = self._waiting - 1, None
        behind = max(LONGEST_REACH, fit.frames // 2) if fit else 1
        while len(self._frames) - self._waiting > behind:
            self._frames.popleft()

    def _write_vectors(self, first: TrackedFrame, vectors: Vectors) -> None:
        columns, written = vectors.rows.columns, self.counts["particles"]
        self.mean.add(vectors, first.track[columns["vectors/start"]], first.index)
        self.counts["vectors"] += len(vectors.cell)
        self.wrong_links += float(columns[WRONG_LINK].sum(dtype=float))
        columns["vectors/start"] = columns["vectors/start"] + (written - len(first))
        columns["vectors/end"] = columns["vectors/end"] + written
        self._write("velocity", vectors.rows)

    def _write(self, quantity: str, rows: Rows) -> None:
        for name, values in rows.columns.items():
            self._result.append(name, _label(name, values), values)
        self.counts[quantity] += rows.known
        self.misfit += rows.misfit
        sums = self.variances.setdefault(quantity, {})
        for key, variance in rows.variances.items():
            sums[key] = sums.get(key, 0.0) + variance


def _label(name: str, values: Array) -> Label:
    group, _, leaf = name.partition("/")
    dims = ("vector" if group == "vectors" else "particle", "axis", "axis2")[: values.ndim]
    if leaf in _MEANINGS:
        return Label(dims, *_MEANINGS[leaf])
    if group == "errors":
        return Label(dims, "m", "Standard uncertainty of the position from one source")
    meaning = "Its part from random errors alone" if "_noise" in leaf else "Standard uncertainty"
    return Label(dims, _MEANINGS[leaf.removesuffix("_std").removesuffix("_noise")][0], meaning)
