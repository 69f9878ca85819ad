"""A first, robust polynomial through the phase of static tissue."""

from itertools import product

import numpy as np

from uqflow.core.arrays import Array
from uqflow.mri.flow.components import wrap

_KEPT_SHARE = 0.55
_CONCENTRATIONS = 6


def polynomial_terms(positions: Array, order: int, volume: tuple[int, ...]) -> Array:
    """The monomials ``(point, term)`` up to ``order``, at pixel positions ``(point, 3)``.

    Each axis of an image of the shape ``volume`` runs from −1 to 1. One of n pixels has no powers
    beyond n − 1, so a 2-D image has none of z.
    """
    scaled = 2 * positions / np.maximum(np.array(volume) - 1, 1) - 1
    powers = [p for p in product(*(range(min(order + 1, n)) for n in volume)) if sum(p) <= order]
    return np.stack([np.prod(scaled**power, axis=1) for power in powers], axis=1)


def first_plane(phase: Array, where: Array) -> Array:
    """A plane ``(z, y, x)`` through the ``phase`` of the pixels ``where``, even if it wraps.

    Its slopes are the mean phase differences between neighbours, which wraps do not change.
    """
    phasor, plane = np.exp(1j * phase) * where, np.zeros(phase.shape)
    for axis, position in enumerate(np.ix_(*map(range, phase.shape))):
        turned = np.moveaxis(phasor, axis, 0)
        plane += np.angle(np.vdot(turned[:-1], turned[1:])) * position
    return plane + np.angle(np.sum(np.exp(1j * wrap(phase - plane)[where])))


def trimmed_fit(terms: Array, values: Array, stds: Array, positions: Array) -> Array:
    """Least trimmed squares: the coefficients ``(term, component)`` that fit 55% of the points.

    ``terms`` is ``(point, term)``, ``values`` ``(point, component)`` and ``stds`` ``(point,)``.
    Vessels and wrapped-around tissue are compact patches, so the search starts from each half of
    the ``positions`` ``(point, 3)``, from all points, and from those nearest the median value.
    """
    design, data = terms / stds[:, None], values / stds[:, None]
    count = min(len(data), max(round(_KEPT_SHARE * len(data)), 2 * terms.shape[1]))
    orders = [side * along for along in positions.T if np.ptp(along) for side in (1, -1)]
    orders.append(np.abs(values - np.median(values, axis=0)).sum(axis=1))
    fits = []
    for kept in [np.arange(len(data)), *(np.argsort(order)[:count] for order in orders)]:
        for _ in range(_CONCENTRATIONS):
            coefficients = np.linalg.lstsq(design[kept], data[kept], rcond=1e-6)[0]
            squares = np.sum((data - design @ coefficients) ** 2, axis=1)
            kept = np.argsort(squares)[:count]
        fits.append((squares[kept].sum(), coefficients))
    return min(fits, key=lambda fit: fit[0])[1]
