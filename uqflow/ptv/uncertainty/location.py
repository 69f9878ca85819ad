"""Each particle's position, with the covariance of the errors that differ between particles."""

from dataclasses import dataclass, replace

import numpy as np

from uqflow.ptv.arrays import Floats, apply, diagonal
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.cameras.subvolumes import Subvolumes
from uqflow.ptv.reconstruction.intersection import solve
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.reconstruction.particles import Rig
from uqflow.ptv.uncertainty.corrected import CorrectedModel, fit_corrected
from uqflow.ptv.uncertainty.disparity import student_factor, tail_dof
from uqflow.ptv.uncertainty.published import PublishedModel, fit_published
from uqflow.ptv.uncertainty.unresolved import PairModel, fit_pairs
from uqflow.ptv.uncertainty.vibration import steadied
from uqflow.uncertainty.robust import robust_std

FAR_OFF = 40.0  # squared standard deviations


@dataclass(frozen=True)
class Located:
    """The particles of one frame.

    Attributes
    ----------
    position : ``(n, 3)``, in metres.
    covariances : ``(n, 3, 3)`` in m², by the key of their source.
    disparity, disparity_std : ``(n, 2N)`` in px; NaN where a camera has no spot.
    offset : ``(n, 3)``, a given position less the one that the images support; otherwise 0.
    bias_share : ``(n,)``, the bias's share of the variance that the disparities show.
    """

    position: Floats
    covariances: dict[str, Floats]
    disparity: Floats
    disparity_std: Floats
    offset: Floats
    bias_share: Floats


@dataclass(frozen=True)
class Locator:
    """The image errors of a recording. Positions do not depend on ``published``.

    ``offset_covariance`` and ``offset_tail`` describe how another tracker's positions scatter
    about those that the images support. ``vibration`` is that of `measure_vibration`.
    """

    cameras: Cameras
    corrected: CorrectedModel
    pairs: PairModel
    published: PublishedModel | None = None
    offset_covariance: Floats | None = None
    offset_tail: float = np.inf
    vibration: float = 0.0

    def __call__(self, observed: Observations) -> Located:
        """Triangulate one frame's ``observed`` particles by weighted least squares (eqs. 5 and 10).

        A particle that fewer than two cameras see gets NaN covariances.
        """
        if self.vibration:
            observed = steadied(self.cameras, observed)
        solution, variance, noise, bias = self.corrected.locate(observed)
        position, offset = solution.position, np.zeros_like(solution.position)
        if self.published is not None:
            solution, covariances = self.published.locate(self.cameras, observed)
        else:
            found = self.pairs.shared_error(observed)[:, None, None] * noise
            covariances = {
                "noise": noise.copy(),
                "pairs": self.pairs.covariance(observed) + found,
                # What Soloff's terms cannot follow is also fixed in space.
                "bias": bias + self.cameras.misfit * solution.gain @ solution.gain.mT,
            }
            _bound(covariances["noise"], covariances["pairs"], self.pairs.width)
        if self.offset_covariance is not None:
            position, offset = observed.position, observed.position - position
            distance = _mahalanobis(offset, self.offset_covariance)
            factor = student_factor(distance, 3, self.offset_tail)
            covariances["tracker"] = factor[:, None, None] * self.offset_covariance
        share = diagonal(bias).sum(axis=1) / (diagonal(bias + noise).sum(axis=1) + 1e-300)
        for covariance in covariances.values():
            covariance[observed.used.sum(axis=1) < 2] = np.nan
        disparity = np.where(solution.known, solution.disparity, np.nan)
        return Located(position, covariances, disparity, np.sqrt(variance), offset, share)


def fit_locator(
    rig: Rig,
    observed: Observations,
    cells: Subvolumes,
    *,
    density: float,
    tolerance: float,
    published: bool,
    given: bool,
) -> Locator:
    """Fit the `Locator` to the ``observed`` particles of the survey, grouped into ``cells``.

    ``density`` is in particles per m³, for the odds of unresolved pairs. ``tolerance`` is the
    disparity in px beyond which matching rejected a particle, or infinity. ``published`` adds the
    paper's own model. If the positions were ``given`` by another tracker, their scatter about those
    that the images support is fitted too.
    """
    cameras = rig.cameras
    corrected = fit_corrected(rig, observed, cells, tolerance)
    locator = Locator(
        cameras,
        corrected,
        fit_pairs(rig, observed, density),
        fit_published(cameras, observed, cells) if published else None,
    )
    if not given:
        return locator
    supported = solve(cameras, observed, corrected.image_covariance(observed)).position
    offset = observed.position - supported
    # A few ghosts among the given particles must not set the scatter of all.
    floor = (1e-4 * cameras.pixel_size) ** 2 * np.eye(3)
    covariance = np.diag(robust_std(offset, axis=0) ** 2) + floor
    for _ in range(3):
        usual = offset[_mahalanobis(offset, covariance) < FAR_OFF]
        covariance = usual.T @ usual / max(len(usual), 1) + floor
    tail = tail_dof(_mahalanobis(offset, covariance), np.full(len(offset), 3))
    return replace(locator, offset_covariance=covariance, offset_tail=tail)


def _bound(noise: Floats, pairs: Floats, width: float) -> None:
    """Scale a frame's few largest covariances down to a spot's ``width`` in metres, in place.

    Where spots nearly coincide, the linearised fit leaves their places all but free. Yet a particle
    that erred by more than its spots' width would not explain them, and be a ghost.
    """
    variance = diagonal(noise + pairs).sum(axis=1)
    most = max(width**2, 9 * float(np.median(variance))) if len(variance) else 0.0
    for covariance in (noise, pairs):
        covariance *= np.minimum(most / (variance + 1e-300), 1)[:, None, None]


def _mahalanobis(offset: Floats, covariance: Floats) -> Floats:
    return np.sum(offset * apply(np.linalg.inv(covariance), offset), axis=1)
