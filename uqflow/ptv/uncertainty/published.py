"""The uncertainty model of Bhattacharya and Vlachos (2020), as printed."""

from dataclasses import dataclass

import numpy as np

from uqflow.ptv.arrays import Floats, sandwich
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.cameras.subvolumes import Subvolumes, cell_of
from uqflow.ptv.reconstruction.intersection import Solution, solve
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.uncertainty.disparity import gaussian_width

FIT_RADIUS = 0.5  # px; section 2.2 fits only spots this near to a particle's projection
DISPARITY_GRID = 5


@dataclass(frozen=True)
class PublishedModel:
    """Per sub-volume ``(cells, 2N)`` in px²: the disparity's variance, and its squared mean.

    ``calibration`` and ``calibration_bias`` ``(2N, 19, 19)`` are what eq. 9 makes of them.
    """

    per_axis: int
    variance: Floats
    bias: Floats
    calibration: Floats
    calibration_bias: Floats

    def locate(
        self, cameras: Cameras, observed: Observations
    ) -> tuple[Solution, dict[str, Floats]]:
        """Triangulate ``observed`` without weights, and return the covariances by source too.

        Each image coordinate's variance is the sum of its sub-volume's disparity variance and its
        fit variance (eq. 7), the calibration's (eq. 9) and the squared bias. Each goes through B Σ
        Bᵀ (eq. 10) to a covariance ``(n, 3, 3)`` in m².
        """
        solution = _unweighted(cameras, observed)
        cell, terms = (
            cell_of(cameras, observed.position, self.per_axis),
            cameras.terms(observed.position),
        )
        image = {
            "noise": self.variance[cell] + _fit_variance(observed),
            "calibration": np.sum((terms @ self.calibration) * terms, axis=-1).T,
            "bias": self.bias[cell] + np.sum((terms @ self.calibration_bias) * terms, axis=-1).T,
        }
        gain = solution.gain
        return solution, {name: gain * part[:, None] @ gain.mT for name, part in image.items()}


def step_variances(
    noise: Floats, calibration: Floats, bias: Floats, rho: float
) -> dict[str, Floats]:
    """Eq. 11 as printed, from the stds ``(n, 2, 3)`` of each step's two ends.

    The bias stays, and the covariance counts only once. No joint errors of the ends give that.
    """
    start, end = np.hypot(noise, calibration, dtype=float).swapaxes(0, 1)
    return {
        "noise": start**2 + end**2 - rho * start * end,
        "calibration": 0 * start,
        "bias": np.square(bias[:, 0], dtype=float),
    }


def fit_published(cameras: Cameras, observed: Observations, cells: Subvolumes) -> PublishedModel:
    """Measure the paper's statistics in each sub-volume, and fit eq. 9 to them.

    The disparity's Gaussian width and its mean come from unweighted triangulation (section 2.2).
    Eq. 9 turns their values on a regular grid into a covariance of the 19 coefficients, for each
    image axis of each camera.
    """
    solution = _unweighted(cameras, observed)
    disparity = np.where(solution.known, solution.disparity, np.nan)
    variance, bias, fit = [], [], []
    for rows in cells.groups:
        count = np.maximum(solution.known[rows].sum(axis=0), 1)
        variance.append(np.nan_to_num(gaussian_width(disparity[rows])) ** 2)
        bias.append((solution.disparity[rows].sum(axis=0) / count) ** 2)
        fit.append(np.sum(_fit_variance(observed[rows]) * solution.known[rows], axis=0) / count)
    by_cell = np.array([variance, bias, fit])[:, cells.group_of_cell]
    grid = cameras.lattice(DISPARITY_GRID)
    inverse = np.linalg.pinv(cameras.terms(grid))
    at_grid = by_cell[:, cell_of(cameras, grid, cells.per_axis)]
    calibration, calibration_bias = (
        np.array([sandwich(inverse, np.diag(column)) for column in part.T])
        for part in (at_grid[0] + at_grid[2], at_grid[1])
    )
    return PublishedModel(cells.per_axis, by_cell[0], by_cell[1], calibration, calibration_bias)


def _fit_variance(observed: Observations) -> Floats:
    """Eq. 8, ``(n, 2N)``."""
    variance = np.einsum("ncii->nci", observed.fit_covariance) * observed.misfit[..., None]
    return np.minimum(variance, FIT_RADIUS**2).reshape(len(observed), 2 * observed.used.shape[1])


def _unweighted(cameras: Cameras, observed: Observations) -> Solution:
    return solve(cameras, observed, np.broadcast_to(np.eye(2), observed.fit_covariance.shape))
