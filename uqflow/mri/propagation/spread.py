"""The spread of phase, image and scalars that noise causes, by each of the three methods."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from uqflow.compute.blocks import Runner, block_rng
from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.mri.flow.solved import Solved
from uqflow.mri.propagation.linear import LINEAR_STEP, AdjointSolve, direct_variances
from uqflow.mri.propagation.points import Points
from uqflow.mri.propagation.response import Response, calibrate
from uqflow.mri.reconstruction.l1 import Admm, centred_on_fit
from uqflow.mri.reconstruction.solver import Direct, Reconstruction
from uqflow.mri.settings import DEFAULT_POINTS, MriSettings
from uqflow.uncertainty.moments import Moments
from uqflow.uncertainty.sigma_points import SigmaPoints, sampling_precision

_TRIAL, _CHOICE, _DRAWS = range(3)
_LEAST_ALPHA_TO_CENTRE = 0.1


@dataclass(frozen=True)
class Cloud:
    """Means and extremes over the points, as differences from the measured data's result.

    They are rescaled to α = 1. Phases are in rad, ``(component, pixel)``. ``image_mean`` is
    ``(encoding, pixel, real and imaginary)``, and ``scalars`` is ``(point, scalar)``.
    """

    phase_mean: Array
    phase_min: Array
    phase_max: Array
    image_mean: Array
    scalar_mean: Array
    scalars: Array


@dataclass(frozen=True)
class Spread:
    """The variances that noise causes.

    ``phase`` (rad²) and ``magnitude`` are ``(component, pixel)``, ``image`` is ``(encoding,
    pixel)``, and ``covariance`` is that of the readout's scalars. ``precision`` and
    ``scalar_precision`` are the relative standard errors of a map's and of a scalar's std, which
    come from using finitely many ``points``.
    """

    phase: Array
    magnitude: Array
    image: Array
    covariance: Array
    cloud: Cloud | None = None
    points: int = 0
    iterations: int = 0
    precision: float = 0.0
    scalar_precision: float = 0.0
    converged: bool = True
    scalar_dof: float = math.inf


def propagate(nominal: Solved, settings: MriSettings, device: Device, runner: Runner) -> Spread:
    spread = _propagate(nominal, settings, device, runner)
    return replace(spread, scalar_dof=noise_dof(nominal, spread))


def _propagate(nominal: Solved, settings: MriSettings, device: Device, runner: Runner) -> Spread:
    """Propagate the receiver's noise through the reconstruction of one image (eqs. 27–34).

    ``settings.method`` chooses sigma points, Monte Carlo or first order. The points run on
    ``device``, in blocks that ``runner`` distributes.
    """
    alpha = {"ut": settings.alpha, "mc": 1.0, "linear": LINEAR_STEP}[settings.method]
    solver = nominal.reconstruction.solver
    response = Response(solver, nominal.scan.disturbance, nominal.readout, alpha)
    if settings.method != "linear":
        return _sampled(nominal, response, settings, device, runner)
    if isinstance(solver, Direct) and getattr(nominal.readout, "fit", None) is None:
        spread = Spread(*direct_variances(response), covariance=np.zeros((0, 0)))
    else:
        spread = _sampled(nominal, response, settings, device, runner)
    solve = AdjointSolve(response, settings.max_iterations)
    solved = list(runner.map("Adjoint solves", solve, nominal.readout.scalar_count))
    slopes = np.array([slope for slope, _ in solved]).reshape(
        len(solved), nominal.scan.samples.size
    )
    return replace(
        spread,
        covariance=(slopes @ slopes.conj().T).real,
        cloud=None,
        scalar_precision=0.0,
        converged=spread.converged and all(converged for _, converged in solved),
    )


def prepare(
    response: Response, made: Reconstruction, spread: bool, limit: int, seed: tuple[int, ...]
) -> Response:
    """Centre the points on the fitted data, and choose how many iterations each gets."""
    if isinstance(made.solver, Admm) and response.alpha > _LEAST_ALPHA_TO_CENTRE:
        solver = centred_on_fit(made.solver, made, response.alpha**2, limit)
        response = replace(response, solver=solver)
    return calibrate(response, spread, limit, block_rng(*seed))


def _sampled(
    nominal: Solved, response: Response, settings: MriSettings, device: Device, runner: Runner
) -> Spread:
    on_axes = settings.method == "ut" and settings.sigma_points == "axis"
    seed = partial(nominal.seed, settings)
    arguments = (nominal.reconstruction, not on_axes, settings.max_iterations, seed(_TRIAL))
    response = runner.once("Trial points", partial(prepare, response, *arguments))
    wanted = settings.samples or ("all" if on_axes else DEFAULT_POINTS)
    count, points = None if wanted == "all" else int(wanted), None
    if settings.method != "mc":
        rng = block_rng(*seed(_CHOICE))
        points = SigmaPoints.draw(nominal.scan.samples.size, count, not on_axes, rng)
        count = points.count
    assert count is not None
    tally = Points(response, points, count, seed(_DRAWS), device).run(runner)

    complete = points is not None and points.complete
    alpha, ddof = response.alpha, 0 if complete else 1
    # In a complete set the first-order changes cancel, and what is left of the mean goes as α².
    mean_scale = alpha**2 if complete else alpha
    scalars = tally.scalars.astype(float) / alpha
    centred = scalars - scalars.mean(axis=0)
    kurtosis = np.nanmax(Moments.of(centred, order=4).kurtosis, initial=3.0) if on_axes else 3.0
    precision = points.precision if points else partial(sampling_precision, count)
    return Spread(
        phase=tally.phase.variance(ddof) / alpha**2,
        magnitude=tally.magnitude.variance(ddof) / alpha**2,
        image=tally.image.variance(ddof).sum(axis=-1) / alpha**2,
        covariance=centred.T @ centred / (count - ddof),
        cloud=Cloud(
            tally.phase.mean / mean_scale,
            tally.phase.minimum / alpha,
            tally.phase.maximum / alpha,
            tally.image.mean / mean_scale,
            scalars.mean(axis=0) * alpha / mean_scale,
            scalars,
        ),
        points=count,
        iterations=response.iterations,
        precision=precision(3.0),
        scalar_precision=precision(float(kurtosis)),
        converged=response.converged,
    )


def noise_dof(nominal: Solved, spread: Spread) -> float:
    """Of a scalar's std, which rests on a noise estimate and on finitely many points (GUM G.3)."""
    inverse = 1 / nominal.scan.noise.dof + 2 * spread.scalar_precision**2
    return 1 / inverse if inverse else math.inf
