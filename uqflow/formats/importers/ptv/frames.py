"""Finds a camera's image files, and presents them as one array that is read a frame at a time."""

import re
from itertools import chain, islice
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.core.settings import frame_slice
from uqflow.formats.containers.other_kinds import other_kind
from uqflow.formats.disk.lazy import Index, Lazy, along
from uqflow.formats.importers import numbering
from uqflow.formats.importers.arrays.appearance import grey_levels, has_dark_particles
from uqflow.formats.importers.arrays.image_series import images_in, one_recording
from uqflow.formats.importers.arrays.images import ImageFile
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.ptv.source import View

_NOT_FRAMES = re.compile(
    r"^cal|calib|[_ -]cal\b|mask|^res|^bg|background|^param|^\.", re.IGNORECASE
)
_FILES_LOOKED_AT = 500


def find_images(root: Path, name: str) -> list[Path]:
    """The frames of camera ``name``, up to two folders below ``root``: the images with that name in
    their own or their folder's. Calibration images, masks and backgrounds are left out.
    """
    if not root.is_dir():
        raise InputError(f"{root} is not a folder; check --images.")
    named = re.compile(rf"{re.escape(name)}(?!\d)", re.IGNORECASE)
    found = {}
    for folder in (root, *sorted(root.glob("*/")), *sorted(root.glob("*/*/"))):
        parts = folder.relative_to(root).parts
        if folder.is_dir() and not any(map(_NOT_FRAMES.search, parts)):
            own = any(map(named.search, parts))
            files = [f for f in images_in(folder) if own or named.search(f.name)]
            if files := [file for file in files if not _NOT_FRAMES.match(file.name)]:
                found[folder] = files
    for file in () if found else islice(chain(root.glob("*"), root.glob("*/*")), _FILES_LOOKED_AT):
        if named.search(str(file.relative_to(root))) and (other := other_kind(file, images=False)):
            raise InputError(f"{file} is {other.what}; {other.advice}.")
    if len(found) != 1:
        places = " and in ".join(map(str, found))
        raise InputError(
            f"{root}: images of camera {name} lie {f'in {places}' if found else 'nowhere in it'}; "
            "name their folder with --images."
        )
    return found.popitem()[1]


def open_frames(
    views: list[View], frames: str, pairs: bool, notes: Notes
) -> tuple[list[Lazy], range]:
    """Each view's images as a lazy ``(frame, row, col)``, and the range of the recording that
    ``frames`` (``"A:B"``) selects. With ``pairs``, two files may share a frame number.
    """
    for view in views:
        view.files = view.files if view.is_listed else one_recording(view.files, notes, pairs)
    pages = [
        [(file, page) for file in map(ImageFile, view.files) for page in range(len(file))]
        for view in views
    ]
    chosen = range(max(map(len, pages)))[frame_slice(frames)]
    pages = [own[chosen.start : chosen.stop] for own in pages]
    if not all(pages):
        raise InputError(f"--frames {frames} selects no frame of a camera; they count from 0.")
    files = [list(dict.fromkeys(file.path for file, _ in own)) for own in pages]
    _check_numbers(files, notes)
    notes.facts["Images"] = f"{files[0][0]}" + f" … {files[0][-1].name}" * (len(files[0]) > 1)
    return [_stack(view, own, notes) for view, own in zip(views, pages, strict=True)], chosen


def _check_numbers(files: list[list[Path]], notes: Notes) -> None:
    """Refuse a gap in any camera's frame numbers, and warn if the cameras number theirs
    differently.
    """
    numbers = [numbering.frame_numbers(own) if len(own) > 1 else None for own in files]
    every = {number for own in numbers for number in own or ()}
    for own, present in zip(files, numbers, strict=True):
        gap = numbering.first_gap(own)
        if gap is None and present and len(own) < max(map(len, files)) and every - set(present):
            absent = min(every - set(present))
            gap = f"Frame {absent} is missing: there is no {numbering.renumbered(own, absent)}"
        if gap:
            raise InputError(f"{gap}; restore it, or import the frames before it with --frames.")
    if len({tuple(own) for own in numbers if own}) > 1:
        spans = ", ".join(f"{own[0]} to {own[-1]}" for own in numbers if own)
        notes.warn(
            f"The cameras' frames are numbered differently ({spans}) and were paired in their "
            "order. Check that no camera misses a frame."
        )
    if (step := numbering.frame_step(files[0])) > 1:
        notes.warn(f"The frames are numbered in steps of {step}; --dt is the time between files.")


