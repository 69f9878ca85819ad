"""How a reconstruction answers to a change of its data, and how many iterations that takes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.mri.acquisition.scan import Disturbance
from uqflow.mri.flow.velocity import RELIABLE_SNR, Readout
from uqflow.mri.operators.arrays import moved, namespace
from uqflow.mri.reconstruction.solver import Direct, Solver
from uqflow.uncertainty.sigma_points import SigmaPoints

_SINGLE_PRECISION_STEP = 2e-4
"""Changes smaller than this share of the image drown in single precision's rounding."""
_PILOT_PIXELS = 2**15
_STD_TOLERANCE = 0.01
_PIXEL_TOLERANCE = 0.12
_SCALAR_TOLERANCE = 0.04
_FIRST_LOOK = 24


@dataclass(frozen=True)
class Response:
    """The map from white noise u to the change of the image for the data y + α·n(u).

    Every point runs the same number of ``iterations`` from the measured data's final state. That
    state has not converged exactly, so the iterations would move it a little even without noise.
    ``rest`` is the image that they then give, and is subtracted.
    """

    solver: Solver
    disturbance: Disturbance
    readout: Readout
    alpha: float
    iterations: int = 1
    rest: Any = None
    converged: bool = True

    @property
    def dtype(self) -> type:
        small = self.alpha < _SINGLE_PRECISION_STEP * float(self.readout.level.max())
        return np.complex128 if small else np.complex64

    def change(self, white: Any) -> Any:
        """``(batch, encoding, pixel)`` for white noise ``(batch, N′)``."""
        iterates = self.solver.iterates(self.disturbance.forward(white * self.alpha))
        image = next(islice(iterates, self.iterations - 1, None))
        if self.rest is not None:
            image -= self.rest
        return namespace(image).reshape(image, (*image.shape[:2], -1))


def calibrate(response: Response, spread: bool, limit: int, rng: np.random.Generator) -> Response:
    """Choose the number of iterations per point: the fewest that give the converged std.

    A few trial points (spread ones if ``spread``) are iterated, at most ``limit`` times. A count is
    accepted once the trial has run three times as long without changing their result.
    """
    if isinstance(response.solver, Direct):
        return response
    working = moved(response, Device(), response.dtype)
    encoding = response.solver.encoding
    count = int(np.clip(_PILOT_PIXELS // encoding.sampled.size, 2, 8))
    points = SigmaPoints.draw(encoding.coils * len(encoding.positions), count, spread, rng)
    white = points.points(0, points.count, response.dtype)
    trail: list[tuple[int, Array, Array]] = []
    for iteration, phase, scalars in _trial(working, white, limit):
        trail.append((iteration, phase, scalars))
        close = [_agrees(*early[1:], phase, scalars) for early in trail]
        needed = trail[len(close) - close[::-1].index(False) if False in close else 0][0]
        converged = iteration >= max(3 * needed, _FIRST_LOOK)
        if converged:
            break
    needed = needed if converged else iteration
    no_change = np.zeros_like(working.disturbance.forward(white[:1]))
    rest = next(islice(working.solver.iterates(no_change), needed - 1, None))
    return replace(response, iterations=needed, rest=rest, converged=converged)


def _trial(response: Response, white: Array, limit: int) -> Iterator[tuple[int, Array, Array]]:
    """Phases where there is signal, and the scalars, at iterations about 10% apart."""
    level = response.readout.level.min(axis=0)
    watched = np.flatnonzero(level >= min(RELIABLE_SNR, np.quantile(level, 0.95)))
    watched = watched[:: max(1, len(watched) // _PILOT_PIXELS)]
    changes = response.disturbance.forward(np.concatenate([0 * white[:1], white]) * response.alpha)
    due = 1
    for iteration, images in enumerate(islice(response.solver.iterates(changes), limit), start=1):
        if iteration in (due, limit):
            due += max(1, iteration // 10)
            change = (images[1:] - images[:1]).reshape(len(white), images.shape[1], -1)
            phase, _ = response.readout.fields(change)
            scalars = response.readout.scalars(change, phase)
            # Weighted by magnitude, so that every pixel counts alike.
            yield iteration, phase[..., watched] * level[watched], scalars


def _agrees(phase: Array, scalars: Array, final_phase: Array, final_scalars: Array) -> bool:
    """Whether the trial points' early phases and scalars match their latest ones."""
    return _is_close(phase.ravel(), final_phase.ravel(), _PIXEL_TOLERANCE) and _is_close(
        scalars, final_scalars, _SCALAR_TOLERANCE
    )


def _is_close(early: Array, final: Array, tolerance: float) -> bool:
    """Whether the norms along axis 0 agree within 1%, and the values within ``tolerance``
    of them.
    """
    size, own, miss = (np.linalg.norm(values, axis=0) for values in (final, early, early - final))
    return bool(np.all((abs(own - size) <= _STD_TOLERANCE * size) & (miss <= tolerance * size)))
