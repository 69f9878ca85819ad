"""Volumetric self-calibration (Wieneke 2008), with the covariance of the corrected coefficients.

The mean disparities of sub-volumes update the target's calibration, which acts as the prior. They
cannot see a movement of all cameras together, so there the target's uncertainty stays. A camera
may also have moved since the target was recorded; each such story is weighed by its evidence.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from uqflow.ptv.arrays import Floats, Integers, apply, sandwich
from uqflow.ptv.observations import Observations
from uqflow.ptv.soloff import DEGREE, Cameras
from uqflow.ptv.subvolumes import cell_of

PER_SUBVOLUME = 25
FEWEST_IN_SUBVOLUME = 4
FINEST_GRID = 5
MOVES = (0.03, 0.15, 0.8, 4.0)  # px
MOVE_BY_DEGREE = np.array([1.0, 0.3, 0.03, 0.005])[DEGREE]
STILL_ODDS = 100.0  # that no camera moved, against any one other story


@dataclass(frozen=True)
class Equations:
    """Per sub-volume: ``disparity = design @ correction``, in the 2N − 3 observable directions."""

    design: Floats  # (cells, 2N − 3, 38 N)
    disparity: Floats  # (cells, 2N − 3)
    variance: Floats  # (cells,)


def self_calibrate(target: Cameras, current: Cameras, observed: Observations) -> Cameras | None:
    """Correct the ``target`` calibration on particles found with ``current``; None if too few."""
    observed = observed[observed.used.all(axis=1)]
    equations = _equations(target, current, observed)
    if equations is None:
        return None
    count = len(target)
    everywhere = _prior(target, np.ones(count), MOVES[-1])
    # What the loosest fit leaves is beyond the polynomial, and no reason to trust it further.
    excess = 0.0
    for _ in range(2):
        correction = _posterior(everywhere, *_normal(equations, excess))[1]
        excess = _excess_variance(equations, correction)
    normal = _normal(equations, excess)
    stories = [target.covariance] + [
        _prior(target, moved, size) for moved in (*np.eye(count), np.ones(count)) for size in MOVES
    ]
    evidence, means, covariances = zip(*(_posterior(p, *normal) for p in stories), strict=True)
    odds = np.exp(np.array(evidence) - max(evidence))
    odds[0] *= STILL_ODDS
    odds /= odds.sum()
    mean = odds @ np.array(means)
    apart = np.array(means) - mean
    covariance = np.tensordot(odds, covariances, 1) + apart.T * odds @ apart
    coefficients = target.coefficients + mean.reshape(target.coefficients.shape)
    return replace(target, coefficients=coefficients, covariance=covariance)


def _equations(target: Cameras, current: Cameras, observed: Observations) -> Equations | None:
    per_axis = int(np.clip(np.cbrt(len(observed) / PER_SUBVOLUME) + 0.5, 2, FINEST_GRID))
    cell = cell_of(current, observed.position, per_axis)
    groups = [
        np.flatnonzero(cell == k) for k in np.flatnonzero(np.bincount(cell) >= FEWEST_IN_SUBVOLUME)
    ]
    if sum(map(len, groups)) < 3 * FEWEST_IN_SUBVOLUME:
        return None
    rows = 2 * len(current)
    centres = np.array([observed.position[group].mean(axis=0) for group in groups])
    gradient = current.gradient(centres).reshape(-1, rows, 3)
    observable = np.linalg.svd(gradient)[0][:, :, 3:].mT
    disparity = (observed.pixel - current.project(observed.position)).reshape(-1, rows)
    variance = np.einsum("ncii->n", observed.fit_covariance) / rows
    weight = 1 / (variance + np.median(variance))
    terms = current.terms(observed.position)
    means, variances, mean_terms = (
        np.array(part)
        for part in zip(
            *(
                _robust_mean(disparity[group] @ axes.T, weight[group], terms, group)
                for group, axes in zip(groups, observable, strict=True)
            ),
            strict=True,
        )
    )
    design = np.einsum("gor,gt->gort", observable, mean_terms).reshape(*means.shape, -1)
    so_far = (current.coefficients - target.coefficients).ravel()
    # A few particles give a poor variance, so each sub-volume's is pooled with the typical one.
    counts = np.array([len(group) for group in groups])
    each = variances * counts
    pooled = (counts * each + 10 * np.median(each)) / (counts + 10) / counts + 1e-8
    return Equations(design, means + design @ so_far, pooled)


def _robust_mean(
    values: Floats, weight: Floats, terms: Floats, rows: Integers
) -> tuple[Floats, float, Floats]:
    """A mean that ghosts hardly move, its variance, and the terms at which it holds."""
    mean = np.median(values, axis=0)
    for _ in range(3):
        squares = np.sum((values - mean) ** 2, axis=1) * weight
        share = weight / (1 + squares / (2 * np.median(squares) + 1e-12))
        share /= share.sum()
        mean = share @ values
    # Reweighting towards the mean hides some of its error; 1.5 restores that for normal scatter.
    variance = 1.5 * np.mean(share**2 @ (values - mean) ** 2) * len(values) / (len(values) - 1)
    return mean, float(variance), share @ terms[rows]


def _prior(target: Cameras, moved: Floats, size: float) -> Floats:
    return target.covariance + np.diag(np.kron(np.repeat(moved, 2), size * MOVE_BY_DEGREE) ** 2)


def _normal(equations: Equations, excess: float) -> tuple[Floats, Floats]:
    scale = 1 / np.sqrt(equations.variance[:, None] + excess)
    design = (equations.design * scale[..., None]).reshape(-1, equations.design.shape[-1])
    return design.T @ design, design.T @ (equations.disparity * scale).ravel()


def _posterior(prior: Floats, matrix: Floats, right: Floats) -> tuple[float, Floats, Floats]:
    """The log evidence, mean and covariance of the correction."""
    root = np.linalg.cholesky(prior)
    factor = cho_factor(np.eye(len(root)) + sandwich(root.T, matrix), check_finite=False)
    covariance = root @ cho_solve(factor, root.T, check_finite=False)
    mean = covariance @ right
    return float(right @ mean / 2 - np.log(np.diag(factor[0])).sum()), mean, covariance


def _excess_variance(equations: Equations, correction: Floats) -> float:
    residual = equations.disparity - apply(equations.design, correction)
    free = max(1 - len(DEGREE) / len(residual), 0.3)
    return max(0.0, float(np.mean(residual**2) / free - equations.variance.mean()))
