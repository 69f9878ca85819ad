"""Warnings about the vectors of a whole recording, each under a key for what was found."""

import numpy as np

from uqflow.core.plausible import implausible
from uqflow.core.result import Level
from uqflow.fields.grid import Floats, Grid
from uqflow.fields.vectors.frame import Frame
from uqflow.fields.vectors.noise import NoiseCorrelation
from uqflow.fields.vectors.noise_estimate import (
    NoiseEstimate,
    divergence_excess,
    looks_smoothed,
    roughness,
)
from uqflow.piv.measurement import step_of
from uqflow.piv.settings import PivSettings
from uqflow.piv.vectors.recording import Recording

Diagnostics = dict[str, tuple[str, Level]]

# Warn if the divergence is this many times what noise explains, and this share of the gradient.
_DIVERGENCE_RATIO, _DIVERGENCE_SHARE = 1.25, 0.15
_ROUGHNESS_RATIO = 2.0
# Scatter between neighbours over the stated std. In this range the errors must be correlated;
# below it the data are noise-free, as from a simulation.
_SMOOTH_RANGE = (0.01, 0.6)
_SMOOTHNESS_RATIO = 1.5  # the scatter over a window, over that between neighbours
_DENSEST_GAS = 20.0  # kg/m³
# Speeds in m/s at Mach 0.2 and 0.3 in air, where the pressure errs by 1% and 2% of ρu²/2 (M²/4).
_FAST, _TOO_FAST = 69.0, 103.0
# w's std over that of the velocity in the plane. The pressure goes with their squares.
_SOME_SWIRL, _STRONG_SWIRL = 0.3, 1.0


def of_divergence(
    grid: Grid, frames: list[Frame], correlation: NoiseCorrelation, settings: PivSettings
) -> Diagnostics:
    ratio, share = divergence_excess(grid, frames, correlation)
    if ratio < _DIVERGENCE_RATIO or share < _DIVERGENCE_SHARE:
        return {}
    found = f"is not divergence-free: beyond the noise, {share:.0%} of its RMS gradient remains."
    text = f"The volume {found} Check its std, and the units and signs of axes and components."
    if grid.ndim == 2:
        text = (
            f"The plane {found} If it cuts a 3-D flow, the pressure lacks the out-of-plane terms, "
            "and the error bars cover only as much of that as shows in the acceleration's curl."
        )
        if settings.prior == "solenoidal":
            text += " The solenoidal prior forces it to be divergence-free: use --prior smooth."
    return {"divergent": (text, "caution")}


def of_bias(grid: Grid, bias: Floats) -> Diagnostics:
    place = np.unravel_index(np.sum(bias**2, axis=0).argmax(), grid.shape)
    where = ", ".join(f"{1e3 * grid.axis(axis)[at]:.4g}" for axis, at in enumerate(place))
    text = (
        f"In a patch near ({where}) mm the vectors are far from divergence-free in all frames "
        "alike, as under a reflection. The error bars allow for that roughly; better subtract the "
        "images' background, or mask the patch."
    )
    return {"patchy": (text, "caution")}


def against_stated_std(
    frame: Frame, correlation: NoiseCorrelation, seen: float, stated: float
) -> Diagnostics:
    """Compare the scatter that is ``seen`` between neighbours with the ``stated`` std."""
    if correlation.is_white and _SMOOTH_RANGE[0] * stated < seen < _SMOOTH_RANGE[1] * stated:
        text = (
            f"Neighbouring vectors scatter by only {seen:.2g} m/s, but their stated std is "
            f"{stated:.2g} m/s. If their windows overlap or they were smoothed, their errors are "
            "correlated and the noise's error bars too small; give --window-overlap."
        )
        return {"correlated": (text, "caution")}
    if not seen > max(_ROUGHNESS_RATIO * stated, 1e-3 * np.abs(frame.velocity).max()):
        return {}
    text = (
        f"The vectors scatter by {seen:.2g} m/s at the smallest scale, but their stated std is "
        f"{stated:.2g} m/s. If that scatter is noise, the std is too small."
    )
    return {"too rough": (text, "caution")}


