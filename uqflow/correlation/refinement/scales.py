"""The displacement from three sizes of window, each used as far as the images call for it.

    d = wide + kept · (chosen + refined · (fine − chosen) − wide)

``kept`` is near 1 where the flow has detail, and falls to 0 where the chosen window has too little
signal, as in thin seeding. ``refined`` rises from 0 where the particles within a window move
differently, by more than the images' noise explains.
"""

from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import filtered, gaussian, local_mean, ratio
from uqflow.correlation.refinement.equations import Equations
from uqflow.correlation.refinement.response import FINE, USUAL_SHARE, WIDE, Response
from uqflow.correlation.refinement.scatter import (
    BROAD,
    Scatter,
    level_from_images,
    one_sidedness,
    share_left,
)
from uqflow.uncertainty.excess import excess_variance

TOLERATED_NOISE = 0.1
"""In px, the usual accuracy of PIV. A window with more noise than this is widened."""

# A spectrum of k^(−5/3) has 1 / (2^(2/3) − 1) = 1.7 times an octave's variance below that octave,
# and steeper ones have less. This bounds what is believed of motion finer than the window.
_MOST_SUBGRID = 2


@dataclass(frozen=True)
class Estimate:
    """The displacement on the cells, and what is known of it: ``(2, row, col)``, in px or px².

    Attributes
    ----------
    structure : the displacement less the wide window's.
    kept : the chosen window's share; the wide one has the rest.
    widening : how far that has fallen below its usual value, from 0 to 1.
    noise, wide_noise : the variances of the random error, and of the part that is alike over a
        widened window.
    fine_noise : the variance that the fine window adds.
    image_noise : the variance from the images' noise, were the window not widened.
    detail : the variance of the true flow's part between the chosen and the wide window.
    subgrid : the variance of the particles' true displacements about the result.
    precision : G·J under the wide window, ``(row, col)``.
    """

    displacement: Array
    structure: Array
    kept: Array
    widening: Array
    noise: Array
    wide_noise: Array
    fine_noise: Array
    image_noise: Array
    detail: Array
    subgrid: Array
    precision: Array


def estimate(
    equations: Equations, start: Array, std: float, gains: Response, noise_area: float
) -> Estimate:
    """Solve the ``equations`` from ``start``, for a chosen window of ``std`` cells.

    With Var(m) = φ·J in the cells, a solution has the variance φ / (G·J) times one of the
    ``gains``. ``noise_area`` is in px². With k = ``kept``, r = ``refined``, Δ = chosen − wide and
    F = fine − chosen, the noise of d = wide + k·(Δ + r·F) is

        Var(wide) + 2k·Cov(wide, Δ) + k²·Var(Δ)  +  k²·(2r·Cov(chosen, F) + r²·Var(F)).

    The last term counts only the images' noise, as the particles' scatter is in ``subgrid``. r is
    the share of φ beyond the images' noise, as far as a flow's spectrum could account for it.
    """
    in_fine, in_chosen, in_wide = (
        filtered(equations.precision, gaussian(scale * std)) for scale in (FINE, 1, WIDE)
    )
    around, usual = in_wide.mean(axis=0), equations.precision.mean()
    wide = equations.solved(start, WIDE * std, around + 0.1 * usual)
    chosen = equations.solved(start, std, around)
    fine = equations.solved(chosen, FINE * std, around)

    scatter = Scatter.about(
        chosen, equations, share_left(equations, in_chosen, gains.absorbed), std
    )
    level, from_images = scatter.level(), level_from_images(equations, std, noise_area)
    unit, wide_unit = (ratio(level, each + 1e-4 * usual) for each in (in_chosen, in_wide))
    unit *= one_sidedness(equations, std)
    wide_unit *= one_sidedness(equations, WIDE * std)
    detail, kept = _detail(chosen - wide, gains.detail * unit, gains.chosen * unit, std)

    excess = scatter.of_particles(from_images)
    subgrid = np.minimum(excess, _MOST_SUBGRID * detail)
    believed = ratio(subgrid.sum(axis=0), excess.sum(axis=0))
    refined = believed * np.maximum(1 - ratio(from_images, level), 0)
    # That share of the scatter is motion, not noise, so it is no reason to lean on the wide window.
    kept += (1 - kept) * refined * np.minimum(kept / USUAL_SHARE, 1)
    sharpened = chosen + refined * (fine - chosen)
    fine_left = share_left(equations, in_fine, gains.fine_absorbed)
    left = ((1 - refined) * np.sqrt(scatter.left) + refined * np.sqrt(fine_left)) ** 2
    remaining = Scatter.about(sharpened, equations, left, std).of_particles(from_images)

    widening, structure = np.maximum(1 - kept / USUAL_SHARE, 0), kept * (sharpened - wide)
    of_wide, of_images = gains.wide * wide_unit, (1 - refined) * unit
    added = kept * (2 * gains.shared * np.sqrt(unit * wide_unit) + kept * gains.detail * unit)
    fine_gain = refined * (2 * gains.fine_shared + refined * gains.fine_detail)
    return Estimate(
        displacement=wide + structure,
        structure=structure,
        kept=kept,
        widening=widening,
        noise=added + (1 - widening) ** 2 * of_wide,
        wide_noise=widening * (2 - widening) * of_wide,
        fine_noise=kept**2 * fine_gain * of_images,
        image_noise=gains.usual * of_images,
        detail=detail,
        subgrid=np.minimum(subgrid, remaining),
        precision=in_wide.sum(axis=0),
    )


def _detail(difference: Array, its_noise: Array, noise: Array, std: float) -> tuple[Array, Array]:
    """The true variance in the ``difference`` of two windows, and the share of it to keep.

    That share is Wiener's gain, but at least the usual one while the chosen window's variance
    ``noise`` is tolerable. The pool weighs each cell by the precision of its square.
    """
    weights = (noise + TOLERATED_NOISE**2) ** -2
    detail = excess_variance(difference, its_noise, lambda d: local_mean(d, weights, BROAD * std))
    signal = detail + np.minimum(its_noise * USUAL_SHARE / (1 - USUAL_SHARE), TOLERATED_NOISE**2)
    return detail, ratio(signal, signal + its_noise)
