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
from uqflow.piv.chain.solution import Estimate, Solution
from uqflow.piv.chain.vessel.checks import check_scan
from uqflow.piv.chain.vessel.lumen_pressure import LumenPressure
from uqflow.piv.chain.vessel.propagation import (
    BYTES_PER_VALUE,
    NOISY_COPIES,
    Propagation,
    affordable_samples,
    noisy_copies,
)
from uqflow.piv.chain.vessel.resolution import resolution_effects
from uqflow.piv.chain.vessel.stresses import Stresses
from uqflow.piv.chain.vessel.timing import plan_timing
from uqflow.piv.chain.vessel.turbulence import Turbulence
from uqflow.piv.chain.vessel.voxels import Voxels
from uqflow.piv.settings import PivSettings
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain

OUT_OF_PLANE = Source("out_of_plane", "Stresses across the slice")
_BYTES_KEPT = 2000  # for each voxel and frame: the realisations that the result stores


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
    velocity = voxels.vectors(scan.velocity)
    if not np.isfinite(velocity + voxels.vectors(scan.velocity_std)).all():
        raise InputError("part of the lumen has no velocity or no std; take it out of 'fluid'.")
    gauges = place_gauges(domain, settings, velocity)
    samples = settings.samples or affordable_samples(velocity[0].size)
    per_value = BYTES_PER_VALUE * (1 + NOISY_COPIES) + _BYTES_KEPT + 8 * samples
    runner.require_memory(per_value * velocity[0].size, "the lumen")

    # The pressure, and diagnostics of the data that it rests on.
    viscosity = settings.kinematic_viscosity or 0.0
    method = LumenPressure(domain, timing, settings.order, settings.density or 0.0, viscosity)
    cleaned = method.cleaned(velocity[..., None])
    diameter = check_scan(scan, method, velocity, result)

    # Turbulence: the stresses that were measured, and the balance that stands in for the others.
    is_as_scanned = settings.directions in (None, scan.directions)  # the stresses follow its axes
    # The pressure itself depends on these realisations, so they ignore the seed.
    stresses = Stresses.of(method, voxels, 0) if is_as_scanned else None
    if scan.stress_errors and not is_as_scanned:
        result.warn(
            "The measured Reynolds stresses follow the scan's own directions, so they are not used "
            "with other --directions. Correct the scan, and run mri-ut again."
        )
    if stresses is not None:
        method = method.including(stress_force=stresses.force)
    copies = method.cleaned(noisy_copies(voxels, velocity[..., None], 0))
    has_normal = stresses is not None and stresses.has_normal
    turbulence = Turbulence.of(method, copies, diameter, has_normal)
    if turbulence is not None:
        method = turbulence.method
    if is_turbulent := turbulence is not None and bool(turbulence.seen.any()):
        _warn_of_turbulence(stresses, result)

    # Errors of the scan, and then of the method: its resolution, and what a slice cannot see.
    fields = (velocity[..., None], cleaned, method.of_cleaned(cleaned))
    propagation = Propagation(method, voxels, *fields, samples, settings.seed)
    pressure, flow = propagation(runner)
    job = partial(resolution_effects, method, copies)
    pressure = pressure.including(*runner.once("Resolution", job))
    if stresses is not None:
        pressure = _with_stresses(pressure, stresses, method)
    if turbulence is not None:
        value = pressure.value + turbulence.normal_pressure[..., 0].T
        pressure = Uncertain(value, (*pressure.effects, turbulence.effect(diameter, settings.seed)))
    viscous, inertial = _viscous_and_inertial(method, cleaned[..., 0])
    if domain.grid.ndim == 2:
        # In a round vessel, about as much again of each stress acts across a slice.
        turbulent: list[Floats] = [] if stresses is None else [*method.of_force(stresses.force).T]
        pressure = pressure.including(Effect.of_modes(OUT_OF_PLANE, [viscous, *turbulent]))

    # With voxels of size h, the inertial pressure goes with u·h/t and the viscous with u/h.
    frames = settings.frame_range(scan.frames)
    estimates = (
        Estimate(
            pressure[frame],
            gauges.readings(pressure[frame]),
            flow[frame],
            {"length": inertial[frame] - viscous[frame], "time": -inertial[frame]},
        )
        for frame in frames
    )
    findings = {
        "lumen": "segmented" if scan.fluid is None else "given",
        "lumen_voxels": len(domain.nodes),
        "lumen_diameter_voxels": diameter,
        "time_derivative": "none" if timing.is_steady else "Fourier" if timing.period else "finite",
        "period": timing.period,
        "samples": samples,
        "stresses_used": list(stresses.names) if stresses else None,
        "turbulence_seen": is_turbulent,
    }
    return Solution(
        domain,
        gauges,
        frames if scan.frames > 1 else None,
        None if timing.times is None else timing.times[frames],
        estimates,
        "cycle" if timing.period and len(frames) == scan.frames else "series",
        _not_covered(method, settings),
        findings,
    )


def _warn_of_turbulence(stresses: Stresses | None, result: Result) -> None:
    cure = "Six directions (ICOSA6) measure them." if stresses else "See mri-ut --turbulence."
    cure = "" if stresses and "uv" in stresses.names and stresses.has_normal else f" {cure}"
    result.warn(
        "The flow loses momentum to turbulent stresses that the scan does not give. There the "
        "pressure comes from the momentum balance over whole cross-sections, so the lumen must "
        f"include the slow fluid at the wall. Its error is in the budget.{cure}"
    )


def _with_stresses(pressure: Uncertain, stresses: Stresses, method: LumenPressure) -> Uncertain:
    """With the stresses' own errors. Like the convective term, they go with the venc squared."""
    of_stresses, venc = method.of_force(stresses.force).T, stresses.voxels.scan.venc
    effects = [
        Effect.of(e.source, e.errors + 2 * e.source.input_std / venc.mean() * of_stresses)
        if e.source.key == "venc" and e.source.input_std and venc is not None
        else e
        for e in pressure.effects
    ]
    return Uncertain(pressure.value, (*effects, *stresses.effects(method)))


def _viscous_and_inertial(method: LumenPressure, cleaned: Floats) -> tuple[Floats, Floats]:
    """The parts ``(frame, node)`` in Pa of the pressure that μ∇²u and −ρ∂u/∂t cause."""
    viscous = method.viscosity * method.differences.diffusion(cleaned)
    inertial = -cleaned @ method.timing.derivative.T
    return method.density * method.integrate(viscous).T, method.density * method.integrate(
        inertial
    ).T


def _not_covered(method: LumenPressure, settings: PivSettings) -> list[str]:
    causes = ["the error of the viscosity"]
    if method.stress_force is None and method.balance is None:
        causes.insert(0, "turbulence too weak to show in the mean flow")
    if method.timing.is_steady:
        causes.append("the time derivative")
    elif settings.frame_duration is None:
        causes.append("the averaging over each frame's duration (give --frame-duration)")
    if method.domain.grid.ndim == 2:
        causes.append("the momentum that flow through the slice brings")
    return causes
