"""What is settled once for the whole recording, from frames spread over it: noise and prior."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import TypeVar

import numpy as np

from uqflow.core.errors import InputError
from uqflow.fields.grid import Floats
from uqflow.fields.priors.tuning import Tuning, tune
from uqflow.fields.vectors.bias import patch_bias
from uqflow.fields.vectors.frame import Frame, spread_frames
from uqflow.fields.vectors.gaps import MOST_BODIES, label_bodies
from uqflow.fields.vectors.noise import Lags, NoiseCorrelation
from uqflow.fields.vectors.noise_estimate import (
    NoiseEstimate,
    estimate_noise,
    roughness,
    smooth_error_correlation,
)
from uqflow.piv.settings import PivSettings
from uqflow.piv.vectors.diagnostics import (
    Diagnostics,
    against_stated_std,
    of_bias,
    of_divergence,
    of_estimated_std,
    of_flow,
)
from uqflow.piv.vectors.recording import Recording, UnusableFrame
from uqflow.piv.vectors.screening import Typical, require_typical, require_vectors, screen

T = TypeVar("T")

_FEWEST_FOR_TYPICAL = 3


@dataclass(frozen=True)
class Survey:
    """What holds for the whole recording.

    Attributes
    ----------
    correlation : the noise's, at lags of 1, 2, … nodes.
    velocity_std, roughness : each component's RMS std, and the scatter between neighbours, in m/s.
    fluctuation : the velocity's variance from frame to frame, summed over components, in m²/s².
    bodies : the usual number of them.
    bias : an error that the frames share in a patch, ``(component, node)`` in m/s.
    diagnostics : warnings with their levels, by a key for what was found.
    """

    correlation: Lags
    noise: NoiseEstimate | None
    typical: Typical | None
    tuning: Tuning | None = None
    velocity_std: tuple[float, ...] = ()
    roughness: float = 0.0
    fluctuation: float = 0.0
    bodies: int = 0
    bias: Floats | None = None
    diagnostics: Diagnostics = field(default_factory=dict)

    def is_unsteady(self, times: float, noise: float = 0.0) -> bool:
        """Whether the frames differ by ``times`` the variance of their std, and of ``noise``."""
        usual = sum(max(std, self.roughness) ** 2 for std in self.velocity_std)
        return self.fluctuation > times * max(usual, noise)

    def with_less_noise(self, scale: float) -> "Survey":
        """With the estimated std times ``scale``. The prior keeps its ratio to the noise."""
        if self.noise is None or scale == 1:
            return self
        tuning = self.tuning and replace(self.tuning, std=scale * self.tuning.std)
        noise = replace(self.noise, std=scale * self.noise.std)
        return replace(self, noise=noise, tuning=tuning)


def survey(recording: Recording, settings: PivSettings) -> Survey:
    """Estimate the noise if none is stated, tune the prior, and check the vectors.

    Up to 24 frames spread over the whole recording are used, whatever ``--frames`` says, so that a
    part of a recording gives the same numbers as the whole.
    """
    grid = recording.grid
    lags = recording.measurement.noise_correlation
    correlation = NoiseCorrelation(grid.shape, lags or settings.window_overlap or 0.0)
    frames = _spread_frames(recording)
    bare = [std is None for std in recording.stated_stds]
    solenoidal = not (settings.axisymmetric or settings.sound_speed)
    smooth = all(bare) and solenoidal and correlation.is_white
    if lags := (smooth and smooth_error_correlation(grid, [*frames.values()])) or None:
        correlation = NoiseCorrelation(grid.shape, lags)
    typical = Typical.of(grid, [*frames.values()], correlation)
    compared = typical if len(frames) >= _FEWEST_FOR_TYPICAL else None
    noise = None
    if any(bare):

        def if_typical(frame: Frame) -> Frame:
            require_typical(grid, frame, correlation, compared)
            return frame

        noise = estimate_noise(grid, _usable(if_typical, frames.values()), correlation, bool(lags))
        correlation = NoiseCorrelation(grid.shape, noise.lags or correlation.lags)
    estimated = None if noise is None else noise.std
    clean = _usable(
        lambda index: screen(
            grid, recording.frame(index, estimated), correlation, compared, settings
        ),
        frames,
    )
    variance = np.mean([np.mean(f.std[:, f.valid] ** 2, axis=1) for f in clean], axis=0)
    tuning = None
    if settings.prior != "none" and not (settings.prior_length and settings.prior_std):
        given = settings.prior_length, settings.prior_std
        tuning = tune(grid, clean, correlation, settings.prior == "solenoidal", *given)
    middle = clean[len(clean) // 2]
    seen = float(np.nan_to_num(roughness(grid, middle, correlation, nearest=True)))
    stated = float(variance.mean()) ** 0.5
    if noise is None:  # with errors of their own, the vectors may well scatter beyond their noise
        brought = recording.measurement.errors
        found = {} if brought else against_stated_std(middle, correlation, seen, stated)
    else:
        found = of_estimated_std(recording, middle, correlation, noise, variance, bool(lags))
    bias = None
    if solenoidal and not recording.measurement.errors:
        bias = patch_bias(grid, clean, correlation)
    if bias is not None:
        found |= of_bias(grid, bias)
    elif solenoidal:  # noise that the std understates is no reason to doubt the divergence
        understated = max(seen / stated, 1) if stated else 1
        noisier = [replace(frame, std=understated * frame.std) for frame in clean]
        found |= of_divergence(grid, noisier, correlation, settings)
    found |= of_flow(recording, middle, settings)
    counts = [int(label_bodies(grid, frame.body).max()) for frame in clean]
    bodies = int(np.bincount(counts).argmax())
    if bodies and settings.axisymmetric:
        bodies, found["bodies"] = 0, ("No forces are given in an axisymmetric flow.", "note")
    elif len(set(counts)) > 1 or bodies == MOST_BODIES:
        text = f"Forces are given for the {bodies} largest bodies, in the frames that have as many."
        found["bodies"] = text, "caution"
    figures = tuple(np.sqrt(variance).tolist()), seen, _fluctuation(clean)
    return Survey(correlation.lags, noise, compared, tuning, *figures, bodies, bias, found)


def _fluctuation(frames: list[Frame]) -> float:
    """The mean square of each vector's difference from its node's mean over the frames."""
    counts = np.sum([frame.valid for frame in frames], axis=0)
    mean = sum(frame.velocity for frame in frames) / np.maximum(counts, 1)
    return float(sum(np.sum(f.valid * (f.velocity - mean) ** 2) for f in frames) / counts.sum())


def _spread_frames(recording: Recording) -> dict[int, Frame]:
    grid, count = recording.grid, recording.measurement.frames
    spread = spread_frames(count, grid)

    def read(index: int) -> tuple[int, Frame]:
        return index, require_vectors(grid, recording.frame(index))

    try:
        return dict(_usable(read, spread))
    except InputError:
        return dict(_usable(read, range(count), len(spread)))


def _usable(take: Callable[..., T], items: Iterable[object], most: int | None = None) -> list[T]:
    """Apply ``take`` to the items, skipping unusable frames. Raises if every one is unusable."""
    causes = []

    def attempts() -> Iterable[T]:
        for item in items:
            try:
                yield take(item)
            except UnusableFrame as cause:
                causes.append(str(cause))

    if found := list(islice(attempts(), most)):
        return found
    raise InputError(f"no frame is usable: {causes[0]}; check 'mask' and the NaNs in the fields.")