def of_estimated_std(
    recording: Recording,
    frame: Frame,
    correlation: NoiseCorrelation,
    noise: NoiseEstimate,
    variance: Floats,
    smooth: bool,
) -> Diagnostics:
    """Say how the std was estimated. ``smooth`` errors have a correlation that was, too."""
    grid, key = recording.grid, "estimated"
    stds = zip(recording.measurement.components, recording.stated_stds, variance, strict=True)
    figures = ", ".join(f"{name} {v**0.5:.2g}" for name, stated, v in stds if stated is None)
    text = f"No std is given, so it was estimated from the {noise.source}: {figures} m/s."
    if smooth:
        text += (
            f" The errors are alike over about {correlation.window:.0f} vectors, as from optical "
            "flow or smoothing. If the windows overlap, give --window-overlap."
        )
    elif not correlation.is_white:
        nearest, wider = (roughness(grid, frame, correlation, near) for near in (True, False))
        if noise.holds_flow and wider > _SMOOTHNESS_RATIO * nearest:
            text += " The flow has detail on the windows' scale, so this may well be too large."
    elif looks_smoothed(grid, frame):
        key = "correlated"
        text += (
            " The vectors look smoothed, or their windows overlap; that estimate is then far too "
            "small. Give --window-overlap or --velocity-std."
        )
    return {key: (text, "caution")}


def of_flow(recording: Recording, frame: Frame, settings: PivSettings) -> Diagnostics:
    """Warn of values that no experiment has, and of flows that the chosen equation does not fit."""
    grid, t = recording.grid, recording.measurement.t
    velocity, std = frame.velocity[:, frame.valid], frame.std[:, frame.valid]
    speed = float(np.percentile(np.linalg.norm(velocity, axis=0), 99.5))
    unlikely = implausible(
        speed=speed or None,
        field_size=max(np.multiply(grid.shape, grid.spacing)),
        dt=None if settings.steady or t is None else abs(step_of(t)),
        density=settings.density,
        kinematic_viscosity=settings.kinematic_viscosity or None,
        sound_speed=settings.sound_speed,
    )
    found: Diagnostics = {text: (text, "serious") for text in unlikely}
    if settings.sound_speed is None and (settings.density or 0) < _DENSEST_GAS and speed > _FAST:
        text = (
            f"The gas reaches {speed:.0f} m/s, so it is not incompressible. The budget has the "
            "error that this makes in air; give --sound-speed to correct it."
        )
        found["fast"] = text, "serious" if speed > _TOO_FAST else "caution"
    elif settings.sound_speed is not None and speed > settings.sound_speed:
        text = "The flow exceeds --sound-speed. Behind a shock the isentropic pressure is too high."
        found["supersonic"] = text, "serious"
    if settings.sound_speed and settings.is_relative(grid.ndim):
        text = (
            "No tap or side sets the level, so the density and --sound-speed are taken to be the "
            "gas's at the field's mean pressure. If they are the free stream's, add a tap there."
        )
        found["level"] = text, "caution"
    if len(velocity) > grid.ndim and not settings.axisymmetric:
        variances = velocity.var(axis=1)
        swirl = (variances[2] - 2 * np.mean(std[2] ** 2)) / (variances[:2].sum() or 1e-300)
        text = (
            "w is large and varies over the plane, but the pressure lacks the terms in w, and no "
            "error bar covers those of a swirl. If the plane holds the axis of a swirling flow, "
            "put that at y = 0 and give --axisymmetric."
        )
        if swirl > _SOME_SWIRL**2:
            found["swirl"] = text, "serious" if swirl > _STRONG_SWIRL**2 else "caution"
    return found
