"""The probability that a measurand lies within tolerance limits (JCGM 106, clause 7)."""

import math

import numpy as np
from scipy.special import stdtr

from uqflow.uncertainty.measurand import Measurand, draw_effects, is_gaussian

_DRAWS = 1_000_000


def conformance_probability(
    measurand: Measurand, lower: float = -math.inf, upper: float = math.inf
) -> float:
    """From Student's distribution or, if the budget is not Gaussian, from draws of its lines."""
    below, above = lower - measurand.value, upper - measurand.value
    if not is_gaussian(measurand.budget):
        effects = draw_effects(measurand.budget, _DRAWS, np.random.default_rng(0))
        return float(np.mean((below <= effects) & (effects <= above)))
    if below > 0:  # mirrored, since the lower tail keeps its digits
        below, above = -above, -below
    low, high = stdtr(measurand.dof, np.array([below, above]) / measurand.std)
    return float(high - low)
