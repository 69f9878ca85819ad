"""From the recording to each frame's posterior and momentum equation, remembering the last few."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from uqflow.fields.grid import Flags, Floats, Grid
from uqflow.fields.memo import Memo, fingerprint
from uqflow.fields.priors.covariance_functions import Kernel
from uqflow.fields.priors.kriging import Kriging, Prior
from uqflow.fields.stencils import Scheme, Stencil, differentiable, time_stencil
from uqflow.fields.vectors.frame import Frame
from uqflow.fields.vectors.gaps import filled, without_islands
from uqflow.fields.vectors.noise import NoiseCorrelation, NoiseCovariance
from uqflow.piv.measurement import step_of
from uqflow.piv.posterior.sampling import Sampling, SharedErrors, UnitNoise
from uqflow.piv.posterior.sharp_features import spreading
from uqflow.piv.posterior.survey import Survey
from uqflow.piv.posterior.velocity import KrigedVelocity, MeasuredVelocity, Posterior
from uqflow.piv.pressure.boundaries import set_boundaries
from uqflow.piv.pressure.momentum import Geometry, Momentum
from uqflow.piv.pressure.poisson import Poisson
from uqflow.piv.pressure.trajectories import Trajectories, windows
from uqflow.piv.pressure.weights import relative_variance
from uqflow.piv.settings import PivSettings
from uqflow.piv.vectors.recording import Recording, UnusableFrame
from uqflow.piv.vectors.screening import screen
from uqflow.piv.vectors.stresses import noise_in_stresses


@dataclass(frozen=True)
class Observation:
    """A frame without its outliers, and what it says of the true velocity."""

    frame: Frame
    outliers: int
    posterior: Posterior


class Series:
    """Gives each frame of a ``recording`` its posterior and its momentum equation, on demand.

    ``settings`` are complete, ``survey`` holds the recording's noise estimate, and ``sampling``
    says how errors are drawn. A time derivative needs the neighbouring frames, so the last few are
    remembered, as are operators that frames share. All of that follows from the inputs, and is not
    sent to other processes.
    """

    def __init__(
        self, recording: Recording, settings: PivSettings, survey: Survey, sampling: Sampling
    ) -> None:
        self.recording, self.settings, self.sampling = recording, settings, sampling
        self.survey = survey
        self._in_time = Scheme(settings.time_order or settings.order)
        reach = self._in_time.offsets[-1]
        if settings.acceleration == "lagrangian":  # the reference takes every second frame
            reach = max(reach, 4 * settings.trajectory_frames)
        self.reach = 0 if settings.steady else reach  # frames to either side that one depends on
        self._observations: Memo[Observation | str] = Memo(2 if settings.steady else 2 * reach + 3)
        shape = (len(recording.stated_stds), recording.grid.size)
        self._unit = UnitNoise(self.correlation, shape, sampling)
        self._shared: Memo[SharedErrors] = Memo(2)
        self._geometries: Memo[Geometry] = Memo(2)
        self._momenta: Memo[Momentum] = Memo(2)
        self._priors: Memo[Prior] = Memo(1)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Series, (self.recording, self.settings, self.survey, self.sampling)

    @cached_property
    def mesh(self) -> Grid:
        return self.recording.grid.refined(self.settings.refine)

    @cached_property
    def correlation(self) -> NoiseCorrelation:
        shape, device = self.recording.grid.shape, self.sampling.device
        return NoiseCorrelation(shape, self.survey.correlation, device)

    def body(self, index: int) -> Flags:
        return self.recording.grid.refine_values(self.recording.body(index), self.settings.refine)

    def observation(self, index: int) -> Observation:
        """The screened frame and its posterior. Raises `UnusableFrame`."""
        found = self._observations.get(index, lambda: self._observe(index))
        if isinstance(found, str):
            raise UnusableFrame(found)
        return found

    def posterior(self, index: int) -> Posterior | None:
        """None for a frame that is beyond the recording or of no use."""
        if not 0 <= index < self.recording.measurement.frames:
            return None
        try:
            return self.observation(index).posterior
        except UnusableFrame:
            return None

    def means(self, index: int, offsets: list[int]) -> dict[int, Floats]:
        """The posterior means of nearby frames, each as a batch of one."""
        return {at: self.observation(index + at).posterior.mean[:, :, None] for at in offsets}

    def momentum(self, index: int) -> Momentum:
        """The frame's discrete momentum equation. Raises `UnusableFrame`."""
        return self._momenta.get(index, lambda: self._momentum(index))

    def reference(self, index: int) -> tuple[Momentum, bool]:
        """The frame's equation with the next more accurate stencils, for the discretisation error.

        In space and time each stencil takes one more point to either side; trajectories are
        extrapolated from those through every second frame. Also returns whether there are frames
        enough, at most nodes, to improve the time derivative.
        """
        momentum = self.momentum(index)
        fluid, time = momentum.geometry.poisson.fluid, momentum.time
        trajectories, improved = momentum.trajectories, np.zeros_like(fluid)
        if trajectories is not None:
            trajectories, improved = trajectories.extrapolated()
        if time.weights:
            scheme = Scheme(self._in_time.order, True, self._phase_step(index))
            time = self._time_stencil(index, time.covered, scheme)
            improved = improved | (np.count_nonzero(list(time.weights.values()), axis=0) > 2)
        geometry = momentum.geometry.reference
        better = replace(momentum, geometry=geometry, time=time, trajectories=trajectories)
        return better, bool(self.settings.steady or improved[fluid].mean() > 0.5)

    def second_order_in_time(self, index: int) -> Momentum:
        """The frame's equation with a time derivative of order 2."""
        momentum = self.momentum(index)
        return replace(momentum, time=self._time_stencil(index, momentum.time.covered, Scheme(2)))

    def second_order_in_space(self, index: int) -> Momentum:
        """The frame's equation with differences and an integration of order 2."""
        momentum = self.momentum(index)
        geometry = Geometry(momentum.geometry.poisson, Scheme(2), self.settings.axisymmetric)
        return replace(momentum, geometry=geometry)

    def _time_stencil(self, index: int, nodes: Flags, scheme: Scheme) -> Stencil:
        if self.settings.steady:
            return Stencil({}, nodes)
        # Stencils are chosen along rising time, so that the order of storage changes nothing.
        sign = 1 if self._dt > 0 else -1
        nearby = {at: self.posterior(index + sign * at) for at in scheme.offsets}
        chosen = time_stencil({at: p.known for at, p in nearby.items() if p}, nodes, scheme)
        return Stencil({sign * at: sign * w for at, w in chosen.weights.items()}, chosen.covered)

    def _phase_step(self, index: int) -> float:
        """ω·dt of the velocity's changes, up to 1: second differences in time over first ones."""
        middle = min(max(index, 1), self.recording.measurement.frames - 2)
        before, now, after = (self.posterior(middle + at) for at in (-1, 0, 1))
        if not (before and now and after):
            return 1.0
        known = before.known & now.known & after.known
        second = np.sum((before.mean - 2 * now.mean + after.mean)[:, known] ** 2)
        first = np.sum((after.mean - before.mean)[:, known] ** 2) / 4
        return 1.0 if second >= first else float(np.ceil(100 * np.sqrt(second / first)) / 100)

    @property
    def _dt(self) -> float:
        t = self.recording.measurement.t
        return 1.0 if self.settings.steady or t is None else step_of(t)

    def _observe(self, index: int) -> Observation | str:
        grid, survey = self.recording.grid, self.survey
        measured = self.recording.frame(index, None if survey.noise is None else survey.noise.std)
        try:
            frame = screen(grid, measured, self.correlation, survey.typical, self.settings)
        except UnusableFrame as cause:
            return str(cause)
        outliers = int(measured.valid.sum() - frame.valid.sum())
        if self._dt < 0:  # random draws are numbered along rising time
            index = self.recording.measurement.frames - 1 - index
        if self.settings.prior == "none":
            return Observation(frame, outliers, MeasuredVelocity(grid, frame, self._unit, index))
        noise = NoiseCovariance(frame.std, self.correlation)
        shared = self._shared.get(
            fingerprint(frame.valid, frame.std), lambda: self._share(noise, frame.valid)
        )
        posterior = KrigedVelocity(
            grid, frame, shared, self.settings.refine, index, self.settings.keep_sharp
        )
        return Observation(frame, outliers, posterior)

    def _share(self, noise: NoiseCovariance, observed: Flags) -> SharedErrors:
        settings, grid = self.settings, self.recording.grid
        assert settings.prior_length and settings.prior_std
        kernel = Kernel(
            (settings.prior_length,) * grid.ndim,
            settings.prior_std**2,
            len(noise.std),
            settings.prior == "solenoidal",
        )
        device = self.sampling.device
        prior = self._priors.get(kernel, lambda: Prior(kernel, grid, settings.refine, device))
        kriging = Kriging(prior, noise, observed)
        return SharedErrors(kriging, self.sampling, len(noise.std) * self.mesh.size)

    def _momentum(self, index: int) -> Momentum:
        settings = self.settings
        known = self.observation(index).posterior.known
        fluid = differentiable(self.mesh, self._time_stencil(index, known, self._in_time).covered)
        if not fluid.any():
            raise UnusableFrame("no frame near it has vectors for the time derivative")
        fluid = without_islands(self.mesh, fluid)
        variance = None
        if settings.weights == "uncertainty":
            frame = self.observation(index).frame
            variance = relative_variance(self.recording.grid, frame, settings.refine)
        geometry = self.geometry(fluid, self.body(index), settings.space_order, variance)
        trajectories, eulerian = None, fluid
        if settings.acceleration == "lagrangian":
            trajectories = Trajectories(
                self.mesh,
                self._dt,
                fluid,
                windows(settings.trajectory_frames),
                lambda offset: self.posterior(index + offset),
            )
            eulerian = fluid & ~trajectories.covered
        assert settings.density is not None
        return Momentum(
            geometry,
            settings.density,
            settings.kinematic_viscosity or 0.0,
            self._dt,
            self._time_stencil(index, eulerian, self._in_time),
            trajectories,
            self._stress(index),
        )

    def geometry(
        self, fluid: Flags, body: Flags, order: int | None = None, variance: Floats | None = None
    ) -> Geometry:
        """The operators on the mesh for a fluid of this shape. ``variance`` weighs its nodes."""
        scheme = Scheme(order or self.settings.order)

        def build() -> Geometry:
            boundaries = set_boundaries(self.mesh, fluid, body, self.settings)
            poisson = Poisson(self.mesh, fluid, boundaries, variance)
            return Geometry(poisson, scheme, self.settings.axisymmetric)

        weights = () if variance is None else (variance,)
        return self._geometries.get((scheme, fingerprint(fluid, body, *weights)), build)

    def stress_noise(self, index: int) -> Floats | None:
        """The noise variance that is taken out of the file's normal stresses; None if unknown."""
        stress, count = self.recording.stress(index), self.settings.snapshots
        if stress is None or count is None or self.survey.noise is not None:
            return None
        return noise_in_stresses(self.observation(index).frame, stress, count)

    def _stress(self, index: int) -> Floats | None:
        if (stress := self.recording.stress(index)) is None:
            return None
        if (noise := self.stress_noise(index)) is not None:
            stress[np.diag_indices(len(noise))] -= noise
        given = self.recording.measurement.stresses
        if self.settings.axisymmetric and len(stress) == 3 and "ww" not in given:
            stress[2, 2] = stress[1, 1]
        on_mesh = self.on_mesh(index, stress.reshape(-1, self.recording.grid.size))
        return on_mesh.reshape(*stress.shape[:2], -1)

    def on_mesh(self, index: int, fields: Floats) -> Floats:
        """``(field, measured node)`` filled where the frame has no vector, and interpolated."""
        grid, frame = self.recording.grid, self.observation(index).frame
        spread = spreading(grid, np.ones(grid.size, bool), self.settings.refine)
        return filled(grid, fields, frame) @ spread.T
