"""Whether k-space and its image are centred as a measurement's are, at ``n // 2``."""

from dataclasses import replace

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.formats.disk.lazy import Lazy
from uqflow.formats.importers.mri.masks import mean_magnitude
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import Measurement


def check_centre(scan: Measurement, notes: Notes) -> None:
    """Warn if the first frame does not look like centred Cartesian k-space.

    Most of an image's energy lies at low spatial frequencies. If the middle of the array holds
    little of it, the axes are misnamed, the centre is not at ``n // 2``, or the data are images.
    """
    kspace = scan.read(0, 0)[0]
    images = kspace.reshape(-1, *kspace.shape[-2:])
    power = np.asarray(sum(np.abs(image.astype(complex)) ** 2 for image in images))
    rows, columns = power.shape
    middle = power[rows // 4 : rows - rows // 4, columns // 4 : columns - columns // 4]
    if min(rows, columns) >= 8 and middle.sum() < 0.15 * power.sum():
        notes.warn(
            "The k-space's energy does not lie at its middle. Check --axes, and that it is k-space "
            "with its centre at n // 2 (after fftshift). The axes of images are y and x."
        )
    by_line, by_column = power.sum(axis=1), power.sum(axis=0)
    is_flat = rows >= 16 and by_line.max() < 3 * by_line.min()
    if is_flat and by_column.max() > 100 * np.median(by_column):
        notes.warn(
            "Every line passes through the k-space's peak, as radial and spiral readouts do. Only "
            "Cartesian data give a valid result."
        )


def check_image_centre(scan: Measurement, notes: Notes) -> None:
    """Warn if the object lies at the image's edges, as after ``fftshift(fft2(image))``.

    Along such an axis, the lines at the edges hold more energy than those in the middle by far.
    """
    power = mean_magnitude(scan, frames=1).reshape(-1, *scan.image_shape).sum(axis=0) ** 2
    shifted = []
    for axis, name in enumerate("zyx"[-power.ndim :]):
        profile = np.moveaxis(power, axis, 0).reshape(power.shape[axis], -1).mean(axis=1)
        middle = slice(3 * len(profile) // 8, 5 * len(profile) // 8 + 1)
        edges = np.fft.fftshift(profile)[middle].mean()
        if len(profile) >= 8 and edges > max(2 * profile[middle].mean(), profile.mean()):
            shifted.append(name)
    if shifted:
        notes.warn(
            "The image seems to be shifted by half its size: the object lies at its edges, where a "
            "mask would miss it. That happens to k-space made by fftshift(fft2(image)), without "
            f"ifftshift first. If so, give --half-shift {','.join(shifted)}."
        )


def half_shifted(scan: Measurement, names: tuple[str, ...]) -> Measurement:
    """The scan with its image moved back by ``n // 2`` pixels along the image axes ``names``."""
    if scan.image is not None or not {f"k{name}" for name in names} <= set(scan.axes):
        raise InputError("--half-shift needs k-space that has the axes which it names; check it.")

    def ramp(array: Sliceable, axes: tuple[str, ...]) -> Array:
        factor = np.ones((), np.complex64)
        for axis, k in zip(axes, np.indices(array.shape, sparse=True), strict=True):
            if axis[1:] in names:
                turns = (k - k.size // 2) * (scan.size(axis) // 2) / scan.size(axis)
                factor = factor * np.exp(2j * np.pi * turns).astype(np.complex64)
        return np.broadcast_to(factor, array.shape)

    data, factor = scan.kspace, ramp(scan.kspace, scan.axes)
    lines = scan.calibration
    return replace(
        scan,
        kspace=Lazy(data.shape, data.dtype, lambda index: data[index] * factor[index]),
        calibration=None if lines is None else lines * ramp(lines, scan.calibration_axes),
    )
