"""The error that a prior makes by smoothing the flow, beyond what its posterior allows for.

Putting back what the prior took from the vectors changes the pressure. If the prior is right, that
change is noise, which the draws predict. Whatever else it holds is flow that was smoothed away.
"""

import numpy as np
from scipy import sparse

from uqflow.piv.posterior.velocity import KrigedVelocity
from uqflow.piv.pressure.series import Series
from uqflow.piv.propagation.effect import Effect, mean_square
from uqflow.piv.propagation.response import Errors, Response
from uqflow.piv.propagation.whole_error import CURL, SMOOTHING

_WIDTHS = (1.0, 2.0, 4.0)  # in measured nodes. The noise averages out under them; a bias does not.
_SIGNIFICANT = 4.0  # standard deviations


def smoothing_error(
    series: Series, index: int, weights: sparse.csr_array, ratio: float
) -> dict[str, Effect]:
    """The prior's own error in frame ``index``, by budget line. ``weights`` is ``(scalar, node)``.

    The change δp from putting the measured vectors back is averaged under Gaussians of several
    widths. Where δp is beyond four standard deviations of its noise, δp²'s excess is a variance.

    ``ratio`` is the variance that the vectors' errors truly have over the stated one, from their
    curl. The prior is not known to filter errors that the noise model lacks, so ``ratio`` − 1 times
    the variance of what it takes from the noise goes to the curl check's line.
    """
    momentum, mesh = series.momentum(index), series.mesh
    posteriors = {at: series.observation(index + at).posterior for at in momentum.offsets}
    removed = {at: p.removed() for at, p in posteriors.items() if isinstance(p, KrigedVelocity)}
    response = Response(momentum, series.means(index, momentum.offsets))
    changes, fluid = response.pressure_change(Errors(removed)), momentum.geometry.poisson.fluid
    variance = np.zeros(mesh.size)
    for width in np.multiply(_WIDTHS, series.settings.refine):
        smooth = mesh.blurred(changes, fluid, width)
        noise = ratio * mesh.blurred(mean_square(smooth[:, 1:]), fluid, width)
        excess = np.where(smooth[:, 0] ** 2 > _SIGNIFICANT**2 * noise, smooth[:, 0] ** 2 - noise, 0)
        variance = np.maximum(variance, excess)
    unfiltered = Effect.of_draws(changes[:, 1:], weights).times(max(ratio - 1, 0))
    smoothed = Effect.of_patches(variance, weights, mesh, 2.0 * series.settings.refine)
    return {SMOOTHING: smoothed, CURL: unfiltered}
