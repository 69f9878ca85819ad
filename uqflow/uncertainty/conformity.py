"""The probability that a measurand lies within tolerance limits (JCGM 106, clause 7)."""

import math

import numpy as np
from scipy.special import stdtr

from uqflow.uncertainty.measurand import Measurand, draw_effects, is_gaussian

_DRAWS = 1_000_000


def conformance_probability(
    measurand: Measurand, lower: float = -math.inf, upper: float = math.inf
) -> float:
    """The probability that the true value lies between ``lower`` and ``upper``.

    The limits are in the measurand's unit. For a Gaussian budget it is T((upper − y)/u) − T((lower
    − y)/u), where T is Student's distribution function for the effective degrees of freedom.
    Otherwise it is the share of 10⁶ random draws of the budget that fall between the limits.
    """
    below, above = lower - measurand.value, upper - measurand.value
    if not is_gaussian(measurand.budget):
        effects = draw_effects(measurand.budget, _DRAWS, np.random.default_rng(0))
        return float(np.mean((below <= effects) & (effects <= above)))
    if below > 0:  # mirror it: a tiny probability is accurate only in the lower tail
        below, above = -above, -below
    low, high = stdtr(measurand.dof, np.array([below, above]) / measurand.std)
    return float(high - low)
