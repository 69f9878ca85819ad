"""A TOML file that lists each camera's images, and its target points or photographs."""

from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError, naming
from uqflow.core.settings import comma_separated
from uqflow.core.units import conversion_factor
from uqflow.formats.importers.arrays.image_series import list_images
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.ptv.frames import read_mask
from uqflow.formats.importers.ptv.plates.agreement import PlateView, check_agreement
from uqflow.formats.importers.ptv.plates.rig import photographs_of, view_plate, view_target
from uqflow.formats.importers.ptv.plates.settings import Photographs, Plate
from uqflow.formats.importers.ptv.points import PICKED_COLUMNS, read_points, read_target
from uqflow.formats.importers.ptv.settings import PtvImport
from uqflow.formats.importers.ptv.source import Source, View
from uqflow.formats.text.config import read_config


class CameraEntry(Photographs):
    images: str | list[str]
    target: str | None = None
    target_columns: Annotated[tuple[str, ...], comma_separated] | None = None
    pixel_origin: float = 0
    crop: tuple[int, int, int, int] | None = None
    mask: str | None = None
    invert: bool | None = None


class Listing(PtvImport):
    cameras: dict[str, CameraEntry] = Field(min_length=1)
    plate: Plate | None = None


def read_listing(path: Path, flags: PtvImport, notes: Notes) -> Listing:
    """The TOML file as settings. Its top-level keys are the flags of ``import ptv``, and a flag
    that was given overrules them.
    """
    values = read_config(path, [*Listing.model_fields, *CameraEntry.model_fields], notes.warn)
    for key in ("particle_file", "images"):
        if isinstance(values.get(key), str):
            values[key] = path.parent / values[key]
    if "masks" in values:
        raise InputError(f'{path}: give each camera\'s mask in its own table, as mask = "FILE".')
    with naming(path):
        if not isinstance(values.get("cameras"), dict):
            raise InputError("it lists no cameras; add a table [cameras.NAME] for each.")
        return Listing.parse(values | flags.model_dump(exclude_unset=True))


def read(path: Path, listing: Listing, notes: Notes) -> Source:
    """Each listed camera's image files and target points. Pixels are shifted so that the centre of
    the view's first pixel is 0.
    """
    notes.facts["Format"] = "a list of images and target points"
    views, plates = [], []
    for name, entry in listing.cameras.items():
        masks = [] if entry.mask is None else [read_mask(path.parent / entry.mask)]
        patterns = [entry.images] if isinstance(entry.images, str) else entry.images
        sources = [(listing.images or path.parent) / own.replace("\\", "/") for own in patterns]
        pairs = listing.pairing is not None
        files = [file for source in sources for file in list_images([source], notes, pairs)]
        view = View(name, files, crop=entry.crop, masks=masks, invert=entry.invert, is_listed=True)
        found = _target(path, listing, name, notes)
        if isinstance(found, PlateView):
            plates.append(found)
            view.target, view.size = (found.world, found.pixel), (found.shape[0], found.shape[1])
        else:
            view.target = found
        views.append(view)
    if listing.plate is not None and listing.plate.check:
        with naming(path):
            check_agreement(
                plates, bool(listing.plate.level_step or listing.plate.thickness), notes
            )
    return Source(views, unit="m")


def _target(
    path: Path, listing: Listing, name: str, notes: Notes
) -> tuple[Array, Array] | PlateView:
    """A camera's target points in metres with their pixels, from its table or its photographs."""
    entry, plate = listing.cameras[name], listing.plate
    corner = entry.pixel_origin + np.array((entry.crop or (0, 0))[:2])

    def metres(table: Path, unit: str | None) -> float:
        if (unit or listing.length_unit) is None:
            raise InputError(
                f'{table} does not state its unit; add length_unit = "mm" to {path}, or give '
                "--length-unit."
            )
        with naming(table):
            return conversion_factor(unit or listing.length_unit or "", "m")

    if (entry.target is None) == (entry.plate_images is None):
        raise InputError(f"{path}: give camera {name} either a target, or plate_images.")
    if entry.target is not None:
        world, pixel, unit = read_target(path.parent / entry.target, entry.target_columns, notes)
        return world * metres(path.parent / entry.target, unit), pixel - corner
    if plate is None:
        raise InputError(f"{path}: plate_images need a table [plate], with the spacing and each z.")
    photographs = photographs_of(name, path.parent, entry.plate_images or [], entry.crop)
    if plate.points is None:
        return view_plate(photographs, entry, corner, plate, notes)
    if entry.plate_picked is None or len(photographs) != 1:
        raise InputError(
            f"{path}: for a 3-D target, give camera {name} one photograph, and as plate_picked a "
            "table of six or more of its points."
        )
    table, picks = path.parent / plate.points, path.parent / entry.plate_picked
    points, unit = read_points(table, notes)
    picked, pixel, own = read_target(picks, entry.target_columns, notes, PICKED_COLUMNS)
    points, picked = points * metres(table, unit), picked * metres(picks, own or unit)
    return view_target(photographs[0], points, picked, pixel - corner, notes)
