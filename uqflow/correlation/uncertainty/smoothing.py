"""The error from the part of the flow that the windows do not resolve."""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import local_mean, ratio
from uqflow.correlation.refinement.scales import Estimate

# This percentile of the correlation is what the images' noise alone leaves of it.
_WELL_MATCHED = 75


def smoothing_variance(found: Estimate, structure: Array, matched: Array, std: float) -> Array:
    """The mean square of the true displacement less the windows', ``(2, row, col)`` in px².

    Parameters
    ----------
    structure : the displacement less its mean under the wide window, in px.
    matched : the images' correlation coefficient in the chosen window, of ``std`` cells.

    It has three parts:

    - The particles scatter about the field, and the truth at a node is one more such particle. A
      finer window follows that scatter, and so takes in some of the images' noise.
    - A widened window leaves out detail, and as much again lies below it, where it cannot be seen.
    - Particles that do not match tell nothing. They may be off by as much as the field varies.
    """
    unresolved = found.subgrid + found.fine_noise
    left_out = 2 * (1 - found.kept) * found.detail
    variation = local_mean(structure**2 - found.noise, np.ones_like(matched), std)
    unmatched = np.maximum(1 - ratio(matched, np.percentile(matched[::2, ::2], _WELL_MATCHED)), 0)
    return np.asarray(unresolved + left_out + unmatched * np.maximum(variation, 0))
