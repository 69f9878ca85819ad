"""Camera calibration on a target: Soloff's coefficients and their covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from uqflow.core.errors import InputError
from uqflow.ptv.arrays import Booleans, Floats, sandwich
from uqflow.ptv.cameras.planes import estimate_offsets, find_planes
from uqflow.ptv.cameras.soloff import DEGREE, TERMS, Cameras
from uqflow.ptv.cameras.target_fit import NEIGHBOURS, TargetModel, fit_target
from uqflow.ptv.measurement import Camera, Measurement

# A term is fitted if this much of it, in the unit box, is not a mix of the earlier terms.
SMALLEST_NEW_PART = 0.02
POINTS_PER_TERM = 1.5
FEWEST_POINTS = 8
MOST_MISFIT = 0.05  # px; a larger smooth residual is more likely the target's fault than the lens's
POOR_FIT = 1.0  # px
LATTICE = 10  # points along each axis, on which a model is turned into Soloff's terms

Warn = Callable[..., None]


@dataclass(frozen=True)
class TargetFit:
    """How one camera fits its target."""

    model: str  # "pinhole" or "refraction"
    residual: float  # px, standard deviation of one coordinate
    dof: int
    dropped: tuple[str, ...]  # Soloff's terms that the target alone cannot determine
    outliers: int


class Calibration(NamedTuple):
    """The cameras, each one's fit, and the target's planes.

    ``plane_offsets`` ``(K,)`` are true less stated depths and ``plane_std`` their standard
    deviation, in metres. It is 0 if the planes show no offsets and no Type B term gives any.
    """

    cameras: Cameras
    fits: list[TargetFit]
    plane_offsets: Floats
    plane_std: float


def calibrate(
    measurement: Measurement, warn: Warn = lambda *_: None, plane_std: float = 0.0
) -> Calibration:
    """Fit all cameras to their targets, and check that together they see the volume.

    The cameras share the offsets of the target's planes, whose standard deviation is at least
    ``plane_std`` metres. Each fitted model is then expressed by Soloff's 19 terms (eq. 1) over the
    volume, with the covariance of all cameras' coefficients.
    """
    views, count = measurement.cameras, len(measurement.cameras)
    for camera in views:
        _check_target(camera)
    axis, levels = find_planes(views)
    models = [
        fit_target(c, 1.0 * (c.target_world[:, axis, None] == levels), np.eye(3)[axis])
        for c in views
    ]
    shapes = np.array([camera.images.shape[1:] for camera in views])
    names = tuple(camera.name for camera in views)
    cameras = Cameras(names, shapes, measurement.volume, np.empty(0), np.empty(0))
    grid = cameras.lattice(LATTICE)
    to_terms = np.linalg.pinv(terms := cameras.terms(grid))
    lenses, designs = zip(*(model.linearised(grid) for model in models), strict=True)
    cameras = replace(cameras, coefficients=(to_terms @ np.array(lenses)).mT)
    _check_view(cameras, np.stack(lenses, axis=1), warn)
    means, covariances, follows, information, right = zip(*map(_given_offsets, models), strict=True)
    offsets: Floats = np.empty(0)
    doubt: Floats = np.empty((0, 0))
    plane_std *= bool(len(levels))
    if len(levels):
        equations = np.sum(information, axis=0), np.sum(right, axis=0)
        offsets, doubt, plane_std = estimate_offsets(*equations, cameras.pixel_size, plane_std)
    pixels = np.array(
        [lenses[c] + designs[c] @ (means[c] + follows[c] @ offsets) for c in range(count)]
    )
    linear = [
        np.einsum("tg,gak->atk", to_terms, design).reshape(2 * len(TERMS), -1) for design in designs
    ]
    shared = np.concatenate([own @ follow for own, follow in zip(linear, follows, strict=True)])
    covariance = block_diag(*map(sandwich, linear, covariances)) + sandwich(shared, doubt)
    alike = np.mean([m.noise**2 * (m.redundancy - 1) / (NEIGHBOURS - 1) for m in models])
    beyond = np.mean((pixels - terms @ to_terms @ pixels) ** 2)
    cameras = replace(
        cameras,
        coefficients=np.ascontiguousarray((to_terms @ pixels).mT),
        covariance=covariance + (1e-10 + 1e-10 * covariance.max()) * np.eye(len(covariance)),
        misfit=min(float(alike), MOST_MISFIT**2) + min(float(beyond), POOR_FIT**2),
    )
    fits = [
        _describe(camera, model, cameras, warn) for camera, model in zip(views, models, strict=True)
    ]
    _warn_of_dropped_terms(names, fits, warn)
    return Calibration(cameras, fits, offsets, plane_std)


def _given_offsets(model: TargetModel) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """A camera's unknowns if the planes were exact: their mean and covariance.

    Also how the mean follows the planes' offsets, and the offsets' normal equations.
    """
    own, variance, std = len(model.prior), model.noise**2 * model.redundancy, np.sqrt(model.prior)
    gram, right = model.gram / variance, model.right / variance
    root = (
        np.linalg.inv(np.linalg.cholesky(np.eye(own) + std[:, None] * gram[:own, :own] * std)) * std
    )
    data, coupling = root @ right[:own], root @ gram[:own, own:]
    return (
        *(root.T @ data, root.T @ root, -root.T @ coupling),
        *(gram[own:, own:] - coupling.T @ coupling, right[own:] - coupling.T @ data),
    )


def _determined_terms(design: Floats) -> Booleans:
    """Choose terms, lowest degree first, for as long as the target tells them apart."""
    fitted = DEGREE <= 1
    for term in np.flatnonzero(~fitted):
        if (fitted.sum() + 1) * POINTS_PER_TERM > len(design):
            break
        mix = np.linalg.lstsq(design[:, fitted], design[:, term])[0]
        new_part = design[:, term] - design[:, fitted] @ mix
        fitted[term] = np.sqrt(np.mean(new_part**2)) > SMALLEST_NEW_PART
    return fitted


def _check_target(camera: Camera) -> None:
    points = camera.target_world
    if len(points) < FEWEST_POINTS:
        raise InputError(
            f"Camera {camera.name} has only {len(points)} target points. "
            f"Give at least {FEWEST_POINTS}, and 30 or more on three planes to fit all 19 terms."
        )
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if spread[2] <= 2e-3 * spread[0]:
        raise InputError(
            f"The target of camera {camera.name} is flat: its points lie in one plane, which says "
            "nothing about depth. Record the target at two depths or more, best three."
        )


def _check_view(cameras: Cameras, pixels: Floats, warn: Warn) -> None:
    seen = cameras.on_sensor(pixels)
    cure = "Check the volume and its unit against the target's coordinates."
    blind = [name for name, sees in zip(cameras.names, seen.T, strict=True) if not sees.any()]
    shared = np.mean(seen.sum(axis=1) >= 2)
    if blind or shared == 0:
        who = f"Camera {', '.join(blind)} does not" if len(blind) == 1 else "The cameras do not"
        raise InputError(f"{who} see the volume {cameras.volume.tolist()} m. {cure}")
    if shared < 0.5:
        warn(f"Only {shared:.0%} of the volume is seen by two cameras or more. {cure}")
    strength = np.linalg.svd(cameras.gradient(cameras.centre[None]).reshape(-1, 3))[1]
    if strength[2] < 0.01 * strength[0]:
        raise InputError(
            "All cameras look from the same direction, so they cannot measure depth. "
            "Check that each camera has its own target points."
        )


def _warn_of_dropped_terms(names: tuple[str, ...], fits: list[TargetFit], warn: Warn) -> None:
    """Cameras share their target, and so mostly this warning too."""
    alike: dict[tuple[tuple[str, ...], str], list[str]] = {}
    for name, fit in zip(names, fits, strict=True):
        if fit.dropped:
            alike.setdefault((fit.dropped, fit.model), []).append(name)
    for (dropped, model), who in alike.items():
        all_curved = len(dropped) == np.sum(DEGREE > 1)
        terms = "curved terms" if all_curved else f"terms {', '.join(dropped)}"
        warn(
            f"The target of camera{'s' * (len(who) > 1)} {', '.join(who)} cannot determine the "
            f"calibration's {terms} over the volume; they were dropped from the fit and follow a "
            f"{model} model. A target that fills the volume on three planes or more determines "
            "all 19.",
            "note",
        )


def _describe(camera: Camera, model: TargetModel, cameras: Cameras, warn: Warn) -> TargetFit:
    name, determined = camera.name, _determined_terms(cameras.terms(camera.target_world))
    fit = TargetFit(
        model="pinhole" if model.lens.axes is None else "refraction",
        residual=model.noise,
        dof=max(1, round(model.dof / model.redundancy)),
        dropped=tuple(term for term, kept in zip(TERMS, determined, strict=True) if not kept),
        outliers=model.outliers,
    )
    if fit.outliers:
        warn(f"{fit.outliers} target points of camera {name} fit badly and were left out.", "note")
    if fit.residual > POOR_FIT:
        warn(
            f"The calibration of camera {name} misses its target by {fit.residual:.1f} px. "
            "Check that the world and pixel points are listed in the same order.",
            "serious",
        )
    return fit
