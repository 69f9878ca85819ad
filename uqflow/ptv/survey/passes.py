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
from uqflow.ptv.imaging.frames import Source, Static
from uqflow.ptv.imaging.noise import with_noise
from uqflow.ptv.imaging.spots import LIGHT, SHAPE, SIZE_SPREAD, STREAK, STRETCH_SPREAD
from uqflow.ptv.reconstruction.matching import Search, camera_orders
from uqflow.ptv.reconstruction.observations import Observations
from uqflow.ptv.reconstruction.reconstructor import Reconstruction, Reconstructor
from uqflow.ptv.reconstruction.runs import reconstruct_run
from uqflow.ptv.reconstruction.shake_the_box import Run
from uqflow.ptv.reconstruction.triangulation import match
from uqflow.ptv.survey.agreement import align, plainly_aligned, refuse_swapped_pair
from uqflow.ptv.survey.first_look import find_sample_spots, measure_images
from uqflow.ptv.survey.lit_box import lit_box, lit_part
from uqflow.ptv.survey.otf import with_spots
from uqflow.ptv.survey.sample import RARE, TOLERANCES, chance_matches
from uqflow.ptv.survey.state import Survey

FIRST_ROUNDS = 8  # of IPR, while the optics are still rough
MOST_PASSES = 14
EARLY = 2  # passes, in which slow particles may still be hidden in the background
SAME_OPTICS = 0.04  # relative change of a spot's moments
SAME_COUNT = 0.01
EVENER = 0.95  # a pass that lowers the light's spread to this share is worth another
LIT_BOX_PASSES = 4  # after these, a change of the lit box alone is no reason to go on
SETTLED = 0.1  # px; a smaller correction changes no match


def run_survey(survey: Survey, sources: list[Source], chosen: range) -> None:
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
    """Reconstruct the sample and measure the rig on it in turn, until neither changes."""
    settings, count = survey.settings, 0
    for number in range(MOST_PASSES):
        if number:
            _reconstruct(survey, settings.ipr_rounds, range(number + 1, number + 2))
        else:
            _reconstruct(survey, min(FIRST_ROUNDS, settings.ipr_rounds), range(2))
        if survey.mismatch and not _tracks_hold(survey):
            return survey.warn(f"{survey.mismatch} The particles may all be ghosts.", "serious")
        trusted = survey.trusted().observed
        # On real images something always changes a little, so each pass must be worth more.
        slack = max(number, 1) ** 2
        grown = number > 0 and abs(len(trusted) - count) > number * SAME_COUNT * count + 2
        count = len(trusted)
        if number == MOST_PASSES - 1 or not count:
            return
        uneven = survey.rig.optics.light_spread
        changes = [grown, _measure_optics(survey) > slack * SAME_OPTICS]
        # Particles that are mixed up share their light unevenly between the cameras.
        changes.append(survey.rig.optics.light_spread < EVENER * uneven)
        changes.append(_refine_backgrounds(survey, number < EARLY) and number < EARLY)
        if survey.method != "triangulation":
            box = lit_box(survey.rig.cameras, survey.rig.lit, trusted.position, np.empty((0, 3)))
            changes.append(survey.search_in(box) and number < LIT_BOX_PASSES)
            changes.append(_widen_tolerance(survey, trusted))
        if settings.self_calibration > 1:
            changes.append(slack * SETTLED / 3 < survey.self_calibrate() < np.inf)
        if not any(changes) and (number or all(f.converged for f in survey.frames.values())):
            return


def _widen_tolerance(survey: Survey, trusted: Observations) -> bool:
    """Let the tolerance hold the disparities that real particles have; return whether it grew.

    Of a round Gaussian error, one in 500 is longer than three times the median length.
    """
    rig = survey.rig
    disparity = (trusted.pixel - rig.cameras.project(trusted.position))[trusted.used]
    needed = min(3 * float(np.median(np.linalg.norm(disparity, axis=1))), TOLERANCES[1])
    if survey.settings.tolerance or needed < rig.tolerance + 0.1:
        return False
    survey.rig = replace(rig, tolerance=round(needed, 1))
    return True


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


def _refine_backgrounds(survey: Survey, early: bool) -> bool:
    """Estimate the static backgrounds again without the particles; return whether any exist."""
    frames = {k: frame for k, frame in survey.frames.items() if not frame.fault}
    if len(frames) < FEWEST_FRAMES or survey.settings.background in ("smooth", "none"):
        return False
    cameras = [
        camera
        for camera, source in enumerate(survey.sources)
        if source.static or lasts([f.leftovers[camera] for f in frames.values() if f.leftovers])
    ]
    if not cameras or survey.method == "given":
        return False
    frames = dict(list(frames.items())[:: -(-len(frames) // (2 * SAMPLED_FRAMES))])
    noise = survey.rig.optics.noise
    work = partial(_background_block, survey.sources, cameras, frames, noise, early)
    found = survey.runner.map("Measuring the background", work, len(cameras), 4 * survey.memory)
    refined = dict(zip(cameras, list(found), strict=True))
    survey.sources = [
        replace(source, static=refined.get(camera, source.static))
        for camera, source in enumerate(survey.sources)
    ]
    return True


def _measure_optics(survey: Survey) -> float:
    """Fit the optics again, and return the largest relative change of what matters to a fit.

    That is the usual spot's moments, their spreads and the streaks; the noise and the
    light count a tenth as much.
    """
    old = survey.rig.optics
    new = with_spots(old, survey.rig.cameras, *survey.trusted())
    samples = [frame.noise for frame in survey.frames.values() if frame.noise is not None]
    new = with_noise(new, samples, survey.dark_variance)
    survey.rig = replace(survey.rig, optics=new)
    change, shape = np.abs(new.plane - old.plane), [*range(SHAPE, STREAK), STRETCH_SPREAD]
    return max(
        float(np.max(change[:, shape] / new.plane[:, SHAPE, None])),
        float(change[:, SIZE_SPREAD].max()),
        abs(new.exposure - old.exposure) / (new.exposure + old.exposure + 0.2),
        float(np.abs(np.log(new.noise[:, 0] / old.noise[:, 0])).max()) / 10,
        float(np.abs(np.log(new.peak_variance / old.peak_variance)).max()) / 10,
        abs(float(np.log(new.light_spread / old.light_spread))) / 10,
        abs(float(np.log(new.dimmest / old.dimmest))) / 10,
    )


def _run_block(
    reconstructor: Reconstructor,
    runs: list[tuple[range, Run]],
    reach: float | None,
    sweeps: range,
    block: int,
) -> Run:
    return reconstruct_run(reconstructor, *runs[block], reach, sweeps)


def _background_block(
    sources: list[Source],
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
