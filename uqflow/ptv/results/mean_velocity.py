"""The mean velocity, in bins (Fig. 9) and over the whole volume, with its budget.

In a steady flow, tracks are independent samples. They are dealt at random into groups, whose
scatter holds both the image noise and the chance of where the particles happened to be. In an
unsteady flow, all particles of one eddy are one sample. That shows as a larger scatter between
snapshots or stretches of time, which then takes the other's place.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, stdtrit

from uqflow.core.result import Label, Result
from uqflow.core.type_b import unset
from uqflow.ptv.arrays import Floats, Integers, sum_by
from uqflow.ptv.cameras.calibration import Calibration
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.settings import PtvSettings
from uqflow.ptv.tracking.quantities import Quantities
from uqflow.ptv.tracking.tracks import Vectors
from uqflow.ptv.uncertainty.patterns import ByFrame, Clock
from uqflow.ptv.uncertainty.sources import LABELS, modes_name
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.time_average import Sampling, in_groups, mean_of_groups, sampling_error
from uqflow.uncertainty.type_a import evaluate_readings
from uqflow.uncertainty.uncertain import Uncertain

TRACK_GROUPS = 48
PER_BIN = 10
MOST_BINS_PER_AXIS = 24
SPEED = "m s-1"
FALSE_ALARM = 0.02  # that a steady flow is taken for an unsteady one
BETWEEN_TRACKS = "Scatter between tracks (sampling and image noise)"
BETWEEN_TIMES = Source("sampling", "Scatter between times (the flow's fluctuations and noise)", "A")
NOT_COVERED = (
    "a shift, turn or stretch of all cameras together, which disparity cannot see "
    "(for positions, give type_b.target_position)",
    "ghost particles and wrong links, whose shares are among the findings",
    "particles that lag the fluid, are seeded unevenly, or leave the volume between two frames",
    "changes of the flow that are slower than the recording",
)


def default_bins(cameras: Cameras, per_frame: float) -> tuple[int, int, int]:
    edge = np.cbrt(np.prod(cameras.half_size) * PER_BIN / max(per_frame, 1))
    x, y, z = np.clip(np.rint(cameras.half_size / edge), 1, MOST_BINS_PER_AXIS).astype(int).tolist()
    return x, y, z


class MeanVelocity:
    """Running sums over all vectors of ``frames``, from which the means and their budgets follow.

    Counts and velocities in m/s are summed by bin, both by group of tracks and by stretch of time.
    The errors that all vectors share do not average out, so what they depend on is summed too. The
    whole volume is one more bin, after the others.
    """

    def __init__(self, quantities: Quantities, frames: range, pairing: str) -> None:
        self._quantities, self._size = quantities, int(np.prod(quantities.bins))
        starts = [index for index in frames[:-1] if pairing == "sequence" or index % 2 == 0]
        self._snapshots = pairing == "pairs"
        self._stretches = [group[0] for group in in_groups(starts or [0])]
        self._by_track = np.zeros((TRACK_GROUPS, self._size, 4))
        self._by_time = np.zeros((len(self._stretches), self._size, 4))
        self._squares, self._terms = np.zeros((self._size, 3)), np.zeros((self._size, 19))
        # A frame's shared movement counts by the vectors ending in it less those starting.
        self._exposure = np.zeros(self._size + 1)
        self._ended: Floats = np.zeros(self._size + 1)
        self._end_frame = -1

    def add(self, vectors: Vectors, track: Integers, frame: int) -> None:
        """Add the vectors that start in that ``frame``, with their ``track`` numbers."""
        velocity, cell = vectors.rows.columns["vectors/velocity"].astype(float), vectors.cell
        values, slot = np.column_stack([np.ones(len(cell)), velocity]), _group(track) * self._size
        for column in range(4):
            np.add.at(self._by_track.reshape(-1, 4)[:, column], slot + cell, values[:, column])
        sums = sum_by(cell, values, self._size)
        self._by_time[np.searchsorted(self._stretches, frame, side="right") - 1] += sums
        self._squares += sum_by(cell, velocity**2, self._size)
        self._terms[sums[:, 0] > 0] += vectors.terms
        starting = _with_whole(sums[:, 0])
        self._exposure += 2 * starting * (starting - self._ended * (frame == self._end_frame))
        self._ended, self._end_frame = starting, frame + 1

    @property
    def speed(self) -> float:
        """The RMS speed of all vectors in m/s; 0 without any."""
        return float(np.sqrt(self._squares.sum() / max(self._by_time[..., 0].sum(), 1)))

    def store(self, result: Result, settings: PtvSettings, target: Calibration) -> None:
        """Write the bins to ``result``, and the mean of all vectors along each axis as measurands.

        Intervals are Student's. A bin with one track has no uncertainty, and an empty one no
        velocity: both are NaN. With fewer than two tracks in all there are no measurands.
        """
        by_track, by_time = (_with_whole(sums, axis=1) for sums in (self._by_track, self._by_time))
        counts = by_track[..., :1]
        count, groups = counts.sum(axis=0), np.count_nonzero(counts, axis=0)
        count, dof = np.where(count > 0, count, np.nan), np.where(groups > 1, groups - 1, np.nan)
        mean = by_track[..., 1:].sum(axis=0) / count
        apart = (by_track[..., 1:] - counts * mean) / count
        variance = np.sum(apart**2, axis=0) * (dof + 1) / dof
        changes = mean_of_groups(by_time[..., 1:], by_time[..., :1])[1]
        bins, whole = (
            sampling_error(part, source=BETWEEN_TIMES, snapshots=self._snapshots)
            for part in (changes[:, :-1], changes[:, -1])
        )
        in_bins = _exceeds(bins, variance[:-1])
        if (unsteady := in_bins or _exceeds(whole, variance[-1])) and whole.too_short:
            result.warn(
                "The flow is unsteady, and stays alike over much of the recording. The mean "
                "velocities are those of these frames; their intervals may miss the long-run mean. "
                "Record for longer."
            )
        shared = Uncertain(mean, tuple(self._shared_effects(mean, count)))
        in_time = unsteady & (bins.effect.variance > variance[:-1])
        std = np.sqrt(np.where(in_time, bins.effect.variance, variance[:-1]) + shared.std[:-1] ** 2)
        factor = stdtrit(np.where(in_time, bins.dof, dof[:-1]), (1 + settings.coverage) / 2)
        self._store_bins(result, count[:-1], mean[:-1], std, factor * std)
        if groups[-1, 0] < 2:
            return
        # Groups differ in size. These readings weigh each by its size, and average to the mean.
        readings = mean[-1] + groups[-1] * apart[counts[:, -1, 0] > 0, -1]
        missing = [
            unset(LABELS[k], k) for k in ("dt", "target_scale") if not getattr(settings.type_b, k)
        ]
        missing += (
            [] if target.plane_std else [unset("Depths of the target's planes", "target_planes")]
        )
        for axis, name in enumerate("xyz"):
            value, line = evaluate_readings(
                readings[:, axis], SPEED, settings.type_a, BETWEEN_TRACKS
            )
            source = Source("sampling", line.source, "A", line.dof, distribution=line.distribution)
            scatter = Effect(source, np.array(line.standard_uncertainty**2))
            if unsteady and whole.effect.variance[axis] > scatter.variance:
                source = replace(BETWEEN_TIMES, dof=float(whole.dof[axis]))
                scatter = Effect(source, whole.effect.variance[axis])
            found = Uncertain(np.array(value), (scatter, *shared[-1, axis].effects))
            result.measurands[f"mean_velocity_{name}"] = found.measurand(
                SPEED, settings.coverage, seed=settings.seed, not_covered=[*missing, *NOT_COVERED]
            )

    def _shared_effects(self, mean: Floats, count: Floats) -> list[Effect]:
        """On the ``mean`` ``(bins + 1, 3)`` of ``count`` vectors, of the errors that they share."""
        errors, effects = self._quantities.errors, []
        for source, pattern in errors.sources:
            if isinstance(pattern, ByFrame):
                variance = self._exposure[:, None] * np.diag(pattern.covariance)
                effects.append(Effect(source, variance / (count * self._quantities.dt) ** 2))
            elif isinstance(pattern, Clock):
                effects.append(Effect.of(source, -pattern.share * mean[None]))
            elif source.key in ("calibration", "target_scale"):
                sums = _with_whole(self._terms) @ errors.modes[modes_name(source.key)]
                effects.append(Effect.of(source, sums / count))
        return effects

    def _store_bins(
        self, result: Result, count: Floats, mean: Floats, std: Floats, half_width: Floats
    ) -> None:
        bins, volume = self._quantities.bins, self._quantities.locator.cameras.volume
        for name, (low, high), size in zip("xyz", volume, bins, strict=True):
            centres = low + (high - low) * (np.arange(size) + 0.5) / size
            result.put(f"bins/{name}", Label((name,), "m", "Bin centre"), centres)
        shape, dims = bins[::-1], ("z", "y", "x")
        vectors = np.nan_to_num(count).astype(np.int64).reshape(shape)
        result.put("bins/count", Label(dims, "1", "Vectors"), vectors)
        squares = np.maximum(self._squares - count * mean**2, 0)
        scatter = np.sqrt(squares / np.where(count > 1, count - 1, np.nan))
        for name, values, meaning in (
            ("velocity", mean, "Mean velocity"),
            ("velocity_std", std, "Standard uncertainty of the mean velocity"),
            ("velocity_lower", mean - half_width, "Lower end of its Student interval"),
            ("velocity_upper", mean + half_width, "Upper end of its Student interval"),
            ("velocity_scatter", scatter, "Standard deviation of the bin's vectors"),
        ):
            label = Label((*dims, "axis"), SPEED, meaning)
            result.put(f"bins/{name}", label, values.reshape(*shape, 3))


def _exceeds(in_time: Sampling, between_tracks: Floats) -> bool:
    """Whether times scatter more than the variance ``between_tracks`` explains, beyond chance.

    The summed variances are compared by χ², with Satterthwaite's degrees of freedom.
    """
    known = np.isfinite(in_time.effect.variance) & (between_tracks > 0)
    if not known.any():
        return False
    expected = between_tracks[known]
    dof = expected.sum() ** 2 / np.sum(expected**2 / in_time.dof[known])
    ratio = in_time.effect.variance[known].sum() / expected.sum()
    return bool(ratio > chdtri(dof, FALSE_ALARM) / dof)


def _with_whole(sums: Floats, axis: int = 0) -> Floats:
    return np.concatenate([sums, sums.sum(axis=axis, keepdims=True)], axis=axis)


def _group(track: Integers) -> Integers:
    """Assign each track to one of the `TRACK_GROUPS` by a hash of its number.

    Track numbers follow position, so taking them in turn would make the groups too alike.
    """
    mixed = track.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return ((mixed >> np.uint64(33)) % np.uint64(TRACK_GROUPS)).astype(np.int64)
