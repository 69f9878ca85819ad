"""How far from a surface an image puts the wall.

If the wall lies ε further out, a profile f(d) becomes f(d + ε) ≈ f(d) + ε·f′(d). So ε is the weight
of f′ over that of f. For the magnitude, f is a step. For the flow, which is zero on the wall, it is
a ramp. Further terms let the image vary smoothly on each side.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # loads its subpackages on first use
from scipy import special

from uqflow.core.arrays import Array
from uqflow.fields.wall.patches import LocalFit, Patches
from uqflow.fields.wall.point_spread import PointSpread, Shape, View, step

BAND = (-2.5, 3.0)
"""The depths, in cells, of the voxels that are fitted."""
_NARROW = 0.2  # cells; the std of a Gaussian that stands for a spike
_SEARCH_STEP = 0.5  # cells
_RICE_PASSES = 8


def ramp(depth: Array) -> Array:
    """The depth, levelling off inside so that the vessel's axis is no kink."""
    return 4 * np.tanh(np.maximum(depth, 0) / 4)


def layer(depth: Array, thickness: float = 1.0) -> Array:
    """Rises from 0 on the wall to 1, within about ``thickness`` cells."""
    return 1 - np.exp(-np.maximum(depth, 0) / thickness)


def _spike(depth: Array) -> Array:
    return np.exp(-0.5 * (depth / _NARROW) ** 2) / (_NARROW * np.sqrt(2 * np.pi))


def _power(order: int) -> Shape:
    return lambda depth: np.maximum(depth, 0) ** order


@dataclass(frozen=True)
class EdgeModel:
    """The ``shapes`` of a fit: f, f′ and then the smooth terms. With ``extra`` ones it is the
    richer model that shows the error of the plain one. ``is_even`` says that the edge's height
    changes so slowly along the wall that a wider stretch may tell it."""

    shapes: tuple[Shape, ...]
    extra: tuple[Shape, ...]
    is_even: bool = False


MAGNITUDE = EdgeModel((step, _spike, np.ones_like, ramp), (layer, lambda d: ramp(-d)))
FLOW = EdgeModel((_power(1), step, np.ones_like, _power(2)), (_power(3),), is_even=True)


@dataclass(frozen=True)
class Picture:
    """An image in which a wall may show.

    Attributes
    ----------
    values : on the surface's voxels; NaN where nothing was measured.
    noise : for a modulus, the std of one real part of the complex image. It gives the noise floor.
    frames : how many frames ``values`` is the mean of.
    """

    values: Array
    noise: float = 0.0
    frames: int = 1


@dataclass(frozen=True)
class Edge:
    """A picture's edge in each patch, in cells outwards from the surface.

    Attributes
    ----------
    shift, precision : ``(patch,)``, the estimate and one over its variance; 0 where no edge shows.
    richer : the richer model's estimate less ``shift``.
    per_height, gains : ``(patch,)``, one over the edge's height, and the noise's std times that.
    rise : ``(patch,)``, the weight of the last plain term over the edge's height.
    residuals : ``(voxel,)``, the picture less the model.
    """

    shift: Array
    precision: Array
    richer: Array
    per_height: Array
    gains: Array
    rise: Array
    residuals: Array


