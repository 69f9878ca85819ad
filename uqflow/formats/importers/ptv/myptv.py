"""A MyPTV working folder."""

import glob
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError, naming
from uqflow.formats.importers.arrays.images import ImageFile
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.number_table import read_number_table
from uqflow.formats.importers.parsing import parsing
from uqflow.formats.importers.ptv import myptv_images
from uqflow.formats.importers.ptv.myptv_camera import read_camera
from uqflow.formats.importers.ptv.myptv_images import items
from uqflow.formats.importers.ptv.plates.rig import Photograph, view_target
from uqflow.formats.importers.ptv.points import PICKED_COLUMNS, read_points, read_target
from uqflow.formats.importers.ptv.records import beside, read_yaml
from uqflow.formats.importers.ptv.settings import PtvImport
from uqflow.formats.importers.ptv.source import Particles, Source, View


def parameter_file(source: Path) -> Path | None:
    if source.is_file():
        return source if source.suffix in (".yml", ".yaml") else None
    files = [source / "params_file.yml", *sorted(source.glob("*.yml"))]
    return next((file for file in files if file.is_file()), None)


def read(path: Path, settings: PtvImport, notes: Notes) -> Source:
    """The cameras and the volume of the step ``matching`` in the parameter file at ``path``."""
    folder, steps = path.parent, _steps(path)
    matching = steps.get("matching", {})
    with parsing(path, "a MyPTV parameter file"):
        if not items(matching.get("camera_names")):
            raise InputError("it has no step 'matching' with camera_names; add one, as MyPTV does.")
        region = items(matching.get("ROI"))
        if len(region) not in (0, 6):
            raise InputError(
                f"the matching's ROI has {len(region)} numbers where six belong; write them with "
                "decimal points and commas between them."
            )
        volume = np.sort(np.array(region, float).reshape(3, 2)) if region else None
        if volume is not None and np.isinf(volume).any():
            raise InputError("its ROI is not finite; correct it.")
    notes.facts["Format"] = f"MyPTV, {path.name}"
    matched = beside(folder, str(matching.get("save_name") or "particles"))
    if volume is not None and settings.volume is None and matched.is_file():
        volume = _with_own_particles(volume, matched, notes)
    segmentations = [steps.get("segmentation", {})]
    for other in sorted(set(folder.glob("*.yml")) - {path}):
        with suppress(InputError):
            segmentations.append(_steps(other).get("segmentation", {}))
    with naming(path, unless=[folder]):
        views = myptv_images.views(folder, matching, segmentations, settings.images, notes)
    for view in views:
        points = _saved(folder, f"{view.name}_cal_points")
        if settings.calibration == "photographs":
            with naming(path, unless=[folder]):
                view.target = _from_photograph(folder, steps.get("calibration", {}), view, notes)
        elif points is not None and settings.calibration == "auto":
            view.target = read_target(points, PICKED_COLUMNS, notes)[:2]
        else:
            view.project, view.size = read_camera(folder / view.name, _resolution(steps, view))
    return Source(views, volume, particles=lambda: _particles(folder, steps, views, notes))


def _saved(folder: Path, name: str) -> Path | None:
    """The one file of that name in the ``folder`` or just below it."""
    found = [*folder.glob(f"*/{glob.escape(name)}"), *folder.glob(glob.escape(name))]
    return found[0] if len(found) == 1 else None


def _from_photograph(
    folder: Path, step: dict[str, Any], view: View, notes: Notes
) -> tuple[Array, Array]:
    """A camera's target points from its photograph and the points picked in it, in mm.

    The ``step`` ``calibration`` names the target's table, and the last camera's photograph.
    """
    owner, last = str(step.get("camera_name")), str(step.get("calibration_image"))
    image = beside(folder, myptv_images.renamed(last, owner, view.name))
    if (picks := _saved(folder, f"{view.name}_manualPoints")) is None or not image.is_file():
        raise InputError(
            f"camera {view.name} has no photograph named like {last}, or no "
            f"{view.name}_manualPoints; list the files in a rig's TOML file."
        )
    points = read_points(beside(folder, str(step.get("target_file"))), notes)[0]
    picked, pixel, _ = read_target(picks, PICKED_COLUMNS, notes)
    photograph = Photograph(view.name, ImageFile(image))
    world, pixel = view_target(photograph, points / 1e3, picked / 1e3, pixel, notes)
    return world * 1e3, pixel


def trajectory_file(folder: Path) -> Path | None:
    """The file that the step ``tracking`` wrote in a working folder, as text or as HDF5."""
    parameters = folder / "params_file.yml"
    tracking = _steps(parameters).get("tracking", {}) if parameters.is_file() else {}
    name = str(tracking.get("save_name") or "trajectories")
    return next(filter(Path.is_file, (beside(folder, name + end) for end in ("", ".hdf5"))), None)


def _steps(path: Path) -> dict[str, dict[str, Any]]:
    """The parameters of each step of the workflow, by its name."""
    with parsing(path, "a MyPTV parameter file"):
        content = read_yaml(path)
        listed = [content] if isinstance(content, dict) else content
        return {
            str(name).lower(): value
            for step in listed
            for name, value in dict(step).items()
            if isinstance(value, dict)
        }


def _resolution(steps: dict[str, dict[str, Any]], view: View) -> Array:
    """The width and height that an older camera file was made for, which the parameters hold."""
    for step, key in (("matching", "cam_resolution"), ("calibration", "resolution")):
        size = items(steps.get(step, {}).get(key))
        if len(size) == 2 and all(re.fullmatch(r"\d+(\.\d*)?", entry) for entry in size):
            return np.array(size, float)
    return np.array(ImageFile(view.files[0]).read().shape[::-1], float)


def _with_own_particles(region: Array, path: Path, notes: Notes) -> Array:
    """The ROI, widened to hold MyPTV's matched particles: MyPTV starts its search in the ROI, but
    keeps what it finds outside.
    """
    points = read_number_table(path, notes).matrix(range(3))
    low, high = points.min(axis=0), points.max(axis=0)
    if (low >= region[:, 0]).all() and (high <= region[:, 1]).all():
        return region
    notes.facts["Volume source"] = "the ROI, widened to hold MyPTV's own particles (see --volume)"
    margin = 0.02 * (high - low)
    corners = np.vstack([region.T, low - margin, high + margin])
    return np.column_stack([corners.min(axis=0), corners.max(axis=0)])


def _particles(folder: Path, steps: dict[str, Any], views: list[View], notes: Notes) -> Particles:
    """MyPTV's trajectories, or else its matched particles. A row holds the track's number
    (trajectories only), x, y, z, a blob number for each camera, an error and the frame.
    """
    if (names := [file.name for file in views[0].files]) != sorted(names):
        notes.warn(
            "MyPTV takes the images in alphabetical order, with 10 before 2, so its frames may not "
            "be these. Pad the numbers with zeros, and run it again."
        )
    for step, default in (("tracking", "trajectories"), ("matching", "particles")):
        path = beside(folder, str(steps.get(step, {}).get("save_name") or default))
        if path.is_file():
            first = int(step == "tracking")
            table = read_number_table(path, notes)
            rows = table.matrix([0, *range(first, first + 3 + len(views)), -1])
            rows = rows[(rows[:, 4:-1] >= 0).any(axis=1)]  # the others fill gaps in a track
            notes.facts["Particle source"] = str(path)
            return Particles(rows[:, -1], rows[:, 1:4], rows[:, 0] if first else None)
    raise InputError(f"{folder} has no file of trajectories or particles; leave out --particles.")
