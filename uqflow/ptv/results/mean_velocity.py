"""The mean velocity, in bins (Fig. 9) and over the whole volume, with its budget.

The vectors of one track are not independent, but tracks are. So tracks are dealt at random into
groups, and the scatter between the groups is the Type A uncertainty. It holds both the image noise
and the chance of where the particles happened to be.
"""

import numpy as np
from scipy.special import stdtrit

from uqflow.core.result import Label, Result
from uqflow.core.type_b import unset
from uqflow.ptv.arrays import Floats, Integers, diagonal
from uqflow.ptv.cameras.calibration import Calibration
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.reconstruction.intersection import through_calibration
from uqflow.ptv.settings import PtvSettings
from uqflow.ptv.tracking.tracks import Vectors
from uqflow.ptv.uncertainty.vibration import common_covariance
from uqflow.uncertainty.measurand import BudgetLine, Measurand, evaluate
from uqflow.uncertainty.type_a import evaluate_readings

GROUPS = 48
PER_BIN = 10
MOST_BINS_PER_AXIS = 24
SPEED = "m s-1"
NOT_COVERED = (
    "a shift, turn or stretch of all cameras together, which disparity cannot see "
    "(for positions, give type_b.target_position)",
    "ghost particles and wrong links, whose shares are among the findings",
    "particles that lag the fluid, are seeded unevenly, or leave the volume between two frames",
    "how the flow varies beyond the recorded frames",
)


def default_bins(cameras: Cameras, per_frame: float) -> tuple[int, int, int]:
    edge = np.cbrt(np.prod(cameras.half_size) * PER_BIN / max(per_frame, 1))
    x, y, z = np.clip(np.rint(cameras.half_size / edge), 1, MOST_BINS_PER_AXIS).astype(int).tolist()
    return x, y, z


