"""Camera calibration on a target: Soloff's coefficients and their covariance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from uqflow.core.errors import InputError
from uqflow.ptv.arrays import Booleans, Floats, robust_std, tree_of
from uqflow.ptv.cameras.soloff import DEGREE, TERMS, Cameras, basis
from uqflow.ptv.measurement import Camera, Measurement

# A term is fitted if this much of it, in the unit box, is not a mix of the earlier terms.
SMALLEST_NEW_PART = 0.02
POINTS_PER_TERM = 1.5
FEWEST_POINTS = 8
FINEST_TARGET = 1e-3  # px; keeps the covariance regular for an exact target
AS_GOOD = 1.15  # a pinhole within this factor of the residual is preferred for extrapolating
DROPPED_DOUBT = 0.5
NEIGHBOURS = 13
MOST_MISFIT = 0.05  # px; a larger smooth residual is more likely the target's fault than the lens's
POOR_FIT = 1.0  # px


@dataclass(frozen=True)
class TargetFit:
    """One camera's fit to its target."""

    coefficients: Floats  # (2, 19)
    covariance: Floats  # (38, 38)
    residual: float  # px, standard deviation of one coordinate
    dof: int
    dropped: tuple[str, ...]
    outliers: int
    misfit: float  # px², the part of the residual that neighbouring points share


def calibrate(
    measurement: Measurement, warn: Callable[[str], None] = lambda _: None
) -> tuple[Cameras, list[TargetFit]]:
    """Fit every camera to its target, and check that together they see the volume."""
    fits = [fit_target(camera, measurement.volume) for camera in measurement.cameras]
    cameras = Cameras(
        names=tuple(camera.name for camera in measurement.cameras),
        shapes=np.array([camera.images.shape[1:] for camera in measurement.cameras]),
        volume=measurement.volume,
        coefficients=np.array([fit.coefficients for fit in fits]),
        covariance=block_diag(*(fit.covariance for fit in fits)),
        misfit=float(np.mean([fit.misfit for fit in fits])),
    )
    _check_view(cameras, warn)
    for name, fit in zip(cameras.names, fits, strict=True):
        _remark(name, fit, warn)
    return cameras, fits


def fit_target(camera: Camera, volume: Floats) -> TargetFit:
    """Fit eq. 1 by least squares, leaving out points more than six deviations off.

    Terms that the target cannot determine are dropped from the fit. They keep the values of the
    best pinhole camera, with an uncertainty of half their size. Such a target leaves the polynomial
    to extrapolate, so if the pinhole fits it about as well, all curved terms follow the pinhole.
    """
    _check_target(camera)
    unit = (camera.target_world - volume.mean(axis=1)) / (np.diff(volume)[:, 0] / 2)
    design, pixels = basis(unit), camera.target_pixel
    used = np.ones(len(unit), bool)
    for attempt in range(3):
        fitted = _determined_terms(design[used])
        coefficients: Floats = np.zeros((len(TERMS), 2))
        if not fitted.all():
            coefficients = _pinhole_coefficients(unit[used], pixels[used])
        inverse = np.linalg.pinv(design[used][:, fitted])
        coefficients[fitted] += inverse @ (pixels - design @ coefficients)[used]
        residual = pixels - design @ coefficients
        close = np.abs(residual).max(axis=1) < max(6 * float(robust_std(residual[used])), 0.5)
        if attempt == 2 or np.array_equal(close, used) or close.mean() < 0.8:
            break
        used = close
    dof = int(used.sum() - fitted.sum())
    variance = np.maximum(np.sum(residual[used] ** 2, axis=0) / dof, FINEST_TARGET**2)
    redundancy = _redundancy(camera.target_world[used], residual[used])
    unit_covariance = np.zeros((len(TERMS), len(TERMS)))
    unit_covariance[np.ix_(fitted, fitted)] = redundancy * inverse @ inverse.T
    # Changing a dropped term moves the fitted ones so that the target still fits.
    unseen = np.eye(len(TERMS))[:, ~fitted]
    unseen[fitted] = -inverse @ design[used][:, ~fitted]
    unseen *= np.hypot(np.linalg.norm(coefficients[~fitted], axis=1) * DROPPED_DOUBT, 0.02)
    covariance = block_diag(*(v * unit_covariance + unseen @ unseen.T for v in variance))
    if not fitted.all():
        pinhole = _pinhole_coefficients(unit[used], pixels[used])
        if np.mean((pixels - design @ pinhole)[used] ** 2) < AS_GOOD**2 * variance.mean():
            coefficients, fitted = pinhole, DEGREE <= 1
    return TargetFit(
        coefficients=coefficients.T,
        covariance=covariance,
        residual=float(np.sqrt(variance.mean())),
        dof=max(1, round(2 * dof / redundancy)),
        dropped=tuple(term for term, kept in zip(TERMS, fitted, strict=True) if not kept),
        misfit=min(float(variance.mean()) * (redundancy - 1) / (NEIGHBOURS - 1), MOST_MISFIT**2),
        outliers=int(np.sum(~used)),
    )


def _redundancy(points: Floats, residual: Floats) -> float:
    """How many target points are worth one independent one, from the likeness of neighbours."""
    near = tree_of(points).query(points, k=range(2, min(NEIGHBOURS, len(points)) + 1))[1]
    alike = np.sum(residual[:, None] * residual[near]) / max(np.sum(residual**2), 1e-300)
    return 1 + max(float(alike), 0.0)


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


def _pinhole_coefficients(unit: Floats, pixels: Floats) -> Floats:
    """Return the Soloff coefficients ``(19, 2)`` nearest to the direct linear transform."""
    middle = pixels.mean(axis=0)
    affine = np.column_stack([np.ones(len(unit)), unit - unit.mean(axis=0)])
    perspective = -(pixels - middle).T.reshape(-1, 1) * np.tile(affine[:, 1:], (2, 1))
    design = np.column_stack([block_diag(affine, affine), perspective])
    solution = np.linalg.lstsq(design, (pixels - middle).T.ravel())[0]
    ticks = np.linspace(-1, 1, 6)
    grid = np.stack(np.meshgrid(ticks, ticks, ticks), axis=-1).reshape(-1, 3)
    offset = grid - unit.mean(axis=0)
    numerator = solution[[0, 4]] + offset @ solution[:8].reshape(2, 4)[:, 1:].T
    depth = np.maximum(1 + offset @ solution[8:], 0.1)
    return np.linalg.lstsq(basis(grid), middle + numerator / depth[:, None])[0]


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


def _check_view(cameras: Cameras, warn: Callable[[str], None]) -> None:
    seen = cameras.on_sensor(cameras.project(cameras.lattice(16)))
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


def _remark(name: str, fit: TargetFit, warn: Callable[[str], None]) -> None:
    if fit.dropped:
        terms = (
            "curved terms"
            if len(fit.dropped) == np.sum(DEGREE > 1)
            else f"terms {', '.join(fit.dropped)}"
        )
        warn(
            f"The target of camera {name} cannot determine the calibration's {terms} over the "
            "volume; they were dropped from the fit and follow a pinhole model. "
            "A target that fills the volume on three planes or more determines all 19."
        )
    if fit.outliers:
        warn(f"{fit.outliers} target points of camera {name} fit badly and were left out.")
    if fit.residual > POOR_FIT:
        warn(
            f"The calibration of camera {name} misses its target by {fit.residual:.1f} px. "
            "Check that the world and pixel points are listed in the same order."
        )
