"""The moments of phase, image and scalars under noise, by each of the three methods."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from uqflow.compute.blocks import Runner, block_rng
from uqflow.compute.device import Device
from uqflow.core.arrays import Array
from uqflow.mri.acquisition.noise import Noise
from uqflow.mri.propagation.effort import Effort
from uqflow.mri.propagation.few_points import pooled_maps
from uqflow.mri.propagation.linear import (
    LINEAR_STEP,
    QUICK_PRECISION,
    AdjointSolves,
    adjoint_step,
    direct_variances,
    has_independent_pixels,
    independent_covariance,
)
from uqflow.mri.propagation.points import Points
from uqflow.mri.propagation.response import Response, calibrate, sigma_points
from uqflow.mri.propagation.solved import Solved
from uqflow.mri.reconstruction.across_frames import AcrossFrames
from uqflow.mri.reconstruction.l1 import FINE, Admm
from uqflow.mri.reconstruction.solver import Direct
from uqflow.mri.settings import DEFAULT_POINTS, MriSettings
from uqflow.uncertainty.effect import Effect, covariance_root
from uqflow.uncertainty.moments import Moments
from uqflow.uncertainty.sigma_points import sampling_precision
from uqflow.uncertainty.source import OverFrames, Source

_TRIAL, _CHOICE, _DRAWS, _SCALARS = range(4)
"""The purposes that random numbers are drawn for."""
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
class NoiseMoments:
    """The variances that noise causes.

    ``phase`` (rad²) and ``magnitude`` are ``(component, pixel)``, ``image`` is ``(encoding,
    pixel)``, and ``covariance`` is that of the output scalars. ``precision`` and
    ``scalar_precision`` are the relative standard errors of a map's and of a scalar's std, which
    come from using finitely many ``points``.

    With ``pooled`` the maps rest on a few points and their neighbouring pixels. ``realisations``,
    ``(point, component, pixel)``, are single points' phase errors. ``scalar_points``, ``(point,
    scalar)``, stand in for a large scan's cloud: sigma points through the first-order response.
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
    pooled: bool = False
    realisations: Array | None = None
    scalar_points: Array | None = None

    def effects(self, noise: Noise, over_frames: OverFrames = "new") -> tuple[Effect, Effect]:
        """Of the receiver's ``noise`` on the phases and on the scalars."""
        source = Source.noise(
            "noise", f"Receiver noise ({noise.source})", self.scalar_dof, over_frames
        )
        source = replace(source, type="B" if math.isinf(noise.count) else "A")
        return Effect(source, self.phase, self.realisations), of_scalars(source, self.covariance)


def of_scalars(source: Source, covariance: Array) -> Effect:
    """`Effect.of_covariance`, also where there are no scalars."""
    if not len(covariance):
        return Effect.of(source, np.zeros((1, 0)))
    return Effect.of_covariance(source, covariance)


@dataclass(frozen=True)
class FirstOrder:
    """The scalars' noise ``covariance`` from their derivatives, and the relative error that the
    adjoint solves leave in a std."""

    covariance: Array
    precision: float = 0.0
    converged: bool = True


def propagate(
    solved: Solved, settings: MriSettings, effort: Effort, device: Device, runner: Runner
) -> NoiseMoments:
    """Propagate the receiver's noise through the reconstruction of one image (eqs. 27–34).

    ``settings.method`` chooses sigma points, Monte Carlo or first order, and ``effort`` whether a
    large scan's shortcuts apply. The work runs on ``device``, in ``runner``'s blocks. The maps are
    final. The scalars' covariance may still have to come from `first_order`, so the result goes
    through `completed`.
    """
    if isinstance(solved.reconstruction.solver, Direct) and _is_linearised(settings, effort):
        return _closed_form(solved, settings.method == "linear", device)
    if effort.pooled_points:
        return _pooled(solved, settings, effort, device, runner)
    return _sampled(solved, settings, effort, device, runner)