class EdgeFit:
    """An `EdgeModel` on one surface, ready for any picture whose voxels ``measured`` are known.

    The richer model is left out unless ``rich``.
    """

    def __init__(
        self,
        model: EdgeModel,
        patches: Patches,
        view: View,
        spread: PointSpread,
        measured: Array,
        rich: bool = False,
    ) -> None:
        voxels = patches.voxels(*BAND)
        self.voxels = voxels = voxels[measured.ravel()[voxels]]
        terms = view.images(model.shapes + model.extra * rich, spread, voxels)
        averaging = patches.wide if rich else scipy.sparse.eye_array(len(patches))
        self._fit = LocalFit(terms, patches.gathering(voxels), len(model.shapes), averaging)
        self._spreading = patches.spreading(voxels)
        self._even = patches.wide if model.is_even else None
        # Neighbours in an interpolated image share their noise.
        self._noise_area = 1 / float(np.prod(spread.band[: measured.ndim]))

    def edge(self, picture: Picture) -> Edge:
        """Where the ``picture`` has its edge."""
        fit, measured = self._fit, picture.values.ravel()[self.voxels]
        values, weights, model = signed_fit(fit, fit.own, self._spreading, measured, picture.noise)
        scatter = np.maximum(fit.scatter(values), picture.noise**2 / picture.frames)
        scatter += 1e-8 * np.sum(measured**2) / max(len(measured), 1) + 1e-100
        unit = np.einsum("paj,pjk,pak->ap", fit.inverse[:, :2], fit.noise, fit.inverse[:, :2])
        known = np.isfinite(scatter) & (unit > 0).all(axis=0)
        scatter = np.where(known, scatter, 0) * self._noise_area
        height, moved = weights[:, 0], weights[:, 1]
        of_height = unit[0] * scatter
        if self._even is not None:  # twice the width holds at least twice the voxels
            shares = self._even * known
            total = np.maximum(shares.sum(axis=1), 1e-12)
            height, of_height = shares @ height / total, shares @ of_height / (2 * total)
        # An edge counts as far as its height stands three stds clear of zero.
        clear = np.maximum(height**2 - 9 * of_height, 0) * known
        per_height = np.divide(1, height, out=np.zeros(len(height)), where=clear > 0)
        precision = np.divide(clear, unit[1] * scatter, out=np.zeros(len(clear)), where=clear > 0)
        rich = fit.solve(fit.sums(values[:, None]), fit.terms.shape[1])[..., 0]
        # The richer model's edge may be lower, but one of under half the height is a chance.
        lowered = np.clip(rich[:, 0] * per_height, 0.5, 2)
        richer = (rich[:, 1] / lowered - moved) * per_height
        gains = per_height * np.sqrt(scatter)
        rise = weights[:, fit.own - 1] * per_height
        return Edge(moved * per_height, precision, richer, per_height, gains, rise, values - model)

    def change(self, edge: Edge, difference: Array, noise: float) -> tuple[Array, Array]:
        """How far the ``edge`` moves if its picture changes by ``difference`` ``(voxel,)``, and
        the ``gains`` of that shift for a ``noise`` of this std. A mere change of brightness moves
        nothing."""
        changes = self._fit.solve(self._fit.sums(difference[:, None]), self._fit.own)[..., 0]
        higher, moved = changes[:, :2].T * edge.per_height
        # An edge that fades to under half has more likely moved away.
        scale = np.maximum(1 + higher, 0.5)
        gains = noise * np.sqrt(self._noise_area) * edge.per_height / scale
        return (moved - edge.shift * higher) / scale, gains

    def noise(self, edge: Edge, white: Array) -> tuple[Array, Array]:
        """The errors ``(patch, realisation)`` of the ``edge``'s ``shift`` and ``richer``, from
        ``white`` noise ``(voxel, realisation)``."""
        fit, sums = self._fit, self._fit.sums(white)
        plain, rich = (
            edge.gains[:, None] * fit.solve(sums, count)[:, 1]
            for count in (fit.own, fit.terms.shape[1])
        )
        return plain, rich - plain


def signed_fit(
    fit: LocalFit, count: int, spreading: Any, measured: Array, noise: float
) -> tuple[Array, Array, Array]:
    """Fit the first ``count`` terms to a modulus ``measured`` ``(voxel,)``.

    Beside a dark background the ringing is negative, and noise lifts a modulus by up to 1.25 stds.
    So the data's departure from the model's mean modulus (Rice's) is added to the signed model,
    which is then fitted again. Returns those signed data, the weights ``(patch, term)`` and the
    model ``(voxel,)``.
    """
    values = measured
    for left in reversed(range(_RICE_PASSES + 1 if noise else 1)):
        weights = fit.solve(fit.sums(values[:, None]), count)[..., 0]
        model = np.einsum("vj,vj->v", fit.terms, spreading @ weights)
        faint = np.flatnonzero(model < 5 * noise)
        if not left or not len(faint):
            break
        x = (model[faint] / (2 * noise)) ** 2
        mean = noise * np.sqrt(np.pi / 2) * ((1 + 2 * x) * special.i0e(x) + 2 * x * special.i1e(x))
        values = measured.astype(float)
        values[faint] = model[faint] + (measured[faint] - mean) * np.tanh(2 * model[faint] / noise)
    return values, weights, model


def search(patches: Patches, picture: Picture, reach: float) -> Array:
    """``(patch,)``: the shift, within ``reach`` cells, of the step that best explains a picture.

    This brings a surface close enough for `EdgeFit`. It is 0 where no step explains half of the
    picture's variance. The fluid is brighter all along the wall, or darker.
    """
    surface = patches.surface
    voxels = patches.voxels(-reach - 1.5, reach + 1.5)
    weights, values = patches.gathering(voxels), picture.values.ravel()[voxels]
    shifts = np.arange(-reach, reach + _SEARCH_STEP / 2, _SEARCH_STEP)
    steps = np.clip(surface.depth.ravel()[voxels, None] / surface.cell + shifts + 0.5, 0, 1)
    total = np.maximum(weights.totals, 1e-12)[:, None]

    def covariance(one: Array, other: Array) -> Array:
        return np.asarray(weights @ (one * other) - (weights @ one) * (weights @ other) / total)

    column = values[:, None]
    spreads = covariance(steps, steps) * covariance(column, column)
    match = covariance(steps, column) / np.sqrt(np.maximum(spreads, 1e-12 * spreads.max() + 1e-300))
    match *= np.sign(patches.mean(match).sum())
    clear = patches.wide @ np.maximum(match.max(axis=1), 0) ** 2 > 0.5
    return np.asarray(shifts[match.argmax(axis=1)] * clear)
