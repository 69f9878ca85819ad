"""What is kept of each frame for the budgets: a few numbers for every region."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.corrections.background import Background
from uqflow.mri.corrections.frames import Corrected
from uqflow.mri.corrections.partial_volume import Cut, Verdict, WallSum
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
    closed_form : the mean phase's noise std in closed form, as an RMS over the components.
    profile : the velocity through the plane, pixel by pixel; None unless the frames are a cycle.
    wall : the sum up to the vessel's wall, if ``mean`` is that over the region's area. Then
        ``plain_mean`` is the mask's own mean, and ``noise_ratio`` the noise of ``mean`` over its.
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
    closed_form: float
    profile: Profile | None
    wall: WallSum | None = None
    plain_mean: Array | None = None
    noise_ratio: float = 1.0


@dataclass
class Slice:
    """All that the budgets of one slice are made from.

    ``chosen`` is the number of ``--pixel``s, and ``is_cycle`` whether a peak velocity is wanted.
    ``errors`` is by frame, and ``readings`` and the walls' ``verdicts`` by the region's label.
    ``is_plain`` says that every frame's noise has a closed form, which undersampling and
    regularisation take away.
    """

    number: int
    components: Components
    correlation: Correlation
    chosen: int
    is_cycle: bool
    errors: dict[int, ScalarErrors] = field(default_factory=dict)
    readings: dict[int, list[Reading]] = field(default_factory=dict)
    verdicts: dict[int, Verdict] = field(default_factory=dict)
    is_plain: bool = True
    scale_errors: tuple[Source, ...] = ()
    background: Background = field(init=False)
    _cuts: dict[int, Cut] = field(default_factory=dict)

    def prepare(self, regions: dict[int, list[Region]], volume: tuple[int, ...]) -> None:
        """Choose the voxels around each region in which its wall is sought."""
        by_label: dict[int, dict[int, Region]] = {}
        for frame, own in regions.items():
            for region in own:
                by_label.setdefault(region.label, {})[frame] = region
        self._cuts = {label: Cut.of(own, volume) for label, own in by_label.items()}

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
            self._cuts[region.label].add(frame, background.offset_map, taken, self.components)
            profile = _profile(frame, region, self.components) if self.is_cycle else None
            reading = _reading(frame, region, own, background, self.correlation, profile)
            self.readings.setdefault(region.label, []).append(reading)

    def completed(self, background: Background) -> Self:
        """The slice with its ``background``, and its readings in order: ready for the budgets."""
        self.background = background
        self.readings = {
            label: sorted(readings, key=lambda reading: reading.frame)
            for label, readings in sorted(self.readings.items())
        }
        for label, readings in self.readings.items():
            cut = self._cuts.pop(label)
            verdict = self.verdicts[label] = cut.verdict(self.correlation, self.components)
            if verdict.sums:
                readings[:] = [self._to_the_wall(r, verdict.sums[r.frame], cut) for r in readings]
        return self

    def _to_the_wall(self, reading: Reading, wall: WallSum, cut: Cut) -> Reading:
        """The ``reading`` with its sum up to the ``wall``.

        A thick region is corrected as its middle sheet is. The known offsets were taken off for the
        wall's fit, and go back in, since they have their own lines.
        """
        region, background = reading.region, self.background
        reading = replace(reading, plain_mean=reading.mean, wall=wall)
        if len(region.sheets) > 1:
            return replace(
                reading, mean=reading.mean + (wall.total - wall.plain) / region.site_count
            )
        weights, volume = wall.shares / region.site_count, background.lattice.volume
        # The wall's fit has the voxels nearest to an oblique plane. As a change to the region's own
        # mean, which interpolates, its sum loses their scatter about that plane.
        mean = reading.mean + (wall.total - wall.plain) / region.site_count
        if (offset := background.offset_map) is not None:
            offset = offset.reshape(len(mean), -1)
            mean += offset[:, wall.voxels] @ weights - offset[:, region.pixels] @ region.weights
        stds = weights * cut.noise_std(reading.frame, wall.voxels)
        ratio = self.correlation.std_of_sum(stds, wall.voxels, volume) / reading.closed_form
        on_image = np.bincount(wall.voxels, weights, np.prod(volume)).reshape(volume)
        nodes = background.lattice.adjoint(on_image)
        return replace(reading, mean=mean, nodes=nodes, noise_ratio=ratio)


def _reading(
    corrected: Corrected,
    region: Region,
    scalars: Array,
    background: Background,
    correlation: Correlation,
    profile: Profile | None,
) -> Reading:
    """The numbers of one ``region``, whose mean phases are these output ``scalars``."""
    phase = corrected.phase.reshape(len(corrected.phase), -1)
    unaliased = corrected.unaliased.reshape(phase.shape)[:, region.pixels]
    weights = np.zeros(corrected.snr.shape)
    weights.flat[region.pixels] = region.weights
    stds = np.sqrt(corrected.plain_noise.reshape(phase.shape)[:, region.pixels].mean(axis=0))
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
        closed_form=correlation.std_of_sum(stds * region.weights, region.pixels, weights.shape),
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
