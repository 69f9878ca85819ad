"""The survey's start: rough optics from bare images, and the spots of a sample of frames."""

from dataclasses import replace
from functools import partial

import numpy as np

from uqflow.core.errors import InputError
from uqflow.ptv.imaging.background import facing
from uqflow.ptv.imaging.frames import CameraImages
from uqflow.ptv.imaging.optics import Optics
from uqflow.ptv.imaging.spots import LIGHT, TYPICAL
from uqflow.ptv.reconstruction.particles import Rig
from uqflow.ptv.reconstruction.reconstructor import Reconstruction, Reconstructor
from uqflow.ptv.reconstruction.runs import divide_frames
from uqflow.ptv.reconstruction.shake_the_box import Run
from uqflow.ptv.survey.lit_box import first_box
from uqflow.ptv.survey.rough_optics import measure_rough_optics, side_by_side
from uqflow.ptv.survey.sample import (
    ENOUGH_PARTICLES,
    MOST_FRAMES,
    SHORTEST_RUN,
    affordable_tolerance,
    sample_runs,
    spread,
)
from uqflow.ptv.survey.state import Survey


def measure_images(survey: Survey, sources: list[CameraImages], chosen: range) -> None:
    """Give the survey its first rig: the target's cameras, and each camera's noise and usual spot.

    Each of ``sources`` is one block of work, which looks at a few of the ``chosen`` frames.
    """
    box, runs = first_box(survey.target), divide_frames(chosen, survey.measurement.pairing, 2)
    frames = [index for run in spread(runs) for index in run][:MOST_FRAMES]
    sources = facing(sources, survey.target, box)
    diameter = survey.settings.diameter and survey.settings.diameter / survey.binning
    work = partial(_optics_block, sources, frames, diameter)
    found = list(survey.runner.map("Measuring the images", work, len(sources), survey.memory))
    glows, each = zip(*found, strict=True)
    survey.sources = [replace(own, usual=glow) for own, glow in zip(sources, glows, strict=True)]
    optics = side_by_side(list(each))
    survey.dark_variance = optics.noise[:, 0]
    survey.rig = Rig(survey.target, optics, survey.settings.threshold, 1.0, box)


def find_sample_spots(survey: Survey, chosen: range) -> None:
    """Choose the sample among the ``chosen`` frames, and fit the spots of its images.

    The number of spots in one frame decides how many frames are needed. The spots of all then set
    the typical light, and their density sets the tolerance of matching.
    """
    finder = replace(survey.reconstructor(), method="spots", survey=True)
    pairing, found = survey.measurement.pairing, {}
    for run in spread(divide_frames(chosen, pairing, 1))[:MOST_FRAMES]:
        found[run[0]] = survey.runner.once("Counting particle images", partial(finder, run[0]))
        if count := _fewest_spots(found[run[0]]):
            break
    else:
        raise InputError("No frame shows particles in every camera; check the images and --frames.")
    runs = sample_runs(chosen, pairing, count, SHORTEST_RUN if survey.method == "stb" else 2)
    runs += [] if any(run[0] in own for own in runs) else [run]
    # Spots serve to align the cameras. Further frames are first met in the full reconstruction.
    enough = [index for run in runs for index in run][: 2 * ENOUGH_PARTICLES // count + 1]
    if rest := [index for index in enough if index not in found]:
        work = partial(_frame_block, finder, rest)
        fresh = survey.runner.map("Finding particle images", work, len(rest), survey.memory)
        found |= dict(zip(rest, list(fresh), strict=True))
    survey.runs = {
        run: Run({index: found[index] for index in run if index in found}) for run in runs
    }
    sound = {k: f.detections for k, f in survey.frames.items() if f.detections and not f.fault}
    survey.detected, survey.detections = list(sound), list(sound.values())
    rig, plane = survey.rig, survey.rig.optics.plane.copy()
    by_camera = zip(*(frame.spots for frame in survey.detections), strict=True)
    plane[:, TYPICAL] = [np.median(np.concatenate(own)[:, LIGHT]) for own in by_camera]
    survey.density = float(np.mean(survey.usual_spots / survey.target.shapes.prod(axis=1)))
    tolerance = (survey.settings.tolerance or 0) / survey.binning or affordable_tolerance(
        rig, survey.density
    )
    survey.rig = replace(rig, optics=replace(rig.optics, plane=plane), tolerance=tolerance)


def _optics_block(
    sources: list[CameraImages], frames: list[int], diameter: float | None, block: int
) -> tuple[tuple[float, float], Optics]:
    return measure_rough_optics(sources[block], frames, diameter)


def _frame_block(reconstructor: Reconstructor, frames: list[int], block: int) -> Reconstruction:
    return reconstructor(frames[block])


def _fewest_spots(frame: Reconstruction) -> int:
    return min(map(len, frame.detections.spots)) if frame.detections else 0
