"""What is kept of each frame for the budgets: a few numbers for every region."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.corrections.background import Background
from uqflow.mri.corrections.frames import Corrected
from uqflow.mri.corrections.partial_volume import WallError, wall_error
from uqflow.mri.flow.components import Components
from uqflow.mri.flow.correlation import Correlation
from uqflow.mri.flow.regions import Region
from uqflow.mri.flow.velocity import scalar_indices
from uqflow.mri.propagation.frames import MeasuredFrame
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.source import Source


@dataclass(frozen=True)
class ScalarErrors:
    """One frame's errors of the output scalars, in radians, without any map.

    ``effects`` is by the source's key, and ``precision`` is the relative error of the noise's stds.
    ``points`` ``(point, scalar)`` and ``point_mean`` are the deviations of the sigma points or
    Monte Carlo samples, if there were any.
    """

    effects: dict[str, Effect]
    precision: float
    points: Array | None
    point_mean: Array | None
    omitted: tuple[str, ...]

    @classmethod
    def of(cls, frame: MeasuredFrame) -> Self:
        moments, cloud = frame.moments, frame.moments.cloud
        points = moments.scalar_points if cloud is None else cloud.scalars
        mean = np.zeros(len(moments.covariance)) if cloud is None else cloud.scalar_mean
        return cls(frame.scalar_errors, moments.scalar_precision, points, mean, frame.omitted)


class Profile(NamedTuple):
    """The velocity through a region's plane at its pixels, in m/s, and what is wrong with it: the
    std from noise as propagated and in closed form, the reconstruction error, and aliasing.
    """

    velocity: Array
    noise: Array
    plain_noise: Array
    reconstruction_error: Array
    aliasing: Array


@dataclass(frozen=True)
class Reading:
    """One region in one corrected frame. Phases are in radians, one per component.

    Attributes
    ----------
    scalars : where the region's mean phases are among the output scalars.
    mean, along_rim : the mean phase, and the phase's integral along the outline (rad · m).
    aliasing : the mean phase less what it is after unwrapping.
    pixel_error : the mean squared reconstruction error of the region's pixels.
    nodes : ``(node,)``, the weights that give a smooth field's mean over the region.
    lasting_scatter, scatter : the variance of the mean phase, over all frames and in this one, as
        a patch of static tissue would have it. See `Background.scatter`.
    walls : each component's partial-volume error.
    profile : the velocity through the plane, pixel by pixel; None unless the frames are a cycle.
    """

    frame: int
    region: Region
    scalars: Array
    mean: Array
    along_rim: Array
    aliasing: Array
    pixel_error: Array
    nodes: Array
    lasting_scatter: Array
    scatter: Array
    walls: list[WallError]
    profile: Profile | None


@dataclass
class Slice:
    """All that the budgets of one slice are made from.

    ``chosen`` is the number of ``--pixel``s, and ``is_cycle`` whether a peak velocity is wanted.
    ``errors`` is by frame, and ``readings`` by the region's label. ``is_plain`` says that every
    frame's noise has a closed form, which undersampling and regularisation take away.
    """

    number: int
    components: Components
    correlation: Correlation
    chosen: int
    is_cycle: bool
    errors: dict[int, ScalarErrors] = field(default_factory=dict)
    readings: dict[int, list[Reading]] = field(default_factory=dict)
    is_plain: bool = True
    scale_errors: tuple[Source, ...] = ()
    background: Background = field(init=False)

    def add_errors(self, frame: MeasuredFrame) -> None:
        self.errors[frame.frame] = ScalarErrors.of(frame)
        self.scale_errors = frame.scale_errors
        self.is_plain &= frame.is_plain

    def add_readings(self, frame: Corrected, regions: list[Region], background: Background) -> None:
        scalars = scalar_indices(len(self.components), len(regions), self.chosen)[0]
        taken = np.zeros(frame.snr.size, bool)
        for region in regions:
            taken[region.sheets[region.inside]] = True
        for region, own in zip(regions, scalars.T, strict=True):
            walls = _walls(frame, region, taken[region.sheets], self.components, background)
            profile = _profile(frame, region, self.components) if self.is_cycle else None
            reading = _reading(frame, region, own, background, walls, profile)
            self.readings.setdefault(region.label, []).append(reading)

    def completed(self, background: Background) -> Self:
        """The slice with its ``background``, and its readings in order: ready for the budgets."""
        self.background = background
        self.readings = {
            label: sorted(readings, key=lambda reading: reading.frame)
            for label, readings in sorted(self.readings.items())
        }
        return self


def _reading(
    corrected: Corrected,
    region: Region,
    scalars: Array,
    background: Background,
    walls: list[WallError],
    profile: Profile | None,
) -> Reading:
    """The numbers of one ``region``, whose mean phases are these output ``scalars``."""
    phase = corrected.phase.reshape(len(corrected.phase), -1)
    unaliased = corrected.unaliased.reshape(phase.shape)[:, region.pixels]
    weights = np.zeros(corrected.snr.shape)
    weights.flat[region.pixels] = region.weights
    error = corrected.maps.reconstruction_error
    squares = 0 * unaliased if error is None else error.reshape(phase.shape)[:, region.pixels]
    return Reading(
        frame=corrected.maps.frame,
        region=region,
        scalars=scalars,
        mean=phase[:, region.pixels] @ region.weights,
        along_rim=np.tensordot(phase[:, region.sheets], region.rim, 3),
        aliasing=(phase[:, region.pixels] - unaliased) @ region.weights,
        pixel_error=squares @ region.weights,
        nodes=background.lattice.adjoint(weights),
        lasting_scatter=background.scatter(background.roughness, region.pixels, region.weights),
        scatter=background.scatter(corrected.roughness, region.pixels, region.weights),
        walls=walls,
        profile=profile,
    )


def _profile(corrected: Corrected, region: Region, components: Components) -> Profile | None:
    """None if the scan did not measure the velocity through the region's plane."""
    if region.through is None:
        return None

    def in_region(values: Array | None) -> Array:
        if values is None:
            return np.zeros((len(components), len(region.pixels)))
        return values.reshape(len(components), -1)[:, region.pixels]

    maps, gains = corrected.maps, region.through * components.per_radian
    stds = np.sqrt(
        [*map(in_region, (maps.noise, corrected.plain_noise, maps.reconstruction_error))]
    )
    # The components share encodings, so their noise is correlated.
    rows = components.mixing / np.linalg.norm(components.mixing, axis=1, keepdims=True)
    noise, plain, reconstruction_error = np.linalg.norm((rows.T * gains) @ stds, axis=1)
    velocity, unaliased = gains @ in_region(corrected.phase), gains @ in_region(corrected.unaliased)
    return Profile(velocity, noise, plain, reconstruction_error, velocity - unaliased)


def _walls(
    corrected: Corrected,
    region: Region,
    taken: Array,
    components: Components,
    background: Background,
) -> list[WallError]:
    """Each component's partial-volume error. ``taken`` is as for `wall_error`."""

    def on_sheets(values: Array) -> Array:
        return values.reshape(len(values), -1)[:, region.sheets]

    phase, image = on_sheets(corrected.unaliased), on_sheets(corrected.maps.image).astype(complex)
    if (offset := background.offset_map) is not None:
        phase = phase - on_sheets(offset)
    if len(image) != len(phase) + 1 or components.is_balanced:  # no encoding is free of velocity
        image = np.broadcast_to(np.abs(image).mean(axis=0), (len(phase) + 1, *phase.shape[1:]))
    pairs = zip(phase, np.abs(image[1:]), strict=True)
    walls = [wall_error(region, own, encoded, image[0], taken) for own, encoded in pairs]
    # A low venc's phase passes whole turns at the wall, so the high venc's estimate serves.
    for fine, coarse, factor in components.dual_pairs:
        walls[fine] = walls[coarse].times(factor)
    return walls
