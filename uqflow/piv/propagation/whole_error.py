"""The errors beside the noise, and how they join it in one budget."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from uqflow.fields.grid import Floats
from uqflow.piv.pressure.scalars import Scalars
from uqflow.piv.propagation.curl import PATCH_WIDTH, CurlCheck
from uqflow.piv.propagation.discretisation import Discretisation, estimate_discretisation
from uqflow.piv.propagation.effect import Effect, mean_square
from uqflow.piv.propagation.trial import Trial

# The budget's lines.
DISCRETISATION = "Discretisation"
CURL = "Excess found by the curl check"
SMOOTHING = "Smoothing by the prior"
SAMPLING = "Random sampling error of the means and stresses"
NOISE_IN_STRESSES = "Noise in the normal stresses"

# Of a posterior's variance, the share that is smoothing and not noise. For a Wiener filter it is
# the dimension over the power by which the prior's spectrum falls: 2/7 in 2-D, 3/8 in 3-D.
_BIAS_SHARE = 1 / 3


@dataclass(frozen=True)
class OtherErrors:
    """What a frame's pressure has beyond its noise and its Type B terms.

    Attributes
    ----------
    widening : the curl check's factor on the variances of the noise and the sampling error.
    truncation_factor : its factor on the variance of the discretisation.
    patches : what the curl check adds where the curl stands out locally.
    further : other effects, by the name of their budget line.
    """

    discretisation: Discretisation
    widening: float
    truncation_factor: float
    patches: Effect
    further: dict[str, Effect] = field(default_factory=dict)

    def effects(self, noise: Effect | None = None) -> dict[str, Effect]:
        """Each budget line's effect, but for that of the ``noise`` itself."""
        excess = self.patches + self.discretisation.effect.times(self.truncation_factor - 1)
        for random in filter(None, (noise, self.further.get(SAMPLING))):
            excess += random.times(self.widening - 1)
        if CURL in self.further:
            excess += self.further[CURL]
        return self.further | {DISCRETISATION: self.discretisation.effect, CURL: excess}

    def lasting(self, posterior: Effect) -> Effect | None:
        """The part of a prior's error that averaging over frames need not lower; None without."""
        smoothing = self.further.get(SMOOTHING)
        return None if smoothing is None else smoothing + posterior.times(_BIAS_SHARE)


def assess(
    trial: Trial,
    pressure: Floats,
    scalars: Scalars,
    weights: sparse.csr_array,
    known_ratio: float | None,
    further: dict[str, Effect],
) -> OtherErrors:
    """Estimate the discretisation error of ``pressure``, and check its error bar by the curl.

    ``pressure`` is ``(node,)`` in Pa, and ``weights``, ``(scalar, node)``, gives the ``scalars``.
    ``known_ratio`` is the factor on the noise's variance that the whole recording calls for, which
    this frame may raise; None skips the check. ``further`` holds effects found elsewhere, by the
    name of their budget line.
    """
    grid, noise = trial.momentum.geometry.poisson.grid, trial.pressure(trial.noise)
    widening = on_truncation = 1.0
    patches: Floats = np.zeros(grid.size)
    if known_ratio is not None:
        check = CurlCheck(trial)
        widening = check.ratio().beyond(max(known_ratio, 1))
        on_truncation = check.truncation_factor(widening)
        patches = check.local_variance(widening, mean_square(noise))
    discretisation = estimate_discretisation(trial, scalars, weights, pressure, noise, widening)
    in_patches = Effect.of_patches(patches, weights, grid, PATCH_WIDTH)
    return OtherErrors(discretisation, widening, on_truncation, in_patches, further)
