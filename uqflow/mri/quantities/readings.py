"""What is kept of each frame for the budgets: a few numbers for every region."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.corrections.background import Background
from uqflow.mri.corrections.frames import Corrected
from uqflow.mri.corrections.partial_volume import WallError, wall_error
from uqflow.mri.flow.components import Components
from uqflow.mri.flow.correlation import Correlation
from uqflow.mri.flow.regions import Region
from uqflow.mri.flow.velocity import scalar_indices
from uqflow.mri.propagation.frames import Frame
from uqflow.mri.propagation.own_error import OwnError, share_between_frames


@dataclass(frozen=True)
class ScalarErrors:
    """One frame's errors of the readout's scalars, in radians, without any map.

    ``covariance``, ``dof`` and ``precision`` describe the noise. ``points`` ``(point, scalar)`` and
    ``point_mean`` are the deviations of the sigma points or draws, if there were any.
    """

    source: str
    stated: bool
    covariance: Array
    dof: float
    precision: float
    points: Array | None
    point_mean: Array | None
    own_error: OwnError | None
    omitted: tuple[str, ...]

    @classmethod
    def of(cls, frame: Frame) -> Self:
        spread, cloud = frame.spread, frame.spread.cloud
        return cls(
            source=frame.noise.source,
            stated=math.isinf(frame.noise.count),
            covariance=spread.covariance,
            dof=spread.scalar_dof,
            precision=spread.scalar_precision,
            points=spread.scalar_points if cloud is None else cloud.scalars,
            point_mean=np.zeros(len(spread.covariance)) if cloud is None else cloud.scalar_mean,
            own_error=None if frame.own_error is None else frame.own_error.without_maps(),
            omitted=frame.omitted,
        )


@dataclass(frozen=True)
class Reading:
    """One region in one corrected frame. Phases are in radians, one per component.

    Attributes
    ----------
    scalars : where the region's mean phases are among the readout's scalars.
    mean, along_rim : the mean phase, and the phase's integral along the outline (rad · m).
    aliasing : the mean phase less what it is after unwrapping.
    nodes : ``(node,)``, the weights that give a smooth field's mean over the region.
    walls : each component's partial-volume error.
    profile : ``(4, pixel)`` in m/s at the region's pixels: the velocity through the plane, its
        noise std, the reconstruction's own error, and aliasing. None unless the frames are a cycle.
    """

    frame: int
    region: Region
    scalars: Array
    mean: Array
    along_rim: Array
    aliasing: Array
    nodes: Array
    walls: list[WallError]
    profile: Array | None


@dataclass
class Slice:
    """All that the budgets of one slice are made from.

    ``chosen`` is the number of ``--pixel``s, and ``is_cycle`` whether a peak velocity is wanted.
    ``errors`` is by frame, and ``readings`` by the region's label.
    """

    number: int
    components: Components
    correlation: Correlation
    chosen: int
    is_cycle: bool
    errors: dict[int, ScalarErrors] = field(default_factory=dict)
    readings: dict[int, list[Reading]] = field(default_factory=dict)
    background: Background = field(init=False)

    def add_errors(self, frame: Frame) -> None:
        self.errors[frame.frame] = ScalarErrors.of(frame)

    def add_readings(self, frame: Corrected, regions: list[Region], background: Background) -> None:
        scalars = scalar_indices(len(self.components), len(regions), self.chosen)[0]
        for region, own in zip(regions, scalars.T, strict=True):
            reading = _reading(frame, region, own, self.components, background, self.is_cycle)
            self.readings.setdefault(region.label, []).append(reading)

    def completed(self, background: Background) -> Self:
        """With the readings in order, and the own errors pooled over frames of the same regions."""
        self.background, labels = background, defaultdict(list)
        self.readings = dict(sorted(self.readings.items()))
        for label, readings in self.readings.items():
            readings.sort(key=lambda reading: reading.frame)
            for reading in readings:
                labels[reading.frame].append(label)
        for alike in set(map(tuple, labels.values())):
            own = {n: e.own_error for n, e in self.errors.items() if tuple(labels[n]) == alike}
            known = {frame: error for frame, error in own.items() if error is not None}
            pooled = share_between_frames(list(known.values())) if known else []
            for frame, error in zip(known, pooled, strict=True):
                self.errors[frame] = replace(self.errors[frame], own_error=error)
        return self


def _reading(
    corrected: Corrected,
    region: Region,
    scalars: Array,
    components: Components,
    background: Background,
    with_profile: bool,
) -> Reading:
    """The numbers of one ``region``, whose mean phases are the readout's ``scalars``."""
    maps, count = corrected.maps, len(components)
    phase, unaliased = (each.reshape(count, -1) for each in (corrected.phase, corrected.unaliased))
    weights = np.zeros(corrected.snr.shape)
    weights.flat[region.pixels] = region.weights
    aliasing = phase[:, region.pixels] - unaliased[:, region.pixels]
    profile = None
    if with_profile and region.through is not None:
        gains = region.through * components.per_radian
        noise = maps.noise.reshape(count, -1)[:, region.pixels]
        own = (
            0 * noise
            if maps.own_error is None
            else maps.own_error.reshape(count, -1)[:, region.pixels]
        )
        # The components share encodings, so their noise is correlated.
        rows = components.mixing / np.linalg.norm(components.mixing, axis=1, keepdims=True)
        stds = (np.linalg.norm((rows.T * gains) @ np.sqrt(each), axis=0) for each in (noise, own))
        profile = np.array([gains @ phase[:, region.pixels], *stds, gains @ aliasing])
    return Reading(
        frame=maps.frame,
        region=region,
        scalars=scalars,
        mean=phase[:, region.pixels] @ region.weights,
        along_rim=np.tensordot(phase[:, region.sheets], region.rim, 3),
        aliasing=aliasing @ region.weights,
        nodes=background.lattice.adjoint(weights),
        walls=_walls(corrected, region, components, background),
        profile=profile,
    )


def _walls(
    corrected: Corrected, region: Region, components: Components, background: Background
) -> list[WallError]:
    def on_sheets(values: Array) -> Array:
        return values.reshape(len(values), -1)[:, region.sheets]

    phase, image = on_sheets(corrected.unaliased), on_sheets(corrected.maps.image).astype(complex)
    if (offset := background.offset_map) is not None:
        phase = phase - on_sheets(offset)
    if len(image) == 1 or components.is_balanced:  # no encoding is free of velocity
        image = np.broadcast_to(np.abs(image).mean(axis=0), (len(phase) + 1, *phase.shape[1:]))
    pairs = zip(phase, np.abs(image[1:]), strict=True)
    walls = [wall_error(region, own, encoded, image[0]) for own, encoded in pairs]
    # A low venc's phase passes whole turns at the wall, so the high venc's estimate serves.
    for fine, coarse, factor in components.dual_pairs:
        walls[fine] = walls[coarse].times(factor)
    return walls
