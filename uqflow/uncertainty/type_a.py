"""Type A evaluation: a value and its uncertainty from the scatter of independent readings."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtr

from uqflow.uncertainty.measurand import BudgetLine

TypeAForm = Literal["gum", "supplement-1", "qn"]

_QN_CONSISTENCY = 2.219144465985076  # 1 / (√2 Φ⁻¹(5/8))
# Croux and Rousseeuw's (1992) factors that make Qn unbiased for 2 to 9 normal readings.
_QN_SMALL_SAMPLES = (0.399, 0.994, 0.512, 0.844, 0.611, 0.857, 0.669, 0.872)
_FEWEST_READINGS = 4
_TOO_ALIKE = 1e-3


def evaluate_readings(
    readings: ArrayLike, unit: str, form: TypeAForm = "gum", source: str = "Scatter of readings"
) -> tuple[float, BudgetLine]:
    """The best estimate from two or more independent readings, and its budget line.

    ``gum``: the mean, s/√n and n − 1 degrees of freedom (GUM 4.2).
    ``supplement-1``: the mean, and the standard deviation √((n − 1)/(n − 3))·s/√n of its
    t-distribution (JCGM 101, 6.4.9).
    ``qn``: the median and √(π/2)·Qn/√n, which outliers hardly move.

    The last two need four readings, and Qn needs most of them to differ. Failing that, the GUM's
    form is used and the line's source says so.
    """
    values = np.asarray(readings, np.float64).ravel()
    count = len(values)
    if count < 2 or not np.isfinite(values).all():
        raise ValueError("A Type A evaluation needs two or more readings, all finite.")
    mean, error = float(values.mean()), float(values.std(ddof=1)) / math.sqrt(count)
    if form == "supplement-1" and count >= _FEWEST_READINGS:
        widened = error * math.sqrt((count - 1) / (count - 3))
        return mean, BudgetLine(source, "A", widened, unit, distribution="t", dof=count - 1)
    if form == "qn" and count >= _FEWEST_READINGS and (scale := qn_scale(values)) > 0:
        robust = math.sqrt(math.pi / 2 / count) * scale * _qn_bias_factor(count)
        line = BudgetLine(f"{source} (median, Qn)", "A", robust, unit, dof=_qn_dof(count))
        return float(np.median(values)), line
    if form != "gum":
        source = f"{source} (GUM form: too few distinct readings for {form})"
    return mean, BudgetLine(source, "A", error, unit, dof=count - 1)


def too_alike(readings: ArrayLike, noise_std: float) -> bool:
    """Whether readings scatter too little to be independent, given that each has ``noise_std``.

    True if a χ² this small has a chance below 0.1%, as when one frame was stored twice.
    """
    values = np.asarray(readings, np.float64)
    squares = values.var() * len(values)
    return bool(noise_std > 0 and chdtr(len(values) - 1, squares / noise_std**2) < _TOO_ALIKE)


def qn_scale(readings: ArrayLike) -> float:
    """Rousseeuw and Croux's Qn: about the first quartile of all pairwise distances.

    It is scaled to estimate σ of many normal readings. Bisection keeps the memory linear.
    """
    ordered = np.sort(np.asarray(readings, np.float64).ravel())
    ordered = ordered - ordered[len(ordered) // 2]
    rank = math.comb(len(ordered) // 2 + 1, 2)
    own_and_earlier = math.comb(len(ordered) + 1, 2)

    def reaches(distance: float) -> bool:
        pairs = np.searchsorted(ordered, ordered + distance, "right").sum() - own_and_earlier
        return bool(pairs >= rank)

    if reaches(0.0):
        return 0.0
    low, high = 0.0, float(ordered[-1] - ordered[0])
    while low < (middle := (low + high) / 2) < high:
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return _QN_CONSISTENCY * high


def _qn_bias_factor(count: int) -> float:
    if count < 10:
        return _QN_SMALL_SAMPLES[count - 2]
    return count / (count + (1.4 if count % 2 else 3.8))


def _qn_dof(count: int) -> float:
    """The degrees of freedom of a standard deviation that is as precise as Qn.

    Qn's efficiency is 82% for many readings, and less for few.
    """
    return 0.82 * (count - 1) * count / (count + 3)
