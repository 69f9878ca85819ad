"""The error from the part of the flow that the windows do not resolve."""

import numpy as np

from uqflow.core.arrays import Array
from uqflow.correlation.grids.filters import local_mean, ratio, with_curvature
from uqflow.correlation.refinement.response import WIDE
from uqflow.correlation.refinement.scales import Estimate
from uqflow.correlation.refinement.scatter import NEAR
from uqflow.uncertainty.excess import excess_variance

# This percentile of the seeded places' correlation is what the images' noise alone leaves of it.
_WELL_MATCHED = 75


def remoteness(weight: Array, std: float) -> Array:
    """How far the particles in each wide window lie from its centre: ⟨r²⟩ / 2σ² − 1, at least 0.

    It is 0 in even seeding, and 1 where they are all two stds σ away. Under a Gaussian, the second
    moment follows from the Laplacian of the window's summed ``weight`` W: ⟨r²⟩ = 2σ² + σ⁴·∇²W / W.
    """
    return np.maximum(ratio(with_curvature(weight[None], (WIDE * std) ** 2 / 2)[0], weight) - 1, 0)


def smoothing_variance(found: Estimate, matched: Array, remote: Array, std: float) -> Array:
    """The mean square of the true displacement less the windows', ``(2, row, col)`` in px².

    Parameters
    ----------
    matched : the images' correlation coefficient in the chosen window, of ``std`` cells.
    remote : the `remoteness` of the particles.

    It has three parts:

    - The particles scatter about the field, and the truth at a node is one more such particle. A
      finer window follows that scatter, and so takes in some of the images' noise.
    - The wide window's share leaves out detail: this is its posterior variance. In a widened window
      as much again lies below that, where too few particles show it.
    - Where particles do not match, or are absent, the truth may be off by as much as the field
      varies around there.
    """
    unresolved = found.subgrid + found.fine_noise
    left_out = (1 - found.kept + found.widening) * found.detail
    seeded = matched[found.precision >= found.precision.mean() / 2]
    unmatched = 1 - ratio(matched, np.percentile(seeded[::3], _WELL_MATCHED))
    evenly = np.ones_like(matched)
    variation = excess_variance(found.structure, found.noise, lambda d: local_mean(d, evenly, std))
    unseen = np.maximum(unmatched, remote**2) * variation
    return np.asarray(unresolved + left_out + unseen)


def split_by_sign(variance: Array, structure: Array, std: float) -> tuple[Array, Array]:
    """The smoothing error as a signed field in px, and the ``variance`` that is left beside it.

    Windows always weaken what they barely resolve. So about half of the variance follows the
    ``structure``, with the opposite sign: it makes a vortex's core too slow all around, which a
    random error of that size would not. The other half belongs to eddies that nothing shows.
    """
    size = local_mean(structure**2, np.ones_like(structure[0]), NEAR * std)
    signed = -structure * np.sqrt(ratio(variance / 2, size))
    signed = np.clip(signed, -np.sqrt(variance), np.sqrt(variance))
    return signed, np.maximum(variance - signed**2, 0)
