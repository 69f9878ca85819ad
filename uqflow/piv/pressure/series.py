"""From the recording to each frame's posterior and momentum equation, remembering the last few."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from uqflow.piv.measurement import step_of
from uqflow.piv.numerics.grid import Flags, Floats, Grid
from uqflow.piv.numerics.memo import Memo, fingerprint
from uqflow.piv.numerics.stencils import IN_TIME, Offsets, Stencil, choose_stencil, differentiable
from uqflow.piv.posterior.covariance_functions import Kernel
from uqflow.piv.posterior.kriging import Kriging, Prior
from uqflow.piv.posterior.survey import Survey
from uqflow.piv.posterior.velocity import (
    KrigedVelocity,
    MeasuredVelocity,
    Posterior,
    Sampling,
    SharedErrors,
)
from uqflow.piv.pressure.boundaries import set_boundaries
from uqflow.piv.pressure.momentum import Geometry, Momentum
from uqflow.piv.pressure.poisson import Poisson
from uqflow.piv.pressure.trajectories import Trajectories, windows
from uqflow.piv.settings import PivSettings
from uqflow.piv.vectors.noise import Noise, NoiseCorrelation
from uqflow.piv.vectors.recording import Frame, Recording, UnusableFrame
from uqflow.piv.vectors.screening import screen


@dataclass(frozen=True)
class Observation:
    """A frame without its outliers, and what it says of the true velocity."""

    frame: Frame
    outliers: int
    posterior: Posterior


class Series:
    """``settings`` are resolved. What is remembered follows from the inputs; it is not pickled."""

    def __init__(
        self, recording: Recording, settings: PivSettings, survey: Survey, sampling: Sampling
    ) -> None:
        self.recording, self.settings, self.sampling = recording, settings, sampling
        self._survey = survey
        # The coarse stencils of the discretisation error reach twice as far as the fine ones.
        reach = 4 * settings.trajectory_frames if settings.acceleration == "lagrangian" else 2
        self._observations: Memo[Observation | str] = Memo(2 if settings.steady else 2 * reach + 3)
        self._shared: Memo[SharedErrors] = Memo(2)
        self._geometries: Memo[Geometry] = Memo(2)
        self._momenta: Memo[Momentum] = Memo(2)
        self._priors: Memo[Prior] = Memo(1)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Series, (self.recording, self.settings, self._survey, self.sampling)

    @cached_property
    def mesh(self) -> Grid:
        return self.recording.grid.refined(self.settings.refine)

    @cached_property
    def correlation(self) -> NoiseCorrelation:
        return NoiseCorrelation(self.recording.grid.shape, self.settings.window_overlap or 0.0)

    def body(self, index: int) -> Flags:
        return self.recording.grid.refine_values(self.recording.body(index), self.settings.refine)

    def observation(self, index: int) -> Observation:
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
        return self._momenta.get(index, lambda: self._momentum(index))

    def time_stencil(
        self, index: int, candidates: list[Offsets], nodes: Flags, order: int = 1
    ) -> Stencil:
        if self.settings.steady:
            return Stencil({}, nodes)

        @cache
        def available(offset: int) -> Flags:
            posterior = self.posterior(index + offset)
            return np.zeros_like(nodes) if posterior is None else posterior.known

        return choose_stencil(self._within(index, candidates), available, nodes, order)

    def trajectories(self, index: int, candidates: list[Offsets], nodes: Flags) -> Trajectories:
        candidates = self._within(index, candidates)
        return Trajectories(
            self.mesh, self._dt, nodes, candidates, lambda offset: self.posterior(index + offset)
        )

    @property
    def _dt(self) -> float:
        t = self.recording.measurement.t
        return 1.0 if self.settings.steady or t is None else step_of(t)

    def _within(self, index: int, candidates: list[Offsets]) -> list[Offsets]:
        frames = self.recording.measurement.frames
        return [o for o in candidates if index + min(o) >= 0 and index + max(o) < frames]

    def _observe(self, index: int) -> Observation | str:
        grid, survey = self.recording.grid, self._survey
        measured = self.recording.frame(index, None if survey.noise is None else survey.noise.std)
        try:
            frame = screen(grid, measured, self.correlation, survey.typical, self.settings)
        except UnusableFrame as cause:
            return str(cause)
        outliers = int(measured.valid.sum() - frame.valid.sum())
        noise = Noise(frame.std, self.correlation)
        if self.settings.prior == "none":
            return Observation(
                frame, outliers, MeasuredVelocity(grid, frame, noise, index, self.sampling)
            )
        shared = self._shared.get(
            fingerprint(frame.valid, frame.std), lambda: self._share(noise, frame.valid)
        )
        posterior = KrigedVelocity(
            grid, frame, shared, self.settings.refine, index, self.settings.keep_sharp
        )
        return Observation(frame, outliers, posterior)

    def _share(self, noise: Noise, observed: Flags) -> SharedErrors:
        settings, grid = self.settings, self.recording.grid
        assert settings.prior_length and settings.prior_std
        kernel = Kernel(
            (settings.prior_length,) * grid.ndim,
            settings.prior_std**2,
            len(noise.std),
            settings.prior == "solenoidal",
        )
        prior = self._priors.get(kernel, lambda: Prior(kernel, grid, settings.refine))
        kriging = Kriging(prior, noise, observed)
        return SharedErrors(kriging, self.sampling, len(noise.std) * self.mesh.size)

    def _momentum(self, index: int) -> Momentum:
        settings = self.settings
        known = self.observation(index).posterior.known
        fluid = differentiable(self.mesh, self.time_stencil(index, IN_TIME, known).covered)
        if not fluid.any():
            raise UnusableFrame("no frame near it has vectors for the time derivative")
        body = self.body(index)
        geometry = self._geometries.get(
            fingerprint(fluid, body),
            lambda: Geometry(
                Poisson(self.mesh, fluid, set_boundaries(self.mesh, fluid, body, settings))
            ),
        )
        trajectories, eulerian = None, fluid
        if settings.acceleration == "lagrangian":
            trajectories = self.trajectories(index, windows(settings.trajectory_frames), fluid)
            eulerian = fluid & ~trajectories.covered
        assert settings.density is not None
        return Momentum(
            geometry,
            settings.density,
            settings.kinematic_viscosity or 0.0,
            self._dt,
            self.time_stencil(index, IN_TIME, eulerian),
            trajectories,
        )
