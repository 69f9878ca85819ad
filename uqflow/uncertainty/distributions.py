"""The distributions that a budget line may name (JCGM 101, 6.4)."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

HALF_WIDTHS = {"rectangular": math.sqrt(3), "triangular": math.sqrt(6), "arcsine": math.sqrt(2)}
"""The half-width of each bounded distribution, divided by its standard deviation."""


def draw(distribution: str, dof: float, count: int, rng: np.random.Generator) -> NDArray[Any]:
    """``count`` random values of a named distribution, with mean 0 and standard deviation 1.

    Finite ``dof`` says that the standard deviation is itself uncertain, which widens the draws. A
    normal distribution then becomes Student's (JCGM 101, 6.4.9). A bounded one gets inexact limits
    (6.4.3), which vary by the relative amount 1/√(2ν) of GUM eq. G.3.
    """
    if distribution not in HALF_WIDTHS:
        return rng.standard_normal(count) * student_scale(dof, count, rng)
    if distribution == "rectangular":
        shape = rng.uniform(-1, 1, count)
    elif distribution == "triangular":
        shape = rng.triangular(-1, 0, 1, count)
    else:
        shape = np.cos(rng.uniform(0, np.pi, count))
    if math.isfinite(dof):
        shape *= 1 + rng.uniform(-1, 1, count) / math.sqrt(2 * dof)
    return shape * HALF_WIDTHS[distribution]


def student_scale(dof: float, count: int, rng: np.random.Generator) -> NDArray[Any] | float:
    """Draws of σ/s, for an estimate s of σ with ``dof`` degrees of freedom."""
    return np.sqrt(dof / rng.chisquare(dof, count)) if math.isfinite(dof) else 1.0
