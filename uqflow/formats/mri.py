"""The measurement file of ``mri-ut``."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from uqflow.core.arrays import Sliceable
from uqflow.core.errors import InputError, naming
from uqflow.formats.containers import hdf5
from uqflow.formats.containers.axis_order import is_matlab
from uqflow.formats.containers.recognise import recognise
from uqflow.formats.description import Description
from uqflow.formats.importers.mri import import_mri
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import K_AXES, Measurement, parse_axes

_REGIONS = ("mask", "support", "static")
_SMALLEST_LIKELY_IMAGE = 16


def read_measurement(path: Path | str) -> Measurement:
    """Read and check a scan from an HDF5 file in uqflow's layout, or from an MRD file.

    K-space stays on disk until a frame is asked for. Values come back in SI. A bad file raises
    `InputError`, and doubts about a readable one are in the measurement's ``notes``.
    `write_measurement` has an example.
    """
    path = Path(path)
    if (found := recognise(path)) and found.name == "MRD":
        notes = Notes()
        return replace(import_mri([path], None, notes), notes=tuple(notes.warnings))
    with hdf5.open_measurement(path, "mri") as file:
        kspace = hdf5.lazy_array(file, "kspace")
        if kspace is None:
            raise InputError("it has no 'kspace'; make a measurement with 'uqflow import mri'.")
        arrays = {name: hdf5.lazy_array(file, name) for name in ("sampling", "noise", *_REGIONS)}
        given = {name: array for name, array in arrays.items() if array is not None}
        scan, doubts = _best_reading(file, kspace, given)
        return replace(scan, notes=(*hdf5.read_warnings(file), *doubts))


def _best_reading(
    file: h5py.File, kspace: hdf5.LazyArray, given: dict[str, hdf5.LazyArray]
) -> tuple[Measurement, list[str]]:
    """The scan, and doubts about it, with its arrays taken as stored or with reversed axes.

    MATLAB reverses the axes when it writes HDF5, and its users may name them in either order. The
    reading in which all shapes fit one another is taken.
    """
    others = {name: array.transposed() for name, array in given.items()}
    readings = [(kspace, given), (kspace.transposed(), others)]
    if is_matlab(file["kspace"]):
        readings.insert(1, (kspace.transposed(), given))
    scans = []
    for reading in readings:
        with suppress(InputError):
            scans.append(_scan(file, *reading))
    scan = _likeliest(scans) if scans else _scan(file, kspace, given)
    if scan.kspace is not kspace:
        return scan, [
            f"The axes of 'kspace' were taken in reverse, as {_sizes(scan)}, since only then do "
            "the shapes fit. If that is wrong, correct 'axes' and the shapes of the other arrays."
        ]
    turned = scan.noise is not None and scan.noise.shape[::-1] == given["noise"].shape
    if turned and len(given["noise"].shape) == 2 and len(scans) > 1 and scan.size("coil") == 1:
        return scan, [
            "'noise' is a column and was turned, but 'kspace' was not. If all arrays have their "
            "axes reversed, as from MATLAB's h5write, the maps are transposed; reverse 'axes'."
        ]
    return scan, []


def _sizes(scan: Measurement) -> str:
    return ", ".join(f"{axis} {scan.size(axis)}" for axis in scan.axes)


def _likeliest(scans: list[Measurement]) -> Measurement:
    """The first reading, unless its image is a sliver and another reading's is far wider.

    A sliver means that the short axis of coils or encodings was taken for an image axis.
    """
    sides = [min(scan.image_shape[-2:]) for scan in scans]
    is_sliver = sides[0] < _SMALLEST_LIKELY_IMAGE and max(sides) >= 4 * sides[0]
    return scans[sides.index(max(sides)) if is_sliver else 0]


def _scan(file: h5py.File, kspace: Sliceable, arrays: dict[str, hdf5.LazyArray]) -> Measurement:
    named = hdf5.text_attribute(file["kspace"], "axes") or hdf5.text_attribute(file, "axes")
    axes = parse_axes(named or "ky,kx")
    coils = dict(zip(axes, kspace.shape, strict=False)).get("coil", 1)
    noise = np.atleast_2d(arrays["noise"][...]) if "noise" in arrays else None
    if noise is not None and len(noise) != coils and noise.shape[1:] == (coils,):
        noise = noise.T
    venc = hdf5.array_attribute(file, "venc", "m s-1")
    pixel_size = hdf5.array_attribute(file, "pixel_size", "m")
    regions: dict[str, Any] = {name: arrays[name][...] for name in _REGIONS if name in arrays}
    return Measurement(
        kspace=kspace,
        axes=axes,
        venc=None if venc is None else tuple(venc.ravel()),
        pixel_size=None if pixel_size is None else tuple(pixel_size.ravel()),
        sampling=arrays.get("sampling"),
        noise=noise,
        noise_std=hdf5.number_attribute(file, "noise_std", "1"),
        **regions,
    )


def write_measurement(path: Path | str, measurement: Measurement) -> None:
    """Write a scan as HDF5 in uqflow's layout, one frame at a time.

    >>> import tempfile
    >>> scan = Measurement(np.ones((2, 16, 16), complex), ("encoding", "ky", "kx"), venc=1.5)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_measurement(Path(folder, "scan.h5"), scan)
    ...     print(read_measurement(Path(folder, "scan.h5")).venc)
    (1.5,)
    """
    axes = measurement.axes
    with hdf5.create_measurement(Path(path), measurement.notes) as file:
        _copy_by_frame(file, "kspace", measurement.kspace, axes).attrs["axes"] = ",".join(axes)
        if measurement.sampling is not None:
            _copy_by_frame(file, "sampling", measurement.sampling, axes)
        for name in ("noise", *_REGIONS):
            if (values := getattr(measurement, name)) is not None:
                file.create_dataset(name, data=values, compression="gzip")
        for name in ("venc", "pixel_size", "noise_std"):
            if (value := getattr(measurement, name)) is not None:
                file.attrs[name] = np.squeeze(value)


def _copy_by_frame(
    file: h5py.File, name: str, source: Sliceable, axes: tuple[str, ...]
) -> h5py.Dataset:
    packing = {"compression": "gzip"} if name == "sampling" else {}
    if "frame" not in axes or len(source.shape) != len(axes):
        return file.create_dataset(name, data=source[...], **packing)
    position = axes.index("frame")
    # A chunk is one image's k-space, so a frame is read at once wherever its axis lies.
    chunks = [size if axis in K_AXES else 1 for axis, size in zip(axes, source.shape, strict=True)]
    dataset = file.create_dataset(name, source.shape, source.dtype, chunks=tuple(chunks), **packing)
    for frame in range(source.shape[position]):
        index = (slice(None),) * position + (frame,)
        dataset[index] = source[index]
    return dataset


def describe(path: Path) -> Description:
    """What ``uqflow inspect`` says of a measurement file: what it holds, and what is missing."""
    scan = read_measurement(path)
    with naming(path):
        return _describe(scan)


def describe_mrd(path: Path) -> Description:
    notes = Notes()
    description = _describe(import_mri([path], None, notes))
    return replace(
        description, facts=notes.facts | description.facts, warnings=tuple(notes.warnings)
    )


def _describe(scan: Measurement) -> Description:
    _, sampled = scan.read(0, 0)
    facts = {
        "k-space": _sizes(scan),
        "Sampled": f"{sampled.any(axis=0).mean():.1%}",
        "Velocity components": str(scan.components),
        "Noise": _noise_source(scan),
    }
    missing = []
    if scan.venc is None:
        missing.append("venc, the velocity at phase π. Give --venc, such as '120 cm/s'.")
    else:
        facts["venc"] = ", ".join(f"{value:g}" for value in scan.venc) + " m/s"
    if scan.pixel_size is None:
        missing.append("pixel_size, for a flow rate. Give --pixel-size, such as '1 mm'.")
    else:
        facts["Pixel size"] = " × ".join(f"{1e3 * value:g}" for value in scan.pixel_size) + " mm"
    if scan.mask is None:
        missing.append("a mask, for a flow rate. Import with --mask FILE or --mask-threshold.")
    for name in _REGIONS:
        if (values := getattr(scan, name)) is not None:
            facts[name.title()] = f"{np.count_nonzero(values)} pixels ({np.mean(values != 0):.1%})"
    if scan.mask is not None:
        facts["Regions"] = str(np.count_nonzero(np.unique(scan.mask)))
    return Description("a measurement for mri-ut", facts, missing, scan.notes)


def _noise_source(scan: Measurement) -> str:
    sources = []
    if scan.size("repetition") > 1:
        sources.append(f"{scan.size('repetition')} repetitions")
    if scan.noise is not None:
        level = np.sqrt(np.mean(np.abs(scan.noise.astype(complex)) ** 2) / 2)
        sources.append(f"a noise scan of {scan.noise.shape[1]} samples per coil, std {level:.4g}")
    if scan.noise_std is not None:
        sources.append(f"stated, {scan.noise_std:g}")
    return "; ".join(sources) or "not given; it will be estimated from the background"
