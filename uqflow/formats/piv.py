"""The measurement file of ``piv-pressure``."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError
from uqflow.core.units import conversion_factor
from uqflow.formats.containers import hdf5
from uqflow.formats.containers.axis_order import has_reversed_fields
from uqflow.formats.description import Description
from uqflow.piv.measurement import STRESSES, Measurement, step_of

_VELOCITY, _STRESS = "m s-1", "m2 s-2"
_CONSTANTS = {"density": "kg m-3", "kinematic_viscosity": "m2 s-1", "window_overlap": "1"}
_FRAMES_DESCRIBED = 8


def read_measurement(path: Path | str) -> Measurement:
    """Read and check the measurement file at ``path``, converting its units to SI.

    The fields stay on disk until a frame is asked for. Raises `InputError` if the file is not a
    valid PIV measurement. `write_measurement` has an example.
    """
    with hdf5.open_measurement(Path(path), "piv") as file:
        u, v, w = (hdf5.lazy_array(file, name, _VELOCITY) for name in "uvw")
        x, y, z = (_coordinate(file, name, "m") for name in "xyz")
        if u is None or v is None or x is None or y is None:
            absent = next(name for name in "uvxy" if hdf5.find_dataset(file, name) is None)
            raise InputError(f"it has no dataset '{absent}'; make one with 'uqflow import piv'.")
        density, viscosity, overlap = (
            hdf5.number_attribute(file, *item) for item in _CONSTANTS.items()
        )
        stresses: dict[str, Any] = {name: hdf5.lazy_array(file, name, _STRESS) for name in STRESSES}
        measurement = Measurement(
            x=x,
            y=y,
            z=z,
            t=_coordinate(file, "t", "s"),
            u=u,
            v=v,
            w=w,
            u_std=_std(file, "u_std"),
            v_std=_std(file, "v_std"),
            w_std=_std(file, "w_std"),
            mask=hdf5.lazy_array(file, "mask"),
            density=density,
            kinematic_viscosity=viscosity or 0.0,
            window_overlap=overlap or 0.0,
            snapshots=_count(file, "snapshots"),
            **stresses,
        )
        notes = (*hdf5.read_warnings(file), *_unit_doubts(file), *_order_doubts(file, measurement))
        return replace(measurement, notes=(*notes, *_stress_unit_doubts(file)))


def _unit_doubts(file: h5py.File) -> Iterator[str]:
    """Warn of datasets without a unit beside others in, say, mm: SI is then a doubtful guess."""
    for names, si in (("x y z", "m"), ("u v w u_std v_std w_std", _VELOCITY)):
        units = {name: _stated_unit(file, name, si) for name in names.split()}
        other = next((n for n, u in units.items() if u and conversion_factor(u, si) != 1), None)
        if other and (bare := [f"'{name}'" for name, unit in units.items() if unit == ""]):
            yield (
                f"{', '.join(bare)} state{'s' * (len(bare) == 1)} no unit, so {si} is assumed, "
                f"but '{other}' is in {units[other]}. If they are alike, add the attribute 'units'."
            )


def _stress_unit_doubts(file: h5py.File) -> Iterator[str]:
    unit = _stated_unit(file, "u", _VELOCITY)
    bare = [f"'{name}'" for name in STRESSES if _stated_unit(file, name, _STRESS) == ""]
    if bare and unit and conversion_factor(unit, _VELOCITY) != 1:
        yield (
            f"No unit is stated for {', '.join(bare)}, so {_STRESS} is assumed, but 'u' is in "
            f"{unit}. Add the attribute 'units'."
        )


def _stated_unit(file: h5py.File, name: str, si: str) -> str | None:
    """Empty for bare numbers, and None if absent. Text brings its own unit, so it counts as SI."""
    if name in file.attrs and name.endswith("_std"):
        return "" if np.asarray(file.attrs[name]).dtype.kind in "iuf" else si
    dataset = hdf5.find_dataset(file, name)
    return None if dataset is None else hdf5.text_attribute(dataset, "units") or ""


def _order_doubts(file: h5py.File, measurement: Measurement) -> Iterator[str]:
    """On a square grid the shape cannot tell (x, y, t) from (y, x, t), so ask the divergence."""
    shape = measurement.field_shape
    if shape != shape[::-1] or not has_reversed_fields(file):
        return
    from uqflow.formats.importers.piv import continuity  # brings in every vendor's reader

    fields = {
        name: measurement.in_frame(field, measurement.frames // 2).astype(float)
        for name, field in measurement.components.items()
    }
    swapped = {name: field.T for name, field in fields.items()}
    as_read, other = (
        continuity.relative_divergence(measurement.axes, f) for f in (fields, swapped)
    )
    forward, backward = ", ".join(measurement.axes), ", ".join(reversed(measurement.axes))
    if other < continuity.CLEARLY_SMALLER * as_read:
        raise InputError(
            f"'u' seems to be ({backward}, t), since only then is the flow nearly free of "
            f"divergence; store the fields as (t, {backward})."
        )
    if not as_read < continuity.CLEARLY_SMALLER * other:
        yield (
            f"'u' has its time last and was read as ({forward}, t), as MATLAB's h5write stores it. "
            f"If it is ({backward}, t), the pressure is wrong; store the fields as (t, {backward})."
        )


def _coordinate(file: h5py.File, name: str, unit: str) -> Array | None:
    """MATLAB stores a list as a row or a column."""
    values = hdf5.read_array(file, name, unit)
    if values is None:
        return None
    if values.dtype.kind == "c":
        raise InputError(f"'{name}' is complex; store it as real numbers.")
    return np.atleast_1d(np.squeeze(values)).astype(float)


def _count(file: h5py.File, name: str) -> int | None:
    value = hdf5.number_attribute(file, name, "1")
    if value is not None and not value.is_integer():
        raise InputError(f"'{name}' is {value:g}; give a whole number.")
    return None if value is None else int(value)


def _std(file: h5py.File, name: str) -> Sliceable | float | None:
    field = hdf5.lazy_array(file, name, _VELOCITY)
    if field is None or math.prod(field.shape) == 1:
        return hdf5.number_attribute(file, name, _VELOCITY)
    return field


def write_measurement(path: Path | str, measurement: Measurement) -> None:
    """Write ``measurement`` to the HDF5 file ``path`` in SI, holding one frame at a time.

    >>> import tempfile
    >>> axis, still = np.arange(4) * 1e-3, np.zeros((4, 4))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_measurement(f"{folder}/m.h5", Measurement(x=axis, y=axis, u=still, v=still))
    ...     read_measurement(f"{folder}/m.h5").field_shape
    (4, 4)
    """
    with hdf5.create_measurement(Path(path), measurement.notes) as file:
        for name in (*_CONSTANTS, "snapshots"):
            if (value := getattr(measurement, name)) is not None:
                file.attrs[name] = value
        for name, axis in measurement.axes.items():
            file.create_dataset(name, data=axis).attrs["units"] = "m"
        if measurement.t is not None:
            file.create_dataset("t", data=measurement.t).attrs["units"] = "s"
        fields: dict[str, tuple[Sliceable | float | None, str]] = {"mask": (measurement.mask, "1")}
        for name, component in measurement.components.items():
            fields[name] = (component, _VELOCITY)
            fields[f"{name}_std"] = (measurement.std_of(name), _VELOCITY)
        fields |= {name: (stress, _STRESS) for name, stress in measurement.stresses.items()}
        datasets = {}
        for name, (field, unit) in fields.items():
            if field is not None:
                dataset = _create_field(file, name, field, measurement)
                dataset.attrs["units"] = unit
                datasets[dataset] = field
        # Frame by frame across the fields, so that a source which parses a file does so once.
        for frame in range(measurement.frames):
            for dataset, field in datasets.items():
                if dataset.ndim > len(measurement.axes):
                    dataset[frame] = measurement.in_frame(field, frame)


def _create_field(
    file: h5py.File, name: str, field: Sliceable | float, measurement: Measurement
) -> h5py.Dataset:
    """A number or one field is written at once; a series is left to be filled."""
    if isinstance(field, int | float):
        return file.create_dataset(name, data=float(field))
    dtype = np.uint8 if name == "mask" else field.dtype
    if len(field.shape) <= len(measurement.axes):
        return file.create_dataset(name, data=np.asarray(field[...]), dtype=dtype)
    options = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
    shape = measurement.u.shape
    return file.create_dataset(name, shape, dtype, chunks=(1, *shape[1:]), **options)


def describe(path: Path) -> Description:
    """What ``uqflow inspect`` shows of PIV fields, and what the pressure would still need."""
    measurement = read_measurement(path)
    shape = " × ".join(str(len(axis)) for axis in measurement.axes.values())
    facts = {"Field": f"{measurement.kind}, {shape} vectors"}
    for name, axis in measurement.axes.items():
        direction = "rising" if step_of(axis) > 0 else "falling"
        facts[name] = (
            f"{1e3 * axis[0]:.5g} to {1e3 * axis[-1]:.5g} mm, {direction} "
            f"in steps of {1e3 * abs(step_of(axis)):.4g} mm"
        )
    facts["Frames"] = str(measurement.frames)
    if measurement.t is not None and measurement.frames > 1:
        facts["Frames"] += f", dt = {abs(step_of(measurement.t)):g} s"
    facts |= _describe_vectors(measurement)
    stated = [name for name in measurement.components if measurement.std_of(name) is not None]
    facts["Uncertainty"] = (
        f"given for {', '.join(stated)}" if stated else "not given; it will be estimated"
    )
    if measurement.stresses:
        count = measurement.snapshots or "an unknown number of"
        facts["Reynolds stresses"] = f"{', '.join(measurement.stresses)}, from {count} snapshots"
    facts["Window overlap"] = f"{measurement.window_overlap:.0%}"
    facts["Kinematic viscosity"] = f"{measurement.kinematic_viscosity:g} m²/s"
    missing = []
    if measurement.density is None:
        missing.append("the density. Give --density, such as '1.2 kg/m3' for air.")
    else:
        facts["Density"] = f"{measurement.density:g} kg/m³"
    if measurement.t is None and measurement.frames > 1:
        missing.append("the frames' times. Import with --dt, or analyse with --steady.")
    if measurement.stresses and measurement.snapshots is None:
        missing.append("the number of snapshots, for the sampling error. Give --snapshots.")
    return Description("a measurement for piv-pressure", facts, missing, measurement.notes)


def _describe_vectors(measurement: Measurement) -> dict[str, str]:
    frames = range(0, measurement.frames, math.ceil(measurement.frames / _FRAMES_DESCRIBED))
    masked, missing, peak = [], [], 0.0
    for frame in frames:
        fields = [measurement.in_frame(field, frame) for field in measurement.components.values()]
        speed = np.linalg.norm(np.array(fields, float), axis=0)
        body = measurement.in_frame(0 if measurement.mask is None else measurement.mask, frame) != 0
        masked.append(np.mean(body))
        missing.append(np.mean(~np.isfinite(speed) & ~body))
        peak = max(peak, speed[np.isfinite(speed) & ~body].max(initial=0))
    sampled = "" if len(frames) == measurement.frames else f" (in {len(frames)} of the frames)"
    return {
        "Vectors": f"{np.mean(missing):.1%} missing, {np.mean(masked):.1%} masked as a body",
        "Peak speed": f"{peak:.4g} m/s{sampled}",
    }
