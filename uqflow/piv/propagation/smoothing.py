"""The error that a prior makes by smoothing the flow, beyond what its posterior allows for.

Putting back what the prior took from the vectors changes the pressure. If the prior is right, that
change is noise, which realisations predict. Whatever else it holds is flow that was smoothed away.
"""

import numpy as np

from uqflow.piv.posterior.velocity import KrigedVelocity
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.frame_effect import FrameEffect, mean_square
from uqflow.piv.propagation.response import Errors, Response
from uqflow.piv.propagation.solution import Solution
from uqflow.piv.propagation.sources import SMOOTHING
from uqflow.uncertainty.excess import excess_variance

_WIDTHS = (1.0, 2.0, 4.0)  # in measured nodes. The noise averages out under them; a bias does not.
_SIGNIFICANT = 4.0  # standard deviations, which noise passes at one node in 16,000


def smoothing_error(series: Series, index: int, solution: Solution, widening: float) -> FrameEffect:
    """The prior's own error in frame ``index``.

    The change δp from putting the measured vectors back is averaged under Gaussians of several
    widths. Where it is significant, its excess over its noise is a variance. That noise truly has
    ``widening`` times the stated variance.
    """
    momentum, mesh, refine = solution.momentum, series.mesh, series.settings.refine
    posteriors = {at: series.observation(index + at).posterior for at in momentum.offsets}
    removed = {at: p.removed() for at, p in posteriors.items() if isinstance(p, KrigedVelocity)}
    changes = Response(momentum, solution.means).pressure_change(Errors(removed))
    variance, fluid = np.zeros(mesh.size), momentum.geometry.poisson.fluid
    for width in np.multiply(_WIDTHS, refine):
        smooth = mesh.blurred(changes, fluid, width)
        noise = widening * mesh.blurred(mean_square(smooth[:, 1:]), fluid, width)
        significant = smooth[:, 0] ** 2 > _SIGNIFICANT**2 * noise
        variance = np.maximum(variance, significant * excess_variance(smooth[:, 0], noise))
    return FrameEffect.of_patches(SMOOTHING, variance, solution.weights, mesh, _WIDTHS[1] * refine)
