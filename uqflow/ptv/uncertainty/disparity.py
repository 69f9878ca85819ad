"""Disparity statistics (section 2.2), and what they need in order to stand for image errors."""

import numpy as np
from scipy.special import betaln, ndtr

from uqflow.ptv.arrays import Booleans, Floats, Integers

HISTOGRAM_BINS = 15
AREA_RULE = 0.05
# Matching prefers small disparities, so a small one earns only so much trust: no fewer than six.
TAIL_DOFS = np.array([6.0, 8, 12, 16, 24, 40, 80, 200])


def gaussian_width(values: Floats) -> Floats:
    """The paper's standard deviation ``(k,)`` of each column of ``(n, k)``; NaN marks no value.

    It is that of a Gaussian fitted to the histogram, unless the areas under the two differ by more
    than 5%. Then it is that of the values.
    """
    known = np.isfinite(values)
    count = known.sum(axis=0)
    centred = np.where(known, values, 0.0)
    centred = (centred - centred.sum(axis=0) / np.maximum(count, 1)) * known
    std = np.sqrt(np.sum(centred**2, axis=0) / np.maximum(count - 1, 1))
    edges = np.linspace(-4, 4, HISTOGRAM_BINS + 1)
    index = np.searchsorted(edges, centred / np.maximum(std, 1e-300))
    slots = len(edges) + 1
    flat = (index + slots * np.arange(values.shape[1]))[known]
    histogram = np.bincount(flat, minlength=slots * values.shape[1]).reshape(-1, slots)[:, 1:-1]
    # The height is linear, so a search over centre and width is the whole least-squares fit.
    score = histogram @ _SHAPES.T
    best = np.argmax(score**2 / _NORMS, axis=1)
    area = score[np.arange(len(best)), best] / _NORMS[best]
    trapezoid = np.trapezoid(histogram, axis=1)
    fits = np.abs(area - trapezoid) <= AREA_RULE * trapezoid
    return np.where(count > 1, np.where(fits, _WIDTHS[best], 1.0) * std, np.nan)


_WIDTHS, _CENTRES = (
    grid.ravel() for grid in np.meshgrid(np.geomspace(0.1, 1.5, 200), np.linspace(-0.4, 0.4, 9))
)
_SHAPES = np.diff(
    ndtr((np.linspace(-4, 4, HISTOGRAM_BINS + 1) - _CENTRES[:, None]) / _WIDTHS[:, None])
)
_NORMS = np.sum(_SHAPES**2, axis=1)


def kept_variance(variance: Floats, tolerance: float) -> Floats:
    """Return the factor by which the matching tolerance lowers the variance of disparities.

    Matching rejects disparities longer than ``tolerance`` (px). Of a round Gaussian with
    ``variance`` (px²) per axis, those that pass have 1 − c / (eᶜ − 1) of it, with c = tolerance² /
    (2 variance).
    """
    cut = np.clip(tolerance**2 / (2 * np.maximum(variance, 1e-12)), 0.5, 50)
    return 1 - cut / np.expm1(cut)


def tail_dof(chi_squared: Floats, dof: Integers) -> float:
    """The degrees of freedom of the Student distribution whose tails best fit the disparities.

    ``chi_squared`` ``(n,)`` has the mean ``dof``. If particles differ in ways that their fits do
    not show, its tail is longer than χ²'s, and a particle's own disparity tells of its error.
    """
    nu = TAIL_DOFS[:, None]
    scaled, half = chi_squared / (nu - 2), dof / 2
    log_density = -half * np.log(nu - 2) - (half + nu / 2) * np.log1p(scaled)
    values, counts = np.unique(half, return_counts=True)
    likelihood = log_density.sum(axis=1) - betaln(values, nu / 2) @ counts
    return float(TAIL_DOFS[np.argmax(likelihood)])


def student_factor(chi_squared: Floats, dof: Integers | int, tail: float) -> Floats:
    """Return the factor on a particle's variance that its own disparity calls for.

    If errors follow Student's distribution with ``tail`` degrees of freedom, a particle whose
    disparity gives ``chi_squared`` on ``dof`` degrees of freedom has the expected variance (tail −
    2 + χ²) / (tail − 2 + dof) times the usual one.
    """
    return (tail - 2 + chi_squared) / (tail - 2 + dof)


def mean_square_bias(
    disparity: Floats, variance: Floats, known: Booleans, groups: list[Integers]
) -> Floats:
    """Estimate the squared mean disparity ``(groups, 2N)`` of each sub-volume, in px².

    ``disparity``, its ``variance`` and whether it is ``known`` are ``(n, 2N)``. The square of a
    mean of noisy values is too large by the mean's variance; this estimate is not, so it can be
    negative.
    """
    squares = np.zeros((len(groups), disparity.shape[1]))
    for number, rows in enumerate(groups):
        weight = known[rows] / (variance[rows] + np.median(variance[rows]))
        weight /= np.maximum(weight.sum(axis=0), 1e-300)
        terms = weight * disparity[rows]
        # Products of different particles only, so that each one's own noise drops out.
        pairs = np.maximum(1 - np.sum(weight**2, axis=0), 0.1)
        squares[number] = (terms.sum(axis=0) ** 2 - np.sum(terms**2, axis=0)) / pairs
    return squares
