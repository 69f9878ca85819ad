"""Each dot's centre to a few hundredths of a pixel, by a fit to its image.

About its centre, at the offset d, a dot's image is

    I(d) = B + g·d + A·(1 + h·d)·S(k − dᵀ·Q·d),    S(t) = 1/(1 + e⁻ᵗ).

That is an ellipse with a soft edge where dᵀ·Q·d = k, on a sloping ground; a small k makes it a
Gaussian. The true profile differs, but both are symmetric about the centre, so that does not shift
it. The light's slope h across the dot would, and is taken from the contrasts A of the dots around.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from uqflow.core.arrays import Array
from uqflow.formats.importers.ptv.plates.blobs import Blobs, binned

_LARGEST_RADIUS = 5
"""In pixels. Larger dots are binned, which keeps their centres and bounds the work."""
_DOTS_AT_ONCE = 256
_STEPS = 14
_SIGNIFICANT = 6
"""A dot's contrast is at least this many of its standard errors."""
_SPECK = 6
"""A pixel this many RMS misfits off the first fit gets no weight in the second."""
# The unknowns are the centre (2), Q (3), k, A, B and g (2).
_CENTRE, _FORM, _EDGE, _CONTRAST, _GROUND = slice(0, 2), slice(2, 5), 5, 6, 7


class Centres(NamedTuple):
    """Of each dot: ``pixel`` ``(n, 2)`` and its ``std`` ``(n,)`` in px, which is infinite for one
    that was not fitted or is cut by the image's edge; and its ellipse, as the matrix ``(n, 2, 2)``
    whose eigenvalues are the squared half-axes.
    """

    pixel: Array
    std: Array
    ellipse: Array


