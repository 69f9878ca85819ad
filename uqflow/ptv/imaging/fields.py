"""Smooth functions over the volume, such as the brightness of particles or a spot's shape."""

from itertools import combinations_with_replacement

import numpy as np

from uqflow.ptv.arrays import Floats, robust_spread
from uqflow.ptv.cameras.soloff import basis

QUADRATIC = 10  # Soloff's terms up to degree two
KNOTS = np.linspace(-1, 1, 7)
FIELD_TERMS = QUADRATIC + 3 * len(KNOTS)
# Pairs of ridges for the quadratic and the profiles, which are never the freer.
RIDGES = np.array(list(combinations_with_replacement([0.1, 3.0, 30.0, 300.0, 1e5], 2)))


def field_terms(box: Floats, points: Floats) -> Floats:
    """Return the basis ``(n, 31)`` at ``points`` ``(n, 3)``, for a field measured in ``box``.

    It is a quadratic, and a profile along each axis for the edges of a light sheet. A little
    beyond the box ``(3, 2)`` the field stops changing.
    """
    unit = np.clip((points - box.mean(axis=1)) / (np.diff(box)[:, 0] / 2), -1.2, 1.2)
    hats = np.maximum(1 - np.abs(np.clip(unit, -1, 1)[..., None] - KNOTS) / np.diff(KNOTS)[0], 0)
    return np.hstack([basis(unit)[:, :QUADRATIC], hats.reshape(len(unit), 3 * len(KNOTS))])


def fit_field(terms: Floats, values: Floats, weight: Floats) -> Floats:
    """Fit ``values`` ``(n,)`` by robust ridge regression, and return the coefficients ``(31,)``.

    Generalised cross-validation chooses the ridges of the quadratic and of the profiles, so the
    field varies only as far as that predicts better.
    """
    residual, coefficients = values - np.median(values), np.zeros(FIELD_TERMS)
    penalty = np.repeat(np.insert(RIDGES, 0, 0, axis=1), [1, QUADRATIC - 1, 3 * len(KNOTS)], 1)
    for _ in range(2):
        size = np.abs(residual) * np.sqrt(weight)
        trust = weight / (1 + (size / (3 * robust_spread(residual * np.sqrt(weight)) + 1e-12)) ** 2)
        weighted = terms.T * (trust := trust / trust.mean())
        gram, right = weighted @ terms, weighted @ values
        inverse = np.linalg.inv(gram + penalty[:, None] * np.eye(FIELD_TERMS))
        fits, freedom = inverse @ right, np.sum(inverse * gram, axis=(1, 2))
        squares = trust @ values**2 - 2 * fits @ right + np.sum(fits @ gram * fits, axis=1)
        # Counting each degree of freedom twice guards against following chance.
        coefficients = fits[np.argmin(squares / np.maximum(len(values) - 2 * freedom, 1) ** 2)]
        residual = values - terms @ coefficients
    return coefficients
