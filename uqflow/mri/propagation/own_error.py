"""The reconstruction's own error, which no propagation of noise can see.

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
from uqflow.mri.flow.velocity import Readout
from uqflow.mri.operators.arrays import complex_type, moved, namespace, power
from uqflow.mri.operators.differences import active_axes
from uqflow.mri.propagation.effort import AMPLE_RESCANS, Effort, working_memory
from uqflow.mri.propagation.pooling import UNIFORM_PHASE, smoothed, unit_variance
from uqflow.mri.propagation.rescans import Rescans, growth, read_change
from uqflow.mri.propagation.solved import Solved
from uqflow.mri.propagation.spread import Spread
from uqflow.mri.reconstruction.choice import reconstruct
from uqflow.mri.reconstruction.l1 import COARSE, DEFAULT_WEIGHTS, Admm
from uqflow.mri.reconstruction.solver import Reconstruction
from uqflow.mri.settings import MriSettings

_DOF = 8
"""The estimate is itself good to about 25%, which GUM G.4.2 turns into 8 degrees of freedom."""
_PASSES_IN_2D, _PASSES_IN_3D = 6, 2
_ITERATIONS = 200


@dataclass(frozen=True)
class OwnError:
    """The mean squared error that the reconstruction would make without any noise.

    Attributes
    ----------
    covariance : of the readout's scalars.
    phase : ``(component, pixel)``, in rad².
    source : the name of its budget line.
    rescans, typical : how many rescans the covariance rests on, and the RMS error of the pixels
        that each scalar reads. `share_between_frames` needs them.
    examples : single error fields ``(draw, component, pixel)`` of about that mean square, in rad.
    as_noise : ``(pixel,)``, the variance of white noise that would give a patch's mean phase the
        error that the sampling gives it. No random number enters it, so it may weight a fit.
    """

    covariance: Array
    phase: Array
    source: str
    dof: float = math.inf
    rescans: int = AMPLE_RESCANS
    typical: Array | None = None
    examples: Array | None = None
    as_noise: Array | None = None

    @property
    def std(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    def without_maps(self) -> "OwnError":
        return replace(self, phase=np.zeros((0, 0)), examples=None, as_noise=None)


def own_error(
    solved: Solved, settings: MriSettings, effort: Effort, device: Device, runner: Runner
) -> OwnError | None:
    """Estimate the mean squared error of one image's phases and scalars, apart from noise.

    It is the rescans' mean square, plus the squared distance from the default reconstruction, plus
    the squared change under a second estimate of poor coil sensitivities. A full scan has only the
    second term. None for a full scan's inverse DFT, which has no such error, or if not wanted.
    """
    scan, readout, xp = solved.scan, solved.readout, device.xp
    full = scan.encoding.is_full
    if (full and solved.reconstruction.name == "direct") or not settings.undersampling_error:
        return None
    source = f"{'Regularisation' if full else 'Undersampling'} (the reconstruction's own error)"
    default = _default_reconstruction(solved, device, runner)
    apart, distance = read_change(readout, (default.image - solved.reconstruction.image)[None, ...])
    covariance = np.outer(*[device.get(distance).astype(float)] * 2)
    if full:
        examples = device.get(apart[None, ...]) if effort.examples else None
        return OwnError(covariance, device.get(apart**2), source, examples=examples)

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
    typical, independent = _over_regions(squares, readout, device)
    coherence, phase = _coherence(error.fields, solved), device.get(squares)
    # The rescans are alike, so their errors can all cancel in a region by one and the same chance.
    covariance += np.diag(np.maximum(min(coherence, 1) * independent - np.diag(covariance), 0))
    examples = device.get(xp.stack(error.fields) - apart) if effort.examples else None
    as_noise = coherence * phase.mean(axis=0)
    return OwnError(covariance, phase, source, _DOF, error.rescans, typical, examples, as_noise)


def _default_reconstruction(solved: Solved, device: Device, runner: Runner) -> Reconstruction:
    """The image that the default settings give, which is the best stand-in for the object."""
    made = solved.reconstruction
    usual = replace(made.weights, support=DEFAULT_WEIGHTS.support) == DEFAULT_WEIGHTS
    if made.name == "l1" and made.converged and usual and not solved.scan.encoding.is_full:
        return made
    return runner.once("Reference image", partial(reconstruct, solved.scan, MriSettings(), device))


def _over_regions(squares: Any, readout: Readout, device: Device) -> tuple[Array, Array]:
    """For each scalar: the RMS error of the pixels that it reads, and its variance were those
    errors independent. ``squares`` is ``(component, pixel)``. Other scalars get 1 and 0."""
    xp, count = device.xp, readout.scalar_count
    read = xp.take(squares, readout.pixels, axis=1)
    typical, independent = np.ones(count), np.zeros(count)
    means = device.get(read @ xp.abs(readout.weights)).ravel()
    typical[: len(means)] = np.sqrt(means) + 1e-30
    independent[: len(means)] = device.get(read @ readout.weights**2).ravel()
    return typical, independent


def _pooled(squares: Any, solved: Solved) -> Any:
    """Squared phase errors ``(component, pixel)``, averaged with their neighbours' at equal signal.

    A rescan says in which part of the image the errors are, but not in which very pixel.
    """
    shape, unit = (
        solved.scan.pattern.shape[1:],
        unit_variance(solved.readout, solved.readout.mixing),
    )
    return unit * smoothed(squares / unit, shape, _passes(shape))


def _coherence(fields: list[Any], solved: Solved) -> float:
    """How many pixels share one value of the phase errors ``fields``, each ``(component, pixel)``.

    It is the share of their energy that smoothing leaves, over the share that it leaves of white
    noise. Missing lines make streaks, for which it is well above 1.
    """
    xp, shape = namespace(fields[0]), solved.scan.pattern.shape[1:]
    passes, unit = _passes(shape), unit_variance(solved.readout, solved.readout.mixing)
    errors = xp.concat([field / xp.sqrt(unit) for field in fields])
    left = xp.sum(smoothed(errors, shape, passes) ** 2) / (xp.sum(errors**2) + 1e-30)
    per_axis = math.comb(4 * passes, 2 * passes) / 16**passes
    return float(left) / per_axis ** len(active_axes(shape))


def _passes(shape: tuple[int, ...]) -> int:
    return _PASSES_IN_3D if shape[0] > 1 else _PASSES_IN_2D


@dataclass(frozen=True)
class _Lost:
    """What the sampling loses, as in `OwnError`. ``phase`` and the rescans' single error ``fields``
    are still on the device."""

    phase: Any
    fields: list[Any]
    covariance: Array
    rescans: int


def _undersampling(
    solved: Solved, solver: Admm, effort: Effort, device: Device, runner: Runner
) -> _Lost:
    """Rescan the image of ``solver``, and raise the errors to the real scan's size by `growth`.

    A pattern of whole lines leaves the object's detail along the readout intact. Turned by 90°, it
    therefore loses real detail, which no shifted pattern can. That rescan sets a lower limit to the
    scalars' errors and to the size of the pixels'. The shifted ones say where those are, but in a
    place where the turned one errs more, the two count equally.
    """
    measured = solved.scan.pattern
    choice = moved_patterns(measured, AMPLE_RESCANS)
    count = min(effort.rescans, len(choice))
    # Frames with few rescans take different ones.
    patterns = [
        choice[(solved.frame + n * len(choice) // count) % len(choice)] for n in range(count)
    ]
    turned = turned_pattern(measured)
    patterns += [] if turned is None else [turned]
    work = Rescans(solver, solved.readout, measured, patterns, turned is not None, device)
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
    return _Lost(squares, fields, covariance, AMPLE_RESCANS if count == len(choice) else count)


def _with_other_maps(solved: Solved, solver: Admm, device: Device) -> tuple[Any, Array]:
    """How the phases and scalars change with the second estimate of the coil sensitivities."""
    xp, dtype = device.xp, complex_type(solver.image)
    maps, samples = moved((solved.scan.receiver.other_maps, solved.scan.samples), device, dtype)
    encoding = replace(solver.encoding, maps=maps)
    other = solver.for_scan(encoding, encoding.adjoint(samples[None, ...]))
    image = other.settled(_ITERATIONS, COARSE)[0].image
    # The two sets of maps differ by a phase, which is no error.
    overlap = xp.sum(xp.conj(solver.encoding.maps) * maps, axis=0)
    phase, scalars = read_change(solved.readout, image * overlap - solver.image)
    return phase, device.get(scalars).astype(float)


def with_misfit(error: OwnError, spread: Spread, solved: Solved) -> OwnError:
    """Add the error that a model which does not fit the data causes.

    The rescans use the same coil sensitivities as the reconstruction, and cannot see theirs. But
    what the image leaves unexplained beyond the noise, `misfit` − 1, is a sample of it. It is
    taken to pass through the reconstruction as noise does, whose variances are in ``spread``.
    Where a second estimate of the sensitivities has already shown their error, nothing is added.
    """
    excess = (solved.misfit or 0) - 1
    if excess <= 0 or solved.scan.receiver.other_maps is not None:
        return error
    phase = np.minimum(error.phase + excess * spread.phase, UNIFORM_PHASE)
    examples = error.examples
    if examples is not None:
        examples = examples * np.sqrt(phase / np.maximum(error.phase, 1e-30))
    covariance = error.covariance + excess * spread.covariance
    return replace(error, covariance=covariance, phase=phase, examples=examples)


def share_between_frames(errors: list[OwnError]) -> list[OwnError]:
    """Steady the scalars' errors of frames that have few rescans each, by pooling them.

    The ratio of a scalar's error to that of its pixels is much the same in all frames. Each
    frame gets the mean of its own covariance and the one that this pooled ratio predicts, since
    an error that grows with the flow shows only in its own.
    """
    sizes = [error.typical for error in errors if error.typical is not None]
    if len(sizes) < len(errors) or all(error.rescans >= AMPLE_RESCANS for error in errors):
        return errors
    overall = np.sqrt(np.sum(np.square(sizes), axis=0))
    ratio = sum(error.covariance for error in errors) / np.outer(overall, overall)
    return [
        replace(error, covariance=(error.covariance + ratio * np.outer(size, size)) / 2)
        for error, size in zip(errors, sizes, strict=True)
    ]
