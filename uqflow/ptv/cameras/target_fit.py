"""One camera's fit to its target: a physical model, plus a polynomial for what that lacks.

The polynomial's coefficients have a Gaussian prior, whose size the target's own evidence sets. So
the fit is the physical model where that predicts well, and a free polynomial where it does not.
Terms that the target hardly constrains keep their prior variance, which makes the uncertainty grow
beyond the target's span.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from uqflow.ptv.arrays import Floats, robust_spread, tree_of
from uqflow.ptv.cameras.lens import PINHOLE, WINDOW_STD, Lens, fit_pinhole, fit_window
from uqflow.ptv.measurement import Camera

POWERS = np.array([p for p in product(range(6), repeat=3) if 2 <= sum(p) <= 5])
# The prior of a term of degree d is size × decay^(d − 2), in units of the target's noise.
PRIORS = list(product(10.0 ** np.arange(-1, 5.1, 2 / 3), (0.1, 0.3, 0.8)))
FINEST_TARGET = 1e-3  # px; keeps the covariance regular for an exact target
NEIGHBOURS = 13
CLEARLY_BETTER = 5.0  # in log evidence, for independent points
FREE = 1e4  # px; the prior of what only the target decides


@dataclass(frozen=True)
class TargetModel:
    """A camera's pixels as a linear function of small changes to its `Lens`.

    The unknowns are the lens's parameters, the polynomial's coefficients for columns and for rows,
    and last the offsets of the target's planes in metres.

    Attributes
    ----------
    centre, size : scale world points for the lens.
    prior : the variance of each unknown but the offsets.
    gram, right : GᵀG and Gᵀr of the design G and the pixels' difference r from the lens.
    noise : px, the standard deviation of one coordinate of a target point.
    redundancy : how many points are worth one independent one.
    """

    lens: Lens
    centre: Floats
    size: float
    prior: Floats
    gram: Floats
    right: Floats
    noise: float = 0.0
    redundancy: float = 1.0
    dof: int = 0
    outliers: int = 0

    def linearised(self, world: Floats) -> tuple[Floats, Floats]:
        """The lens's pixels ``(n, 2)`` of points in metres, and their derivative ``(n, 2, k)``."""
        return _linearised(self.lens, (world - self.centre) / self.size)


def fit_target(camera: Camera, planes: Floats, normal: Floats) -> TargetModel:
    """Fit one camera, leaving out the points that are more than six deviations off.

    ``planes`` ``(n, K)`` marks the plane of each target point, and ``normal`` ``(3,)`` is the
    direction in which a plane may be displaced. Here those offsets are free.
    """
    world, pixels = camera.target_world, camera.target_pixel
    centre, size = (world.max(axis=0) + world.min(axis=0)) / 2, np.ptp(world, axis=0).max() / 2
    points, used = (world - centre) / size, np.ones(len(world), bool)

    def fitted(lens: Lens) -> tuple[TargetModel, Floats, float]:
        here, design = _linearised(lens, points)
        along = (lens.project(points + 1e-6 * normal) - here) / (1e-6 * size)
        design = np.concatenate([design, along[..., None] * planes[:, None]], axis=-1)
        kept, difference = design[used].reshape(-1, design.shape[-1]), (pixels - here)[used].ravel()
        model = TargetModel(lens, centre, size, np.empty(0), kept.T @ kept, kept.T @ difference)
        model, unknowns, evidence = _weigh_priors(model, difference, planes.shape[1])
        return model, pixels - here - design @ unknowns, evidence

    for attempt in range(3):
        pinhole = fit_pinhole(points[used], pixels[used], camera.images.shape[1:])
        model, residual, evidence = fitted(pinhole)
        close = np.abs(residual).max(axis=1) < max(6 * float(robust_spread(residual[used])), 0.5)
        if attempt == 2 or np.array_equal(close, used) or close.mean() < 0.8:
            break
        used = close
    # Only where the polynomial has real work to do can a window do it better.
    if model.prior[PINHOLE:].max() > model.noise**2 and used.sum() >= 2 * PINHOLE:
        window = fitted(fit_window(pinhole, points[used], pixels[used], model.noise))
        if window[2] > evidence + CLEARLY_BETTER * _redundancy(world[used], residual[used]):
            model, residual, evidence = window
    redundancy = _redundancy(world[used], residual[used])
    return replace(model, redundancy=redundancy, outliers=int(np.sum(~used)))


def _linearised(lens: Lens, points: Floats) -> tuple[Floats, Floats]:
    powers = points[:, :, None] ** np.arange(POWERS.max() + 1)
    terms = powers[:, 0, POWERS[:, 0]] * powers[:, 1, POWERS[:, 1]] * powers[:, 2, POWERS[:, 2]]
    polynomial = (np.eye(2)[:, :, None] * terms[:, None, None]).reshape(len(points), 2, -1)
    return lens.project(points), np.concatenate([lens.jacobian(points), polynomial], axis=-1)


def _weigh_priors(
    model: TargetModel, difference: Floats, planes: int
) -> tuple[TargetModel, Floats, float]:
    """Average the `PRIORS` by their evidence; return the model, its unknowns and the log evidence.

    With the noise variance profiled out, the evidence is −½ log det(1 + Λ GᵀG) − (m/2) log S, for
    the prior Λ, m degrees of freedom and the least penalised sum of squares S.
    """
    lens, degree = model.lens, np.tile(POWERS.sum(axis=1), 2)
    dof, noise = max(len(difference) - PINHOLE - max(planes - 2, 0), 2), FINEST_TARGET

    def solved(std: Floats) -> tuple[float, float, Floats]:
        factor = cho_factor(np.eye(len(std)) + std[:, None] * model.gram * std, check_finite=False)
        scaled = cho_solve(factor, std * model.right, check_finite=False)
        squares = max(
            difference @ difference - scaled @ (std * model.right), dof * FINEST_TARGET**2
        )
        return -np.log(np.diag(factor[0])).sum() - dof / 2 * np.log(squares), squares, std * scaled

    def prior(size: float, decay: float) -> Floats:
        window = WINDOW_STD[: len(lens.parameters) - PINHOLE] / noise
        free = FREE / lens.half_image
        offsets = np.full(planes, 0.01 * free * model.size)
        return np.concatenate(
            [np.full(PINHOLE, free), window, size * decay ** (degree - 2), offsets]
        )

    noise = max(np.sqrt(solved(prior(1e3, 0.3))[1] / dof), noise)
    priors = np.array([prior(*each) for each in PRIORS])
    evidence = np.array([solved(std)[0] for std in priors])
    odds = np.exp(evidence - evidence.max())
    std = np.sqrt(odds @ priors**2 / odds.sum())
    _, squares, unknowns = solved(std)
    noise = float(np.sqrt(squares / dof))
    variance = (noise * std[: len(std) - planes]) ** 2
    return replace(model, prior=variance, noise=noise, dof=dof), unknowns, float(evidence.max())


def _redundancy(points: Floats, residual: Floats) -> float:
    """How many target points are worth one independent one, from the likeness of neighbours."""
    near = tree_of(points).query(points, k=range(2, min(NEIGHBOURS, len(points)) + 1))[1]
    alike = np.sum(residual[:, None] * residual[near]) / max(np.sum(residual**2), 1e-300)
    return 1 + max(float(alike), 0.0)
