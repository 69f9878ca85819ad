"""A TOML file that lists each camera's images and target points."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from pydantic import Field

from uqflow.core.errors import InputError, naming
from uqflow.core.settings import Settings, comma_separated
from uqflow.core.units import conversion_factor
from uqflow.formats.importers.arrays.image_series import list_images
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.ptv.frames import read_mask
from uqflow.formats.importers.ptv.points import read_target
from uqflow.formats.importers.ptv.settings import PtvImport
from uqflow.formats.importers.ptv.source import Source, View
from uqflow.formats.text.config import read_config


class CameraEntry(Settings):
    images: str | list[str]
    target: str
    target_columns: Annotated[tuple[str, ...], comma_separated] | None = None
    pixel_origin: float = 0
    crop: tuple[int, int, int, int] | None = None
    mask: str | None = None
    invert: bool | None = None


class Listing(PtvImport):
    cameras: dict[str, CameraEntry] = Field(min_length=1)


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
    views = []
    for name, entry in listing.cameras.items():
        target = path.parent / entry.target
        world, pixel, unit = read_target(target, entry.target_columns, notes)
        if (unit or listing.length_unit) is None:
            raise InputError(
                f'{target} does not state its unit; add length_unit = "mm" to {path}, or give '
                "--length-unit."
            )
        with naming(target):
            world = world * conversion_factor(unit or listing.length_unit or "", "m")
        pixel = pixel - entry.pixel_origin - (entry.crop or (0, 0))[:2]
        masks = [] if entry.mask is None else [read_mask(path.parent / entry.mask)]
        patterns = [entry.images] if isinstance(entry.images, str) else entry.images
        sources = [(listing.images or path.parent) / own.replace("\\", "/") for own in patterns]
        pairs = listing.pairing is not None
        files = [file for source in sources for file in list_images([source], notes, pairs)]
        view = View(name, files, (world, pixel), crop=entry.crop, masks=masks, is_listed=True)
        views.append(replace(view, invert=entry.invert))
    return Source(views, unit="m")
