"""Writes particles and vectors into the result as the frames arrive, and keeps their totals."""

from collections import Counter, deque

import numpy as np

from uqflow.core.result import Label, Result
from uqflow.ptv.arrays import Floats, diagonal
from uqflow.ptv.linking.links import Links
from uqflow.ptv.measurement import Measurement
from uqflow.ptv.results.mean_velocity import SPEED, MeanVelocity
from uqflow.ptv.settings import PtvSettings
from uqflow.ptv.tracking.track_fit import fit_tracks
from uqflow.ptv.tracking.tracks import NONE, TrackedFrame, Tracker, given_tracks
from uqflow.ptv.tracking.velocity import Correlation, step_variance
from uqflow.ptv.uncertainty.location import Located, Locator

NO_TYPE_B = "without time step and target scale"
POOR_LINKING = 0.6
FIT_QUANTITIES = (("position", "m"), ("velocity", SPEED), ("acceleration", "m s-2"))


class Recorder:
    """A frame is written once the later frames that its tracks need have come."""

    def __init__(
        self,
        result: Result,
        measurement: Measurement,
        settings: PtvSettings,
        locator: Locator,
        correlation: Correlation,
        bins: tuple[int, int, int],
    ) -> None:
        self._result, self._measurement, self._settings = result, measurement, settings
        self._cameras, self._correlation = locator.cameras, correlation
        self._tracker = Tracker(measurement.pairing, settings.max_displacement)
        self._behind, self._ahead = settings.track_fit // 2, max(settings.track_fit - 1, 0) // 2
        self._frames: deque[TrackedFrame] = deque()
        self._waiting = 0
        self.mean = MeanVelocity(self._cameras, bins, measurement.dt, locator.vibration)
        self.counts: Counter[str] = Counter()
        self.fit_chi_squared = 0.0
        self.poorly_linked: list[int] = []
        self.variances: dict[str, dict[str, Floats]] = {"position": {}, "velocity": {}}

    def add(self, index: int, located: Located) -> None:
        frame = TrackedFrame(
            index, located, self.counts["particles"], given_tracks(self._measurement, index)
        )
        if not self._frames:  # so that the fields exist even if nothing is ever linked
            self._write_vectors(frame, frame, Links(np.empty(0, int), np.empty(0, int)))
        elif self._tracker.joins((last := self._frames[-1]).index, index):
            links, linkable = self._tracker.link(last, frame), min(len(last.located), len(located))
            self._write_vectors(last, frame, links)
            self.counts["linkable"] += linkable
            if len(links.start) < POOR_LINKING * linkable:
                self.poorly_linked.append(last.index)
        self.counts["particles"] += len(located)
        self._frames.append(frame)
        self._waiting += 1
        if self._waiting > max(self._ahead, 1):
            self._write_next()

    def finish(self) -> None:
        while self._waiting:
            self._write_next()

    def _write_next(self) -> None:
        while len(self._frames) - self._waiting > self._behind:
            self._frames.popleft()
        centre = len(self._frames) - self._waiting
        self._write_particles(self._frames[centre])
        if self._settings.track_fit:
            self._write_fit(list(self._frames)[: centre + self._ahead + 1], centre)
        self._waiting -= 1

    def _write_particles(self, frame: TrackedFrame) -> None:
        located, covariance = frame.located, frame.located.covariance
        self._append("particles/frame", "1", "Frame, from 0", np.full(len(located), frame.index))
        self._append("particles/position", "m", "Position", located.position)
        self._append(
            "particles/position_std", "m", "Standard uncertainty", np.sqrt(diagonal(covariance))
        )
        self._append("particles/position_cov", "m2", "Covariance of the position", covariance)
        self._append("particles/track", "1", "Track number; -1 for none", frame.track)
        views = np.isfinite(located.disparity[:, ::2]).sum(axis=1).astype(np.int8)
        self._append("particles/cameras", "1", "Cameras that show the particle", views)
        if (given := self._measurement.particles) is not None:
            rows = np.flatnonzero(given.frame == frame.index)
            self._append("particles/input_row", "1", "Row in the measurement's particles", rows)
        self.counts["tracks"] += int(np.sum((frame.before == NONE) & (frame.after != NONE)))
        self._tally("position", {name: diagonal(part) for name, part in located.parts.items()})

    def _write_vectors(self, first: TrackedFrame, second: TrackedFrame, links: Links) -> None:
        start, end, dt = first.located[links.start], second.located[links.end], self._measurement.dt
        published = self._settings.model == "published"
        parts = step_variance(self._cameras, start, end, self._correlation, published)
        std = np.sqrt(np.sum(list(parts.values()), axis=0)) / dt
        self._append(
            "vectors/start", "1", "Row of the first particle", first.first_row + links.start
        )
        self._append("vectors/end", "1", "Row of the second particle", second.first_row + links.end)
        self._append("vectors/velocity", SPEED, "Velocity", (end.position - start.position) / dt)
        self._append("vectors/velocity_std", SPEED, f"Standard uncertainty, {NO_TYPE_B}", std)
        self.counts["vectors"] += len(start)
        self.mean.add(start, end, first.track[links.start], first.index)
        self._tally("velocity", {name: part / dt**2 for name, part in parts.items()})

    def _write_fit(self, frames: list[TrackedFrame], centre: int) -> None:
        fit = fit_tracks(self._cameras, frames, centre, self._correlation)
        self.fit_chi_squared += fit.chi_squared
        self.counts["fit dof"] += fit.dof
        self.counts["fitted"] += int(np.isfinite(fit.value[0, :, 0]).sum())
        for order, (name, unit) in enumerate(FIT_QUANTITIES):
            value, std = (
                part[order] / self._measurement.dt**order for part in (fit.value, fit.std)
            )
            self._append(
                f"particles/fit_{name}", unit, f"{name.title()} of the fitted track", value
            )
            self._append(
                f"particles/fit_{name}_std", unit, f"Standard uncertainty, {NO_TYPE_B}", std
            )

    def _tally(self, quantity: str, parts: dict[str, Floats]) -> None:
        known = np.isfinite(parts["image"][:, 0])
        self.counts[quantity] += int(known.sum())
        for source, variance in parts.items():
            sums = self.variances[quantity]
            sums[source] = sums.get(source, 0.0) + variance[known].sum(axis=0)

    def _append(self, name: str, unit: str, meaning: str, rows: np.ndarray) -> None:
        row = "particle" if name.startswith("particles") else "vector"
        self._result.append(name, Label((row, "axis", "axis2")[: rows.ndim], unit, meaning), rows)
