"""The default model of the image errors, which corrects eqs. 7 and 10.

Each spot's fit says how precise it is compared with other spots. The disparities then set the
absolute level: first over the whole volume, then in each sub-volume, and last for the particle
itself. The paper adds the fit's variance to the disparity's, which counts it twice.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from uqflow.ptv.arrays import Booleans, Floats, Integers, apply, block_diagonal, sandwich
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.cameras.subvolumes import Subvolumes, cell_of
from uqflow.ptv.reconstruction.intersection import Solution, solve
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.reconstruction.particles import Rig
from uqflow.ptv.uncertainty.disparity import (
    gaussian_width,
    kept_variance,
    mean_square_bias,
    student_factor,
    tail_dof,
)

SAMPLE = 4000  # particles, for the few numbers that hold in the whole volume
FIRST_GUESS = np.array([1.0, 0.5, 0.01, 0.02**2, 0.1, 0.5])
CONSTANT = 3
# Spots that are mixed up with a neighbour's lean the same way in several cameras, which disparity
# cannot show. Their variance is raised by this share, set on simulations of dense triangulation.
UNSEEN = 0.3


def variance_terms(rig: Rig, observed: Observations) -> Floats:
    """Six candidates ``(6, n, N, 2, 2)`` for a spot's covariance, of which it is a mixture.

    They are the fit's covariance from the noise; its excess in eq. 8, from the fit's own residual;
    a constant; and three signs that the spot is mixed up with another: overlap, light unlike that
    of the particle's other spots, and width unlike the OTF's.
    """
    optics, fit = rig.optics, observed.fit_covariance
    size = fit[..., 0, 0] + fit[..., 1, 1]
    excess = np.minimum(np.maximum(observed.misfit - 1.2, 0), 0.25 / size)
    light = observed.log_light
    odd_light = np.abs(light - _median(light, observed.used)) - 1.5 * optics.light_spread
    width = observed.log_width
    odd_width = np.abs(width - _median(width, observed.used)) - 1.5 * np.sqrt(
        observed.deviation_variance[..., 0]
    )
    shaped = np.stack([np.ones_like(size), excess, observed.overlap**4 / size])
    round_ = np.stack(
        [np.ones_like(size), np.clip(odd_light, 0, 0.5) ** 2, np.clip(odd_width, 0, 0.2) ** 2]
    )
    return np.concatenate([shaped[..., None, None] * fit, round_[..., None, None] * np.eye(2)])


def _median(values: Floats, used: Booleans) -> Floats:
    """The median ``(n, 1)`` of ``values`` ``(n, N)`` over the cameras that each particle uses."""
    ordered = np.sort(np.where(used, values, np.inf), axis=1)
    count = np.maximum(used.sum(axis=1, keepdims=True), 1)
    middle = np.take_along_axis(ordered, np.hstack([(count - 1) // 2, count // 2]), axis=1)
    return np.nan_to_num(middle.mean(axis=1, keepdims=True), posinf=0.0)


@dataclass(frozen=True)
class CorrectedModel:
    """What the disparities of the survey say about image errors.

    Attributes
    ----------
    mixture : ``(6,)``, the weights of the `variance_terms`.
    scale : ``(cells, N, 2)``, each sub-volume's disparity over what the mixture predicts.
    bias : px², the variance of what the calibration leaves in the sub-volumes' mean disparity.
    tail : Student degrees of freedom of the errors.
    """

    rig: Rig
    mixture: Floats
    per_axis: int
    scale: Floats
    bias: float
    tail: float

    def image_covariance(self, observed: Observations) -> Floats:
        mixed = np.tensordot(self.mixture, variance_terms(self.rig, observed), 1)
        scale = self.scale[cell_of(self.rig.cameras, observed.position, self.per_axis)]
        return mixed * scale[..., :, None] * scale[..., None, :] + self.bias * np.eye(2)

    def locate(self, observed: Observations) -> tuple[Solution, Floats, Floats, Floats]:
        """Triangulate ``observed`` with the modelled image errors.

        Returns the solution; the variance ``(n, 2N)`` in px² that its disparities should have; and
        the covariances ``(n, 3, 3)`` in m² from the noise and from the bias, both scaled by what
        each particle's own disparity says (`student_factor`).
        """
        image = self.image_covariance(observed)
        solution = solve(self.rig.cameras, observed, image)
        factor = student_factor(solution.chi_squared, solution.dof, self.tail)
        plain = self.mixture[0] * np.einsum("ncii->nc", observed.fit_covariance) + 2 * self.bias
        mixed = np.maximum(1 - plain / np.einsum("ncii->nc", image), 0) * observed.used
        factor = (factor * (1 + UNSEEN * mixed.mean(axis=1)))[:, None, None]
        bias = factor * self.bias * solution.gain @ solution.gain.mT
        return (
            solution,
            solution.disparity_variance(image),
            factor * solution.covariance - bias,
            bias,
        )


def fit_corrected(
    rig: Rig, observed: Observations, cells: Subvolumes, tolerance: float
) -> CorrectedModel:
    """Fit the image errors to the disparities of the survey's particles.

    In turn it estimates the weights of the `variance_terms`, the variance of the bias, a scale for
    each of the sub-volumes ``cells``, and the length of the tails. ``tolerance`` is the disparity
    in px beyond which matching rejected a particle, or infinity.
    """
    cameras = rig.cameras
    flat = np.ones((cells.per_axis**3, len(cameras), 2))
    model = CorrectedModel(rig, FIRST_GUESS, cells.per_axis, flat, bias=0.0, tail=200.0)
    sample = observed[:: len(observed) // SAMPLE + 1]
    for _ in range(3):
        model = replace(model, mixture=_mixture(cameras, sample, model, tolerance))
    image = model.image_covariance(observed)
    solution = solve(cameras, observed, image)
    variance = solution.disparity_variance(image)
    bias = _bias(solution, variance, cells.groups)
    # The bias is part of the disparity, so the constant term has it already.
    mixture = model.mixture - np.eye(len(FIRST_GUESS))[CONSTANT] * min(
        bias, model.mixture[CONSTANT]
    )
    model = replace(model, mixture=mixture, bias=bias)
    image = model.image_covariance(observed)
    solution = solve(cameras, observed, image)
    scale = _scales(solution, solution.disparity_variance(image), cells.groups, tolerance)
    model = replace(model, scale=scale[cells.group_of_cell].reshape(flat.shape))
    solution = solve(cameras, sample, model.image_covariance(sample))
    tested = solution.dof > 0
    return replace(model, tail=tail_dof(solution.chi_squared[tested], solution.dof[tested]))


def _mixture(
    cameras: Cameras, observed: Observations, model: CorrectedModel, tolerance: float
) -> Floats:
    """Improve the weights of the `variance_terms` by one step of restricted maximum likelihood.

    With R = W − WC(CᵀWC)⁻¹CᵀW and terms T, the weights m ≥ 0 solve Σₖ tr(RTⱼRTₖ) mₖ = dᵀWTⱼWd for
    the disparities d. R allows exactly for the error that triangulation absorbs.
    """
    image = model.image_covariance(observed)
    solution = solve(cameras, observed, image)
    weighted = solution.weight @ solution.gradient
    residual_weight = solution.weight - sandwich(weighted, solution.covariance)
    kept = kept_variance(solution.disparity_variance(image), tolerance)
    score = apply(solution.weight, solution.disparity / np.sqrt(kept)).reshape(observed.pixel.shape)
    terms = variance_terms(model.rig, observed)
    products = np.array([residual_weight @ block_diagonal(term) for term in terms])
    information = products.reshape(len(terms), -1) @ products.mT.reshape(len(terms), -1).T
    evidence = np.sum(score * apply(terms, score), axis=(1, 2, 3))
    size = np.sqrt(np.diag(information)) + 1e-30
    root = np.linalg.cholesky(information / np.outer(size, size) + 1e-6 * np.eye(len(terms)))
    mixture = nnls(root.T, np.linalg.solve(root, evidence / size))[0] / size
    return np.maximum(mixture, [0.01, 0.0, 0.0, 1e-8, 0.0, 0.0])


def _bias(solution: Solution, variance: Floats, groups: list[Integers]) -> float:
    squares = mean_square_bias(solution.disparity, variance, solution.known, groups)
    sizes = np.array([len(rows) for rows in groups])
    return max(0.0, float(np.average(squares.sum(axis=1), weights=sizes) / solution.dof.mean()))


def _scales(
    solution: Solution, variance: Floats, groups: list[Integers], tolerance: float
) -> Floats:
    """Each group's width ``(groups, 2N)`` of the disparities in units of their predicted one."""
    standard = solution.disparity / np.sqrt(variance * kept_variance(variance, tolerance))
    standard[~solution.known] = np.nan
    widths = np.array([gaussian_width(standard[rows]) for rows in groups])
    widths = np.clip(np.nan_to_num(widths, nan=1.0), 0.3, None)
    # A fitted Gaussian ignores the tails. They are errors too, so all groups share their variance.
    squares = np.concatenate(
        [(standard[rows] / width) ** 2 for rows, width in zip(groups, widths, strict=True)]
    )
    return widths * np.sqrt(np.nanmean(squares))
