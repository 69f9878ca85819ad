"""``uqflow import piv`` for particle images: files in, a measurement for ``piv-uq`` out."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.correlation.measurement import Measurement
from uqflow.formats.disk.lazy import Index, Lazy, along
from uqflow.formats.importers import numbering
from uqflow.formats.importers.arrays.any_file import choose_array, split_reference
from uqflow.formats.importers.arrays.appearance import grey_levels, has_dark_particles
from uqflow.formats.importers.arrays.image_series import images_in, is_image, list_images
from uqflow.formats.importers.arrays.images import SUFFIXES, ImageFile
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv.settings import PivImport

_FOR_IMAGES_ONLY = ("pairing", "y_up", "invert")
_FOR_BOTH = ("dt", "pulse_separation", "pixel_size", "density", "kinematic_viscosity", "mask")
_VECTOR_SUFFIXES = (".vec", ".vc7", ".dat", ".txt", ".csv", ".nc", ".mat", ".npz", ".h5", ".plt")


class ImageImport(PivImport):
    """The flags of ``import piv``, with those that only images need."""

    pairing: Literal["pairs", "sequence", "stacked"] | None = Field(
        None,
        description="Images: frames 0 and 1, 2 and 3, …; each with the next; or each file has the "
        "first image above the second. Default: pairs if the names or pages show them.",
    )
    y_up: bool = Field(False, description="Images: let y and v run upward, from the last row.")
    invert: bool | None = Field(
        None, description="Images: the particles are dark. Default: as the first image shows."
    )


def are_images(sources: Sequence[Path], settings: ImageImport) -> bool:
    """Whether the ``sources`` are particle images. A flag for the other kind is refused."""
    paths = [path for source in sources for path in numbering.matching(source)]
    given = [name for name in ImageImport.model_fields if name in settings.model_fields_set]
    is_meant = any(name in _FOR_IMAGES_ONLY for name in given)
    found = bool(paths) and all(_holds_images(path, is_meant) for path in paths)
    idle = [n for n in given if n not in _FOR_BOTH and (n in _FOR_IMAGES_ONLY) != found]
    if idle and paths:
        own, other = ("images", "vector files")[:: 1 if found else -1]
        cure = "give --y-up" if idle[0] == "y_axis" else "leave it out"
        raise InputError(f"--{idle[0].replace('_', '-')} is for {other}, not {own}; {cure}.")
    return found


def _holds_images(path: Path, is_meant: bool) -> bool:
    """Vectors often lie beside their images. Such a folder gives images only if a flag says so."""
    if not path.is_dir():
        return is_image(path) and path.suffix.lower() in SUFFIXES
    images = [file for file in images_in(path) if file.suffix.lower() in SUFFIXES]
    others = sum(file.suffix.lower() in _VECTOR_SUFFIXES for file in path.iterdir())
    return bool(images) and (is_meant or not others)


def import_images(sources: Sequence[Path], settings: ImageImport, notes: Notes) -> Measurement:
    """The recording in ``sources``, to be read a frame at a time. ``notes`` get how it was read."""
    paths = list_images(sources, notes, pairs=settings.pairing in (None, "pairs"))
    if settings.mask is not None:
        paths = [
            path for path in paths if path.resolve() != split_reference(settings.mask)[0].resolve()
        ]
    if not paths:
        raise InputError(f"{sources[0]} holds no image besides the mask; check the path.")
    files = [ImageFile(path) for path in paths]
    pairing = settings.pairing or _shown_pairing(files, notes)
    _check_whole(files, pairing, settings, notes)
    images = _frames(files, pairing == "stacked", settings.invert, notes)
    pulses, dt = _timing(files, pairing, settings, notes)
    if settings.pixel_size is None:
        raise InputError("images do not say how large a pixel is in the flow; give --pixel-size.")
    return Measurement(
        images=images,
        pixel_size=settings.pixel_size,
        pulse_separation=pulses,
        dt=dt,
        pairing="sequence" if pairing == "sequence" else "pairs",
        mask=None if settings.mask is None else _read_mask(settings.mask, images.shape[1:]),
        y_up=settings.y_up,
        density=settings.density,
        kinematic_viscosity=settings.kinematic_viscosity,
    )


def _are_named_as_pairs(files: list[ImageFile]) -> bool:
    """As in ``07_a`` and ``07_b``, or ``07_1`` and ``07_2``."""
    return numbering.second_recording([file.path for file in files]) is not None


def _shown_pairing(files: list[ImageFile], notes: Notes) -> str:
    if sum(map(len, files)) == 2:
        return "pairs"
    if all(len(file) == 2 for file in files):
        notes.facts["Pairing"] = "each file has two pages, which are taken as a pair"
    elif _are_named_as_pairs(files):
        notes.facts["Pairing"] = f"by name, as {files[0].path.name} with {files[1].path.name}"
    else:
        notes.facts["Pairing"] = "a sequence; for double frames give --pairing pairs"
        return "sequence"
    return "pairs"


def _check_whole(files: list[ImageFile], pairing: str, settings: ImageImport, notes: Notes) -> None:
    """A lost file would pair the wrong images, or shift the later fields in time."""
    paths = [file.path for file in files]
    if len(paths) < 3 or (gap := numbering.first_gap(paths)) is None:
        return
    are_whole = pairing == "stacked" or all(len(file) == 2 for file in files)
    if pairing == "pairs" and _are_named_as_pairs(files):
        are_whole = set(Counter(numbering.frame_numbers(paths) or ()).values()) == {2}
    if not are_whole or pairing == "sequence" or settings.dt is not None:
        raise InputError(f"{gap}; restore it, or import the files before it.")
    notes.warn(f"{gap}. The pairs are numbered without it.")


def _timing(
    files: list[ImageFile], pairing: str, settings: ImageImport, notes: Notes
) -> tuple[float, float | None]:
    """The pulse separation and the time between fields, in seconds."""
    pulses, dt = settings.pulse_separation, settings.dt
    if pairing == "sequence":
        if pulses and dt and not np.isclose(pulses, dt, rtol=1e-3, atol=0):
            raise InputError(
                "in a sequence, --dt and --pulse-separation are the same time; give one, or "
                "--pairing pairs for double frames."
            )
        if not (pulses or dt) and (dt := files[0].frame_interval):
            notes.facts["Timing"] = "from the camera's file"
        pulses = dt = pulses or dt
    elif pulses is None and settings.pairing is None and sum(map(len, files)) == 2:
        pulses = dt  # two images have only one time between them
    if pulses is None:
        raise InputError("the time between a pair's images is not known; give --pulse-separation.")
    return pulses, dt


def _frames(files: list[ImageFile], is_stacked: bool, invert: bool | None, notes: Notes) -> Lazy:
    """All pages as a lazy ``(frame, row, col)``. Each must have the first one's shape and type."""
    pages = [(file, page) for file in files for page in range(len(file))]
    first, parts = files[0].read(), 2 if is_stacked else 1
    if first.shape[0] % parts:
        raise InputError(f"{files[0].path} has {first.shape[0]} rows, which are no two halves.")
    notes.facts["Grey levels"] = grey_levels(first)
    if files[0].path.suffix.lower() in (".jpg", ".jpeg"):
        notes.warn("JPEG compression shifts particle images; use the camera's lossless files.")
    if invert is None and (invert := has_dark_particles(first)):
        notes.warn(
            "The particles are dark on a bright ground, so the images were inverted. If they are "
            "not, give --no-invert."
        )

    def read(frame: int, rest: Index) -> Array:
        file, page = pages[frame // parts]
        image = file.read(page)
        if (image.shape, image.dtype) != (first.shape, first.dtype):
            raise InputError(
                f"{file.path} has the shape {image.shape} and type {image.dtype}, but "
                f"{files[0].path.name} has {first.shape} and {first.dtype}; keep one recording."
            )
        if invert:  # an integer's complement is its type's white minus it
            image = np.nanmax(first) - image if image.dtype.kind == "f" else ~image
        return np.split(image, parts)[frame % parts][rest]

    return along(0, (parts * len(pages), len(first) // parts, first.shape[1]), first.dtype, read)


def _read_mask(reference: str, shape: tuple[int, ...]) -> Array:
    path, variable = split_reference(reference)
    if path.suffix.lower() in SUFFIXES:
        return np.asarray(ImageFile(path).read(labels=True) != 0)
    cure = f"name the mask, as in {path}:NAME"
    return np.asarray(choose_array(path, variable, lambda a: a.shape == shape, cure)[1][...] != 0)
