"""From an MRI scan's velocities to the pressure in its lumen, stage by stage."""

import math
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from uqflow.compute.blocks import Runner, block_rng
from uqflow.core.errors import InputError
from uqflow.core.result import Result
from uqflow.piv.chain.domain import Domain
from uqflow.piv.chain.gauges import Gauges, place_gauges
from uqflow.piv.chain.solution import Error, Estimate, Line, Solution
from uqflow.piv.chain.sources import Scan
from uqflow.piv.chain.vessel.lumen import find_lumen
from uqflow.piv.chain.vessel.momentum import CORE_POWER, Momentum
from uqflow.piv.chain.vessel.noise import RandomField, error_of_unknown_shape, receiver_noise
from uqflow.piv.chain.vessel.resolution import resolution_errors
from uqflow.piv.chain.vessel.timing import plan_timing
from uqflow.piv.chain.vessel.voxels import (
    Voxels,
    check_aliasing,
    check_directions,
    match_directions,
)
from uqflow.piv.numerics.grid import Floats
from uqflow.piv.settings import PivSettings

NOISE = "Receiver noise"
REST = "Other errors in the scan's velocity_std"
OUT_OF_PLANE = "Viscous stress across the slice"

# The number of draws falls from the most to the fewest as voxels × frames × draws passes this.
_AFFORDABLE, _MOST_DRAWS, _FEWEST_DRAWS = 2_000_000, 400, 48
_VALUES_PER_BLOCK = 200_000  # voxels × frames × draws
_BYTES_PER_VALUE = 250
_NOISY_COPIES = 6
_DRAWS_OF_REST = 24
# An error that is known from examples is given these degrees of freedom at least, as in mri-ut.
_FEW_EXAMPLES = 8
# Velocity variance that no named error explains gets its own line above this share of the whole.
_NOTABLE_REST = 0.2
_NARROWEST = 5.0  # voxels across