def first_order(
    solved: Solved, settings: MriSettings, effort: Effort, device: Device, runner: Runner
) -> FirstOrder | None:
    """The covariance of the output scalars by adjoint solves, in rad² for phases.

    It serves ``--method linear``, and large scans, whose few points say little about a scalar.
    None where `propagate` already gives it: from independent pixels, or from its points.
    """
    if not _is_linearised(settings, effort) or _sums_pixels(solved) or solved.scan.frames > 1:
        return None
    quick = settings.method != "linear" and not isinstance(solved.reconstruction.solver, Direct)
    response = _response(solved, adjoint_step(solved.outputs, quick))
    solves = AdjointSolves(response, quick, settings.max_iterations, device)
    covariance, converged = solves.covariance(runner)
    return FirstOrder(covariance, QUICK_PRECISION if quick else 0.0, converged)


def completed(
    moments: NoiseMoments, first: FirstOrder | None, solved: Solved, settings: MriSettings
) -> NoiseMoments:
    """``moments`` with the scalars of ``first``, if any, and with their degrees of freedom.

    A scalar's std rests on a noise estimate with ν degrees of freedom, and is itself found to a
    relative precision p, so 1/dof = 1/ν + 2p² (GUM G.3 and G.4.2).
    """
    if first is not None:
        moments = replace(
            moments,
            covariance=first.covariance,
            cloud=None,
            scalar_precision=first.precision,
            converged=moments.converged and first.converged,
        )
    if moments.cloud is None and settings.method != "linear":
        points = _linearised_points(moments.covariance, block_rng(*solved.seed(settings, _SCALARS)))
        moments = replace(moments, scalar_points=points)
    inverse = 1 / solved.scan.noise.dof + 2 * moments.scalar_precision**2
    return replace(moments, scalar_dof=1 / inverse if inverse else math.inf)


def _is_linearised(settings: MriSettings, effort: Effort) -> bool:
    return settings.method == "linear" or effort.pooled_points > 0


def _sums_pixels(solved: Solved) -> bool:
    """Whether the scalars' variances are just weighted sums of their pixels'."""
    return (
        isinstance(solved.reconstruction.solver, Direct)
        and solved.scan.is_large
        and not solved.outputs.chosen.shape[0]
        and has_independent_pixels(solved.scan)
    )


def _response(solved: Solved, alpha: float) -> Response:
    return Response.of(solved.reconstruction.solver, solved.scan.disturbance, solved.outputs, alpha)


def _alpha(settings: MriSettings) -> float:
    return {"ut": settings.alpha, "mc": 1.0, "linear": LINEAR_STEP}[settings.method]


def _closed_form(solved: Solved, linear: bool, device: Device) -> NoiseMoments:
    """The maps of a direct image and, if its pixels are independent, the scalars' covariance."""
    outputs, independent = solved.outputs, _sums_pixels(solved)
    *maps, across = direct_variances(solved.scan, outputs, independent, linear, device)
    covariance = (
        independent_covariance(outputs, across, device) if independent else np.zeros((0, 0))
    )
    phase, magnitude, image = map(device.get, maps)
    return NoiseMoments(phase, magnitude, image, covariance)


def _pooled(
    solved: Solved, settings: MriSettings, effort: Effort, device: Device, runner: Runner
) -> NoiseMoments:
    """The maps of a large scan, from a few spread points."""
    response, count = _response(solved, _alpha(settings)), effort.pooled_points
    if isinstance(response.solver, Admm):
        response = replace(response, solver=response.solver.centred_on_fit(response.alpha**2))
    seed = solved.seed(settings, _CHOICE)
    points = Points(
        response, sigma_points(response.dimension, count, True, seed, device), count, seed, device
    )
    maps = runner.once(
        "Sigma points", partial(pooled_maps, points, settings.max_iterations, effort.realisations)
    )
    return NoiseMoments(
        maps.phase,
        maps.magnitude,
        maps.image,
        covariance=maps.scalars.T @ maps.scalars / len(maps.scalars),
        scalar_precision=sampling_precision(count, 3.0),
        points=count,
        iterations=maps.iterations,
        precision=maps.precision,
        converged=maps.converged,
        pooled=True,
        realisations=maps.realisations,
    )


