"""What is settled once for the whole recording, from frames spread over it: noise and prior."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import islice
from typing import TypeVar

import numpy as np

from uqflow.core.errors import InputError
from uqflow.fields.grid import Floats
from uqflow.fields.priors.tuning import Tuning, tune
from uqflow.fields.vectors.frame import Frame, spread_frames
from uqflow.fields.vectors.gaps import MOST_BODIES, label_bodies
from uqflow.fields.vectors.noise import NoiseCorrelation
from uqflow.fields.vectors.noise_estimate import (
    NoiseEstimate,
    divergence_excess,
    estimate_noise,
    looks_smoothed,
    roughness,
)
from uqflow.piv.settings import PivSettings
from uqflow.piv.vectors.recording import Recording, UnusableFrame
from uqflow.piv.vectors.screening import Typical, require_typical, require_vectors, screen

T = TypeVar("T")

_FEWEST_FOR_TYPICAL = 3
# Warn if the divergence is this many times what noise explains, and this share of the gradient.
_DIVERGENCE_RATIO, _DIVERGENCE_SHARE = 1.25, 0.15
_ROUGHNESS_RATIO = 2.0
# Scatter between neighbours over the stated std. In this range the errors must be correlated;
# below it the data are noise-free, as from a simulation.
_SMOOTH_RANGE = (0.01, 0.6)
_SMOOTHNESS_RATIO = 1.5  # the scatter over a window, over that between neighbours


@dataclass(frozen=True)
class Survey:
    """What holds for the whole recording.

    Attributes
    ----------
    velocity_std, roughness : each component's RMS std, and the scatter between neighbours, in m/s.
    fluctuation : the velocity's variance from frame to frame, summed over components, in m²/s².
    bodies : the usual number of them.
    doubts : what the ``warnings`` found of "divergent", "too rough" and "correlated".
    """

    noise: NoiseEstimate | None
    typical: Typical | None
    tuning: Tuning | None
    velocity_std: list[float]
    roughness: float
    fluctuation: float
    bodies: int
    doubts: list[str]
    warnings: list[str]


def survey(recording: Recording, settings: PivSettings) -> Survey:
    """Estimate the noise if none is stated, tune the prior, and check the vectors for doubts.

    Up to 24 frames spread over the whole recording are used, whatever ``--frames`` says, so that a
    part of a recording gives the same numbers as the whole.
    """
    grid = recording.grid
    correlation = NoiseCorrelation(grid.shape, settings.window_overlap or 0.0)
    frames = _spread_frames(recording)
    typical = Typical.of(grid, [*frames.values()], correlation)
    compared = typical if len(frames) >= _FEWEST_FOR_TYPICAL else None
    noise = None
    if any(std is None for std in recording.stated_stds):

        def if_typical(frame: Frame) -> Frame:
            require_typical(grid, frame, correlation, compared)
            return frame

        noise = estimate_noise(grid, _usable(if_typical, frames.values()), correlation)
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
        solenoidal = settings.prior == "solenoidal"
        tuning = tune(
            grid, clean, correlation, solenoidal, settings.prior_length, settings.prior_std
        )
    middle = clean[len(clean) // 2]
    seen = float(np.nan_to_num(roughness(grid, middle, correlation, nearest=True)))
    stated = float(variance.mean()) ** 0.5
    if noise is None:
        doubts = _roughness_doubts(middle, correlation, seen, stated)
    else:
        doubts = _estimate_doubts(recording, middle, correlation, noise, variance)
    # Noise that the std understates is no reason to doubt the divergence.
    understated = max(seen / stated, 1) if stated else 1
    noisier = [replace(frame, std=understated * frame.std) for frame in clean]
    doubts |= _divergence_doubts(recording, noisier, correlation, settings)
    warnings = [*doubts.values()]
    counts = [int(label_bodies(grid, frame.body).max()) for frame in clean]
    bodies = int(np.bincount(counts).argmax())
    if len(set(counts)) > 1 or bodies == MOST_BODIES:
        warnings.append(
            f"Forces are given for the {bodies} largest bodies, in the frames that have that many."
        )
    stds = np.sqrt(variance).tolist()
    return Survey(
        noise, compared, tuning, stds, seen, _fluctuation(clean), bodies, [*doubts], warnings
    )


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


def _divergence_doubts(
    recording: Recording, frames: list[Frame], correlation: NoiseCorrelation, settings: PivSettings
) -> dict[str, str]:
    ratio, share = divergence_excess(recording.grid, frames, correlation)
    if ratio < _DIVERGENCE_RATIO or share < _DIVERGENCE_SHARE:
        return {}
    found = f"is not divergence-free: beyond the noise, {share:.0%} of its RMS gradient remains."
    warning = f"The volume {found} Check its std, and the units and signs of axes and components."
    if recording.grid.ndim == 2:
        warning = (
            f"The plane {found} If it cuts a 3-D flow, the pressure lacks the out-of-plane terms, "
            "and the error bars cover only as much of that as shows in the acceleration's curl."
        )
        if settings.prior == "solenoidal":
            warning += " The solenoidal prior forces it to be divergence-free: use --prior smooth."
    return {"divergent": warning}


def _roughness_doubts(
    frame: Frame, correlation: NoiseCorrelation, seen: float, stated: float
) -> dict[str, str]:
    """Compare the scatter that is ``seen`` between neighbours with the ``stated`` std."""
    if correlation.is_white and _SMOOTH_RANGE[0] * stated < seen < _SMOOTH_RANGE[1] * stated:
        return {
            "correlated": f"Neighbouring vectors scatter by only {seen:.2g} m/s, but their stated "
            f"std is {stated:.2g} m/s. If their windows overlap or they were smoothed, their "
            "errors are correlated and the noise's error bars too small; give --window-overlap."
        }
    if not seen > max(_ROUGHNESS_RATIO * stated, 1e-3 * np.abs(frame.velocity).max()):
        return {}
    return {
        "too rough": f"The vectors scatter by {seen:.2g} m/s at the smallest scale, but their "
        f"stated std is {stated:.2g} m/s. If that scatter is noise, the std is too small."
    }


def _estimate_doubts(
    recording: Recording,
    frame: Frame,
    correlation: NoiseCorrelation,
    noise: NoiseEstimate,
    variance: Floats,
) -> dict[str, str]:
    grid = recording.grid
    stds = zip(recording.measurement.components, recording.stated_stds, variance, strict=True)
    figures = ", ".join(f"{name} {v**0.5:.2g}" for name, stated, v in stds if stated is None)
    warning = f"No std is given, so it was estimated from the {noise.source}: {figures} m/s."
    if not correlation.is_white:
        nearest, wider = (roughness(grid, frame, correlation, near) for near in (True, False))
        doubt = " The flow has detail on the windows' scale, so this may well be too large."
        return {
            "estimated": warning + doubt * (grid.ndim == 2 and wider > _SMOOTHNESS_RATIO * nearest)
        }
    if not looks_smoothed(grid, frame):
        return {"estimated": warning}
    return {
        "correlated": f"{warning} The vectors look smoothed, or their windows overlap; that "
        "estimate is then far too small. Give --window-overlap or --velocity-std."
    }
