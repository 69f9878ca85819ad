"""Regions of the image, from a file or from the magnitude."""

import math
from pathlib import Path

import numpy as np
from PIL import Image

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.formats.disk.limits import MAX_IMAGE_PIXELS
from uqflow.formats.importers.arrays import bart, images
from uqflow.formats.importers.arrays.any_file import choose_array, split_reference
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import K_AXES, Measurement

_MOST_GREY_LABELS = 32


def read_region(
    reference: str, scan: Measurement, axes: tuple[str, ...] | None, notes: Notes
) -> Array:
    """Labels as ``([slice,] [z,] y, x)``."""
    path, variable = split_reference(reference)
    sizes = {name.removeprefix("k"): scan.size(name) for name in ("slice", *K_AXES)}
    if path.suffix.lower() in images.SUFFIXES:
        values = _read_picture(path)
    else:
        wanted = sorted(size for size in scan.image_shape if size > 1)

        def fits(array: Sliceable) -> int:
            has_shape = sorted(size for size in array.shape if size > 1) == wanted
            return has_shape * {"c": 0, "f": 1}.get(array.dtype.kind, 2)

        _, array = choose_array(path, variable, fits, f"name the region, as in {path}:NAME")
        if math.prod(array.shape) > MAX_IMAGE_PIXELS:
            raise InputError(f"{path} has the shape {array.shape}; give it the image's.")
        values = np.squeeze(array[...])
    if path.suffix.lower() in bart.SUFFIXES:
        values = np.abs(values) if axes else np.abs(values).T
    present = [name for name, size in sizes.items() if size > 1]
    standard = tuple(present[-values.ndim :])
    if axes is None and path.suffix.lower() not in bart.SUFFIXES:
        axes = _order_of(values.shape, standard, sizes, scan, path, notes)
    axes = axes or standard
    if sorted(axes) != sorted(standard) or values.shape != tuple(sizes[name] for name in axes):
        expected = ", ".join(f"{name} {sizes[name]}" for name in present)
        raise InputError(
            f"{path} has the shape {values.shape}, but the image is {expected}; give it that "
            "shape, or name its axes with --mask-axes."
        )
    values = values.transpose([axes.index(name) for name in standard])
    return _as_labels(path, values, scan, "slice" in standard)


def _order_of(
    shape: tuple[int, ...],
    standard: tuple[str, ...],
    sizes: dict[str, int],
    scan: Measurement,
    path: Path,
    notes: Notes,
) -> tuple[str, ...]:
    """A mask drawn beside the k-space has that array's order; its shape may tell."""
    own = tuple(name for axis in scan.axes if (name := axis.removeprefix("k")) in standard)
    if own == standard or shape != tuple(sizes[name] for name in own):
        return standard
    if shape != tuple(sizes[name] for name in standard):
        notes.facts["Mask axes"] = f"{','.join(own)}, like the k-space"
        return own
    notes.warn(
        f"{path} was read as {','.join(standard)}. If it is ordered like the k-space, give "
        f"--mask-axes {','.join(own)}."
    )
    return standard


def _as_labels(path: Path, values: Array, scan: Measurement, per_slice: bool) -> Array:
    shape = (scan.size("slice"), *scan.image_shape) if per_slice else scan.image_shape
    if values.size != np.prod(shape):
        raise InputError(f"{path} has the shape {values.shape}; give it the image's, {shape}.")
    whole = values.dtype.kind in "biu" or (
        values.dtype.kind == "f" and np.isfinite(values).all() and (values == np.rint(values)).all()
    )
    if not whole or values.min() < 0 or values.max() >= 2**31:
        raise InputError(f"{path} must hold booleans or whole numbers from 0; threshold it.")
    if not values.any():
        raise InputError(f"{path} selects no pixel; fill it in.")
    return values.reshape(shape).astype(np.min_scalar_type(int(values.max())))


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


def mean_magnitude(scan: Measurement) -> Array:
    """The zero-filled root-sum-of-squares image over all frames, as ``([slice,] [z,] y, x)``."""
    space = (-3, -2, -1)
    power = np.zeros((scan.size("slice"), *(scan.size(axis) for axis in K_AXES)))
    for frame, slice_ in np.ndindex(scan.size("frame"), scan.size("slice")):
        kspace, sampled = scan.read(frame, slice_)
        mean = kspace.sum(axis=0) / np.maximum(1, sampled.sum(axis=0))[:, None]
        # The shift before the transform would only turn the phase.
        image = np.fft.fftshift(np.fft.ifftn(mean, axes=space), axes=space)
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
