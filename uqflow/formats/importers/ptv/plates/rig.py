"""Each camera's target points from its photographs, as a rig's file describes them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError, naming
from uqflow.core.plausible import implausible
from uqflow.formats.importers import numbering
from uqflow.formats.importers.arrays.images import ImageFile
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.ptv.plates import picture
from uqflow.formats.importers.ptv.plates.agreement import PlateView
from uqflow.formats.importers.ptv.plates.lattice import Lattice
from uqflow.formats.importers.ptv.plates.photograph import Dots, plate_dots, target_dots
from uqflow.formats.importers.ptv.plates.settings import DIRECTIONS, Photographs, Plate

_DEFAULT, _STATED = 0.3, 3.0
"""The weights of the axes' directions. By default they decide only between lattices that look
about equally square."""


@dataclass(frozen=True)
class Photograph:
    """One page of an image file, cut to a camera's view by ``crop``: column, row, width, height."""

    camera: str
    file: ImageFile
    page: int = 0
    crop: tuple[int, int, int, int] | None = None

    @property
    def name(self) -> str:
        return self.file.path.name + f", page {self.page + 1}" * (len(self.file) > 1)

    def read(self) -> Array:
        image = np.nan_to_num(self.file.read(self.page).astype(np.float32), posinf=0, neginf=0)
        column, row, width, height = self.crop or (0, 0, *image.shape[::-1])
        return image[row : row + height, column : column + width]


def photographs_of(
    camera: str, folder: Path, names: str | Sequence[str], crop: tuple[int, int, int, int] | None
) -> list[Photograph]:
    """The pages of the files or wildcards ``names``, in order."""
    found = []
    for name in [names] if isinstance(names, str) else names:
        if not (files := numbering.matching(folder / name.replace("\\", "/"))):
            raise InputError(f"{folder / name} is missing or matches no image; check the path.")
        for file in map(ImageFile, files):
            found += [Photograph(camera, file, page, crop) for page in range(len(file))]
    return found


def _find(
    photograph: Photograph,
    number: int,
    given: Array,
    find: Callable[[Array], list[Dots]],
    notes: Notes,
) -> tuple[list[Dots], tuple[int, ...]]:
    """The dots that ``find`` gives, and the image's shape. A picture is left also if it fails."""
    image, levels = photograph.read(), list[Dots]()
    try:
        with naming(photograph.file.path):
            levels = find(image)
    finally:
        name = re.sub(r"[^\w-]", "_", photograph.camera) + f"_{number}.png"
        title = f"Camera {photograph.camera}, {photograph.name}"
        notes.pictures[name] = lambda: picture.draw(photograph.read(), levels, given, title)
    return levels, image.shape


def _summarise(photographs: list[Photograph], found: list[list[Dots]], notes: Notes) -> None:
    residual = np.vstack([dots.residual for levels in found for dots in levels])
    counts = " + ".join(str(sum(len(dots.pixel) for dots in levels)) for levels in found)
    names = photographs[0].name + f" … {photographs[-1].name}" * (len(photographs) > 1)
    notes.facts["Calibration"] = "the dots in the target's photographs"
    notes.facts[f"Dots of {photographs[0].camera}"] = (
        f"{counts} in {names}, residual {np.sqrt(np.mean(residual**2)):.3f} px"
    )


def view_plate(
    photographs: list[Photograph], keys: Photographs, corner: Array, plate: Plate, notes: Notes
) -> PlateView:
    """One camera's dots of a plate. ``corner`` is the view's first pixel, as the rig counts it."""
    camera, is_back = photographs[0].camera, keys.plate_side == "back"
    if not len(photographs) == len(keys.plate_origin) == len(plate.z):
        raise InputError(
            f"camera {camera} has {len(photographs)} photograph(s) and {len(keys.plate_origin)} "
            f"plate_origin for {len(plate.z)} z; give one of each for every z."
        )
    spacing, is_stated = np.resize(plate.spacing, 2), bool(keys.plate_x or keys.plate_y)
    usual_x = DIRECTIONS["left" if is_back else "right"]
    directions = np.array([keys.plate_x or usual_x, keys.plate_y or DIRECTIONS["up"]], float)
    if not np.linalg.det(directions):
        raise InputError(f"x and y of camera {camera} are parallel; give plate_x and plate_y.")
    # A word names only a quarter of the circle.
    is_exact = is_stated and np.abs(directions).max() > 1
    trust, has_levels = _STATED if is_exact else _DEFAULT, bool(plate.level_step)
    lattice = Lattice(corner, directions, trust, spacing[1] / spacing[0], has_levels)
    found, world, inward = [], [], 1 if is_back else -1
    for number, (photograph, z) in enumerate(zip(photographs, plate.z, strict=True), 1):
        lattice = replace(lattice, origin=np.array(keys.plate_origin[number - 1]) - corner)
        find = partial(plate_dots, plate=lattice)
        levels, shape = _find(photograph, number, lattice.origin[None], find, notes)
        found.append(levels)
        # The later photographs follow the first, even where the choice of axes was a close one.
        axes = levels[0].mapping.jacobian(np.zeros(2)).T
        lattice = replace(lattice, directions=axes, trust=_STATED)
        for level, dots in enumerate(levels):
            depth = z - is_back * plate.thickness + inward * level * plate.level_step
            across = dots.place * spacing + is_back * np.array(plate.back_origin)
            world.append(np.column_stack([across, np.full(len(across), depth)]))
    _summarise(photographs, found, notes)
    notes.alerts += implausible(pixel_size=spacing[0] / np.linalg.norm(axes[0]))
    pixel = np.vstack([dots.pixel for levels in found for dots in levels])
    face = keys.plate_side if plate.thickness or any(plate.back_origin) else ""
    return PlateView(camera, found, np.vstack(world), pixel, shape, face, is_stated)


def view_target(
    photograph: Photograph, points: Array, picked: Array, pixel: Array, notes: Notes
) -> tuple[Array, Array]:
    """The world positions and pixels of a 3-D target's dots.

    ``points`` ``(n, 3)`` are all of them in metres, and ``picked`` ``(m, 3)`` those near ``pixel``.
    """
    spread = np.linalg.svd(picked - picked.mean(axis=0), compute_uv=False)
    if len(picked) < 4 or spread[2] < 1e-3 * spread[0]:
        raise InputError(
            f"the picked points of camera {photograph.camera} lie in one plane; pick six or more, "
            "at several depths."
        )
    points = np.unique(points, axis=0)
    (dots,), shape = _find(
        photograph, 1, pixel, lambda image: [target_dots(image, points, picked, pixel)], notes
    )
    _summarise([photograph], [[dots]], notes)
    expected = dots.mapping(points)
    in_view = np.count_nonzero(((expected > 0) & (expected < shape[::-1])).all(axis=1))
    if len(dots.pixel) < in_view / 2:
        notes.warn(
            f"Camera {photograph.camera} shows only {len(dots.pixel)} of the {in_view} points in "
            "its view. Unless the others are hidden, check its picture and the picked points."
        )
    return dots.place, dots.pixel
