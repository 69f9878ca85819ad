"""Regions of the image, from a file or from the magnitude."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.formats.disk.limits import MAX_IMAGE_PIXELS
from uqflow.formats.importers.arrays import bart, images
from uqflow.formats.importers.arrays.any_file import choose_array, split_reference
from uqflow.formats.importers.mri.images.file_kinds import is_nifti
from uqflow.formats.importers.mri.images.nifti_files import read_nifti
from uqflow.formats.importers.mri.settings import MriImport
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import K_AXES, Measurement

_MOST_GREY_LABELS = 32


@dataclass(frozen=True)
class Origin:
    """How the scan was stored, which tells how a region drawn beside it is stored.

    ``axes`` are those of the source's own array, and ``paths`` its files. ``affine`` takes an
    image's indices (x, y, z, 1) to the patient's coordinates, where the source states them.
    ``has_components`` is true for real phase or velocity images, whose reader chooses the
    components and applies the venc.
    """

    axes: tuple[str, ...]
    paths: Sequence[Path]
    affine: Array | None = None
    has_components: bool = False


def read_region(
    name: str, scan: Measurement, origin: Origin, settings: MriImport, notes: Notes
) -> Array:
    """Read the file of the flag ``name``, as labels ``([frame,] [slice,] [z,] y, x)``.

    Only ``mask`` and ``fluid`` may change from frame to frame.
    """
    path, variable = split_reference(getattr(settings, name))
    sizes = {axis.removeprefix("k"): scan.size(axis) for axis in ("frame", "slice", *K_AXES)}
    space = tuple(axis for axis in "zyx" if sizes[axis] > 1)
    leads = [(), ("slice",), ("frame",), ("frame", "slice")][
        : 4 if name in ("mask", "fluid") else 2
    ]
    layouts = [(*lead, *space) for lead in leads if all(sizes[axis] > 1 for axis in lead)]

    def fitting(orders: Iterable[tuple[str, ...]]) -> list[tuple[str, ...]]:
        return [order for order in orders if values.shape == tuple(sizes[a] for a in order)]

    if is_nifti(path):
        values = _read_placed(name, path, sizes, origin.affine, notes)
        orders = fitting(layout[::-1] for layout in layouts)
    elif path.suffix.lower() in images.SUFFIXES:
        values = _read_picture(path)
        orders = fitting(layouts)
    else:
        values = _read_array(path, variable, [sorted(sizes[a] for a in axes) for axes in layouts])
        own = [axis.removeprefix("k") for axis in origin.axes]
        like_source = fitting(tuple(a for a in own if a in layout) for layout in layouts)
        orders = _likeliest_first(
            name, path, like_source, fitting(layouts), origin, settings, notes
        )
        orders += fitting((*space, *layout[: -len(space)][::-1]) for layout in layouts)
        if path.suffix.lower() in bart.SUFFIXES:
            values, orders = np.abs(values), fitting(layout[::-1] for layout in layouts)
    if settings.mask_axes is not None:
        named = tuple(axis for axis in settings.mask_axes if sizes[axis] > 1)
        # The flag serves all region files, of which some may lack its first axes.
        orders = fitting(
            tuple(axis for axis in named if axis in layout)
            for layout in layouts
            if set(layout) <= set(named)
        )
    if not orders:
        expected = ", ".join(f"{axis} {sizes[axis]}" for axis in layouts[-1])
        raise InputError(
            f"{path} has the shape {values.shape}, but the image is {expected}; give it that "
            "shape, or name its axes with --mask-axes."
        )
    axes = orders[0]
    if axes not in layouts:
        notes.facts[f"Axes of the {name}"] = ",".join(axes)
    labels = _as_labels(path, values.transpose([axes.index(a) for a in sizes if a in axes]))
    lead = [sizes[axis] for axis in ("frame", "slice") if axis in axes]
    labels = labels.reshape(*lead, *scan.image_shape)
    if "frame" in axes and "slice" not in axes and sizes["slice"] > 1:
        return np.repeat(labels[:, None], sizes["slice"], axis=1)
    return labels


def _read_array(path: Path, variable: str | None, shapes: list[list[int]]) -> Array:
    """The named array, or the one whose sorted sizes are among ``shapes``."""

    def fits(array: Sliceable) -> int:
        has_shape = sorted(size for size in array.shape if size > 1) in shapes
        return has_shape * {"c": 0, "f": 1}.get(array.dtype.kind, 2)

    _, array = choose_array(path, variable, fits, f"name the region, as in {path}:NAME")
    if math.prod(array.shape) > MAX_IMAGE_PIXELS:
        raise InputError(f"{path} has the shape {array.shape}; give it the image's.")
    return np.squeeze(array[...])


def _likeliest_first(
    name: str,
    path: Path,
    like_source: list[tuple[str, ...]],
    standard: list[tuple[str, ...]],
    origin: Origin,
    settings: MriImport,
    notes: Notes,
) -> list[tuple[str, ...]]:
    """Order the readings of a region's array that fit its shape: like the source, or as y, x.

    A square image fits both. A region from the program that saved the scan was drawn on that array,
    and follows it. Unless the two share a file, that is a guess, and the user is told.
    """
    same_program = path.suffix.lower()[:3] in {p.suffix.lower()[:3] for p in origin.paths}
    orders = like_source + standard if same_program else standard + like_source
    others = [order for order in orders if order != orders[0]]
    is_beside = any(path.resolve() == source.resolve() for source in origin.paths)
    if others and settings.mask_axes is None and not is_beside and path.suffix not in bart.SUFFIXES:
        notes.warn(
            f"The {name} was read as {','.join(orders[0])}, but its shape also fits another order. "
            f"If that is the right one, give --mask-axes {','.join(others[0])}."
        )
    return orders


def _read_placed(
    name: str, path: Path, sizes: dict[str, int], affine: Array | None, notes: Notes
) -> Array:
    """A NIfTI region on the scan's pixels, as ``(x, y, [z or slice,] [frame])``.

    Converters and editors flip and swap axes freely, so the two headers' coordinates decide which
    of the region's pixels lies on each of the scan's.
    """
    file = read_nifti(path)
    if math.prod(file.array.shape) > MAX_IMAGE_PIXELS:
        raise InputError(f"{path} has the shape {file.array.shape}; give it the image's.")
    values, grid = file.array[...], (sizes["x"], sizes["y"], max(sizes["z"], sizes["slice"]))
    if affine is not None and file.affine is not None and np.linalg.det(file.affine):
        to_region = np.linalg.solve(file.affine, affine)[:3]
        exact = np.tensordot(to_region, [*np.indices(grid), np.ones(grid)], 1)
        index = np.rint(exact).astype(int)
        inside = (index >= 0) & (index < np.reshape(values.shape[:3], (3, 1, 1, 1)))
        if inside.all() and np.abs(exact - index).max() < 0.1:
            return np.squeeze(values[tuple(index)])
    notes.warn(
        f"The {name}'s header does not place it on the scan's pixels, so its first two axes were "
        "taken as the image's x and y. Check in the report that it is not flipped."
    )
    return np.squeeze(values)


def _as_labels(path: Path, values: Array) -> Array:
    whole = values.dtype.kind in "biu" or (
        values.dtype.kind == "f" and np.isfinite(values).all() and (values == np.rint(values)).all()
    )
    if not whole or values.min() < 0 or values.max() >= 2**31:
        raise InputError(f"{path} must hold booleans or whole numbers from 0; threshold it.")
    if not values.any():
        raise InputError(f"{path} selects no pixel; fill it in.")
    return values.astype(np.min_scalar_type(int(values.max())))


def _read_picture(path: Path) -> Array:
    file = images.ImageFile(path)
    values = np.squeeze([file.read(page, labels=True) for page in range(len(file))])
    levels = np.unique(values[values != 0])
    if len(levels) > _MOST_GREY_LABELS:
        raise InputError(
            f"{path} has {len(levels)} grey levels, as a photograph or a soft brush leaves; save "
            "it with black outside and one flat level per region."
        )
    return values != 0 if len(levels) == 1 else np.ceil(values).astype(np.int64)


def mean_magnitude(scan: Measurement, frames: int | None = None) -> Array:
    """The zero-filled root-sum-of-squares image over all or the first ``frames``, as
    ``([slice,] [z,] y, x)``."""
    space = (-3, -2, -1)
    power = np.zeros((scan.size("slice"), *(scan.size(axis) for axis in K_AXES)))
    for frame, slice_ in np.ndindex(frames or scan.size("frame"), scan.size("slice")):
        kspace, sampled = scan.read(frame, slice_)
        image = kspace.sum(axis=0) / np.maximum(1, sampled.sum(axis=0))[:, None]
        if scan.image is None:  # a shift before the transform would only turn the phase
            image = np.fft.fftshift(np.fft.ifftn(image, axes=space), axes=space)
        power[slice_] += (np.abs(image) ** 2).sum(axis=(0, 1))
    slices = (scan.size("slice"),) if scan.size("slice") > 1 else ()
    return np.sqrt(power).reshape(*slices, *scan.image_shape)


def write_magnitude(path: Path, scan: Measurement, as_tiff: bool) -> None:
    """The magnitude as an 8-bit picture to draw a mask on. A TIFF has a page per plane."""
    magnitude = mean_magnitude(scan)
    grey = np.rint(255 * magnitude / (magnitude.max() or 1)).astype(np.uint8)
    first, *others = map(Image.fromarray, grey.reshape(-1, *grey.shape[-2:]))
    if others and not as_tiff:
        raise InputError("A PNG holds one plane, and the scan has more; end --picture in .tif.")
    first.save(path, "TIFF" if as_tiff else "PNG", save_all=as_tiff, append_images=others)


def threshold_mask(scan: Measurement, share: float) -> Array:
    """What is brighter than ``share`` of the largest magnitude, within the scan's own mask."""
    magnitude = mean_magnitude(scan)
    labels = np.uint8(1) if scan.mask is None else scan.mask
    return np.asarray(labels * (magnitude > share * (magnitude * (labels != 0)).max()))
