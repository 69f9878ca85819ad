"""What the survey says of the uncertainty model, and doubts about single frames."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from uqflow.core.errors import InputError
from uqflow.core.result import Result, listed
from uqflow.ptv.cameras.subvolumes import divide
from uqflow.ptv.linking.links import spacing_of
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.results.findings import (
    describe_disparity,
    describe_ghosts,
    describe_unexplained,
    describe_vibration,
)
from uqflow.ptv.survey.passes import Survey
from uqflow.ptv.uncertainty.ghosts import ghost_share, spots_of
from uqflow.ptv.uncertainty.location import Located, Locator, fit_locator
from uqflow.ptv.uncertainty.vibration import measure_vibration, steadied

FEWEST_PARTICLES = 5


NEARLY_EMPTY = 0.1  # of the usual number of particles


def fit_uncertainty(survey: Survey, result: Result) -> Locator:
    rig, pooled = survey.rig, survey.pooled()
    if len(pooled) < FEWEST_PARTICLES:
        raise InputError(
            f"Only {len(pooled)} particles show in two cameras or more, too few to say how certain "
            "they are. Check the volume, the calibration, and whether cameras are swapped."
        )
    fullest = max((frame.observed for frame in survey.frames.values()), key=len)
    cells = divide(rig.cameras, pooled.position, survey.settings.subvolumes)
    frames = [frame.observed for frame in survey.frames.values()]
    vibration = measure_vibration(rig.cameras, frames)
    describe_vibration(result, vibration)
    if vibration:
        pooled = Observations.join([steadied(rig.cameras, frame) for frame in frames])
        pooled = pooled[pooled.used.sum(axis=1) >= 2]
    locator = fit_locator(
        *(rig, pooled, cells),
        density=spacing_of(fullest.position) ** -3 if len(fullest) > 1 else 0.0,
        tolerance=rig.tolerance if survey.method == "triangulation" else np.inf,
        published=survey.settings.model == "published",
        given=survey.method == "given",
    )
    describe_disparity(result, survey, locator, pooled, cells)
    # With two cameras IPR has no third view to reject a ghost by, so its raw spots tell best.
    raw = survey.method == "triangulation" or len(rig.cameras) == 2
    spots = [d.spots for d in survey.detections] if raw else [spots_of(frame) for frame in frames]
    describe_ghosts(result, ghost_share(rig, spots, survey.detections[0].visible))
    describe_unexplained(result, survey)
    return replace(locator, vibration=vibration)


def checked(
    frames: Iterable[tuple[int, tuple[Located, str]]], usual: float, result: Result
) -> Iterator[tuple[int, Located]]:
    """Pass the frames on, then warn of those with a trouble or far fewer particles than usual."""
    troubles: dict[str, list[int]] = {}
    for index, (located, trouble) in frames:
        if not trouble and len(located) < NEARLY_EMPTY * usual:
            trouble = "nearly empty, with under a tenth of the usual particles"
        if trouble:
            troubles.setdefault(trouble, []).append(index)
        yield index, located
    for trouble, indices in troubles.items():
        result.warn(f"{listed('Frame', indices)}: {trouble}.")
