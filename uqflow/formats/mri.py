"""The measurement file of ``mri-ut``."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from uqflow.core.arrays import Sliceable
from uqflow.core.errors import InputError, naming
from uqflow.core.plausible import implausible
from uqflow.formats.containers import hdf5
from uqflow.formats.containers.axis_order import is_matlab
from uqflow.formats.containers.recognise import recognise
from uqflow.formats.description import Description
from uqflow.formats.importers.mri import import_mri
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import K_AXES, REGIONS, Measurement, parse_axes, parse_directions

_WHOLE_ARRAYS = ("noise", "calibration", "coil_maps", "maxwell_phase", *REGIONS)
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
        scan = _read_group(file)
        if "flow_off" in file:
            if not isinstance(file["flow_off"], h5py.Group):
                raise InputError("'flow_off' must be a group that is laid out like a scan.")
            scan = replace(scan, flow_off=_read_group(file["flow_off"]))
        return replace(scan, notes=(*hdf5.read_warnings(file), *scan.notes))


def _read_group(group: h5py.Group) -> Measurement:
    found = {name: hdf5.lazy_array(group, name) for name in ("kspace", "image", "sampling")}
    found |= {name: hdf5.lazy_array(group, name) for name in _WHOLE_ARRAYS}
    given = {name: array for name, array in found.items() if array is not None}
    # Beside k-space, an 'image' is the user's own picture of it.
    name = "kspace" if "kspace" in given else "image"
    if name not in given:
        raise InputError(
            "it has no 'kspace' and no 'image'; make a measurement with 'uqflow import mri'."
        )
    scan, doubts = _best_reading(group, name, given.pop(name), given)
    return replace(scan, notes=tuple(doubts))


def _best_reading(
    file: h5py.Group, name: str, kspace: hdf5.LazyArray, given: dict[str, hdf5.LazyArray]
) -> tuple[Measurement, list[str]]:
    """The scan, and doubts about it, with its arrays taken as stored or with reversed axes.

    MATLAB reverses the axes when it writes HDF5, and its users may name them in either order. The
    reading in which all shapes fit one another is taken.
    """
    others = {key: array.transposed() for key, array in given.items()}
    readings = [(kspace, given), (kspace.transposed(), others)]
    if is_matlab(file[name]):
        readings.insert(1, (kspace.transposed(), given))
    scans = []
    for reading in readings:
        with suppress(InputError):
            scans.append(_scan(file, name, *reading))
    scan = _likeliest(scans) if scans else _scan(file, name, kspace, given)
    if scan.data is not kspace:
        return scan, [
            f"The axes of '{name}' were taken in reverse, as {_sizes(scan)}, since only then do "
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
    return ", ".join(f"{axis} {n}" for axis, n in zip(_axes(scan), scan.data.shape, strict=True))


def _axes(scan: Measurement) -> list[str]:
    """As a file names them: an image's are z, y and x."""
    return [axis if scan.image is None else axis.removeprefix("k") for axis in scan.axes]


def _likeliest(scans: list[Measurement]) -> Measurement:
    """The first reading, unless its image is a sliver and another reading's is far wider.

    A sliver means that the short axis of coils or encodings was taken for an image axis.
    """
    sides = [min(scan.image_shape[-2:]) for scan in scans]
    is_sliver = sides[0] < _SMALLEST_LIKELY_IMAGE and max(sides) >= 4 * sides[0]
    return scans[sides.index(max(sides)) if is_sliver else 0]


