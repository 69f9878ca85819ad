"""Reconstructing a sample of frames again and again, until what all frames share has settled.

That is the optics, the calibration, the static background and the extent of the light. Afterwards
every run of frames is reconstructed on its own, so memory does not grow with the recording.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from uqflow.core.errors import InputError
from uqflow.ptv.arrays import Floats
from uqflow.ptv.imaging.background import FEWEST_FRAMES, SAMPLED_FRAMES, lasts, refine_static
from uqflow.ptv.imaging.frames import CameraImages, Static
from uqflow.ptv.imaging.noise import with_noise
from uqflow.ptv.imaging.spots import LIGHT
from uqflow.ptv.reconstruction.matching import Search, camera_orders
from uqflow.ptv.reconstruction.reconstructor import Reconstruction, Reconstructor
from uqflow.ptv.reconstruction.runs import reconstruct_run
from uqflow.ptv.reconstruction.shake_the_box import Run
from uqflow.ptv.reconstruction.triangulation import match
from uqflow.ptv.survey.agreement import align, plainly_aligned, refuse_swapped_pair
from uqflow.ptv.survey.initialisation import find_sample_spots, measure_images
from uqflow.ptv.survey.lit_box import lit_box, lit_part
from uqflow.ptv.survey.otf import with_spots
from uqflow.ptv.survey.sample import RARE, TOLERANCES, chance_matches
from uqflow.ptv.survey.shadows import find_shadows
from uqflow.ptv.survey.state import Survey

FIRST_ROUNDS = 8  # of IPR, while the optics are still rough
MOST_PASSES = 14
EARLY = 2  # passes, in which slow particles may still be hidden in the background
# A pass is worth another if it changes the particles' number by this share, or lowers by these
# their disparity, or the spread of light between their views, which shows that they are mixed up.
PROGRESS = np.array([0.01, 0.05, 0.05])
SETTLED = 0.1  # px; a smaller correction changes no match


def run_survey(survey: Survey, sources: list[CameraImages], chosen: range) -> None:
    """Measure the rig on a sample of the ``chosen`` frames of ``sources``, one for each camera.

    Triangulation, which is cheap, first aligns the cameras and finds where the light is. The sample
    is then reconstructed in full. Afterwards ``survey`` holds the rig and the sample's particles.
    Raises `InputError` if the cameras do not show the same particles.
    """
    measure_images(survey, sources, chosen)
    find_sample_spots(survey, chosen)
    survey.triangulate()
    refuse_swapped_pair(survey)
    moved = not plainly_aligned(survey) and align(survey)
    if _find_the_light(survey) or moved:
        survey.triangulate()
    for _ in range(survey.settings.self_calibration - 1):
        # A calibration on chance matches would only lead away from the right one.
        if survey.mismatch or not SETTLED < survey.self_calibrate() < np.inf:
            break
        survey.triangulate()
    _measure_optics(survey)
    _settle(survey)
    if survey.settings.self_calibration and survey.self_calibrate() == np.inf:
        survey.warn(
            "Too few particles are seen by all cameras for self-calibration, so the target's "
            "calibration is used as it is. Give more frames."
        )


def _find_the_light(survey: Survey) -> bool:
    """Fit the lit box to where more spots match than would by chance; return whether it changed."""
    first = survey.rig.lit
    crowded = chance_matches(survey.rig, survey.density, survey.rig.tolerance) > RARE
    order, fewest = camera_orders(survey.target)[0], min(len(survey.target), 3)
    search = Search(order, survey.rig.tolerance / 2, fewest)
    for _ in range(4):
        found, chance = (
            np.concatenate(
                [match(rig, d.spots, d.visible, search).position for d in survey.detections[:8]]
            )
            for rig in (survey.rig, survey.rig.decoy())
        )
        box = lit_box(survey.rig.cameras, survey.rig.lit, found, chance)
        if crowded:
            box = lit_part(survey.rig.cameras, box, found, chance)
        if not survey.search_in(box):
            break
    return not np.allclose(first, survey.rig.lit, atol=survey.target.pixel_size)


def _settle(survey: Survey) -> None:
    """Reconstruct the sample and measure the rig on it in turn, for as long as that helps.

    Whatever was learnt helps only if the next pass has other particles, or fits them better. Real
    images never settle wholly, so the n-th pass must bring n times the `PROGRESS` in number or
    disparity.
    """
    settings, before = survey.settings, np.ones(3)
    for number in range(MOST_PASSES):
        if number:
            _reconstruct(survey, settings.ipr_rounds, range(number + 1, number + 2))
        else:
            _reconstruct(survey, min(FIRST_ROUNDS, settings.ipr_rounds), range(2))
        if survey.mismatch and not _tracks_hold(survey):
            return survey.warn(f"{survey.mismatch} The particles may all be ghosts.", "serious")
        if not len(trusted := survey.trusted().observed):
            return
        disparity = (trusted.pixel - survey.rig.cameras.project(trusted.position))[trusted.used]
        _measure_optics(survey)
        usual = np.median(np.linalg.norm(disparity, axis=1))
        now = np.array([len(trusted), usual, survey.rig.optics.light_spread])
        gain = np.array([abs(now[0] - before[0]) - 2, *(before - now)[1:]]) / before
        settled = number > 0 and np.all(gain < PROGRESS * [number, number, 1])
        if settled or number == MOST_PASSES - 1:
            return
        before = now
        _refine_backgrounds(survey, number < EARLY)
        if survey.method != "triangulation":
            rig = survey.rig
            # Of a round Gaussian error, one in 500 is longer than three times the median length.
            needed = min(round(3 * float(now[1]), 1), TOLERANCES[1]) * (not settings.tolerance)
            survey.rig = replace(rig, tolerance=max(rig.tolerance, needed))
            survey.search_in(lit_box(rig.cameras, rig.lit, trusted.position, np.empty((0, 3))))
            find_shadows(survey)
        if settings.self_calibration > 1:
            survey.self_calibrate()


def _tracks_hold(survey: Survey) -> bool:
    """Whether particles are found and linked, although the spots did not seem to match.

    That happens in very dense images. Otherwise the run stops here, before it costs more.
    """
    links = sum(run.link_count for run in survey.runs.values())
    steps = sum(len(run) - 1 for run in survey.runs)
    if not steps or survey.method in ("triangulation", "given"):
        return False
    if links < 0.1 * steps * survey.usual_spots.min():
        raise InputError(survey.mismatch)
    return True


def _reconstruct(survey: Survey, rounds: int, sweeps: range) -> None:
    reconstructor = replace(survey.reconstructor(), rounds=rounds, survey=True)
    runs, reach = list(survey.runs.items()), survey.settings.max_displacement
    work = partial(_run_block, reconstructor, runs, reach, sweeps)
    found = survey.runner.map("Measuring the optics", work, len(runs), survey.memory)
    survey.runs = dict(zip(survey.runs, list(found), strict=True))


def _refine_backgrounds(survey: Survey, early: bool) -> None:
    """Estimate the static backgrounds again without the particles."""
    frames = {k: frame for k, frame in survey.frames.items() if not frame.fault}
    if len(frames) < FEWEST_FRAMES or survey.settings.background in ("smooth", "none"):
        return
    cameras = [
        camera
        for camera, source in enumerate(survey.sources)
        if source.static or lasts([f.leftovers[camera] for f in frames.values() if f.leftovers])
    ]
    if not cameras or survey.method == "given":
        return
    frames = dict(list(frames.items())[:: -(-len(frames) // (2 * SAMPLED_FRAMES))])
    noise = survey.rig.optics.noise
    work = partial(_background_block, survey.sources, cameras, frames, noise, early)
    found = survey.runner.map("Measuring the background", work, len(cameras), 4 * survey.memory)
    refined = dict(zip(cameras, list(found), strict=True))
    survey.sources = [
        replace(source, static=refined.get(camera, source.static))
        for camera, source in enumerate(survey.sources)
    ]


def _measure_optics(survey: Survey) -> None:
    optics = with_spots(survey.rig.optics, survey.rig.cameras, *survey.trusted())
    samples = [frame.noise for frame in survey.frames.values() if frame.noise is not None]
    survey.rig = replace(survey.rig, optics=with_noise(optics, samples, survey.dark_variance))


def _run_block(
    reconstructor: Reconstructor,
    runs: list[tuple[range, Run]],
    reach: float | None,
    sweeps: range,
    block: int,
) -> Run:
    return reconstruct_run(reconstructor, *runs[block], reach, sweeps)


def _background_block(
    sources: list[CameraImages],
    cameras: list[int],
    frames: dict[int, Reconstruction],
    noise: Floats,
    early: bool,
    block: int,
) -> Static:
    camera, seen = cameras[block], []
    for index, frame in frames.items():
        assert frame.levels and frame.scales
        spots = frame.observed.spots[:, camera].copy()
        spots[:, LIGHT] *= frame.scales[camera]
        seen.append((index, spots, frame.levels[camera]))
    return refine_static(sources[camera], seen, noise[camera], early)