def solve_vessel(scan: Scan, settings: PivSettings, runner: Runner, result: Result) -> Solution:
    """Compute the pressure of every frame in the lumen, with each error that reaches it.

    ``settings`` must hold the density and the viscosity. Warnings go to ``result``.
    """
    # Find the voxels, their velocities along x, y and z, and the frames' times.
    directions = match_directions(scan, settings.directions or scan.directions)
    timing = plan_timing(scan, settings, result)
    domain = Domain.of(*find_lumen(scan, result), settings)
    voxels = Voxels.of(scan, domain, *directions)
    velocity, noise = voxels.vectors(scan.velocity), receiver_noise(voxels, domain)
    whole_std = np.abs(voxels.vectors(scan.velocity_std))
    if not np.isfinite(velocity + noise.std + whole_std).all():
        raise InputError("part of the lumen has no velocity or no std; take it out of 'fluid'.")
    gauges = place_gauges(domain, settings, velocity)
    runner.require_memory(_BYTES_PER_VALUE * (1 + _NOISY_COPIES) * velocity[0].size, "the lumen")

    # The pressure, and doubts about the data that it rests on.
    viscosity = settings.kinematic_viscosity or 0.0
    momentum = Momentum(domain, timing, settings.order, settings.density or 0.0, viscosity)
    propagation = Propagation(momentum, gauges, velocity, momentum(velocity[..., None]))
    diameter = _check_data(scan, momentum, velocity, result)

    # Errors of the scan: its noise, the errors that it gave examples of, and any others.
    draws = int(np.clip(_AFFORDABLE // velocity[0].size, _FEWEST_DRAWS, _MOST_DRAWS))
    draws = settings.samples or draws
    errors = {NOISE: propagation.of_random(noise, draws, runner, NOISE, (settings.seed, 0))}
    lines, rest = [Line.named(NOISE, draws, is_noise=True)], whole_std**2 - noise.std**2
    added = noise.draw(_NOISY_COPIES, block_rng(settings.seed, 2))
    for name, stored in scan.error_examples.items():
        examples = voxels.examples(stored)
        if is_noise := "noise" in name.lower():
            examples = _shuffled(examples, scan.frames, block_rng(settings.seed, 3))
        else:
            rest -= np.mean(examples**2, axis=-1)
        added += examples[..., np.arange(_NOISY_COPIES) % examples.shape[-1]]
        errors[name] = _steadied(propagation.of_examples(examples))
        lines.append(Line.named(name, max(examples.shape[-1], _FEW_EXAMPLES), is_noise))
    of_venc = [line.standard_uncertainty for kind, line in scan.origin.scales if kind == "velocity"]
    rest -= np.sum(np.square(of_venc)) * velocity**2
    if rest[:, momentum.core].sum() > _NOTABLE_REST * np.sum(whole_std[:, momentum.core] ** 2):
        field = error_of_unknown_shape(domain, np.sqrt(np.maximum(rest, 0)))
        errors[REST] = propagation.of_random(
            field, _DRAWS_OF_REST, runner, REST, (settings.seed, 1)
        )
        lines.append(Line.named(REST, _DRAWS_OF_REST))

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
            whole_std[..., frame],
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


@dataclass(frozen=True)
class Propagation:
    """Sends errors of the velocity through the whole, nonlinear computation of the pressure.

    ``velocity`` is ``(component, node, frame)``, and ``pressure`` ``(node, frame, 1)`` is its own.
    """

    momentum: Momentum
    gauges: Gauges
    velocity: Floats
    pressure: Floats

    @property
    def draws_per_block(self) -> int:
        return max(1, _VALUES_PER_BLOCK // self.pressure.size)

    def of_examples(self, examples: Floats) -> Error:
        """The effect of errors ``(component, node, frame or 1, draw)``, in m/s."""
        step = self.draws_per_block
        parts = (examples[..., at : at + step] for at in range(0, examples.shape[-1], step))
        changes = (self.momentum(self.velocity[..., None] + part) - self.pressure for part in parts)
        return reduce(Error.joined, (Error.of(change, self.gauges) for change in changes))

    def of_random(
        self, field: RandomField, draws: int, runner: Runner, stage: str, key: tuple[int, int]
    ) -> Error:
        """The effect of ``draws`` draws of ``field``, in blocks that are seeded by ``key``."""
        step = self.draws_per_block
        work = partial(_random_block, self, field, draws, key)
        memory = _BYTES_PER_VALUE * step * self.pressure.size
        return runner.reduce(stage, work, math.ceil(draws / step), Error.joined, memory)


def _random_block(
    propagation: Propagation, field: RandomField, draws: int, key: tuple[int, int], block: int
) -> Error:
    step = propagation.draws_per_block
    count = min(step, draws - block * step)
    return propagation.of_examples(field.draw(count, block_rng(*key, block)))


def _shuffled(examples: Floats, frames: int, rng: np.random.Generator) -> Floats:
    """Examples ``(component, node, 1, draw)`` mixed anew for each frame, to be independent."""
    count = examples.shape[-1]
    mixing = rng.standard_normal((count, frames, count)) / np.sqrt(count)
    return np.tensordot(examples[:, :, 0], mixing, 1)


def _steadied(error: Error) -> Error:
    """One or two examples say little about their own frame, so other frames' count as much."""
    frames, _, count = error.draws.shape
    if 2 * count >= _FEW_EXAMPLES or frames == 1:
        return error
    others = [np.roll(error.draws, shift, axis=0) for shift in range(frames)]
    draws = np.concatenate([error.draws] * frames + others, axis=-1)
    return Error((error.variance + error.variance.mean(axis=0)) / 2, draws)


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


def _check_data(scan: Scan, momentum: Momentum, velocity: Floats, result: Result) -> float:
    """Warn of what makes the pressure doubtful, and return the lumen's mean diameter in voxels."""
    domain, ndim = momentum.domain, momentum.domain.grid.ndim
    check_aliasing(velocity, domain, scan.venc, result)
    if ndim == 3:
        check_directions(velocity, momentum.differences, momentum.laminar_speed**CORE_POWER, result)
    else:
        result.warn(
            "A single slice cannot show how the flow changes across it. The pressure lacks the "
            "momentum that flow through the slice brings, which no error bar covers. It holds for "
            "a slice along the axis of a straight vessel without swirl."
        )
    # The hydraulic diameter is 4V/A. A staircase has 4/π times the surface of the round wall.
    lumen = domain.fluid.reshape(domain.grid.shape)
    faces = sum(np.count_nonzero(np.diff(lumen, axis=axis)) for axis in range(ndim))
    diameter = (16 / np.pi if ndim == 3 else 2) * lumen.sum() / max(faces, 1)
    diameter = float(min(diameter, max(lumen.shape)))
    if diameter < _NARROWEST:
        result.warn(
            f"The lumen is only about {diameter:.1f} voxels wide. Nearly all of it touches the "
            "wall, so the error from partial volume may exceed its estimate. Use smaller voxels."
        )
    return diameter


def _not_covered(momentum: Momentum, settings: PivSettings) -> list[str]:
    causes = ["turbulent stresses, as behind a tight stenosis", "the error of the viscosity"]
    if momentum.timing.is_steady:
        causes.append("the time derivative")
    elif settings.frame_duration is None:
        causes.append("the averaging over each frame's duration (give --frame-duration)")
    if momentum.domain.grid.ndim == 2:
        causes.append("the momentum that flow through the slice brings")
    return causes
