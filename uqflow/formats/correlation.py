"""The measurement file of ``piv-uq``."""

from pathlib import Path

import h5py
import numpy as np

from uqflow.core.errors import InputError
from uqflow.core.plausible import implausible
from uqflow.correlation.measurement import SMALLEST_IMAGE, Measurement
from uqflow.formats.containers import hdf5
from uqflow.formats.description import Description

_CONSTANTS = {
    "pixel_size": "m",
    "pulse_separation": "s",
    "dt": "s",
    "density": "kg m-3",
    "kinematic_viscosity": "m2 s-1",
}


def read_measurement(path: Path | str) -> Measurement:
    """Read and check the HDF5 recording at ``path``, converting its units to SI.

    The images stay on disk until a frame is asked for. A file that lacks something, or contradicts
    itself, raises `InputError`. `write_measurement` has an example.
    """
    with hdf5.open_measurement(Path(path), "piv") as file:
        images, mask = hdf5.lazy_array(file, "images"), hdf5.read_array(file, "mask")
        if images is None:
            if "u" in file:
                raise InputError("it holds vectors already; give it to piv-pressure or derive.")
            raise InputError("it has no dataset 'images'; make one with 'uqflow import piv'.")
        given = {name: hdf5.number_attribute(file, name, unit) for name, unit in _CONSTANTS.items()}
        pairing = (hdf5.text_attribute(file, "pairing") or "sequence").lower()
        pixel_size, pulses, dt = (given.pop(name) for name in list(_CONSTANTS)[:3])
        if pairing == "sequence":
            pulses, dt = dt if pulses is None else pulses, pulses if dt is None else dt
        if pixel_size is None:
            raise InputError("it has no attribute 'pixel_size'; give one pixel's size in the flow.")
        if pulses is None:
            raise InputError(
                "it has no attribute 'pulse_separation'; give the time between a pair's images."
            )
        if images.ndim == 3 and images.shape[2] < SMALLEST_IMAGE <= min(images.shape[:2]):
            raise InputError(
                f"'images' has the shape {images.shape}, so its frames seem to come last; store "
                "them as (frame, row, col). In MATLAB, give h5write (col, row, frame)."
            )
        return Measurement(
            images=images,
            pixel_size=pixel_size,
            pulse_separation=pulses,
            dt=dt,
            pairing=pairing,
            mask=None if mask is None else mask != 0,
            y_up=_is_y_up(file),
            density=given["density"],
            kinematic_viscosity=given["kinematic_viscosity"],
            notes=hdf5.read_warnings(file),
        )


def _is_y_up(file: h5py.File) -> bool:
    direction = (hdf5.text_attribute(file, "y_axis") or "down").lower()
    if direction not in ("up", "down"):
        raise InputError(f"attribute 'y_axis' is '{direction}'; write 'up' or 'down'.")
    return direction == "up"


def write_measurement(path: Path | str, measurement: Measurement) -> None:
    """Write ``measurement`` to the HDF5 file ``path`` in SI, holding one image at a time.

    The images are not compressed: unpacking them would take a good part of the analysis's time.

    >>> images = np.zeros((2, 32, 32), np.uint8)
    >>> write_measurement("m.h5", Measurement(images=images, pixel_size=1e-4, pulse_separation=1))
    >>> read_measurement("m.h5").pairs
    1
    """
    with hdf5.create_measurement(Path(path), measurement.notes) as file:
        file.attrs.update(pairing=measurement.pairing, y_axis="up" if measurement.y_up else "down")
        for name in _CONSTANTS:
            if (value := getattr(measurement, name)) is not None:
                file.attrs[name] = value
        images = file.create_dataset("images", measurement.images.shape, measurement.images.dtype)
        for frame in range(len(images)):
            images[frame] = measurement.images[frame]
        if measurement.mask is not None:
            file.create_dataset("mask", data=measurement.mask.astype(np.uint8), compression="gzip")


def describe(path: Path) -> Description:
    """What ``uqflow inspect`` shows of a planar recording."""
    found = read_measurement(path)
    (rows, columns), millimetres = found.shape, 1e3 * found.pixel_size
    facts = {
        "Images": f"{found.images.shape[0]} of {columns} × {rows} px, {found.images.dtype}",
        "Pairs": f"{found.pairs}: "
        + (
            "frames 0 and 1, 2 and 3, …" if found.pairing == "pairs" else "each frame with the next"
        ),
        "Field": f"{columns * millimetres:.4g} × {rows * millimetres:.4g} mm, "
        f"at {millimetres:.4g} mm per pixel",
        "y": "y and v run up the image, from its last row"
        if found.y_up
        else "y and v run down the image, from its first row (import with --y-up to turn them)",
        "Pulse separation": f"{found.pulse_separation:g} s, so one pixel is "
        f"{found.speed_per_pixel:.4g} m/s",
        "Time between fields": "not given; piv-pressure then needs --steady"
        if found.dt is None
        else f"{found.dt:g} s",
    }
    if found.mask is not None:
        facts["Mask"] = f"{np.mean(found.mask):.1%} of the image"
    unusual = implausible(
        pixel_size=found.pixel_size, pulse_separation=found.pulse_separation, dt=found.dt
    )
    return Description("a measurement for piv-uq", facts, [], (*found.notes, *unusual))