def fit_centres(image: Array, dots: Blobs) -> Centres:
    """Fit the ``dots``, two or more, in ``image`` ``(row, col)``."""
    factor = max(1, int(2**0.5 * dots.width / _LARGEST_RADIUS))
    level, radius = binned(image, factor), 2**0.5 * dots.width / factor
    start = (dots.pixel - (factor - 1) / 2) / factor
    neighbours = KDTree(start).query(start, range(2, min(len(start), 9) + 1))[1]
    to_others = start[neighbours] - start[:, None]
    unknowns = np.zeros((len(start), 10))
    unknowns[:, _CENTRE], unknowns[:, _EDGE] = start, 3
    unknowns[:, _FORM] = np.array([3, 0, 3]) / radius**2
    std, light = np.zeros(len(start)), np.zeros_like(start)
    for steps in (_STEPS, _STEPS // 3):
        for first in range(0, len(start), _DOTS_AT_ONCE):
            own = slice(first, first + _DOTS_AT_ONCE)
            window = _window(level, unknowns[own, _CENTRE], 2 * radius + 2, to_others[own])
            if steps < _STEPS:
                window = _without_specks(window, unknowns[own], light[own])
            unknowns[own], std[own] = _fit(unknowns[own], window, light[own], steps)
        is_sound = (dots.shade * unknowns[:, _CONTRAST] > 0) & np.isfinite(std)
        is_sound &= np.linalg.norm(unknowns[:, _CENTRE] - start, axis=1) < radius
        unknowns[~is_sound, _CENTRE] = start[~is_sound]
        peak = np.abs(unknowns[:, _CONTRAST]) * expit(unknowns[:, _EDGE])
        light = _slope(np.log(peak + 1e-30), is_sound, neighbours, to_others)
    xx, xy, yy = unknowns[:, _FORM].T
    inverse = np.array([[yy, -xy], [-xy, xx]]).T / (xx * yy - xy**2)[:, None, None]
    ellipse = inverse * np.logaddexp(np.log(2), unknowns[:, _EDGE, None, None])  # at half height
    extent = np.sqrt(np.diagonal(ellipse, axis1=1, axis2=2))
    centre = unknowns[:, _CENTRE]
    is_sound &= ((centre > extent) & (centre < np.array(level.shape[::-1]) - 1 - extent)).all(1)
    std = np.where(is_sound, factor * std, np.inf)
    return Centres(factor * centre + (factor - 1) / 2, std, factor**2 * ellipse)


def _slope(values: Array, is_sound: Array, neighbours: Array, to_others: Array) -> Array:
    """The gradient ``(n, 2)`` of the dots' ``values``, by a plane through each one's neighbours."""
    design = np.concatenate([to_others, np.ones((*neighbours.shape, 1))], axis=2)
    design *= is_sound[neighbours, None]
    return np.asarray((np.linalg.pinv(design, 1e-4) @ values[neighbours, None])[:, :2, 0])


class _Window(NamedTuple):
    """Each dot's pixels: their places ``(dot, pixel, 2)``, values and weights ``(dot, pixel)``."""

    place: Array
    value: Array
    weight: Array


def _window(image: Array, centre: Array, reach: float, to_others: Array) -> _Window:
    """The pixels within ``reach`` of each centre, and less than halfway to a neighbouring dot.

    The weights fall off over one pixel and are symmetric about the centre, as the fit needs.
    """
    span = np.arange(-int(reach) - 1, int(reach) + 2)
    square = np.stack(np.meshgrid(span, span), axis=-1).reshape(-1, 2)
    place = np.rint(centre).astype(int)[:, None] + square[np.hypot(*square.T) < reach + 1]
    offset, distance = place - centre[:, None], np.linalg.norm(to_others, axis=2)[:, None] + 1e-9
    inside = (distance / 2 - np.abs(offset @ to_others.mT) / distance).min(axis=2) + 0.5
    weight = np.clip(np.minimum(reach - np.linalg.norm(offset, axis=2), inside), 0, 1)
    held = np.clip(place, 0, np.array(image.shape[::-1]) - 1)
    weight *= (held == place).all(axis=2)
    return _Window(place.astype(float), image[held[..., 1], held[..., 0]].astype(float), weight)


def _model(unknowns: Array, window: _Window, light: Array) -> tuple[Array, Array]:
    """The weighted misfit ``(dot, pixel)``, and the derivatives ``(dot, unknown, pixel)``."""
    x0, y0, xx, xy, yy, edge, contrast, ground, gx, gy = unknowns.T[..., None]
    x, y = window.place[..., 0] - x0, window.place[..., 1] - y0
    along_x, along_y = xx * x + xy * y, xy * x + yy * y
    disc = expit(edge - x * along_x - y * along_y)
    lit = disc * (1 + light[:, :1] * x + light[:, 1:] * y)
    rim, root = contrast * lit * (1 - disc), np.sqrt(window.weight)
    slopes = [2 * rim * along_x - gx, 2 * rim * along_y - gy, -rim * x**2, -2 * rim * x * y]
    slopes += [-rim * y**2, rim, lit, np.ones_like(x), x, y]
    misfit = window.value - ground - gx * x - gy * y - contrast * lit
    return root * misfit, root[:, None] * np.stack(slopes, axis=1)


def _without_specks(window: _Window, unknowns: Array, light: Array) -> _Window:
    """The window with Tukey's weights, which leave out hot pixels and specks of dust."""
    misfit = _model(unknowns, window, light)[0]
    count = np.maximum(window.weight.sum(axis=1, keepdims=True), 1)
    variance = np.sum(misfit**2, axis=1, keepdims=True) / count
    share = misfit**2 / (_SPECK**2 * variance + 1e-30)
    return window._replace(weight=window.weight * np.maximum(1 - share, 0) ** 2)


def _fit(unknowns: Array, window: _Window, light: Array, steps: int) -> tuple[Array, Array]:
    """Levenberg–Marquardt steps for all dots at once. Returns the unknowns and the centres' stds.

    While the contrast is still 0, the first step finds it and the ground.
    """
    misfit, slopes = _model(unknowns, window, light)
    damping = np.full(len(unknowns), 1e-3)
    for _ in range(steps):
        step = np.linalg.solve(_normal(slopes, damping), slopes @ misfit[..., None])[..., 0]
        trial = unknowns + step
        trial[:, _EDGE] = np.maximum(trial[:, _EDGE], 0)  # below it, k and A do the same
        xx, xy, yy = trial[:, _FORM].T
        new_misfit, new_slopes = _model(trial, window, light)
        better = np.sum(new_misfit**2, axis=1) <= np.sum(misfit**2, axis=1)
        better &= (xx > 0) & (xx * yy > xy**2)
        unknowns = np.where(better[:, None], trial, unknowns)
        misfit[better], slopes[better] = new_misfit[better], new_slopes[better]
        damping = np.where(better, damping / 5, damping * 10)
    variance = np.sum(misfit**2, axis=1) / np.maximum(window.weight.sum(axis=1) - 10, 1)
    covariance = np.linalg.inv(_normal(slopes, np.full(len(slopes), 1e-9)))
    std = np.sqrt(variance * np.abs(covariance[:, 0, 0] + covariance[:, 1, 1]) / 2)
    signal = np.abs(unknowns[:, _CONTRAST]) * np.linalg.norm(slopes[:, _CONTRAST], axis=1)
    return unknowns, np.where(signal > _SIGNIFICANT * np.sqrt(variance), std, np.inf)


def _normal(slopes: Array, damping: Array) -> Array:
    """JᵀJ for each dot, with its diagonal raised by the share ``damping``."""
    normal = slopes @ slopes.mT
    return np.asarray(normal + np.eye(10) * (damping[:, None, None] * normal + 1e-20))