def _linearised_points(covariance: Array, rng: np.random.Generator) -> Array:
    """Deviations ``(point, scalar)`` that look like noise and have exactly this covariance."""
    count = max(DEFAULT_POINTS, len(covariance) + 1)
    draws = rng.standard_normal((count, len(covariance)))
    white = np.linalg.qr(draws - draws.mean(axis=0))[0] * math.sqrt(count - 1)
    return white @ covariance_root(covariance).T


def prepare(
    response: Response, spread: bool, limit: int, seed: tuple[int, ...], device: Device
) -> Response:
    """Make a `Response` ready for many points.

    An ``l1`` solver is first centred on the fitted data (see `Admm.centred_on_fit`) and converged
    there. Trial points, spread ones if ``spread``, then set how many iterations each point gets, at
    most ``limit``.
    """
    if isinstance(response.solver, AcrossFrames):  # data without noise would teach it too little
        response = replace(response, solver=response.solver.centred_on_fit(response.alpha**2))
    elif isinstance(response.solver, Admm) and response.alpha > _LEAST_ALPHA_TO_CENTRE:
        solver = response.solver.centred_on_fit(response.alpha**2).settled(limit, FINE)[0]
        response = replace(response, solver=solver)
    return calibrate(response, spread, limit, seed, device)


def _sampled(
    solved: Solved, settings: MriSettings, effort: Effort, device: Device, runner: Runner
) -> NoiseMoments:
    """Every variance from the points of its own pixel or scalar, as in the paper (eqs. 32–34).

    The points lie α noise stds from the data, so variances are divided by α². A complete set of
    sigma points has an exact mean, and its variance divides by n; a subset's divides by n − 1.
    """
    on_axes = settings.method == "ut" and settings.sigma_points == "axis"
    seed, alpha = partial(solved.seed, settings), _alpha(settings)
    arguments = (not on_axes, settings.max_iterations, seed(_TRIAL), device)
    response = runner.once("Trial points", partial(prepare, _response(solved, alpha), *arguments))
    wanted = settings.samples or ("all" if on_axes else effort.points)
    count, points = None if wanted == "all" else int(wanted), None
    if settings.method != "mc":
        points = sigma_points(response.dimension, count, not on_axes, seed(_CHOICE), device)
        count = points.count
    assert count is not None
    # Only noise-like points are realisations, and white noise needs none.
    white = isinstance(response.solver, Direct) and solved.scan.encoding.is_full
    realisations = 0 if on_axes or white else effort.realisations
    moments = Points(response, points, count, seed(_DRAWS), device, realisations).run(runner)

    complete = points is not None and points.complete
    ddof = 0 if complete else 1
    # In a complete set the first-order changes cancel, and what is left of the mean goes as α².
    mean_scale = alpha**2 if complete else alpha
    scalars = moments.scalars.astype(float) / alpha
    centred = scalars - scalars.mean(axis=0)
    kurtosis = np.nanmax(Moments.of(centred, order=4).kurtosis, initial=3.0) if on_axes else 3.0
    precision = points.precision if points else partial(sampling_precision, count)
    return NoiseMoments(
        phase=moments.phase.variance(ddof) / alpha**2,
        magnitude=moments.magnitude.variance(ddof) / alpha**2,
        image=moments.image.variance(ddof).sum(axis=-1) / alpha**2,
        covariance=centred.T @ centred / (count - ddof),
        cloud=Cloud(
            moments.phase.mean / mean_scale,
            moments.phase.minimum / alpha,
            moments.phase.maximum / alpha,
            moments.image.mean / mean_scale,
            scalars.mean(axis=0) * alpha / mean_scale,
            scalars,
        ),
        points=count,
        iterations=response.iterations,
        precision=precision(3.0),
        scalar_precision=precision(float(kurtosis)),
        converged=response.converged,
        realisations=moments.realisations / alpha if realisations else None,
    )
