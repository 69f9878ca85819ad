"""From an MRI scan's velocities to the pressure in its lumen, stage by stage."""

from functools import partial

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.fields.grid import Floats
from uqflow.fields.lumen import find_lumen
from uqflow.fields.scan import Scan, match_directions
from uqflow.piv.chain.domain import Domain
from uqflow.piv.chain.gauges import place_gauges
from uqflow.piv.chain.solution import Error, Estimate, Line, Solution
from uqflow.piv.chain.vessel.checks import check_scan
from uqflow.piv.chain.vessel.momentum import Momentum
from uqflow.piv.chain.vessel.propagation import (
    BYTES_PER_VALUE,
    NOISY_COPIES,
    Propagation,
    scan_errors,
)
from uqflow.piv.chain.vessel.resolution import resolution_errors
from uqflow.piv.chain.vessel.timing import plan_timing
from uqflow.piv.chain.vessel.voxels import Voxels
from uqflow.piv.settings import PivSettings

OUT_OF_PLANE = "Viscous stress across the slice"


def solve_vessel(scan: Scan, settings: PivSettings, runner: Runner, result: Result) -> Solution:
    """Compute the pressure of every frame in the lumen, with each error that reaches it.

    All frames are solved together, even if ``settings.frames`` asks for a few, since a cycle's time
    derivative needs them all. ``settings`` must hold the density and the viscosity. Warnings and
    the angiogram go to ``result``; all else comes back in the `Solution`.
    """
    # Find the voxels, their velocities along x, y and z, and the frames' times.
    directions = match_directions(scan, settings.directions or scan.directions)
    timing = plan_timing(scan, settings, result)
    domain = Domain.of(*find_lumen(scan, result), settings)
    voxels = Voxels.of(scan, domain, *directions)
    velocity, std = voxels.vectors(scan.velocity), np.abs(voxels.vectors(scan.velocity_std))
    if not np.isfinite(velocity + std + voxels.vectors(scan.noise_std)).all():
        raise InputError("part of the lumen has no velocity or no std; take it out of 'fluid'.")
    gauges = place_gauges(domain, settings, velocity)
    runner.require_memory(BYTES_PER_VALUE * (1 + NOISY_COPIES) * velocity[0].size, "the lumen")

    # The pressure, and doubts about the data that it rests on.
    viscosity = settings.kinematic_viscosity or 0.0
    momentum = Momentum(domain, timing, settings.order, settings.density or 0.0, viscosity)
    propagation = Propagation(momentum, gauges, velocity, momentum(velocity[..., None]))
    diameter = check_scan(scan, momentum, velocity, result)

    # Errors of the scan: its noise, the errors that it gave examples of, and any others.
    draws = settings.samples or propagation.affordable_draws
    errors, lines, added = scan_errors(voxels, propagation, draws, settings.seed, runner)

    # Errors of the method: resolution in space and time, and what a slice cannot see.
    copies = velocity[..., None] + np.concatenate([0 * added[..., :1], added], axis=-1)
    own = runner.once("Resolution", partial(resolution_errors, momentum, copies, gauges))
    cleaned, viscous, scaling = _terms(momentum, velocity, propagation.pressure[..., 0])
    if domain.grid.ndim == 2:
        own[OUT_OF_PLANE] = Error.of(viscous[..., None], gauges)
    lines += map(Line.named, own)

    frames = settings.frame_range(scan.frames)
    estimates = (
        Estimate(
            propagation.pressure[:, frame, 0],
            cleaned[..., frame],
            std[..., frame],
            {name: error.in_frame(frame) for name, error in (errors | own).items()},
            {kind: field[:, frame] for kind, field in scaling.items()},
        )
        for frame in frames
    )
    findings = {
        "lumen": "segmented" if scan.fluid is None else "given",
        "lumen_voxels": len(domain.nodes),
        "lumen_diameter_voxels": diameter,
        "time_derivative": "none" if timing.is_steady else "Fourier" if timing.period else "finite",
        "period": timing.period,
        "samples": draws,
    }
    return Solution(
        domain,
        gauges,
        frames if scan.frames > 1 else None,
        None if timing.times is None else timing.times[frames],
        estimates,
        lines,
        "cycle" if timing.period and len(frames) == scan.frames else "series",
        _not_covered(momentum, settings),
        findings,
    )


def _terms(
    momentum: Momentum, velocity: Floats, pressure: Floats
) -> tuple[Floats, Floats, dict[str, Floats]]:
    """The cleaned velocity, the viscous part of the pressure, and `Estimate.scaling`.

    The inertial part of the pressure goes with u·h/t, the convective part with u², and the viscous
    part with u/h, where h is the size of a voxel.
    """
    cleaned, rho = momentum.cleaned(velocity[..., None])[..., 0], momentum.density
    viscous = momentum.integrate(rho * momentum.viscosity * momentum.differences.diffusion(cleaned))
    inertial = momentum.integrate(-rho * cleaned @ momentum.timing.derivative.T)
    convective = pressure - inertial - viscous
    scaling = {"velocity": pressure + convective, "voxel": inertial - viscous, "time": -inertial}
    return cleaned, viscous, scaling | {"length": scaling["voxel"]}


def _not_covered(momentum: Momentum, settings: PivSettings) -> list[str]:
    causes = ["turbulent stresses, as behind a tight stenosis", "the error of the viscosity"]
    if momentum.timing.is_steady:
        causes.append("the time derivative")
    elif settings.frame_duration is None:
        causes.append("the averaging over each frame's duration (give --frame-duration)")
    if momentum.domain.grid.ndim == 2:
        causes.append("the momentum that flow through the slice brings")
    return causes
