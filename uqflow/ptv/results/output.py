"""Writes particles and vectors into the result as the frames arrive, and keeps their totals."""

from collections import Counter, deque

import numpy as np

from uqflow.core.result import Label, Result
from uqflow.ptv.arrays import Floats, diagonal
from uqflow.ptv.linking.links import NO_LINKS, Links
from uqflow.ptv.measurement import Measurement
from uqflow.ptv.reconstruction.shake_the_box import LONGEST_GAP
from uqflow.ptv.results.mean_velocity import SPEED, MeanVelocity
from uqflow.ptv.settings import PtvSettings
from uqflow.ptv.tracking.track_fit import fit_tracks
from uqflow.ptv.tracking.tracks import TrackedFrame, Tracker, VectorMaker, Vectors
from uqflow.ptv.uncertainty.location import RANDOM

WHOLE, NOISE = "Standard uncertainty", "Its part from random errors alone"
POOR_LINKING = 0.6
FIT_QUANTITIES = (("position", "m"), ("velocity", SPEED), ("acceleration", "m s-2"))


class Output:
    """A frame is written once the later frames that its tracks need have come.

    Attributes
    ----------
    counts, sums : running totals, of whole things and of probabilities and χ².
    variances : for position and velocity, the sum ``(3,)`` of each source's variances.
    troubles, poorly_linked : the frames that each trouble befell, and those with few links.
    """

    def __init__(
        self, result: Result, measurement: Measurement, settings: PtvSettings, maker: VectorMaker
    ) -> None:
        self._result, self._measurement, self._maker = result, measurement, maker
        self._track_fit = settings.track_fit
        self._behind, self._ahead = settings.track_fit // 2, max(settings.track_fit - 1, 0) // 2
        self._frames: deque[TrackedFrame] = deque()
        self._waiting = 0
        self.tracker = Tracker(measurement.pairing, settings.max_displacement, maker)
        locator = maker.locator
        self.mean = MeanVelocity(locator.cameras, maker.bins, measurement.dt, locator.vibration)
        self.counts: Counter[str] = Counter()
        self.sums = dict.fromkeys(("ghosts", "wrong links", "fit chi squared"), 0.0)
        self.variances: dict[str, dict[str, Floats]] = {"position": {}, "velocity": {}}
        self.troubles: dict[str, list[int]] = {}
        self.poorly_linked: list[int] = []

    def add(self, frame: TrackedFrame) -> None:
        """Take the next frame of the recording: continue its tracks, and write the vectors that end
        in it.

        Its particles wait until the later frames have come that can still give them a track number,
        or that their fitted parabolas need.
        """
        frame.first_row = self.counts["particles"]
        last = self.tracker.add(frame)
        if not self._frames:  # so that the fields exist even if nothing is ever linked
            self._write_vectors(frame, frame, NO_LINKS, self._maker(frame, frame, NO_LINKS))
        if last and frame.links is not None and frame.vectors:
            self._write_vectors(last, frame, frame.links, frame.vectors)
            self.counts["linkable"] += (linkable := min(len(last.located), len(frame.located)))
            if len(frame.links) < POOR_LINKING * linkable:
                self.poorly_linked.append(last.index)
        if frame.trouble:
            self.troubles.setdefault(frame.trouble, []).append(frame.index)
        self.counts.update(particles=len(frame.located), frames=1)
        self._frames.append(frame)
        self._waiting += 1
        if self._waiting > max(self._ahead, LONGEST_GAP):
            self._write_next()

    def finish(self) -> None:
        """Write the frames that were waiting for later ones."""
        while self._waiting:
            self._write_next()

    def _write_next(self) -> None:
        while len(self._frames) - self._waiting > self._behind:
            self._frames.popleft()
        centre = len(self._frames) - self._waiting
        self._write_particles(self._frames[centre])
        if self._track_fit:
            self._write_fit(list(self._frames)[: centre + self._ahead + 1], centre)
        self._waiting -= 1

    def _write_particles(self, frame: TrackedFrame) -> None:
        located, covariance = frame.located, frame.located.covariance
        views = np.isfinite(located.disparity[:, ::2]).sum(axis=1).astype(np.int8)
        for name, unit, meaning, rows in (
            ("frame", "1", "Frame, from 0", np.full(len(located), frame.index)),
            ("position", "m", "Position", located.position),
            ("position_std", "m", WHOLE, np.sqrt(diagonal(covariance))),
            ("position_noise_std", "m", NOISE, np.sqrt(located.variance(*RANDOM))),
            ("position_cov", "m2", "Covariance of the position", covariance),
            ("track", "1", "Track number; -1 for none", frame.track),
            ("cameras", "1", "Cameras that show the particle", views),
            ("ghost_probability", "1", "Probability that no such particle exists", frame.ghost),
        ):
            self._append(f"particles/{name}", unit, meaning, rows)
        if (given := self._measurement.particles) is not None:
            rows = np.flatnonzero(given.frame == frame.index)
            self._append("particles/input_row", "1", "Row in the measurement's particles", rows)
        self.sums["ghosts"] += float(frame.ghost.sum())
        self._tally("position", {name: diagonal(part) for name, part in located.parts.items()})

    def _write_vectors(
        self, first: TrackedFrame, second: TrackedFrame, links: Links, vectors: Vectors
    ) -> None:
        dt = self._measurement.dt
        parts = {source: variance / dt**2 for source, variance in vectors.variance.items()}
        random = [variance for source, variance in parts.items() if source in RANDOM]
        for name, unit, meaning, rows in (
            ("start", "1", "Row of the first particle", first.first_row + links.start),
            ("end", "1", "Row of the second particle", second.first_row + links.end),
            ("velocity", SPEED, "Velocity", vectors.step / dt),
            ("velocity_std", SPEED, WHOLE, np.sqrt(np.sum(list(parts.values()), axis=0))),
            ("velocity_noise_std", SPEED, NOISE, np.sqrt(np.sum(random, axis=0))),
            ("wrong_link_probability", "1", "Probability of a wrong link", vectors.wrong),
        ):
            self._append(f"vectors/{name}", unit, meaning, rows)
        self.counts["vectors"] += len(links)
        self.sums["wrong links"] += float(vectors.wrong.sum())
        self.mean.add(vectors, first.track[links.start], first.index)
        self._tally("velocity", parts)

    def _write_fit(self, frames: list[TrackedFrame], centre: int) -> None:
        locator = self._maker.locator
        fit = fit_tracks(locator.cameras, frames, centre, self._maker.correlation)
        self.sums["fit chi squared"] += fit.chi_squared
        self.counts["fit dof"] += fit.dof
        self.counts["fitted"] += int(np.isfinite(fit.value[0, :, 0]).sum())
        for order, (name, unit) in enumerate(FIT_QUANTITIES):
            value, std = (
                part[order] / self._measurement.dt**order for part in (fit.value, fit.std)
            )
            std = np.sqrt(std**2 + locator.stated.variance(value, order))
            self._append(
                f"particles/fit_{name}", unit, f"{name.title()} of the fitted track", value
            )
            self._append(f"particles/fit_{name}_std", unit, WHOLE, std)

    def _tally(self, quantity: str, parts: dict[str, Floats]) -> None:
        known = np.isfinite(parts["image"][:, 0])
        self.counts[quantity] += int(known.sum())
        for source, variance in parts.items():
            sums = self.variances[quantity]
            sums[source] = sums.get(source, 0.0) + variance[known].sum(axis=0)

    def _append(self, name: str, unit: str, meaning: str, rows: np.ndarray) -> None:
        row = "particle" if name.startswith("particles") else "vector"
        self._result.append(name, Label((row, "axis", "axis2")[: rows.ndim], unit, meaning), rows)
