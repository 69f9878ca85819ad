"""How a reconstruction answers to a change of its data, and how many iterations that takes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Self

import numpy as np

from uqflow.compute.blocks import block_rng
from uqflow.compute.device import Device
from uqflow.mri.acquisition.scan import Disturbance
from uqflow.mri.flow.velocity import RELIABLE_SNR, OutputFunctionals
from uqflow.mri.operators.arrays import moved, namespace
from uqflow.mri.reconstruction.across_frames import AcrossFrames
from uqflow.mri.reconstruction.solver import Direct, Solver
from uqflow.uncertainty.sigma_points import SigmaPoints

_SINGLE_PRECISION_STEP = 2e-4
"""Changes smaller than this share of the image drown in single precision's rounding."""
_PILOT_PIXELS = 2**15
"""The trial points hold about this many pixels in all."""
_STD_TOLERANCE = 0.01
_PIXEL_TOLERANCE = 0.12
_SCALAR_TOLERANCE = 0.04
_FIRST_LOOK = 24
"""A trial runs at least this many iterations."""


@dataclass(frozen=True)
class Response:
    """The map from white noise u to the change of the image for the data y + α·n(u).

    Every point runs the same number of ``iterations`` from the measured data's final state. That
    state has not converged exactly, so the iterations would move it a little even without noise.
    ``rest`` is the image that they then give, and is subtracted.
    """

    solver: Solver
    disturbance: Disturbance
    outputs: OutputFunctionals
    alpha: float
    iterations: int = 1
    rest: Any = None
    converged: bool = True
    single: bool = True

    @classmethod
    def of(
        cls, solver: Solver, disturbance: Disturbance, outputs: OutputFunctionals, alpha: float
    ) -> Self:
        """In single precision, unless ``alpha`` is too small for it."""
        peak = float(namespace(outputs.level).max(outputs.level))
        iterations = solver.point_iterations if isinstance(solver, AcrossFrames) else 1
        single = alpha >= _SINGLE_PRECISION_STEP * peak
        return cls(solver, disturbance, outputs, alpha, iterations, single=single)

    @property
    def dtype(self) -> type:
        return np.complex64 if self.single else np.complex128

    @property
    def dimension(self) -> int:
        """N′, the number of complex samples."""
        encoding = self.solver.encoding
        return int(encoding.coils * encoding.positions.shape[0])

    def iterates(self, white: Any) -> Iterator[Any]:
        """The solver's iterates ``(batch, encoding, pixel)`` for white noise ``(batch, N′)``."""
        for image in self.solver.iterates(self.disturbance.forward(white * self.alpha)):
            yield namespace(image).reshape(image, (image.shape[0], *self.outputs.level.shape))

    def change(self, white: Any) -> Any:
        """The image's change ``(batch, encoding, pixel)`` for white noise ``(batch, N′)``."""
        image = next(islice(self.iterates(white), self.iterations - 1, None))
        if self.rest is not None:
            image -= self.rest
        return image


def until_still(
    iterates: Iterator[Any], watch: Callable[[Any], Any], every: int, tolerance: float, limit: int
) -> tuple[Any, int, bool]:
    """Take iterates until ``watch(iterate)``, ``(row, …)``, has settled, or ``limit`` of them.

    Settled means that ``every`` iterations change each row by less than ``tolerance`` of its norm,
    and that norm by less than 1%. Returns the last iterate, their number and whether it settled.
    """
    earlier = None
    for count, iterate in enumerate(iterates, start=1):
        if count % every and count < limit:
            continue
        xp, seen = namespace(iterate), watch(iterate)
        seen = xp.reshape(seen, (seen.shape[0], -1))
        still = earlier is not None and bool(xp.all(_is_close(earlier, seen, tolerance)))
        if still or count >= limit:
            return iterate, count, still
        earlier = seen
    raise AssertionError("the iteration has no end of its own")


