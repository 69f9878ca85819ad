"""The pressure and its coefficient Cp along a body's true wall."""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage, sparse

from uqflow.fields.grid import Floats
from uqflow.fields.memo import Memo
from uqflow.fields.outline import DEGREE, Outline
from uqflow.piv.loads.free_stream import SECTORS, FreeStream
from uqflow.piv.loads.view import View
from uqflow.piv.pressure.gas import gas_of
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.excess import excess_variance
from uqflow.uncertainty.source import Source
from uqflow.uncertainty.uncertain import Uncertain

EXTRAPOLATION = Source("extrapolation", "Extrapolation to the wall")
LEVEL = Source("free_stream_pressure", "The free stream's pressure, by Bernoulli's equation")

_DEGREES = (DEGREE, DEGREE - 1, DEGREE - 2)
_POOLED = 3.0  # points of the wall; an error's estimate and the error cross zero this far apart
_FEWEST_POINTS, _MOST_POINTS = 64, 2000


def stations(wall: Outline, view: View) -> Floats:
    """The arc lengths in metres of the wall's points, about one step of the grid apart."""
    count = np.clip(round(wall.perimeter / view.grid.mean_spacing), _FEWEST_POINTS, _MOST_POINTS)
    return np.linspace(0, wall.perimeter, count, endpoint=False)


@dataclass(frozen=True)
class SurfaceWork:
    """Block n gives the n-th frame's pressure in Pa and Cp, as ``(2, point)``; None without any.

    Cp = (p − p∞)/(ρU²/2) for the free stream's ``speed`` U, and is NaN without one. Unless p∞ is
    given, it follows from the total pressure of the undisturbed flow in ``stream``.
    """

    view: View
    wall: Outline
    stream: FreeStream | None
    speed: Uncertain | None
    _rows: Memo[list[sparse.csr_array]] = field(
        default_factory=lambda: Memo(2), repr=False, compare=False
    )

    def __call__(self, block: int) -> Uncertain | None:
        view, frame = self.view, self.view.frames[block]
        fluid = np.isfinite(view.read(["pressure"], frame)[0])
        used, *lower = self._rows.get(
            np.packbits(fluid).tobytes(),
            lambda: self.wall.extrapolation(
                view.grid, fluid, stations(self.wall, view), degrees=_DEGREES
            ),
        )
        if not used.nnz:
            return None
        far, sector = np.zeros((2, 0), int)
        if self.stream is not None:
            far, sector = (
                each[fluid[self.stream.nodes]] for each in (self.stream.nodes, self.stream.sector)
            )
        near = np.unique(used.indices)
        fields = view.uncertain(["pressure", "u", "v"], frame, np.concatenate([near, far]), True)
        rows, gas, density = used[:, near], gas_of(view.settings), view.settings.density or 0.0
        # A row of zeros is a point that no vector is near.
        reached = np.where(np.diff(used.indptr) > 0, 1.0, np.nan)

        def total(batch: Floats) -> Floats:
            """The total enthalpy times the density, ``(batch, sector)`` in Pa."""
            p, u, v = np.moveaxis(batch[..., len(near) :], 1, 0)
            members = sector[:, None] == np.unique(sector)
            return np.asarray(
                (gas.enthalpy(p) + density * (u**2 + v**2) / 2) @ (members / members.sum(axis=0))
            )

        def both(batch: Floats, speed: float | Floats, shift: float = 0.0) -> Floats:
            pressure, dynamic = batch[:, 0, : len(near)] @ rows.T, density * np.square(speed) / 2
            level = np.full((len(batch), 1), np.nan)
            if view.settings.free_stream_pressure is not None:
                level[:] = view.settings.free_stream_pressure
            elif len(far):
                level = gas.pressure(total(batch).mean(axis=1, keepdims=True) + shift - dynamic)
            cp = (pressure - level) / (dynamic * gas.density_ratio(level))
            return np.stack([pressure, cp], axis=1) * reached

        speed = np.nan if self.speed is None else float(self.speed.value)
        found, measured = fields.apply(lambda batch: both(batch, speed)), fields.value[None]
        effects = [self._without_density(each) for each in found.effects]
        if self.speed is not None:
            of_speed = self.speed.apply(
                lambda each: np.concatenate([both(measured, u) for u in each])
            )
            effects += of_speed.effects
        if len(far) > SECTORS and view.settings.free_stream_pressure is None:
            uneven = fields.apply(
                lambda batch: (each := total(batch)) - each.mean(axis=1, keepdims=True)
            )
            variance = excess_variance(uneven.value, uneven.std**2, np.mean) + self._of_two_speeds()
            effects.append(
                Effect.of(LEVEL, both(measured, speed, float(variance) ** 0.5) - found.value)
            )
        last = fields.apply(lambda batch: batch[:, 0, : len(near)] @ (used - lower[0])[:, near].T)
        before = (lower[0] - lower[1])[:, near] @ measured[0, 0, : len(near)]
        per_pascal = np.array([[1], [2 / (density * speed**2)]]) * reached
        error = _remainder(last, before) * per_pascal
        return Uncertain(found.value, (*effects, Effect.of(EXTRAPOLATION, [error])))

    def _of_two_speeds(self) -> float:
        """The variance in Pa² that p∞ has if the stated speed is not the undisturbed flow's."""
        if self.stream is None or self.speed is None or not self.stream.exists:
            return 0.0
        found, stated = self.stream.speed, self.speed
        variance = excess_variance(found.value - stated.value, found.std**2 + stated.std**2)
        return float(variance * (self.view.settings.density * stated.value) ** 2)

    def _without_density(self, effect: Effect) -> Effect:
        """A wrong density scales the pressure and the dynamic pressure alike, and leaves Cp."""
        return effect.scaled([[1], [0]]) if effect.source.key == "density" else effect


def _remainder(last: Uncertain, before: Floats) -> Floats:
    """The extrapolation's error in Pa, from what its ``last`` degree and the one ``before`` added.

    If each degree adds q times as much as the one before, all further ones add q/(1 − q) times the
    last. Where they do not shrink that fast, the last itself stands for the error.
    """
    size = np.sqrt(excess_variance(last.value, last.noise_std**2, _along_the_wall))
    ratio = np.minimum(size / (np.sqrt(_along_the_wall(before**2)) + 1e-300), 0.5)
    # The next degree does not vanish where the last one does, so half is spread along the wall.
    local = (size * ratio / (1 - ratio)) ** 2
    variance = (local + ndimage.gaussian_filter1d(local, 3 * _POOLED, mode="wrap")) / 2
    return np.asarray(np.copysign(np.sqrt(variance), _along_the_wall(last.value)))


def _along_the_wall(values: Floats) -> Floats:
    return np.asarray(ndimage.gaussian_filter1d(values, _POOLED, mode="wrap"))
