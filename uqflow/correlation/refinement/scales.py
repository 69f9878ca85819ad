"""The displacement from three sizes of window, each used as far as the images call for it.

The chosen window stands unless one of two things holds. Where it has too little signal, as in thin
seeding, the result leans on a window twice as wide. Where the particles within it move differently,
by more than the images' noise explains, a finer window adds the detail.
"""

from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import filtered, gaussian, local_mean, ratio
from uqflow.correlation.refinement.equations import Equations
from uqflow.correlation.refinement.response import FINE, USUAL_SHARE, WIDE, Response

TOLERATED_NOISE = 0.1
"""In px, the usual accuracy of PIV. A window with more noise than this is widened."""

# Stds of the Gaussians over which statistics are pooled, in stds of the window. The noise level
# needs some thirty particles; the smaller one spans 3 × 3 vectors.
_BROAD, _NEAR = 2.5, 1.6
_MOST_ABSORBED = 0.9


@dataclass(frozen=True)
class Estimate:
    """The displacement on the cells in px, and what is known of it. All are ``(2, row, col)``.

    Attributes
    ----------
    noise, wide_noise : the variances of the random errors from the chosen and the wide window.
    fine_noise : the variance that the fine window adds.
    image_noise : the variance that the chosen window alone would have from the images' noise.
    kept : the chosen window's share; the wide one has the rest.
    widening : how far that has fallen below its usual value, from 0 to 1.
    detail : the variance of the true flow's part that lies between those two windows.
    precision : G·J under the wide window, summed over the components; ``(row, col)``.
    subgrid : the variance of the particles' true displacements about the chosen window's field.
    """

    displacement: Array
    noise: Array
    wide_noise: Array
    fine_noise: Array
    image_noise: Array
    kept: Array
    widening: Array
    detail: Array
    subgrid: Array
    precision: Array


def estimate(
    equations: Equations, start: Array, std: float, gains: Response, noise_area: float
) -> Estimate:
    """Solve the ``equations`` from ``start``, for a chosen window of ``std`` cells.

    The residuals give the factor φ in Var(m) = φ·J, and a window's variance is φ / (G·J) times its
    gain. This is the method of correlation statistics (Wieneke 2015),
    pooled so that a window with few particles does not judge itself. ``noise_area`` is in px².
    """
    precision = equations.precision
    in_chosen, in_wide = (filtered(precision, gaussian(scale * std)) for scale in (1, WIDE))
    chosen = equations.solved(start, std, in_wide.mean(axis=0))
    wide = equations.solved(start, WIDE * std, in_wide.mean(axis=0) + 0.1 * precision.mean())

    def pooled(values: Array, reach: float) -> Array:
        return np.asarray(filtered(values, gaussian(reach * std)))

    # The solution follows a cell that has much of its window's weight, and hides its noise.
    left = precision * (
        1 - np.minimum(gains.absorbed * ratio(precision, in_chosen), _MOST_ABSORBED)
    )
    squares, total = equations.residual(chosen) ** 2, precision.sum(axis=0)
    scatter = ratio(pooled(squares.sum(axis=0), _BROAD), pooled(left.sum(axis=0), _BROAD))
    from_images = 2 * noise_area * local_mean(equations.image_noise, total, _BROAD * std)
    tiny = np.float32(1e-4) * precision.mean() + np.finfo(np.float32).tiny
    unit, wide_unit = scatter / (in_chosen + tiny), scatter / (in_wide + tiny)

    difference, its_noise = chosen - wide, gains.detail * unit
    trust = (gains.chosen * unit + TOLERATED_NOISE**2) ** -2
    detail = np.maximum(local_mean(difference**2 - its_noise, trust, _BROAD * std), 0)
    signal = detail + np.minimum(its_noise * USUAL_SHARE / (1 - USUAL_SHARE), TOLERATED_NOISE**2)
    kept = ratio(signal, signal + its_noise)

    # A true scatter s² of the particles' displacements adds s²·J² to a cell's squared residual.
    # A flow has no more variance below a window's size than in the octaves just above it.
    excess = ratio(pooled(squares - from_images * left, _NEAR), pooled(precision**2, _NEAR))
    subgrid = np.clip(excess, 0, 2 * detail)
    refined = np.maximum(1 - ratio(from_images, scatter), 0) * ratio(
        subgrid.sum(0), np.maximum(excess, 0).sum(0)
    )
    kept += (1 - kept) * refined * np.minimum(kept / USUAL_SHARE, 1)

    widening = np.maximum(1 - kept / USUAL_SHARE, 0)
    wide_noise = gains.wide * wide_unit
    noise = wide_noise + kept * (2 * gains.shared * np.sqrt(unit * wide_unit) + kept * its_noise)
    wide_noise *= widening * (2 - widening)

    fine = equations.solved(chosen, FINE * std, in_wide.mean(axis=0))
    return Estimate(
        displacement=wide + kept * (difference + refined * (fine - chosen)),
        noise=noise - wide_noise,
        wide_noise=wide_noise,
        fine_noise=kept**2
        * refined
        * (2 * gains.fine_shared + refined * gains.fine_detail)
        * unit
        * (1 - refined),
        image_noise=gains.chosen * unit * (1 - refined),
        kept=kept,
        widening=widening,
        detail=detail,
        subgrid=subgrid,
        precision=in_wide.sum(axis=0),
    )
