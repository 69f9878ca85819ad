"""The velocity beside a wall, fitted with no slip through the point-spread function.

In each patch u(d) = Σ aⱼ fⱼ(d), with fⱼ(0) = 0: a parabola, which is exact for Poiseuille flow, and
terms for a boundary layer. The data are the *fluid velocity* y, the blurred image of u with zero
outside the wall. It is linear in a, and its sum over a slice is the flow rate.

An MRI voxel's phase is not y: it is the angle of the sum of the tissue's signal and the fluid's.
`Profile.fit` predicts that angle from the model, and turns the rest into y.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from uqflow.core.arrays import Array
from uqflow.fields.wall.edges import Picture, layer, ramp, signed_fit
from uqflow.fields.wall.finding import Wall
from uqflow.fields.wall.patches import LocalFit
from uqflow.fields.wall.point_spread import DEPTHS, Shape, step

# Any profile is a straight line between these depths, in cells.
_KNOTS = np.array([0, 0.15, 0.35, 0.6, 0.9, 1.3, 1.8, 2.4, 3.2, 4.2, 6.0])
NUDGE = 0.05
"""In cells: about the error of a wall's position."""
_PASSES = 3
_PARABOLA = 2
_FLOWING_LAYER = 1.0  # cells; the layer that makes a steady profile blunt or pointed
_THINNEST = 0.25  # cells


def _hat(knot: int) -> Shape:
    return lambda depth: np.interp(depth, _KNOTS, np.eye(len(_KNOTS))[knot]) * step(depth)


_HATS = [_hat(knot) for knot in range(len(_KNOTS))]


def _on_knots(shapes: list[Shape]) -> Array:
    """``(knot, shape)``: the broken lines that are closest to the shapes."""
    depths = DEPTHS[DEPTHS > 0][::4]
    hats, values = (np.stack([f(depths) for f in each], axis=1) for each in (_HATS, shapes))
    return np.asarray(np.linalg.lstsq(hats, values)[0])


def profile_shapes(stokes: float | None, is_blurred: bool) -> list[Shape]:
    """The fⱼ, of the depth in cells. The last is a thinner layer, which tests the others.

    A flow that oscillates has a layer of the thickness ``stokes``, δ = √(2ν/ω), in cells, with the
    shapes 1 − exp(−d/δ)·cos(d/δ) and exp(−d/δ)·sin(d/δ). Point samples tell nothing of the depths
    between them and the wall, so they get a steady layer only as the test.
    """
    parabola: list[Shape] = [np.positive, np.square]
    if stokes is not None and stokes < 2 * _FLOWING_LAYER:
        delta = max(stokes, _THINNEST)
        oscillating = [partial(_stokes, thickness=delta, part=part) for part in (np.real, np.imag)]
        return [*parabola, *oscillating, partial(layer, thickness=delta / 2)]
    thicknesses = [_FLOWING_LAYER, *[_FLOWING_LAYER / 2] * is_blurred]
    return [*parabola, *(partial(layer, thickness=each) for each in thicknesses)]


def _stokes(depth: Array, thickness: float, part: Shape) -> Array:
    return part(1 - np.exp(-(1 + 1j) * depth / thickness))


@dataclass(frozen=True)
class Phases:
    """What makes velocities the phases of an MRI image.

    ``magnitude`` is the image without velocity encoding, and ``per_speed`` ``(component,)`` each
    component's radians per unit of velocity.
    """

    magnitude: Picture
    per_speed: Array


@dataclass(frozen=True)
class Fitted:
    """One frame beside the wall.

    Attributes
    ----------
    values : ``(voxel, component)``, the fluid velocity y at `Profile.voxels`.
    gains : ``(voxel,)``, its change with the measured velocity there.
    model, predicted, rest : like ``values``: the profile's y, the measured velocity that it
        predicts, and the measured one less that, without whole turns outside the fluid.
    """

    values: Array
    gains: Array
    model: Array
    predicted: Array
    rest: Array