class MeanVelocity:
    """Running sums over all vectors, from which the mean velocities and their budgets follow.

    Velocities in m/s are summed by bin (``bins`` along x, y and z) and by group of tracks. Also
    summed are each bin's derivative by the calibration's coefficients, and its exposure to the
    cameras' ``vibration`` (px²), since those errors do not average out.
    """

    def __init__(
        self, cameras: Cameras, bins: tuple[int, int, int], dt: float, vibration: float
    ) -> None:
        self._cameras, self._bins, self._dt = cameras, bins, dt
        size = int(np.prod(bins))
        self._count, self._sum = np.zeros((size, GROUPS)), np.zeros((size, GROUPS, 3))
        self._squares = np.zeros((size, 3))
        # A frame's shared movement counts by the vectors ending in it less those starting.
        self._shaking = np.diag(common_covariance(cameras, vibration)) / dt**2
        self._exposure, self._ended, self._end_frame = np.zeros(size + 1), np.zeros(size + 1), -1
        self._sensitivity = np.zeros((size, 3 * cameras.coefficients.size))

    def add(self, vectors: Vectors, track: Integers, frame: int) -> None:
        """Add the vectors that start in that frame, with their track numbers."""
        velocity, cell = vectors.step / self._dt, vectors.cell
        np.add.at(self._count, (cell, _group(track)), 1)
        np.add.at(self._sum, (cell, _group(track)), velocity)
        starting = np.append(np.bincount(cell, minlength=len(self._count)), len(cell)).astype(float)
        carried = self._ended * (frame == self._end_frame)
        self._exposure += 2 * starting * (starting - carried)
        self._ended, self._end_frame = starting, frame + 1
        np.add.at(self._squares, cell, velocity**2)
        self._sensitivity[np.unique(cell)] += vectors.sensitivity / self._dt

    def store_bins(self, result: Result, settings: PtvSettings) -> None:
        """Write each bin's mean velocity ``(z, y, x, 3)`` in m/s, with its uncertainty, to
        ``result``.

        The variance is the scatter between the groups of tracks, plus the calibration's, the
        vibration's and the Type B terms. Intervals are Student's. A bin with one track has no
        uncertainty, and an empty one no velocity: both are NaN.
        """
        count, groups = self._count.sum(axis=1), np.count_nonzero(self._count, axis=1)
        vectors = np.where(count > 0, count, np.nan)[:, None]
        dof = np.where(groups > 1, groups - 1, np.nan)[:, None]
        mean = self._sum.sum(axis=1) / vectors
        apart = (self._sum - self._count[..., None] * mean[:, None]) / vectors[..., None]
        variance = np.sum(apart**2, axis=1) * (dof + 1) / dof
        shared = self._calibration(self._sensitivity) + self._exposure[:-1, None] * self._shaking
        relative = sum(line.contribution**2 for line in _type_b(settings, 1.0, self._dt)[0])
        std = np.sqrt(variance + shared / vectors**2 + relative * mean**2)
        scatter = np.maximum(self._squares - vectors * mean**2, 0) / np.where(
            vectors > 1, vectors - 1, np.nan
        )
        reach = stdtrit(dof, (1 + settings.coverage) / 2) * std
        for axis, name in enumerate("xyz"):
            low, high = self._cameras.volume[axis]
            edges = np.linspace(low, high, self._bins[axis] + 1)
            result.put(
                f"bins/{name}", Label((name,), "m", "Bin centre"), (edges[1:] + edges[:-1]) / 2
            )
        shape, dims = self._bins[::-1], ("z", "y", "x")
        result.put("bins/count", Label(dims, "1", "Vectors"), count.astype(np.int64).reshape(shape))
        for name, values, meaning in (
            ("velocity", mean, "Mean velocity"),
            ("velocity_std", std, "Standard uncertainty of the mean velocity"),
            ("velocity_lower", mean - reach, "Lower end of its Student interval"),
            ("velocity_upper", mean + reach, "Upper end of its Student interval"),
            ("velocity_scatter", np.sqrt(scatter), "Standard deviation of the bin's vectors"),
        ):
            result.put(
                f"bins/{name}", Label((*dims, "axis"), SPEED, meaning), values.reshape(*shape, 3)
            )

    def measurands(self, settings: PtvSettings, target: Calibration) -> dict[str, Measurand]:
        """Return the mean of all vectors along each axis, in m/s, with its budget.

        The lines are the scatter between groups of tracks (Type A), the calibration, any vibration,
        and the Type B terms of ``settings``. Terms that were not given are listed as not covered.
        With fewer than two groups there are no measurands.
        """
        count, total = self._count.sum(axis=0), self._sum.sum(axis=0)
        count, total = count[count > 0], total[count > 0]
        if len(count) < 2:
            return {}
        mean = total.sum(axis=0) / count.sum()
        # Groups differ in size. These readings weigh each by its size, and average to the mean.
        readings = mean + (total - count[:, None] * mean) / count.mean()
        calibration = (
            np.sqrt(self._calibration(self._sensitivity.sum(axis=0)[None])[0]) / count.sum()
        )
        found, calibration_dof = {}, sum(fit.dof for fit in target.fits)
        planes = (
            [] if target.plane_std else [unset("Depths of the target's planes", "target_planes")]
        )
        for axis, name in enumerate("xyz"):
            value, scatter = evaluate_readings(
                readings[:, axis],
                SPEED,
                settings.type_a,
                "Scatter between tracks (sampling and image noise)",
            )
            fit = BudgetLine(
                "Camera calibration", "A", float(calibration[axis]), SPEED, dof=calibration_dof
            )
            lines, missing = _type_b(settings, value, self._dt)
            if shaking := float(np.sqrt(self._exposure[-1] * self._shaking[axis]) / count.sum()):
                dof = 2 * len(self._cameras) - 3
                lines.insert(0, BudgetLine("Camera vibration", "A", shaking, SPEED, dof=dof))
            found[f"mean_velocity_{name}"] = evaluate(
                *(value, SPEED, [scatter, fit, *lines], settings.coverage),
                seed=settings.seed,
                not_covered=[*missing, *planes, *NOT_COVERED],
            )
        return found

    def _calibration(self, sums: Floats) -> Floats:
        return diagonal(through_calibration(self._cameras, sums.reshape(len(sums), 3, -1)))


def _type_b(
    settings: PtvSettings, velocity: float, dt: float
) -> tuple[list[BudgetLine], list[str]]:
    """The lines that the config gives, and the names of those that it does not."""
    lines, missing = [], []
    for key, source, nominal, unit, sensitivity in (
        ("dt", "Time step", dt, "s", -velocity / dt),
        ("target_scale", "Target scale", 1.0, "1", velocity),
    ):
        if term := getattr(settings.type_b, key):
            lines.append(term.line(source, nominal, unit, sensitivity))
        else:
            missing.append(unset(source, key))
    return lines, missing


def _group(track: Integers) -> Integers:
    """Assign each track to one of the `GROUPS` by a hash of its number.

    Track numbers follow position, so taking them in turn would make the groups too alike.
    """
    mixed = track.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return ((mixed >> np.uint64(33)) % np.uint64(GROUPS)).astype(np.int64)
