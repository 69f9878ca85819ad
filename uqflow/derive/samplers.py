"""Gridded velocities and particle tracks as the samples that statistics are made of."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.derive.flow import Flow, Region
from uqflow.derive.moments import Samples
from uqflow.derive.steps import Steps
from uqflow.uncertainty.field_error import FieldError
from uqflow.uncertainty.source import Source

# Realisations of an error that lasts. Its line's degrees of freedom say how few they are.
_LASTING_SAMPLES = 16
_CORRELATION_SAMPLES = 16
_SAMPLES_PER_BIN = 200  # gives a normal stress to a tenth, if they are independent
_MOST_BINS = 24


@dataclass(frozen=True)
class GridSampler:
    """The nodes of a ``flow`` in a ``region``, each its own cell.

    Attributes
    ----------
    noises : the sources that are new from frame to frame, each with its correlation between the
        components. The scatter of the frames shows their effect on the means.
    lasting : the other sources.
    """

    flow: Flow
    region: Region
    origin: Array
    noises: Sequence[tuple[FieldError, Array]]
    lasting: Sequence[FieldError]

    @classmethod
    def of(cls, flow: Flow, region: Region = ()) -> "GridSampler":
        with_vectors = (f for f in flow.frames if np.isfinite(flow.velocity(f, region)).any())
        frame = next(with_vectors, flow.frames[0])
        first = flow.velocity(frame, region).reshape(len(flow.components), -1)
        known = np.isfinite(first[0])
        typical = np.median(first[:, known], axis=1, keepdims=True) if known.any() else 0.0
        noises, lasting = [], []
        for error in flow.errors:
            share = float(error.source.autocorrelation(np.array(len(flow.frames))))
            if error.source.is_noise and share < 1:
                noises.append(
                    (error, (1 - share) * _between_components(flow, error, frame, region))
                )
            if share > 0 or not error.source.is_noise:
                lasting.append(error)
        return cls(flow, region, np.where(known, first, typical), noises, lasting)

    @property
    def sources(self) -> list[tuple[Source, bool]]:
        return [(error.source, self.flow.count(error) is None) for error in self.lasting]

    @property
    def are_snapshots(self) -> bool:
        """Frames without times may still be a time series, and a grid has the nodes to show it."""
        return False

    def __call__(self, frame: int) -> Samples:
        flow, shape = self.flow, self.origin.shape
        noise = np.zeros((shape[0], *shape))
        for error, correlation in self.noises:
            std = np.sqrt(flow.variance(error, frame, self.region)).reshape(shape)
            noise += correlation[..., None] * std[:, None] * std
        return Samples(
            flow.velocity(frame, self.region).reshape(shape) - self.origin,
            noise,
            self.realisations(frame),
            np.empty((0, shape[1])),
        )

    def realisations(self, frame: int) -> list[Array]:
        """``(realisation, component, node)`` of each lasting source."""
        made = (self.flow.batches(e, frame, _LASTING_SAMPLES, self.region) for e in self.lasting)
        return [np.concatenate(list(each)).reshape(-1, *self.origin.shape) for each in made]


def _between_components(flow: Flow, error: FieldError, frame: int, region: Region) -> Array:
    """A source's correlation matrix, from its realisations in one frame."""
    std = np.sqrt(flow.variance(error, frame, region))
    batch = next(flow.batches(error, frame, _CORRELATION_SAMPLES, region))
    unit = np.moveaxis(batch / np.where(std > 0, std, np.inf), 1, 0).reshape(len(std), -1)
    products = unit @ unit.T
    size = np.sqrt(np.diag(products)) + np.finfo(np.float32).tiny
    return np.where(np.eye(len(size)), 1.0, products / size / size[:, None])


@dataclass(frozen=True)
class BinSampler:
    """The ``steps`` in bins, whose centres are ``axes``: z, y, x in m."""

    steps: Steps
    axes: dict[str, Array]
    width: Array
    origin: Array

    @classmethod
    def of(cls, steps: Steps, bins: Sequence[int] | None) -> "BinSampler":
        """The particles' box, in ``bins`` along x, y and z; by default in cubes."""
        low, size = steps.position.min(axis=1), np.ptp(steps.position, axis=1)
        if not size.all():
            raise InputError("the tracks lie in a plane; statistics in bins need a volume.")
        edge = np.cbrt(size.prod() * _SAMPLES_PER_BIN / len(steps.frame))
        counts = np.clip(np.rint(size / edge), 1, _MOST_BINS) if bins is None else np.array(bins)
        if len(counts) != 3:
            raise InputError("--bins takes three numbers, for x, y and z.")
        width = size / counts
        axes = {"xyz"[a]: low[a] + width[a] * (np.arange(counts[a]) + 0.5) for a in (2, 1, 0)}
        typical = np.median(steps.velocity, axis=1, keepdims=True)
        return cls(steps, axes, width, np.tile(typical, int(counts.prod())))

    @property
    def sources(self) -> list[tuple[Source, bool]]:
        shared = Source("calibration", "Camera calibration and stated scales")
        return [] if self.steps.shared_std is None else [(shared, False)]

    @property
    def are_snapshots(self) -> bool:
        """Double frames: no step starts where another one ends."""
        return not np.any(np.diff(self.steps.frame) == 1)

    def __call__(self, frame: int) -> Samples:
        steps = self.steps
        rows = slice(*np.searchsorted(steps.frame, [frame, frame + 1]))
        first = np.array([self.axes[name][0] for name in "xyz"])
        place = (steps.position[:, rows] - first[:, None]) / self.width[:, None]
        shape = [len(axis) for axis in self.axes.values()]
        nearest = np.clip(np.rint(place), 0, np.array(shape[::-1])[:, None] - 1).astype(int)
        velocity = steps.velocity[:, rows]
        # A distortion stretches the large components of a step, and turns them into the small ones.
        leading = np.take_along_axis(velocity, np.abs(velocity).argmax(axis=0)[None], axis=0)
        signs = np.where(2 * np.abs(velocity) > np.abs(leading), velocity, leading)
        shared = [] if steps.shared_std is None else [np.copysign(steps.shared_std[:, rows], signs)]
        return Samples(
            velocity - self.origin[:, :1],
            np.eye(3)[..., None] * steps.noise_std[:, rows] ** 2,
            [each[None] for each in shared],
            place - nearest,
            np.ravel_multi_index(tuple(nearest[::-1]), shape),
        )