def calibrate(
    response: Response, spread: bool, limit: int, seed: tuple[int, ...], device: Device
) -> Response:
    """Choose the number of iterations per point: the fewest that give the converged std.

    A few trial points (spread ones if ``spread``) are iterated, at most ``limit`` times. A count is
    accepted once the trial has run three times as long without changing their result.
    """
    if isinstance(response.solver, Direct):
        return response
    xp, working = device.xp, moved(response, device, response.dtype)
    if isinstance(response.solver, AcrossFrames):  # its iterations are fixed
        zero = xp.broadcast_to(0 * working.outputs.turn[:1, :1], (1, response.dimension))
        return replace(response, rest=working.change(zero))
    count = int(np.clip(_PILOT_PIXELS // response.solver.encoding.sampled.size, 2, 8))
    points = sigma_points(response.dimension, count, spread, seed, device)
    white = points.batches(0, points.count, response.dtype, xp, device.put)(0, points.count)
    counts, phases, scalars = [], [], []
    for iteration, phase, values in _trial(working, white, limit):
        counts.append(iteration)
        phases.append(phase)
        scalars.append(values)
        same_phases = _is_close(xp.stack(phases), phase, _PIXEL_TOLERANCE)
        same_scalars = xp.all(_is_close(xp.stack(scalars), values, _SCALAR_TOLERANCE), axis=1)
        close = device.get(same_phases & same_scalars)
        needed = counts[np.flatnonzero(~close[:-1]).max(initial=-1) + 1]
        if converged := iteration >= max(3 * needed, _FIRST_LOOK):
            break
    needed = needed if converged else iteration
    rest = next(islice(working.iterates(0 * white[:1, ...]), needed - 1, None))
    return replace(response, iterations=needed, rest=rest, converged=converged)


def sigma_points(
    dimension: int, count: int | None, spread: bool, seed: tuple[int, ...], device: Device
) -> SigmaPoints:
    """`SigmaPoints.draw`, with the random phases of spread points drawn on the device."""
    turns = device.rng(*seed, 0).random(dimension, device.xp.float64) if spread else None
    points = SigmaPoints.draw(dimension, count, False, block_rng(*seed))
    if turns is None:
        return points
    xp = device.xp
    return replace(points, phases=xp.exp(xp.astype(turns, xp.complex128) * (2j * np.pi)))


def _trial(response: Response, white: Any, limit: int) -> Iterator[tuple[int, Any, Any]]:
    """At iterations about 10% apart: the trial points' phases where there is signal, as one
    vector, and their scalars ``(scalar, point)``."""
    xp, outputs = namespace(white), response.outputs
    level = xp.min(outputs.level, axis=0)
    bright = float(xp.sort(level)[int(0.95 * (level.shape[0] - 1))])
    (watched,) = xp.nonzero(level >= min(RELIABLE_SNR, bright))
    watched = watched[:: max(1, watched.shape[0] // _PILOT_PIXELS)]
    iterates = response.iterates(xp.concat([0 * white[:1, ...], white]))
    due = 1
    for iteration, images in enumerate(islice(iterates, limit), start=1):
        if iteration in (due, limit):
            due += max(1, iteration // 10)
            change = images[1:, ...] - images[:1, ...]
            phase, _ = outputs.fields(change)
            # Weighted by magnitude, so that every pixel counts alike.
            weighted = xp.take(phase * level, watched, axis=-1)
            yield iteration, xp.reshape(weighted, (-1,)), outputs.scalars(change, phase).T


def _is_close(early: Any, final: Any, tolerance: float) -> Any:
    """Along the last axis: are the norms within 1%, and the values within ``tolerance`` of them?"""
    xp = namespace(final)
    size, early_size, miss = (
        xp.linalg.vector_norm(a, axis=-1) for a in (final, early, early - final)
    )
    return (xp.abs(early_size - size) <= _STD_TOLERANCE * size) & (miss <= tolerance * size)
