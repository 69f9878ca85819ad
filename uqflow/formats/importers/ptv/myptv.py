"""A MyPTV working folder."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.parsing import parsing
from uqflow.formats.importers.ptv.frames import find_images
from uqflow.formats.importers.ptv.records import Records, beside, read_yaml
from uqflow.formats.importers.ptv.settings import PtvImport
from uqflow.formats.importers.ptv.source import Particles, Projection, Source, View
from uqflow.formats.text import cells
from uqflow.formats.text.table import read_table

# The powers of x, y and z in the terms of the extended Soloff camera; older files have 17.
_SOLOFF_TERMS = "000 100 010 001 200 020 002 110 011 101 111 120 102 210 012 201 021 300 030"


def parameter_file(source: Path) -> Path | None:
    if source.is_file():
        return source if source.suffix in (".yml", ".yaml") else None
    files = [source / "params_file.yml", *sorted(source.glob("*.yml"))]
    return next((file for file in files if file.is_file()), None)


def read(path: Path, settings: PtvImport, notes: Notes) -> Source:
    folder = path.parent
    with parsing(path, "a MyPTV parameter file"):
        content = read_yaml(path)
        steps = {key: dict(value or {}) for step in content for key, value in dict(step).items()}
        names = _items(steps["matching"]["camera_names"])
        region = steps["matching"].get("ROI")
        volume = np.array(_items(region), float).reshape(3, 2) if region else None
        if volume is not None and np.isinf(volume).any():
            raise InputError("its ROI is not finite; correct it.")
    notes.facts["Format"] = f"MyPTV, {path.name}"
    matched = beside(folder, str(steps["matching"].get("save_name") or "particles"))
    if volume is not None and settings.volume is None and matched.is_file():
        volume = _with_own_particles(volume, matched, notes)
    views = []
    for name in names:
        view = View(name, find_images(settings.images or folder, name))
        points = sorted(folder.glob(f"*/{name}_cal_points")) + sorted(
            folder.glob(f"{name}_cal_points")
        )
        if len(points) == 1 and settings.calibration == "auto":
            rows = read_table(points[0]).matrix(range(5))
            view.target = rows[:, 2:], rows[:, :2]
        else:
            view.project, view.size = read_camera(folder / name)
        views.append(view)
    return Source(views, volume, particles=lambda: _particles(folder, steps, len(names), notes))


def _with_own_particles(region: Array, path: Path, notes: Notes) -> Array:
    """The ROI, widened to hold MyPTV's matched particles: MyPTV starts its search in the ROI, but
    keeps what it finds outside.
    """
    points = read_table(path).matrix(range(3))
    low, high = points.min(axis=0), points.max(axis=0)
    if (low >= region[:, 0]).all() and (high <= region[:, 1]).all():
        return region
    notes.facts["Volume source"] = "the ROI, widened to hold MyPTV's own particles (see --volume)"
    margin = 0.02 * (high - low)
    corners = np.vstack([region.T, low - margin, high + margin])
    return np.column_stack([corners.min(axis=0), corners.max(axis=0)])


def _items(value: Any) -> list[str]:
    return re.findall(r"[^\s,;'\[\]]+", str(value))


def read_camera(path: Path) -> tuple[Projection, tuple[int, int] | None]:
    """A MyPTV camera file as a projection, and the image's ``(rows, columns)`` if the file states
    them.
    """
    records = Records(path)
    while records:
        model = records.text().lower()
        if model.startswith("extendedzolof"):
            return _soloff(records), None
        if model.startswith("tsai"):
            records.text()
            return _tsai(records)
    raise records.error("it names neither the Tsai nor the extendedZolof model; check the file.")


def _tsai(records: Records) -> tuple[Projection, tuple[int, int]]:
    size, position, angles, (focal,), shift = (records.numbers(n) for n in (2, 3, 3, 1, 2))
    correction = records.numbers(15).reshape(3, 5)
    rotation = Rotation.from_euler("XYZ", angles).as_matrix()

    def project(points: Array) -> Array:
        """The model gives a pixel's ray; its small correction is inverted by iteration."""
        local = (points - position) @ rotation.T
        slope, error = local[:, :2] / local[:, 2:], np.zeros((len(points), 3))
        for _ in range(12):
            pixels = slope * (focal + error[:, 2:]) + size / 2 + shift - error[:, :2]
            a, b = pixels.T
            error = np.column_stack([a, b, a**2, b**2, a * b]) @ correction.T
        return np.asarray(pixels)

    return project, (int(size[1]), int(size[0]))


def _soloff(records: Records) -> Projection:
    entries = {}
    while records:
        if found := re.fullmatch(r"a\s+(\d\d?)\s+([01])\s+(\S+)", records.text().lower()):
            if not cells.looks_numeric(found[3]):
                raise records.error(f"'{found[3]}' is not a number; correct it.")
            entries[int(found[1]), int(found[2])] = cells.to_number(found[3])
    count = len(entries) // 2
    if count not in (17, 19) or set(entries) != set(np.ndindex(count, 2)):
        raise records.error("it lacks some of the coefficients A; it is cut off, so save it again.")
    coefficients = np.array([entries[key] for key in sorted(entries)]).reshape(count, 2)
    powers = np.array([list(term) for term in _SOLOFF_TERMS.split()[:count]], int)
    return lambda points: np.prod(points[:, None] ** powers, axis=2) @ coefficients


def _particles(folder: Path, steps: dict[str, Any], cameras: int, notes: Notes) -> Particles:
    """MyPTV's trajectories, or else its matched particles. A row holds the track's number
    (trajectories only), x, y, z, a blob number for each camera, an error and the frame.
    """
    if steps.get("segmentation", {}).get("image_start") not in (0, None, "None"):
        notes.warn("MyPTV's image_start is not 0; check that its frame 0 is the first image.")
    for step, default in (("tracking", "trajectories"), ("matching", "particles")):
        path = beside(folder, str(steps.get(step, {}).get("save_name") or default))
        if path.is_file():
            first = int(step == "tracking")
            table = read_table(path)
            rows = table.matrix([0, *range(first, first + 3 + cameras), -1])
            rows = rows[(rows[:, 4:-1] >= 0).any(axis=1)]  # the others fill gaps in a track
            notes.facts["Particle source"] = str(path)
            return Particles(rows[:, -1], rows[:, 1:4], rows[:, 0] if first else None)
    raise InputError(f"{folder} has no file of trajectories or particles; leave out --particles.")
