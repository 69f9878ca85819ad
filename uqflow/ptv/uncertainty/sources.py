"""The error sources of a recording, each with the `Pattern` in which it moves the particles."""

from dataclasses import dataclass, replace

import numpy as np

from uqflow.ptv.arrays import Array, Floats
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.reconstruction.intersection import solve
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.survey.state import Survey
from uqflow.ptv.uncertainty.location import Locator
from uqflow.ptv.uncertainty.patterns import (
    AlongTracks,
    ByFrame,
    Clock,
    Columns,
    Distortion,
    InSpace,
    Pattern,
    Stencil,
    Truncation,
)
from uqflow.ptv.uncertainty.persistence import HIGHEST_CORRELATION, Correlation
from uqflow.ptv.uncertainty.vibration import common_covariance
from uqflow.uncertainty.effect import Effect
from uqflow.uncertainty.source import Source

LABELS = {
    "noise": "Particle images: noise and overlap",
    "calibration": "Camera calibration",
    "bias": "Bias: mean disparity left in the sub-volumes",
    "pairs": "Two particles too close to resolve",
    "vibration": "Camera vibration",
    "tracker": "The other tracker's offsets from the images",
    "dt": "Time step",
    "target_scale": "Target scale",
    "target_position": "Place of all cameras together",
    "smoothing": "Truncation of the fitted tracks",
}
_MOST_PARTICLES = 2000


def std_name(key: str) -> str:
    """Where a result keeps each particle's std from one source."""
    return f"errors/{key}_std"


def modes_name(key: str) -> str:
    return f"errors/{key}_modes"


@dataclass(frozen=True)
class ErrorModel:
    """The ``sources`` with their patterns, and the arrays of ``modes`` that distortions name."""

    sources: list[tuple[Source, Pattern]]
    modes: dict[str, Array]

    def variances(self, columns: Columns, stencil: Stencil) -> dict[str, Floats]:
        """Of the ``stencil``'s quantities, ``(m, quantity, axis)`` by each source's key."""
        both = {**columns, **self.modes}
        return {source.key: pattern.variance(both, stencil) for source, pattern in self.sources}

    def noise(self, variances: dict[str, Floats]) -> Floats:
        """The sum of those ``variances`` that count as noise."""
        return np.sum([variances[source.key] for source, _ in self.sources if source.is_noise], 0)


def error_model(
    survey: Survey, locator: Locator, pooled: Observations, correlation: Correlation, dof: float
) -> ErrorModel:
    """List the sources that the ``survey`` found and the config states.

    ``pooled`` are the survey's particles, and ``dof`` the degrees of freedom of the targets' fits.
    """
    cameras, settings = locator.cameras, survey.settings
    sources: list[tuple[Source, Pattern]] = []
    modes: dict[str, Array] = {}

    def along_tracks(key: str, rho: float) -> None:
        sources.append((Source.noise(key, LABELS[key]), AlongTracks(std_name(key), rho)))

    def in_space(source: Source) -> None:
        edge = 2 * float(np.cbrt(cameras.half_size.prod())) / settings.subvolumes
        sources.append((source, InSpace(std_name(source.key), edge)))

    def distortion(source: Source, independent: Floats) -> None:
        modes[name := modes_name(source.key)] = Effect.of_modes(source, independent).errors
        sources.append((source, Distortion(name, cameras.volume.tolist())))

    along_tracks("noise", correlation.image)
    calibration = Source("calibration", LABELS["calibration"], "A", dof)
    if locator.published is None:
        along_tracks("pairs", HIGHEST_CORRELATION)
        distortion(calibration, _calibration_modes(locator, pooled))
    else:
        in_space(calibration)  # eq. 9 gives single particles their std; means need the modes
        shared = Effect.of_modes(calibration, _calibration_modes(locator, pooled))
        modes[modes_name("calibration")] = shared.errors
    in_space(Source("bias", LABELS["bias"], "A"))
    if locator.offset_covariance is not None:
        along_tracks("tracker", correlation.tracker)
    if locator.vibration:
        source = Source.noise("vibration", LABELS["vibration"], 2 * len(cameras) - 3)
        sources.append((source, ByFrame(common_covariance(cameras, locator.vibration).tolist())))

    stated, dt = settings.type_b, survey.measurement.dt
    if stated.dt:
        source = stated.dt.source("dt", LABELS["dt"], dt, "s")
        sources.append((source, Clock((source.input_std or 0.0) / dt)))
    if stated.target_scale:
        source = stated.target_scale.source("target_scale", LABELS["target_scale"], 1.0, "1")
        # The scale acts about the point of the target that is nearest the coordinates' origin.
        world = np.concatenate([camera.target_world for camera in survey.measurement.cameras])
        stretch = np.zeros((1, 19, 3))
        stretch[0, 0] = cameras.centre - np.clip(0.0, world.min(axis=0), world.max(axis=0))
        stretch[0, 1:4] = np.diag(cameras.half_size)
        distortion(source, (source.input_std or 0.0) * stretch)
    if stated.target_position:
        source = stated.target_position.source("target_position", LABELS["target_position"], 0, "m")
        shifts = np.eye(3)[:, None] * np.eye(19, 1) * (source.input_std or 0.0)
        distortion(replace(source, input_std=None, input_unit=""), shifts)
    sources.append((Source("smoothing", LABELS["smoothing"], "A", over_frames="new"), Truncation()))
    return ErrorModel(sources, modes)


def _calibration_modes(locator: Locator, pooled: Observations) -> Floats:
    """The deformation of the scene that the coefficients' covariance gives, ``(57, 19, axis)``.

    An error δ of the coefficients moves a particle at x by B·δ·terms(x), with its own gain B of
    eq. 10. That is fitted by the same 19 terms over the ``pooled`` particles, and over a lattice
    with little weight where there are none. What remains differs between particles at one place,
    and only by errors that show as disparity, so the image errors hold it already.
    """
    cameras: Cameras = locator.cameras
    sample, lattice = pooled[:: len(pooled) // _MOST_PARTICLES + 1], cameras.lattice(4)
    gradient = cameras.gradient(lattice).reshape(len(lattice), -1, 3)
    own = solve(cameras, sample, locator.corrected.image_covariance(sample)).gain
    gain = np.concatenate([own, np.linalg.pinv(gradient)])
    terms = cameras.terms(np.concatenate([sample.position, lattice]))
    weight = np.repeat([1.0, 0.3], [len(sample), len(lattice)])
    to_terms = np.linalg.pinv(terms * weight[:, None]) * weight
    response = np.einsum("sn,nac,nt->sact", to_terms, gain, terms, optimize=True).reshape(57, -1)
    variances, directions = np.linalg.eigh(response @ cameras.covariance @ response.T)
    return (directions * np.sqrt(np.maximum(variances, 0))).T.reshape(57, 19, 3)