class Profile:
    """The fit beside one wall, ready for any frame.

    Parameters
    ----------
    shapes : from `profile_shapes`.
    trust : on the wall's voxels, from 0 where no velocity was measured to 1.
    voxels : the flat indices of those to fit; by default all near the wall.
    """

    def __init__(
        self, wall: Wall, shapes: list[Shape], trust: Array, voxels: Array | None = None
    ) -> None:
        self.wall, self.shapes, self.trust = wall, shapes, trust
        patches, surface = wall.patches, wall.surface
        self.deepest = 5.5 if wall.spread.kind == "point" else 4.0
        self.voxels = patches.voxels(-2.5, self.deepest) if voxels is None else voxels
        self.depths = surface.depth.ravel()[self.voxels] / surface.cell
        self.shells = wall.view.images(_HATS, wall.spread, self.voxels)
        """``(voxel, knot)``: the image of the fluid around each knot's depth."""
        self.knots = _on_knots(shapes)
        self.spreading = patches.spreading(self.voxels)
        self.is_walled = self.spreading @ wall.is_open < 0.5
        inner = np.clip(self.deepest - self.depths, 0, 1) * self.is_walled
        weights = inner * np.clip(self.depths + 1.5, 0, 1) * trust.ravel()[self.voxels]
        self._inner, self._averaging = inner, patches.averaging(~wall.is_open)
        gathering = patches.gathering(self.voxels, weights)
        self._fit = LocalFit(self.shells @ self.knots, gathering, _PARABOLA, self._averaging)

    @cached_property
    def widened(self) -> "Profile":
        """The same with the wall `NUDGE` further out, which shows what its position does."""
        wall = self.wall.moved(NUDGE * self.wall.surface.cell)
        return Profile(wall, self.shapes, self.trust, self.voxels)

    @property
    def terms(self) -> Array:
        """``(voxel, shape)``: the images of the shapes."""
        return self._fit.terms

    @property
    def modelled(self) -> Array:
        """``(voxel,)``: 1 where the wall's blur reaches, fading to 0 at 2.5 cells from it."""
        return np.asarray(self.is_walled * np.clip(2.5 - np.abs(self.depths), 0, 1))

    @property
    def is_fitted(self) -> Array:
        """``(patch,)``: where there is a wall, with at least a third of the usual data."""
        totals = self._fit.weights.totals * ~self.wall.is_open
        return np.asarray(totals > max(np.quantile(totals, 0.75) / 3, 2 * _PARABOLA))

    def coefficients(self, values: Array) -> tuple[Array, Array]:
        """The a ``(patch, shape, column)`` of fluid velocities ``(voxel, column)``, without the
        last shape and with it.

        The parabola is each patch's own. The layer's terms are far noisier, so they are common to
        a wider stretch of the wall.
        """
        sums = self._fit.sums(values)
        plain, rich = (self._fit.solve(sums, len(self.shapes) - left) for left in (1, 0))
        return plain, rich

    @cached_property
    def slopes(self) -> Array:
        """``(shape,)``: each shape's derivative at the wall, per unit of length."""
        small = np.array(1e-6)
        return np.array([shape(small) / small for shape in self.shapes]) / self.wall.surface.cell

    def fit(self, velocity: Array, phases: Phases | None) -> Fitted:
        """The fluid velocity, from the measured ``velocity`` ``(component, *voxels)``.

        Without ``phases`` it is the velocity itself. With them, and with X₀ and X the
        model's images without and with encoding, and m the fluid's magnitude,

            y = y_model + X₀ / m · (velocity − angle(X / X₀) / per_speed).

        The model is fitted to y in turn.
        """
        measured = np.nan_to_num(velocity.reshape(len(velocity), -1)[:, self.voxels].T)
        if phases is None:
            gains = self.trust.ravel()[self.voxels]
            values = measured * gains[:, None]
            return Fitted(values, gains, values, values, 0 * values)
        tissue, fluid = self._signals(phases.magnitude)
        reference = tissue + fluid.sum(axis=1)
        per_speed = phases.per_speed.astype(np.float32)
        # The magnitude that goes with the velocity: a voxel outside sees the fluid beside the wall.
        level = np.abs(fluid) @ _KNOTS / np.maximum(np.abs(self.shells) @ _KNOTS, 1e-9)
        gains = np.clip(reference / np.maximum(level, 1e-30), -1, 2)
        values = measured * (gains * np.clip(self.depths + 1, 0, 1))[:, None]
        is_measured = np.isfinite(velocity[0]).ravel()[self.voxels, None]
        is_outer, signal = (self.depths < 0.5)[:, None], fluid.T.astype(np.float32)
        for _ in range(_PASSES):
            found = self._fit.solve(self._fit.sums(values), len(self.shapes) - 1)
            own = (self.spreading @ found.reshape(len(found), -1)).T.astype(np.float32)
            own = own.reshape(*found.shape[1:], -1)
            model = np.einsum("vj,jcv->vc", self.terms, own)
            angles = np.tensordot(self.knots.astype(np.float32), own * per_speed[:, None], 1)
            real, imag = (np.einsum("kv,kcv->vc", signal, f(angles)) for f in (np.cos, np.sin))
            predicted = np.arctan2(imag, real + tissue[:, None]) + np.pi * (reference < 0)[:, None]
            predicted = model * per_speed + _wrapped(predicted - model * per_speed)
            rest = measured * per_speed - predicted
            rest = np.where(is_outer, _wrapped(rest), rest) * is_measured / per_speed
            values = model + gains[:, None] * rest
        # Far from the wall, and where there is none, a voxel's phase is its velocity.
        plain = 1 - self._inner
        values = values + plain[:, None] * (measured - values)
        return Fitted(values, gains + plain * (1 - gains), model, predicted / per_speed, rest)

    @cached_property
    def _magnitudes(self) -> tuple[LocalFit, Array]:
        on_knots = _on_knots([np.ones_like, ramp, layer])
        terms = np.column_stack([np.ones(len(self.voxels)), self.shells @ on_knots])
        weights = np.clip(self.deepest - 1 - self.depths, 0, 1)
        gathering = self.wall.patches.gathering(self.voxels, weights)
        return LocalFit(terms, gathering, 2, self._averaging), on_knots

    def _signals(self, magnitude: Picture) -> tuple[Array, Array]:
        """The model's signal from tissue ``(voxel,)``, and from fluid ``(voxel, knot)``."""
        fit, on_knots = self._magnitudes
        measured = magnitude.values.ravel()[self.voxels]
        weights = self.spreading @ signed_fit(fit, 4, self.spreading, measured, magnitude.noise)[1]
        tissue, levels = weights[:, 0], weights[:, :1] + weights[:, 1:] @ on_knots.T
        levels = np.maximum(levels, 0.2 * np.abs(levels[:, _KNOTS < 3]).max(axis=1, keepdims=True))
        return tissue * (1 - self.shells.sum(axis=1)), self.shells * levels


def _wrapped(angles: Array) -> Array:
    return np.asarray(angles - 2 * np.pi * np.rint(angles / (2 * np.pi)))
