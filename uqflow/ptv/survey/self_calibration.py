"""Volumetric self-calibration (Wieneke 2008), with the covariance of the corrected coefficients.

The mean disparities of sub-volumes update the target's calibration, which acts as the prior. They
cannot show a movement of all cameras together, so there the target's uncertainty stays. A camera
may also have moved since the target was recorded. The hypotheses that none, one or all have moved,
by each of several amounts, are averaged with their Bayesian evidence as weights.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lu_factor, lu_solve

from uqflow.ptv.arrays import Floats, Integers, apply, sandwich, sum_by
from uqflow.ptv.cameras.soloff import DEGREE, Cameras
from uqflow.ptv.cameras.subvolumes import cell_of
from uqflow.ptv.reconstruction.observations import Observations

PER_SUBVOLUME = 25
FEWEST_IN_SUBVOLUME = 4
FINEST_GRID = 5
MOVES = (0.03, 0.15, 0.8, 4.0)  # px
MISFITS = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0)  # px, RMS over the volume
SHIFTS = np.geomspace(0.03, 6.0, 9)  # px; finer than MOVES, since their size sets the uncertainty
TURNS = (0.01, 0.06, 0.25, 0.6, 1.5, 4.0)  # px at the edge of the volume
STILL_ODDS = 100.0  # that no camera moved, against any one other hypothesis


@dataclass(frozen=True)
class Equations:
    """Per sub-volume: ``disparity = design @ correction``, in the 2N − 3 observable directions."""

    design: Floats  # (cells, 2N − 3, 38 N)
    disparity: Floats  # (cells, 2N − 3)
    variance: Floats  # (cells,)


def self_calibrate(target: Cameras, current: Cameras, observed: Observations) -> Cameras | None:
    """Correct the ``target`` calibration by the disparities of particles found with ``current``.

    Each hypothesis on which cameras moved gives a Gaussian prior on the change of the 38 N
    coefficients, and the sub-volumes' mean disparities update it. Returns the cameras with the mean
    and covariance of the posteriors, averaged by their evidence; or None if too few particles are
    seen by all cameras.
    """
    observed = observed[np.flatnonzero(observed.used.all(axis=1))]
    equations = _equations(target, current, observed)
    if equations is None:
        return None
    count = len(target)
    everywhere = _prior(target, np.ones(count), SHIFTS[-1], TURNS[-1])
    # What the loosest fit leaves is beyond the polynomial, and no reason to trust it further.
    excess = 0.0
    for _ in range(2):
        correction = _posterior(everywhere, *_normal(equations, excess))[0]
        excess = max(_excess_variance(equations, correction), target.misfit)
    normal = _normal(equations, excess)
    # Likewise the polynomial may suit the particles' region less well than it suited the target.
    even = np.linalg.inv(_mean_square(target)) / len(DEGREE)
    misshapen = [size**2 * even for size in MISFITS]
    misfit = max(
        misshapen,
        key=lambda extra: _evidence(everywhere + extra, *normal) - np.log(STILL_ODDS) * extra.any(),
    )
    target = replace(target, covariance=target.covariance + misfit)
    hypotheses = [
        target.covariance,
        *(_prior(target, moved, size, 0.3 * size) for moved in np.eye(count) for size in MOVES),
        *_all_moved(target, normal),
    ]
    evidence = np.array([_evidence(prior, *normal) for prior in hypotheses])
    odds = np.exp(evidence - evidence.max())
    odds[0] *= STILL_ODDS
    likely = np.flatnonzero(odds > 1e-7 * odds.max())
    means, covariances = zip(*(_posterior(hypotheses[k], *normal) for k in likely), strict=True)
    odds = odds[likely] / odds[likely].sum()
    mean = odds @ np.array(means)
    apart = np.array(means) - mean
    covariance = np.tensordot(odds, covariances, 1) + apart.T * odds @ apart
    coefficients = target.coefficients + mean.reshape(target.coefficients.shape)
    return replace(target, coefficients=coefficients, covariance=covariance)


def _all_moved(target: Cameras, normal: tuple[Floats, Floats]) -> list[Floats]:
    """The prior covariances if every camera has moved, one for each of the `SHIFTS`.

    Only the 2N − 3 visible shifts may decide between them, since their size is also that of the
    three that move the whole scene. So all get the same, likeliest prior for their other terms.
    """
    every = np.ones(len(target))
    turn = max(TURNS, key=lambda size: _evidence(_prior(target, every, 1.0, size), *normal))
    best = max(SHIFTS, key=lambda size: _evidence(_prior(target, every, size, turn), *normal))
    constant = np.diag(np.tile(DEGREE == 0, 2 * len(target)))
    return [_prior(target, every, best, turn) + (s**2 - best**2) * constant for s in SHIFTS]


def _equations(target: Cameras, current: Cameras, observed: Observations) -> Equations | None:
    """Average the disparities in sub-volumes, as linear equations for the change of coefficients.

    The change is counted from the ``target`` calibration, though the particles were found with
    ``current``. Returns None if too few sub-volumes hold particles.
    """
    per_axis = int(np.clip(np.cbrt(len(observed) / PER_SUBVOLUME) + 0.5, 2, FINEST_GRID))
    cell = cell_of(current, observed.position, per_axis)
    enough = np.bincount(cell, minlength=1)[cell] >= FEWEST_IN_SUBVOLUME
    if enough.sum() < 3 * FEWEST_IN_SUBVOLUME:
        return None
    observed, rows = observed[enough], 2 * len(current)
    _, cell, counts = np.unique(cell[enough], return_inverse=True, return_counts=True)
    centres = sum_by(cell, observed.position, len(counts)) / counts[:, None]
    observable = np.linalg.svd(current.gradient(centres).reshape(-1, rows, 3))[0][:, :, 3:].mT
    disparity = (observed.pixel - current.project(observed.position)).reshape(-1, rows)
    fit = np.einsum("ncii->n", observed.fit_covariance)
    values = apply(observable[cell], disparity)
    share, means = _robust_means(values, 1 / (fit + np.median(fit)), cell, len(counts))
    terms = sum_by(cell, share * current.terms(observed.position), len(counts))
    design = np.einsum("gor,gt->gort", observable, terms).reshape(*means.shape, -1)
    gauge = _common_movements(target)
    measured = gauge.T @ _mean_square(target)
    design -= design @ gauge @ np.linalg.solve(measured @ gauge, measured)
    so_far = (current.coefficients - target.coefficients).ravel()
    # Reweighting towards the mean hides some of its error; 1.5 restores that for normal scatter.
    squares = sum_by(cell, (share * (values - means[cell])) ** 2, len(counts)).mean(axis=1)
    each = 1.5 * squares * counts**2 / (counts - 1)
    # A few particles give a poor variance, so each sub-volume's is pooled with the typical one.
    pooled = (counts * each + 10 * np.median(each)) / (counts + 10) / counts + 1e-8
    return Equations(design, means + design @ so_far, pooled)


def _common_movements(cameras: Cameras) -> Floats:
    """Orthonormal changes ``(38 N, 57)`` of the coefficients that only deform the world.

    The polynomial holds them not quite exactly. If the disparities were allowed to see that small
    difference, they would move the whole scene to fit what the 19 terms lack.
    """
    grid = cameras.lattice(5)
    terms = cameras.terms(grid)
    changes = np.einsum(
        "tg,gcka,gs->cktas", np.linalg.pinv(terms), cameras.gradient(grid), terms, optimize=True
    )
    return np.linalg.qr(changes.reshape(cameras.coefficients.size, -1))[0]


def _mean_square(cameras: Cameras) -> Floats:
    """The quadratic form that turns a change of coefficients into its mean square in the volume."""
    terms = cameras.terms(cameras.lattice(5))
    return np.kron(np.eye(2 * len(cameras)), terms.T @ terms / len(terms))


def _robust_means(
    values: Floats, weight: Floats, cell: Integers, cells: int
) -> tuple[Floats, Floats]:
    """Each value's share ``(n, 1)`` in its cell's mean, which ghosts hardly move, and the means."""
    share = weight
    for _ in range(5):
        used = (share / np.bincount(cell, share)[cell])[:, None]
        means = sum_by(cell, used * values, cells)
        squares = np.sum((values - means[cell]) ** 2, axis=1) * weight
        share = weight / (1 + squares / (2 * np.median(squares) + 1e-12))
    return used, means


def _prior(target: Cameras, moved: Floats, shift: float, turn: float) -> Floats:
    """The target's covariance, widened as if the cameras in ``moved`` had shifted and turned.

    Both are standard deviations in px. Perspective makes a little of either into curved terms.
    """
    curved = 0.03 * max(shift, turn)
    by_degree = np.array([shift, turn, curved, curved / 6])[DEGREE]
    return target.covariance + np.diag(np.kron(np.repeat(moved, 2), by_degree) ** 2)


def _normal(equations: Equations, excess: float) -> tuple[Floats, Floats]:
    scale = 1 / np.sqrt(equations.variance[:, None] + excess)
    design = (equations.design * scale[..., None]).reshape(-1, equations.design.shape[-1])
    return design.T @ design, design.T @ (equations.disparity * scale).ravel()


def _evidence(prior: Floats, matrix: Floats, right: Floats) -> float:
    """The log evidence alone: (bᵀ(P⁻¹ + M)⁻¹b − log|1 + PM|) / 2, for the ``prior`` P."""
    factor = lu_factor(np.eye(len(prior)) + prior @ matrix, check_finite=False)
    mean = lu_solve(factor, prior @ right, check_finite=False)
    return float(right @ mean - np.log(np.abs(np.diag(factor[0]))).sum()) / 2


def _posterior(prior: Floats, matrix: Floats, right: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of the correction."""
    root = np.linalg.cholesky(prior)
    factor = cho_factor(np.eye(len(root)) + sandwich(root.T, matrix), check_finite=False)
    covariance = root @ cho_solve(factor, root.T, check_finite=False)
    return covariance @ right, covariance


def _excess_variance(equations: Equations, correction: Floats) -> float:
    residual = equations.disparity - apply(equations.design, correction)
    free = max(1 - len(DEGREE) / len(residual), 0.3)
    return max(0.0, float(np.mean(residual**2) / free - equations.variance.mean()))
