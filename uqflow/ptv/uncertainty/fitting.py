"""The uncertainty model of a recording, fitted to the particles of its survey."""

from dataclasses import dataclass, replace

import numpy as np

from uqflow.core.errors import InputError
from uqflow.ptv.cameras.subvolumes import Subvolumes, divide
from uqflow.ptv.linking.links import spacing_of
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.reconstruction.timing import mistimed_steps, step_lengths
from uqflow.ptv.survey.state import Survey
from uqflow.ptv.uncertainty.ghosts import GhostModel, alike, decoy_share, fit_ghosts, spots_of
from uqflow.ptv.uncertainty.location import Locator, fit_locator
from uqflow.ptv.uncertainty.persistence import Correlation, measure_correlation
from uqflow.ptv.uncertainty.sources import ErrorModel, error_model
from uqflow.ptv.uncertainty.vibration import measure_vibration, steadied

FEWEST_PARTICLES = 5


@dataclass(frozen=True)
class Uncertainty:
    """The models of position errors and of ghosts, and the particles and cells they came from."""

    locator: Locator
    correlation: Correlation
    errors: ErrorModel
    ghosts: GhostModel
    pooled: Observations
    cells: Subvolumes


def fit_uncertainty(survey: Survey, target_dof: float) -> Uncertainty:
    """Fit the models of position errors and of ghosts to the particles of ``survey``.

    Any vibration of the cameras is measured first and taken off, so that it does not count as image
    noise. The disparities then set the level of the image errors, and the links that of the ghosts.
    ``target_dof`` are the degrees of freedom of the targets' fits. Raises `InputError` if next to
    no particles were found.
    """
    rig, pooled = survey.rig, survey.pooled()
    if len(pooled) < FEWEST_PARTICLES:
        raise InputError(
            f"Only {len(pooled)} particles show in two cameras or more, too few to say how certain "
            "they are. Check the volume, the calibration, and whether cameras are swapped."
        )
    frames = [frame.observed for frame in survey.frames.values()]
    fullest = max(frames, key=len)
    cells = divide(rig.cameras, pooled.position, survey.settings.subvolumes)
    if vibration := measure_vibration(rig.cameras, frames):
        pooled = Observations.join([steadied(rig.cameras, frame) for frame in frames])
        pooled = pooled[pooled.used.sum(axis=1) >= 2]
    locator = fit_locator(
        *(rig, pooled, cells),
        density=spacing_of(fullest.position) ** -3 if len(fullest) > 1 else 0.0,
        tolerance=rig.tolerance if survey.method == "triangulation" else np.inf,
        published=survey.settings.model == "published",
        given=survey.method == "given",
    )
    locator = replace(locator, vibration=vibration)
    correlation = _correlation(survey, locator)
    errors = error_model(survey, locator, pooled, correlation, target_dof)
    return Uncertainty(locator, correlation, errors, _ghosts(survey), pooled, cells)


def _correlation(survey: Survey, locator: Locator) -> Correlation:
    """Measured on the survey's links. A repeated frame would repeat its errors, and is left out."""
    steps = []
    for run in survey.runs.values():
        located = {index: locator(frame.observed) for index, frame in run.frames.items()}
        lengths = step_lengths(run, locator.cameras.pixel_size)
        for index in sorted(lengths.keys() - mistimed_steps(lengths).keys()):
            links = run.links[index - 1, index]
            steps.append((located[index - 1], links.start, located[index], links.end))
    return measure_correlation(steps, locator.published is not None)


def _ghosts(survey: Survey) -> GhostModel:
    """By links where they tell, and else by decoys.

    Triangulation also misses real particles that overlap, so there a missing link tells nothing.
    """
    rig, frames = survey.rig, [frame.observed for frame in survey.frames.values()]
    # With two cameras IPR has no third view to reject a ghost by, so its raw spots tell best.
    raw = survey.method == "triangulation" or len(rig.cameras) == 2
    if not raw:
        records = [
            run.link_record(index, rig.cameras)
            for run in survey.runs.values()
            for index in run.frames
            if not run.frames[index].skipped
        ]
        if model := fit_ghosts(Observations.join(frames), *np.concatenate(records, axis=1)):
            return model
    spots = [d.spots for d in survey.detections] if raw else [spots_of(frame) for frame in frames]
    return alike(decoy_share(rig, spots, survey.detections[0].visible))
