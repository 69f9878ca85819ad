"""The measurement file of ``ptv-uq``."""

from pathlib import Path

import h5py
import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.containers import hdf5
from uqflow.formats.description import Description
from uqflow.ptv.cameras.calibration import calibrate
from uqflow.ptv.measurement import Camera, GivenParticles, Measurement


def read_measurement(path: Path | str) -> Measurement:
    """Read and check the HDF5 recording at ``path``, converting its units to SI.

    The images stay on disk until a frame is asked for. A file that lacks something, or contradicts
    itself, raises `InputError`. `write_measurement` has an example.
    """
    with hdf5.open_measurement(Path(path), "ptv") as file:
        if not isinstance(file.get("cameras"), h5py.Group):
            raise InputError("it has no group 'cameras'; make one with 'uqflow import ptv'.")
        cameras = tuple(_read_camera(name, group) for name, group in file["cameras"].items())
        volume = hdf5.array_attribute(file, "volume", "m", counted=True)
        dt = hdf5.number_attribute(file, "dt", "s")
        if volume is None:
            raise InputError(
                "it has no attribute 'volume'; give [[xmin, xmax], [ymin, ymax], [zmin, zmax]]."
            )
        if dt is None:
            raise InputError("it has no attribute 'dt'; give the time between frames, like '1 ms'.")
        return Measurement(
            cameras=cameras,
            volume=volume.reshape(3, 2) if volume.shape == (6,) else volume,
            dt=dt,
            pairing=hdf5.text_attribute(file, "pairing") or "sequence",
            particles=_read_particles(file["particles"]) if "particles" in file else None,
            notes=hdf5.read_warnings(file),
        )


def _read_camera(name: str, group: h5py.HLObject) -> Camera:
    images = hdf5.lazy_array(group, "images") if isinstance(group, h5py.Group) else None
    if images is None:
        raise InputError(f"'cameras/{name}' has no 'images'; store them as (frame, row, col).")
    mask = hdf5.read_array(group, "mask")
    world = _required(group, "target_world", "m").astype(float)
    pixel = _required(group, "target_pixel").astype(float)
    if pixel.ndim == 2 and world.shape[:1] == pixel.shape[:1]:
        seen = ~np.isnan(pixel).any(axis=1)  # NaN marks a dot that this camera did not see
        world, pixel = world[seen], pixel[seen]
    return Camera(
        name=name,
        images=images,
        target_world=world,
        target_pixel=pixel,
        mask=None if mask is None else mask != 0,
    )


def _read_particles(group: h5py.HLObject) -> GivenParticles:
    if not isinstance(group, h5py.Group):
        raise InputError(
            "'particles' is not a group; store particles/frame and particles/position."
        )
    return GivenParticles(
        frame=_whole_numbers(group, "frame"),
        position=_required(group, "position", "m").astype(float),
        track=_whole_numbers(group, "track") if "track" in group else None,
    )


def _required(group: h5py.Group, name: str, unit: str | None = None) -> Array:
    values = hdf5.read_array(group, name, unit)
    if values is None or values.dtype.kind == "c":
        raise InputError(f"'{group.name[1:]}' has no real array '{name}'; add it.")
    return values


def _whole_numbers(group: h5py.Group, name: str) -> Array:
    """MATLAB stores these as a column of doubles."""
    values = _required(group, name).ravel()
    if not np.all(np.isfinite(values) & (values == np.rint(values))):
        raise InputError(f"'particles/{name}' holds other than whole numbers; correct it.")
    return values.astype(np.int64)


def write_measurement(path: Path | str, measurement: Measurement) -> None:
    """Write ``measurement`` to the HDF5 file ``path`` in SI units, holding one image at a time.

    >>> from tempfile import TemporaryDirectory
    >>> from uqflow.simulate.ptv import PipeRecording
    >>> with TemporaryDirectory() as folder:
    ...     write_measurement(f"{folder}/m.h5", PipeRecording(size=32, frames=2).simulate()[0])
    ...     read_measurement(f"{folder}/m.h5").cameras[0].images.shape
    (2, 32, 32)
    """
    with hdf5.create_measurement(Path(path), measurement.notes) as file:
        file.attrs.update(volume=measurement.volume, dt=measurement.dt, pairing=measurement.pairing)
        cameras = file.create_group("cameras", track_order=True)
        for camera in measurement.cameras:
            _write_camera(cameras.create_group(camera.name), camera)
        if (given := measurement.particles) is not None:
            file["particles/frame"] = given.frame
            file.create_dataset("particles/position", data=given.position).attrs["units"] = "m"
            if given.track is not None:
                file["particles/track"] = given.track


def _write_camera(group: h5py.Group, camera: Camera) -> None:
    shape = camera.images.shape
    images = group.create_dataset(
        "images",
        shape,
        camera.images.dtype,
        chunks=(1, *shape[1:]),
        compression="gzip",
        compression_opts=1,
        shuffle=True,
    )
    for frame in range(shape[0]):
        images[frame] = camera.images[frame]
    group.create_dataset("target_world", data=camera.target_world).attrs["units"] = "m"
    group["target_pixel"] = camera.target_pixel
    if camera.mask is not None:
        group.create_dataset("mask", data=camera.mask.astype(np.uint8), compression="gzip")


def describe(path: Path) -> Description:
    """What ``uqflow inspect`` shows of a recording. The cameras are calibrated, to see that they
    can be.
    """
    recording = read_measurement(path)
    facts = {
        "Frames": f"{recording.frames} ({recording.pairing}), dt = {recording.dt:g} s",
        "Volume": " × ".join(f"{1e3 * a:g} to {1e3 * b:g}" for a, b in recording.volume) + " mm",
    }
    for camera in recording.cameras:
        _, rows, columns = camera.images.shape
        masked = "" if camera.mask is None else f", {np.mean(camera.mask):.0%} masked"
        facts[f"Camera {camera.name}"] = (
            f"{columns} × {rows} px{masked}, {len(camera.target_world)} target points"
        )
    if recording.particles is not None:
        facts["Given particles"] = f"{len(recording.particles.frame)}; they only get an uncertainty"
    missing = [] if recording.frames > 1 else ["a second frame, for velocities."]
    try:
        cameras, fits, *_ = calibrate(recording)
    except InputError as error:
        missing.append(f"a usable calibration. {error}")
    else:
        facts["Calibration residual"] = ", ".join(f"{fit.residual:.2f}" for fit in fits) + " px"
        facts["One pixel"] = f"{1e3 * cameras.pixel_size:.3g} mm"
    return Description("a measurement for ptv-uq", facts, missing, recording.notes)
