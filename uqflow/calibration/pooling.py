"""Steadies the stds that come from only a few readings each, before they become weights.

A std from three readings is often off by a factor of two. As a weight it hands the curve to the
point whose readings happened to agree, and the curve's uncertainty then comes out far too small.
So each such variance is drawn toward the trend of the others, by as much as their differences look
like chance. These are the moderated variances of Smyth (2004).
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, polygamma

from uqflow.calibration.points import Side

_FEW_DOF = 30
_FEWEST_POINTS, _FEWEST_FOR_A_TREND = 3, 6


def pooled(side: Side) -> Side:
    """The side with s² replaced by (ν₀·s₀² + ν·s²)/(ν₀ + ν) wherever ν is below 30.

    s₀² is the trend over the values, and ν₀ says how closely the true variances follow it. Both
    come from log s², whose scatter by chance is known. With too few such points, ``side`` itself
    comes back.
    """
    dof = np.broadcast_to(side.dof, side.std.shape)
    few = (dof < _FEW_DOF) & (side.std > 0)
    if few.sum() < _FEWEST_POINTS or side.covariance is not None:
        return side
    own, variance, value = dof[few], side.std[few] ** 2, side.value[few]
    logs = np.log(variance) - _log_bias(own)
    along = np.log(value) if (value > 0).all() else value
    sloped = len(own) >= _FEWEST_FOR_A_TREND and np.ptp(along) > 0
    trend = np.polynomial.Polynomial.fit(along, logs, 1)(along) if sloped else logs.mean()
    real_spread = (
        np.sum((logs - trend) ** 2) / (len(own) - 1 - sloped) - polygamma(1, own / 2).mean()
    )
    # The trend is itself an estimate, so it is worth no more than a part of all readings.
    borrowed = own.sum() / (2 + 2 * sloped)
    if real_spread > polygamma(1, borrowed / 2):
        borrowed = brentq(lambda nu: polygamma(1, nu / 2) - real_spread, 1e-6, borrowed)
    typical = np.exp(trend + _log_bias(borrowed))
    std, dof = side.std.copy(), dof.copy()
    std[few] = np.sqrt((borrowed * typical + own * variance) / (borrowed + own))
    dof[few] = borrowed + own
    return replace(side, std=std, dof=dof)


def _log_bias(dof: np.ndarray | float) -> np.ndarray:
    """The mean of log(s²/σ²) for a variance s² with ``dof`` degrees of freedom."""
    return digamma(dof / 2) - np.log(dof / 2)