def _stack(view: View, pages: list[tuple[ImageFile, int]], notes: Notes) -> Lazy:
    """The view's ``pages`` as a lazy ``(frame, row, col)``, cropped to the view, and inverted if
    its particles are dark. Every page must have the first one's shape and type.
    """
    first_file, first_page = pages[0]
    first = first_file.read(first_page)
    window = _window(view, first.shape)
    shape = first[window].shape
    if view.size is not None and shape != view.size:
        raise InputError(
            f"{first_file.path} has {shape[1]} × {shape[0]} pixels, but camera {view.name} was "
            f"calibrated for {view.size[1]} × {view.size[0]}; check that they belong together."
        )
    notes.facts.setdefault("Grey levels", grey_levels(first))
    if first_file.path.suffix.lower() in (".jpg", ".jpeg"):
        notes.warn("JPEG compression shifts particle images; use the camera's lossless files.")
    stored = (first.shape, first.dtype)
    invert = view.invert
    if invert is None and (invert := has_dark_particles(first[window])):
        notes.warn(
            "The particles are dark on a bright ground, so the images were inverted. If they are "
            "not, give --no-invert."
        )
    if invert:
        notes.facts[f"Images of {view.name}"] = "inverted"

    def read(frame: int, rest: Index) -> Array:
        file, page = pages[frame]
        image = file.read(page)
        if (image.shape, image.dtype) != stored:
            raise InputError(
                f"{file.path} has the shape {image.shape} and type {image.dtype}, but "
                f"{first_file.path.name} has {stored[0]} and {stored[1]}; keep one recording."
            )
        if invert:  # an integer's complement is its type's white minus it
            image = np.nanmax(first) - image if image.dtype.kind == "f" else ~image
        return image[window][rest]

    return along(0, (len(pages), *shape), first.dtype, read)


def _window(view: View, shape: tuple[int, ...]) -> tuple[slice, slice]:
    """The rows and columns of the sensor that belong to the view."""
    column, row, width, height = view.crop or (0, 0, shape[1], shape[0])
    if min(column, row, width, height) < 0 or column + width > shape[1] or row + height > shape[0]:
        raise InputError(
            f"The crop {list(view.crop or ())} of camera {view.name} leaves its {shape[1]} × "
            f"{shape[0]} image; give [first column, first row, width, height]."
        )
    return slice(row, row + height), slice(column, column + width)


def ignored_pixels(view: View, shape: tuple[int, ...]) -> Array | None:
    """The view's masks and region as one ``(row, col)`` of ``shape``, true where the image is
    ignored. None if it has neither.
    """
    if not view.masks and view.region is None:
        return None
    ignored = np.ones(shape, bool)
    ignored[view.region or ...] = False
    for mask in view.masks:
        own = mask if mask.shape == shape else mask[_window(view, mask.shape)]
        if own.shape != shape:
            raise InputError(
                f"the mask of camera {view.name} has {mask.shape[1]} × {mask.shape[0]} pixels, but "
                f"its images have {shape[1]} × {shape[0]}; draw it on one of them."
            )
        ignored |= own
    if ignored.all():
        raise InputError(f"the mask of camera {view.name} covers its whole image; see --masks.")
    return ignored


def read_mask(path: Path) -> Array:
    """A picture as a mask: true where it is not black."""
    return np.asarray(ImageFile(path).read() != 0)
