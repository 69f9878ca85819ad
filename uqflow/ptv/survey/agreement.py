"""Bringing the cameras to agree, or saying early why they cannot."""

from dataclasses import replace

import numpy as np

from uqflow.core.errors import InputError
from uqflow.ptv.arrays import Booleans
from uqflow.ptv.cameras.soloff import Cameras
from uqflow.ptv.reconstruction.particles import Rig
from uqflow.ptv.survey.alignment import find_shifts, find_swap, swapped_pair
from uqflow.ptv.survey.coarse_to_fine import align_coarse_to_fine, count_matches, follow_disparity
from uqflow.ptv.survey.sample import affordable_density, chance_matches
from uqflow.ptv.survey.state import Survey

NOTABLE_SHIFT = 0.4  # px
CLEARLY_MORE = 1.1  # times the matches


def plainly_aligned(survey: Survey) -> bool:
    """Whether most spots of every camera found a match, where few would by chance."""
    spots = np.sum([[len(own) for own in frame.spots] for frame in survey.detections], axis=0)
    matched = np.min(survey.pooled().used.sum(axis=0) / spots)
    return matched > 0.7 and chance_matches(survey.rig, survey.density, survey.rig.tolerance) < 0.1


def align(survey: Survey) -> bool:
    """Move the cameras' images onto each other, and return whether the rig was changed.

    The ways tried are, from the simplest: no change; one shift for each camera, from histograms of
    all spots; that shift with a smooth correction; and a smooth correction from the brightest spots
    alone. A later one must match clearly more spots. If none works, swapped cameras are refused,
    and any other mismatch is left in ``survey.mismatch``.
    """
    rig, frames = survey.rig, survey.detections
    shifts = find_shifts(rig, frames)
    lost = np.isnan(shifts[:, 0])
    shifted = replace(rig, cameras=rig.cameras.shifted(np.nan_to_num(shifts)))
    cameras, matched = shifted.cameras, 0.0

    def better(way: Cameras) -> bool:
        nonlocal cameras, matched
        count = count_matches(replace(rig, cameras=way), frames, affordable_density(rig)).clear
        if wins := count > CLEARLY_MORE * matched:
            cameras, matched = way, count
        return wins

    better(rig.cameras)
    better(shifted.cameras)
    # If cameras that match gain nothing from a smooth correction, they match all over the volume.
    if (better(follow_disparity(shifted, frames)) or not matched) and len(rig.cameras) > 2:
        better(align_coarse_to_fine(rig, frames))
    if lost.any() and not matched:
        _explain_mismatch(survey, lost, shifted)
    if survey.settings.self_calibration:
        survey.rig = replace(rig, cameras=cameras)
        return True
    grid = cameras.lattice(3)
    apart = float(np.abs((cameras.project(grid) - rig.cameras.project(grid)).mean(axis=0)).max())
    if not survey.mismatch and apart > NOTABLE_SHIFT:
        survey.warn(
            f"The cameras disagree by about {apart:.1f} px, which loses particles and makes "
            "ghosts. Turn --self-calibration on.",
            "serious",
        )
    return False


def refuse_swapped_pair(survey: Survey) -> None:
    """Raise `InputError` if there are two cameras and their images are exchanged."""
    if len(survey.target) == 2:
        _refuse_swap(swapped_pair(survey.rig, survey.detections))


def _explain_mismatch(survey: Survey, lost: Booleans, shifted: Rig) -> None:
    """Name the ``lost`` cameras ``(N,)``. If the others do match, dense images are no excuse."""
    _refuse_swap(find_swap(survey.rig, survey.detections))
    names = np.array(survey.target.names)[lost]
    who = "the cameras" if lost.all() else f"camera {', '.join(names)}"
    survey.mismatch = (
        f"The particle images of {who} match the others no better than by chance. Look for "
        "swapped or unsynchronised cameras, a mirrored image, a calibration off by more "
        "than 10 px, or a wrong volume."
    )
    if survey.method in ("stb", "ipr") and np.sum(~lost) > 2:
        others = [frame.without(np.flatnonzero(lost)) for frame in survey.detections]
        density = affordable_density(shifted, int(np.sum(~lost)))
        every, rest = (count_matches(shifted, own, density) for own in (survey.detections, others))
        if every.real < rest.clear / 4:
            raise InputError(survey.mismatch)


def _refuse_swap(swap: tuple[str, str] | None) -> None:
    if swap:
        raise InputError(
            f"Cameras {swap[0]} and {swap[1]} are swapped: the images of each fit the "
            "other's calibration. Exchange their images, or their target points."
        )
