"""The labelled cross-sections over which velocity becomes flow rate (eq. 36)."""

import math
from dataclasses import dataclass

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.mri.measurement import Measurement
from uqflow.mri.settings import MriSettings

_NAMES = "zyx"


@dataclass(frozen=True)
class Region:
    """One label of the mask in one slice. Lengths are in m, and NaN without a pixel size.

    A region that spans several planes gives their mean flow rate, and ``area`` is that of one.
    ``rim`` holds, for each of ``pixels``, the length of outline that it stands for.
    """

    label: int
    pixels: Array
    area: float
    pixel_edge: float
    rim: Array
    warnings: tuple[str, ...] = ()


def find_regions(measurement: Measurement, slice_: int, settings: MriSettings) -> list[Region]:
    mask = measurement.region("mask", slice_)
    if mask is None:
        return []
    dimensions = len(measurement.image_shape)
    sizes = np.full(3, math.nan)
    sizes[3 - dimensions :] = measurement.pixel_size or math.nan
    if dimensions == 2 and settings.flow_axis not in (None, "z"):
        raise InputError("A 2-D scan's flow is through its plane; leave out --flow-axis.")
    labels = np.unique(mask[mask > 0])
    return [_region(int(label), mask == label, sizes, settings.flow_axis) for label in labels]


def _region(label: int, inside: Array, sizes: Array, flow_axis: str | None) -> Region:
    planes = [len(np.unique(index)) for index in np.nonzero(inside)]
    warnings: tuple[str, ...] = ()
    if flow_axis is not None or inside.shape[0] == 1:
        normal = _NAMES.index(flow_axis or "z")
    elif planes.count(1) == 1:
        normal = planes.index(1)
    else:
        normal = 0
        warnings = (
            f"Region {label} of the mask is not one plane. Its flow rate is the mean over its "
            f"{planes[0]} z planes; give --flow-axis to confirm or change that axis.",
        )
    across = [axis for axis in range(3) if axis != normal]
    padded, rim = np.pad(inside, 1), np.zeros(inside.shape)
    for axis, other in (across, across[::-1]):
        for side in (1, -1):
            rim += ~np.roll(padded, side, axis)[1:-1, 1:-1, 1:-1] * sizes[other]
    pixel_area = float(sizes[across].prod())
    return Region(
        label=label,
        pixels=np.flatnonzero(inside),
        area=pixel_area * int(inside.sum()) / planes[normal],
        pixel_edge=math.sqrt(pixel_area),
        # A staircase is 4/π as long as the smooth outline that it follows.
        rim=rim[inside] * math.pi / 4 / planes[normal],
        warnings=warnings,
    )


def chosen_pixels(measurement: Measurement, settings: MriSettings) -> Array:
    """The flat indices of ``--pixel``."""
    shape = measurement.image_shape
    for pixel in settings.pixel:
        if len(pixel) != len(shape) or any(i >= n for i, n in zip(pixel, shape, strict=True)):
            raise InputError(
                f"--pixel {','.join(map(str, pixel))} is not in the image of shape {shape}; give "
                "[z,]y,x indices from 0."
            )
    return np.array([np.ravel_multi_index(pixel, shape) for pixel in settings.pixel], np.int64)