def _scan(
    file: h5py.Group, name: str, kspace: Sliceable, arrays: dict[str, hdf5.LazyArray]
) -> Measurement:
    named = hdf5.text_attribute(file[name], "axes") or hdf5.text_attribute(file, "axes")
    axes = parse_axes(named or "ky,kx")
    coils = dict(zip(axes, kspace.shape, strict=False)).get("coil", 1)
    noise = np.atleast_2d(arrays["noise"][...]) if "noise" in arrays else None
    if noise is not None and len(noise) != coils and noise.shape[1:] == (coils,):
        noise = noise.T
    venc = hdf5.array_attribute(file, "venc", "m s-1")
    pixel_size = hdf5.array_attribute(file, "pixel_size", "m")
    fields: dict[str, Any] = {key: arrays[key][...] for key in _WHOLE_ARRAYS if key in arrays}
    fields |= {name: kspace, "noise": noise}
    if "calibration" in arrays:
        own = hdf5.text_attribute(file["calibration"], "axes")
        fields["calibration_axes"] = parse_axes(own) if own else axes
    if (moments := hdf5.array_attribute(file, "moments", "s m-1")) is not None:
        # MATLAB reverses the axes.
        fields["moments"] = moments.T if moments.shape[-1:] != (3,) else moments
    if directions := hdf5.text_attribute(file, "directions"):
        # A list of single letters comes back joined, as "xyz".
        fields["directions"] = parse_directions(re.sub("(?i)([xyz])", r"\1,", directions))
    return Measurement(
        axes=axes,
        venc=None if venc is None else tuple(venc.ravel()),
        pixel_size=None if pixel_size is None else tuple(pixel_size.ravel()),
        sampling=arrays.get("sampling"),
        noise_std=hdf5.number_attribute(file, "noise_std", "1"),
        t=hdf5.read_array(file, "t", "s") if "t" in file else hdf5.array_attribute(file, "t", "s"),
        dt=hdf5.number_attribute(file, "dt", "s"),
        period=hdf5.number_attribute(file, "period", "s"),
        scheme=(hdf5.text_attribute(file, "scheme") or "simple").lower(),
        **fields,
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
    with hdf5.create_measurement(Path(path), measurement.notes) as file:
        _write_group(file, measurement)
        if measurement.flow_off is not None:
            _write_group(file.create_group("flow_off"), measurement.flow_off)


def _write_group(group: h5py.Group, scan: Measurement) -> None:
    data = _copy_by_frame(group, scan.data_name, scan.data, scan.axes)
    data.attrs["axes"] = ",".join(_axes(scan))
    if scan.sampling is not None:
        _copy_by_frame(group, "sampling", scan.sampling, scan.axes)
    for name in ("t", *_WHOLE_ARRAYS):
        if (values := getattr(scan, name)) is not None:
            group.create_dataset(name, data=values, compression="gzip")
    if scan.calibration is not None:
        group["calibration"].attrs["axes"] = ",".join(scan.calibration_axes)
    for name in ("pixel_size", "noise_std", "dt", "period"):
        if (value := getattr(scan, name)) is not None:
            group.attrs[name] = np.squeeze(value)
    if scan.moments is not None:
        group["moments"] = scan.moments
        return
    if scan.venc is not None:
        group.attrs["venc"] = np.squeeze(scan.venc)
    if scan.directions is not None:
        group.attrs["directions"] = ",".join(scan.directions)
    if scan.scheme != "simple":
        group.attrs["scheme"] = scan.scheme


def _copy_by_frame(
    file: h5py.Group, name: str, source: Sliceable, axes: tuple[str, ...]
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
        description,
        facts=notes.facts | description.facts,
        warnings=(*description.warnings, *notes.warnings),
    )


def _describe(scan: Measurement) -> Description:
    _, sampled = scan.read(0, 0)
    facts = {
        "k-space" if scan.image is None else "Images": _sizes(scan),
        **({"Sampled": f"{sampled.any(axis=0).mean():.1%}"} if scan.image is None else {}),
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
        missing.append(
            "a mask, for a flow rate. Import with --mask FILE or --mask-threshold, or give mri-ut "
            "a --seed-point, --circle or --plane."
        )
    if scan.directions is not None:
        scheme = f"{scan.scheme} encoding" if scan.moments is None else "from its moments"
        facts["Directions"] = f"{', '.join(scan.directions)} ({scheme})"
    elif scan.components > 1:
        missing.append("directions, the components' image axes. Give --directions, such as x,y,z.")
    if scan.period is not None:
        facts["Period"] = f"{scan.period:g} s"
    extras = ("calibration", "coil_maps", "maxwell_phase", "flow_off")
    if held := [name for name in extras if getattr(scan, name) is not None]:
        facts["Also holds"] = ", ".join(held)
    for name in REGIONS:
        if (values := getattr(scan, name)) is not None:
            facts[name.title()] = f"{np.count_nonzero(values)} pixels ({np.mean(values != 0):.1%})"
    if scan.mask is not None:
        facts["Regions"] = str(np.count_nonzero(np.unique(scan.mask)))
    warnings = (*implausible_values(scan), *scan.notes)
    return Description("a measurement for mri-ut", facts, missing, warnings)


def implausible_values(scan: Measurement) -> list[str]:
    """A warning for each of the scan's scales that was probably given in a wrong unit."""
    return implausible(
        voxel_size=scan.pixel_size, venc=scan.venc, period=scan.period, scan_dt=scan.dt
    )


def _noise_source(scan: Measurement) -> str:
    if scan.image is not None:
        return "it will be measured in the images, with its correlation between pixels"
    sources = []
    if scan.size("repetition") > 1:
        sources.append(f"{scan.size('repetition')} repetitions")
    if scan.noise is not None:
        level = np.sqrt(np.mean(np.abs(scan.noise.astype(complex)) ** 2) / 2)
        sources.append(f"a noise scan of {scan.noise.shape[1]} samples per coil, std {level:.4g}")
    if scan.noise_std is not None:
        sources.append(f"stated, {scan.noise_std:g}")
    return "; ".join(sources) or "not given; it will be estimated from the background"
