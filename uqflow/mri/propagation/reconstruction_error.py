"""The error that a reconstruction makes even without noise, which no propagation of noise can see.

Its realisations come from `retrospective` undersampling of the default reconstruction. Any other
reconstruction errs by its distance from that one too. The coil sensitivities are the same in all of
these, so their error is estimated apart.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.mri.acquisition.patterns import retrospective_patterns
from uqflow.mri.flow.velocity import OutputFunctionals
from uqflow.mri.operators.arrays import complex_type, moved, namespace, power
from uqflow.mri.operators.differences import smoothed
from uqflow.mri.propagation.effort import AMPLE_PATTERNS, Effort, working_memory
from uqflow.mri.propagation.noise import NoiseMoments, of_scalars
from uqflow.mri.propagation.pooling import UNIFORM_PHASE, patch_passes, unit_variance
from uqflow.mri.propagation.retrospective import RetrospectiveScans, at_real_size
from uqflow.mri.propagation.solved import Solved
from uqflow.mri.reconstruction.across_frames import CINE_WEIGHTS
from uqflow.mri.reconstruction.choice import reconstruct
from uqflow.mri.reconstruction.l1 import COARSE, DEFAULT_WEIGHTS, Admm
from uqflow.mri.reconstruction.solver import Reconstruction
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.source import Source

_ITERATIONS = 200


def reconstruction_error(
    solved: Solved, settings: MriSettings, effort: Effort, device: Device, runner: Runner
) -> tuple[Effect, Effect] | None:
    """The effect on one image's phases ``(component, pixel)`` and on its scalars, in radians.

    None for a full scan's inverse DFT, which has no such error, or if it is not wanted.
    """
    scan, outputs, xp = solved.scan, solved.outputs, device.xp
    full = scan.encoding.is_full
    if (full and solved.reconstruction.name == "direct") or not settings.undersampling_error:
        return None
    label = f"{'Regularisation' if full else 'Undersampling'} (reconstruction error)"
    source = Source("reconstruction", label, dof=math.inf if full else AMPLE_PATTERNS)
    default = _default_reconstruction(solved, device, runner)
    # The image moves towards the default one by minus its error.
    apart, distance = _read(outputs, (default.image - solved.reconstruction.image)[None, ...])
    if full:
        return Effect.of(source, -device.get(apart)), Effect.of(source, -device.get(distance))

    assert isinstance(default.solver, Admm)
    patterns = retrospective_patterns(scan.pattern, effort.patterns, solved.frame)
    work, memory = (
        RetrospectiveScans(default.solver, patterns, device),
        working_memory(scan.pattern.size, 1),
    )
    errors, shells = zip(
        *runner.map("Undersampling error", work, len(patterns), memory), strict=True
    )
    phases, scalars = _read(outputs, at_real_size(xp.concat(errors), np.sum(shells, axis=0)))
    squares, modes = xp.mean(phases**2, axis=0), [scalars / len(patterns) ** 0.5, distance]
    if scan.receiver.other_maps is not None:
        # Nothing says which of the two estimates is the better, so all of their distance counts.
        job = partial(_with_other_maps, solved, default.solver, device)
        phase, change = runner.once("Other coil sensitivities", job)
        squares, modes = squares + phase[0, ...] ** 2, [*modes, change]
    # The patterns say in which part of the image the errors are, but not in which very pixel. So
    # the squares are averaged with their neighbours', at equal signal.
    shape, unit = scan.pattern.shape[1:], unit_variance(outputs, outputs.mixing)
    squares = unit * smoothed(squares / unit, shape, patch_passes(shape)) + apart[0, ...] ** 2
    # Where most of a pixel's signal is aliasing that the default image lacks, its phase is unknown.
    if solved.reconstruction.name != default.name:
        given, better = (xp.sum(power(r.image), axis=0) for r in (solved.reconstruction, default))
        squares += UNIFORM_PHASE * xp.astype(xp.reshape(better < given / 4, (1, -1)), squares.dtype)
    variance, rows = device.get(xp.minimum(squares, UNIFORM_PHASE)), device.get(xp.concat(modes))
    return Effect(source, variance, device.get(phases - apart)), Effect.of_modes(source, rows)


def _read(outputs: OutputFunctionals, changes: Any) -> tuple[Any, Any]:
    """What ``changes`` ``(n, encoding, z, y, x)`` of the image do to its phases and scalars."""
    xp = namespace(changes)
    flat = xp.astype(xp.reshape(changes, (-1, *outputs.level.shape)), outputs.turn.dtype)
    phases = outputs.fields(flat)[0]
    return phases, outputs.scalars(flat, phases)


def _default_reconstruction(solved: Solved, device: Device, runner: Runner) -> Reconstruction:
    """The image that the default settings give, which is the best stand-in for the object."""
    made = solved.reconstruction
    usual = {"l1": DEFAULT_WEIGHTS, "kt": CINE_WEIGHTS}.get(made.name)
    is_default = usual and replace(made.weights, support=usual.support) == usual
    if is_default and made.converged and not solved.scan.encoding.is_full:
        return made
    return runner.once("Reference image", partial(reconstruct, solved.scan, MriSettings(), device))


def _with_other_maps(solved: Solved, solver: Admm, device: Device) -> tuple[Any, Any]:
    """How the phases and scalars change with the second estimate of the coil sensitivities."""
    xp, dtype = device.xp, complex_type(solver.image)
    maps, samples = moved((solved.scan.receiver.other_maps, solved.scan.samples), device, dtype)
    encoding = replace(solver.encoding, maps=maps)
    other = solver.for_scan(encoding, encoding.adjoint(samples[None, ...]))
    image = other.settled(_ITERATIONS, COARSE)[0].image
    # The two sets of maps differ by a phase, which is no error.
    overlap = xp.sum(xp.conj(solver.encoding.maps) * maps, axis=0)
    return _read(solved.outputs, image * overlap - solver.image)


def with_misfit(
    phase: Effect, scalars: Effect, noise: NoiseMoments, solved: Solved
) -> tuple[Effect, Effect]:
    """Add the error that coil sensitivities which do not fit the data cause.

    What the image leaves unexplained beyond the noise, `misfit` − 1, is a sample of it. It is taken
    to pass through the reconstruction as the ``noise`` does. Where a second estimate of the
    sensitivities has already shown their error, nothing is added.
    """
    excess = (solved.misfit or 0) - 1
    if excess <= 0 or solved.scan.receiver.other_maps is not None:
        return phase, scalars
    variance = np.minimum(phase.variance + excess * noise.phase, UNIFORM_PHASE)
    realisations: Array = phase.errors * np.sqrt(variance / np.maximum(phase.variance, 1e-30))
    covariance = scalars.errors.T @ scalars.errors / len(scalars.errors) + excess * noise.covariance
    return Effect(phase.source, variance, realisations), of_scalars(scalars.source, covariance)
