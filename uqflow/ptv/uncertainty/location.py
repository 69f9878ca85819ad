"""Each particle's position with its covariance, and the covariance of a step between two."""

from dataclasses import dataclass, field, replace

import numpy as np

from uqflow.ptv.arrays import MAD_TO_STD, Booleans, Floats, Integers, apply, diagonal
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.cameras.subvolumes import Subvolumes
from uqflow.ptv.reconstruction.intersection import calibration_covariance, solve
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.reconstruction.particles import Rig
from uqflow.ptv.uncertainty.corrected import CorrectedModel, fit_corrected
from uqflow.ptv.uncertainty.disparity import own_factor, tail_dof
from uqflow.ptv.uncertainty.published import PublishedModel, fit_published
from uqflow.ptv.uncertainty.type_b import Stated
from uqflow.ptv.uncertainty.unresolved import PairModel, fit_pairs
from uqflow.ptv.uncertainty.vibration import common_covariance, steadied

FAR_OFF = 40.0  # squared standard deviations
RANDOM = ("image", "pairs", "tracker", "vibration")  # the sources that are new in every frame


@dataclass(frozen=True)
class Located:
    """The particles of one frame.

    Attributes
    ----------
    position : ``(n, 3)``.
    parts : covariances ``(n, 3, 3)`` of the image, calibration, bias and further sources.
    gain : ``(n, 3, 2N)``, B of eq. 10.
    disparity, disparity_std : ``(n, 2N)`` in px; NaN where a camera has no spot.
    offset : ``(n, 3)``, a given position less the one that the images support; otherwise 0.
    pooled_share : ``(n,)``, the share of its variance that rests on others' disparity.
    """

    position: Floats
    parts: dict[str, Floats]
    gain: Floats
    disparity: Floats
    disparity_std: Floats
    offset: Floats
    pooled_share: Floats

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, rows: Integers | Booleans) -> "Located":
        parts = {name: part[rows] for name, part in self.parts.items()}
        arrays = (self.gain, self.disparity, self.disparity_std, self.offset, self.pooled_share)
        return Located(self.position[rows], parts, *(array[rows] for array in arrays))

    @property
    def covariance(self) -> Floats:
        return np.sum(list(self.parts.values()), axis=0)

    def variance(self, *sources: str) -> Floats:
        """The variance ``(n, 3)`` from those of the sources that are present."""
        chosen = (diagonal(self.parts[name]) for name in sources if name in self.parts)
        return sum(chosen, np.zeros_like(self.position))


@dataclass(frozen=True)
class Locator:
    """The uncertainty model of a recording. Positions do not depend on ``published``.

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
    stated: Stated = field(default_factory=Stated)

    def __call__(self, observed: Observations) -> Located:
        """Return the positions of one frame's ``observed`` particles, with a covariance for each
        source.

        Each is triangulated from its spots' centres by weighted least squares (eqs. 5 and 10). A
        particle that fewer than two cameras see gets NaN covariances.
        """
        if self.vibration:
            observed = steadied(self.cameras, observed)
        solution, variance, parts = self.corrected.parts(observed)
        pooled_share = 1 / (1 + solution.chi_squared / (self.corrected.tail - 2))
        position, offset = solution.position, np.zeros_like(solution.position)
        if self.offset_covariance is not None:
            position, offset = observed.position, observed.position - solution.position
        if self.published is not None:
            solution, parts = self.published.parts(self.cameras, observed)
        else:
            parts["calibration"] = calibration_covariance(self.cameras, position, solution.gain)
            found = self.pairs.shared_error(observed)[:, None, None] * parts["image"]
            parts["pairs"] = self.pairs.covariance(observed) + found
        if self.offset_covariance is not None:
            factor = own_factor(_mahalanobis(offset, self.offset_covariance), 3, self.offset_tail)
            parts["tracker"] = factor[:, None, None] * self.offset_covariance
        if self.vibration:
            shared = common_covariance(self.cameras, self.vibration)
            parts["vibration"] = np.tile(shared, (len(observed), 1, 1))
        if self.stated:
            parts["type_b"] = self.stated.position_covariance(position)
        for part in parts.values():
            part[observed.used.sum(axis=1) < 2] = np.nan
        disparity = np.where(solution.known, solution.disparity, np.nan)
        return Located(
            position, parts, solution.gain, disparity, np.sqrt(variance), offset, pooled_share
        )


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
    covariance = np.diag((MAD_TO_STD * np.median(np.abs(offset), axis=0)) ** 2) + floor
    for _ in range(3):
        usual = offset[_mahalanobis(offset, covariance) < FAR_OFF]
        covariance = usual.T @ usual / max(len(usual), 1) + floor
    tail = tail_dof(_mahalanobis(offset, covariance), np.full(len(offset), 3))
    return replace(locator, offset_covariance=covariance, offset_tail=tail)


def _mahalanobis(offset: Floats, covariance: Floats) -> Floats:
    return np.sum(offset * apply(np.linalg.inv(covariance), offset), axis=1)
