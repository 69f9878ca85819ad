"""The reconstruction error, which no propagation of noise can see.

The default reconstruction stands in for the object, and is scanned again through patterns that
are built like the real one but miss other samples. The errors of these rescans show where and how
much the sampling loses. Three more terms are added where they apply: the distance of any other
reconstruction from the default one, the error of poorly determined coil sensitivities, and what the
image leaves unexplained of the data.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from uqflow.compute.blocks import Runner
from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.mri.acquisition.patterns import moved_patterns, turned_pattern
from uqflow.mri.flow.velocity import OutputFunctionals
from uqflow.mri.operators.arrays import complex_type, moved, power
from uqflow.mri.propagation.effort import AMPLE_PATTERNS, Effort, working_memory
from uqflow.mri.propagation.noise import NoiseMoments, of_scalars
from uqflow.mri.propagation.pooling import (
    UNIFORM_PHASE,
    coherence,
    patch_passes,
    smoothed,
    unit_variance,
)
from uqflow.mri.propagation.retrospective import RetrospectiveScans, growth, read_change
from uqflow.mri.propagation.solved import Solved
from uqflow.mri.reconstruction.choice import reconstruct
from uqflow.mri.reconstruction.l1 import COARSE, DEFAULT_WEIGHTS, Admm
from uqflow.mri.reconstruction.solver import Reconstruction
from uqflow.mri.settings import MriSettings
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.source import Source

_DOF = 8
"""The estimate is itself good to about 25%, which GUM G.4.2 turns into 8 degrees of freedom."""
_ITERATIONS = 200


def reconstruction_error(
    solved: Solved, settings: MriSettings, effort: Effort, device: Device, runner: Runner
) -> tuple[Effect, Effect] | None:
    """Estimate the mean squared error of one image's phases and scalars, apart from noise.

    It is the rescans' mean square, plus the squared distance from the default reconstruction, plus
    the squared change under a second estimate of poor coil sensitivities. A full scan has only the
    second term. None for a full scan's inverse DFT, which has no such error, or if not wanted.
    """
    scan, outputs, xp = solved.scan, solved.outputs, device.xp
    full = scan.encoding.is_full
    if (full and solved.reconstruction.name == "direct") or not settings.undersampling_error:
        return None
    label = f"{'Regularisation' if full else 'Undersampling'} (reconstruction error)"
    source = Source("reconstruction", label, dof=math.inf if full else _DOF)
    default = _default_reconstruction(solved, device, runner)
    apart, distance = read_change(outputs, (default.image - solved.reconstruction.image)[None, ...])
    covariance = np.outer(*[device.get(distance).astype(float)] * 2)
    if full:
        return Effect.of(source, device.get(apart[None, ...])), of_scalars(source, covariance)

    assert isinstance(default.solver, Admm)
    error = _undersampling(solved, default.solver, effort, device, runner)
    squares, covariance = error.phase + apart**2, error.covariance + covariance
    if scan.receiver.other_maps is not None:
        job = partial(_with_other_maps, solved, default.solver, device)
        phase, scalars = runner.once("Other coil sensitivities", job)
        # Nothing says which of the two estimates is the better, so all of their distance counts.
        squares = squares + _pooled(phase**2, solved)
        covariance = covariance + np.outer(scalars, scalars)
    # Where most of a pixel's signal is aliasing that the default image lacks, its phase is unknown.
    own, better = (xp.sum(power(each.image), axis=0) for each in (solved.reconstruction, default))
    aliased = xp.astype(xp.reshape(better < own / 4, (1, -1)), squares.dtype)
    squares = xp.clip(squares + UNIFORM_PHASE * aliased, max=UNIFORM_PHASE)
    independent = _if_independent(squares, outputs, device)
    unit = xp.sqrt(unit_variance(outputs, outputs.mixing))
    shared = coherence(xp.concat([field / unit for field in error.fields]), scan.pattern.shape[1:])
    # The rescans are alike, so their errors can all cancel in a region by one and the same chance.
    covariance += np.diag(np.maximum(min(shared, 1) * independent - np.diag(covariance), 0))
    realisations = device.get(xp.stack(error.fields) - apart)
    return Effect(source, device.get(squares), realisations), of_scalars(source, covariance)


def _default_reconstruction(solved: Solved, device: Device, runner: Runner) -> Reconstruction:
    """The image that the default settings give, which is the best stand-in for the object."""
    made = solved.reconstruction
    usual = replace(made.weights, support=DEFAULT_WEIGHTS.support) == DEFAULT_WEIGHTS
    if made.name == "l1" and made.converged and usual and not solved.scan.encoding.is_full:
        return made
    return runner.once("Reference image", partial(reconstruct, solved.scan, MriSettings(), device))


def _if_independent(squares: Any, outputs: OutputFunctionals, device: Device) -> Array:
    """Each scalar's variance, were the pixels' errors ``squares`` independent."""
    sums = device.get(device.xp.take(squares, outputs.pixels, axis=1) @ outputs.weights**2).ravel()
    return np.pad(sums, (0, outputs.scalar_count - len(sums)))


def _pooled(squares: Any, solved: Solved) -> Any:
    """Squared phase errors ``(component, pixel)``, averaged with their neighbours' at equal signal.

    A rescan says in which part of the image the errors are, but not in which very pixel.
    """
    shape, unit = (
        solved.scan.pattern.shape[1:],
        unit_variance(solved.outputs, solved.outputs.mixing),
    )
    return unit * smoothed(squares / unit, shape, patch_passes(shape))


@dataclass(frozen=True)
class _Lost:
    """What the sampling loses, ``phase`` and the rescans' single error ``fields``
    are still on the device."""

    phase: Any
    fields: list[Any]
    covariance: Array


def _undersampling(
    solved: Solved, solver: Admm, effort: Effort, device: Device, runner: Runner
) -> _Lost:
    """Undersample the image of ``solver``, and raise the errors to the real size by `growth`.

    A pattern of whole lines leaves the object's detail along the readout intact. Turned by 90°, it
    therefore loses real detail, which no shifted pattern can. That rescan sets a lower limit to the
    scalars' errors and to the size of the pixels'. The shifted ones say where those are, but in a
    place where the turned one errs more, the two count equally.
    """
    measured = solved.scan.pattern
    choice = moved_patterns(measured, AMPLE_PATTERNS)
    count = min(effort.patterns, len(choice))
    # Frames with few rescans take different ones.
    patterns = [
        choice[(solved.frame + n * len(choice) // count) % len(choice)] for n in range(count)
    ]
    turned = turned_pattern(measured)
    patterns += [] if turned is None else [turned]
    work = RetrospectiveScans(
        solver, solved.outputs, measured, patterns, turned is not None, device
    )
    memory = working_memory(measured.size, 1)
    rescans = list(runner.map("Undersampling error", work, len(patterns), memory))
    shifted = rescans[:count]
    factor = growth(shifted)
    scalars = np.array([rescan.scalars for rescan in shifted])
    covariance = factor * scalars.T @ scalars / count
    if turned is not None:
        last = rescans[-1]
        covariance += np.diag(np.maximum(last.scalars**2 - np.diag(covariance), 0))
        factor = max(factor, last.energy * count / max(sum(own.energy for own in shifted), 1e-30))
    fields = [rescan.phase * factor**0.5 for rescan in shifted]
    squares = _pooled(sum(field**2 for field in fields) / count, solved)
    if turned is not None:
        squares = device.xp.maximum(squares, (squares + _pooled(last.phase**2, solved)) / 2)
    return _Lost(squares, fields, covariance)


def _with_other_maps(solved: Solved, solver: Admm, device: Device) -> tuple[Any, Array]:
    """How the phases and scalars change with the second estimate of the coil sensitivities."""
    xp, dtype = device.xp, complex_type(solver.image)
    maps, samples = moved((solved.scan.receiver.other_maps, solved.scan.samples), device, dtype)
    encoding = replace(solver.encoding, maps=maps)
    other = solver.for_scan(encoding, encoding.adjoint(samples[None, ...]))
    image = other.settled(_ITERATIONS, COARSE)[0].image
    # The two sets of maps differ by a phase, which is no error.
    overlap = xp.sum(xp.conj(solver.encoding.maps) * maps, axis=0)
    phase, scalars = read_change(solved.outputs, image * overlap - solver.image)
    return phase, device.get(scalars).astype(float)


def with_misfit(
    phase: Effect, scalars: Effect, noise: NoiseMoments, solved: Solved
) -> tuple[Effect, Effect]:
    """Add the error that a model which does not fit the data causes.

    The rescans use the same coil sensitivities as the reconstruction, and cannot see theirs. But
    what the image leaves unexplained beyond the noise, `misfit` − 1, is a sample of it. It is
    taken to pass through the reconstruction as noise does, whose variances are in ``noise``.
    Where a second estimate of the sensitivities has already shown their error, nothing is added.
    """
    excess = (solved.misfit or 0) - 1
    if excess <= 0 or solved.scan.receiver.other_maps is not None:
        return phase, scalars
    variance = np.minimum(phase.variance + excess * noise.phase, UNIFORM_PHASE)
    realisations = phase.errors * np.sqrt(variance / np.maximum(phase.variance, 1e-30))
    covariance = scalars.errors.T @ scalars.errors / len(scalars.errors) + excess * noise.covariance
    return Effect(phase.source, variance, realisations), of_scalars(scalars.source, covariance)
