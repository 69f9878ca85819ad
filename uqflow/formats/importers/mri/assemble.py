"""Read the sources, join them, and apply the flags, to give one measurement."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError, naming
from uqflow.formats.containers.recognise import recognise, wrong_kind
from uqflow.formats.disk import lazy
from uqflow.formats.importers.arrays import any_file
from uqflow.formats.importers.mri import bare, masks
from uqflow.formats.importers.mri.raw import mrd, twix
from uqflow.formats.importers.mri.raw.lines import Lines, to_measurement
from uqflow.formats.importers.mri.raw.noise_scan import scaled_noise
from uqflow.formats.importers.mri.settings import MriImport
from uqflow.formats.importers.mri.zeros import with_sampling_from_zeros
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import K_AXES, Measurement

_RAW_READERS = {"MRD": mrd.read_lines, "Siemens twix": twix.read_lines}


def import_mri(
    sources: Sequence[Path], settings: MriImport | None = None, notes: Notes | None = None
) -> Measurement:
    """Read MRD, twix, BART, MATLAB or NumPy files. The k-space stays on disk."""
    settings, notes = settings or MriImport(), notes or Notes()
    paths = [any_file.with_bart_suffix(path) for path in sources]
    variables = settings.variable or (None,)
    scans = [_read(path, variable, settings, notes) for path in paths for variable in variables]
    with naming(paths[0]):
        scan = _joined(scans, settings.stack)
        is_bare = paths[0].suffix.lower() in any_file.SUFFIXES
        if settings.sampling not in ("auto", "zeros", "full"):
            scan = replace(scan, sampling=bare.read_sampling(settings.sampling, scan))
        if settings.encodings is not None:
            scan = _with_encodings(scan, settings.encodings)
        if settings.sampling == "zeros" or (settings.sampling == "auto" and is_bare):
            scan = with_sampling_from_zeros(scan, settings.sampling == "zeros", notes)
        elif settings.sampling == "full":
            scan = replace(scan, sampling=None)
        scan = _with_regions(_with_flags(scan, settings, notes), settings, notes)
        _check_centre(scan, notes)
    return scan


def _read_lines(path: Path, variable: str | None, notes: Notes) -> Lines:
    found = recognise(path)
    if found is None or found.name not in _RAW_READERS:
        raise wrong_kind(path, "mri", "MRD, Siemens twix, BART .cfl, MATLAB .mat or NumPy")
    return _RAW_READERS[found.name](path, variable, notes)


def _read(path: Path, variable: str | None, settings: MriImport, notes: Notes) -> Measurement:
    if path.suffix.lower() in any_file.SUFFIXES:
        return bare.read_kspace(path, variable, settings.axes, notes)
    lines = noise = _read_lines(path, variable, notes)
    if settings.axes is not None:
        raise InputError(f"{path} names its own axes; leave out --axes.")
    if settings.noise is not None and not _is_array_file(settings.noise):
        noise = _read_lines(Path(settings.noise), None, Notes())
    with naming(path):
        scan = to_measurement(lines, settings, notes)
        scan = replace(scan, noise=scaled_noise(noise, lines, notes))
    if noise is not lines and scan.noise is None:
        raise InputError(f"{settings.noise} has no noise scan of the image's coils; check --noise.")
    return scan


def _is_array_file(reference: str) -> bool:
    return any_file.split_reference(reference)[0].suffix.lower() in any_file.SUFFIXES


def _full_sampling(scan: Measurement) -> Sliceable:
    """The scan's sampling pattern, broadcast to the shape of its k-space."""
    shape = scan.kspace.shape
    if scan.sampling is not None and scan.sampling.shape == shape:
        return scan.sampling
    pattern: Array = np.ones((), bool) if scan.sampling is None else scan.sampling[...]
    if 0 < pattern.ndim < len(shape):
        pattern = np.expand_dims(pattern, [i for i, a in enumerate(scan.axes) if a not in K_AXES])
    return np.broadcast_to(pattern, shape)


def _joined(scans: list[Measurement], axis: str | None) -> Measurement:
    """Stack scans of one protocol along the new first axis ``axis``, and pool their noise
    samples.
    """
    first = scans[0]
    if len(scans) == 1:
        return first
    if axis is None or axis in first.axes:
        raise InputError(
            f"{len(scans)} k-spaces with the axes {','.join(first.axes)} were given; name the new "
            "axis that joins them, as in --stack encoding."
        )
    for number, scan in enumerate(scans, 1):
        layouts = [(s.axes, s.kspace.shape, s.pixel_size) for s in (first, scan)]
        if layouts[0] != layouts[1]:
            raise InputError(
                f"k-space {number} has the axes, shape and pixel size {layouts[1]}, but the first "
                f"has {layouts[0]}; join only scans of one protocol."
            )
    noises = [scan.noise for scan in scans if scan.noise is not None]
    distinct = list({noise.tobytes(): noise for noise in noises}.values())
    full = all(scan.sampling is None for scan in scans)
    return replace(
        first,
        kspace=lazy.stacked([scan.kspace for scan in scans]),
        axes=(axis, *first.axes),
        sampling=None if full else lazy.stacked([_full_sampling(scan) for scan in scans]),
        noise=np.concatenate(distinct, axis=1) if distinct else None,
        venc=first.venc if len({scan.venc for scan in scans}) == 1 else None,
    )


def _with_encodings(scan: Measurement, chosen: tuple[int, ...]) -> Measurement:
    """Keep the ``chosen`` encodings in that order, so that the first becomes the reference."""
    count = scan.size("encoding")
    distinct = len(set(chosen)) == len(chosen) > 0
    if "encoding" not in scan.axes or not distinct or not set(chosen) <= set(range(count)):
        raise InputError(
            f"--encodings {','.join(map(str, chosen))} must be distinct entries of the axis "
            f"'encoding', which has {count}; they count from 0."
        )
    axis = scan.axes.index("encoding")
    venc, sampling = scan.venc, scan.sampling
    if venc is not None and chosen[0] != 0:  # the header's values hold against its own reference
        venc = None
    elif venc is not None and len(venc) > 1:
        venc = tuple(venc[entry - 1] for entry in chosen[1:]) or None
    if sampling is not None and len(sampling.shape) == len(scan.axes):
        sampling = lazy.taken(_full_sampling(scan), axis, chosen)
    return replace(scan, kspace=lazy.taken(scan.kspace, axis, chosen), sampling=sampling, venc=venc)


def _with_flags(scan: Measurement, settings: MriImport, notes: Notes) -> Measurement:
    """Let the flags for venc, pixel size and noise replace what the file states, with a warning."""
    changes: dict[str, Any] = {}
    for name in ("venc", "pixel_size", "noise_std"):
        given, stated = getattr(settings, name), getattr(scan, name)
        if given is None:
            continue
        changes[name] = given
        if stated is not None and not np.allclose(
            np.unique(given)[[0, -1]], np.unique(stated)[[0, -1]]
        ):
            notes.warn(f"The {name} given, {given}, replaces the header's {stated} (both SI).")
    if settings.noise is not None and _is_array_file(settings.noise):
        changes["noise"] = bare.read_noise(settings.noise, scan.size("coil"))
    elif settings.noise is not None and scan.noise is None:
        raise InputError(
            f"the raw noise scan {settings.noise} cannot be scaled to a bare array, whose dwell "
            "time is unknown; give noise samples on the k-space's own scale."
        )
    elif settings.noise is None and settings.noise_std is not None and scan.noise is not None:
        changes["noise"] = None
        notes.warn("--noise-std replaces the file's noise scan.")
    return replace(scan, **changes)


def _with_regions(scan: Measurement, settings: MriImport, notes: Notes) -> Measurement:
    regions: dict[str, Any] = {
        name: masks.read_region(reference, scan, settings.mask_axes, notes)
        for name in ("mask", "support", "static")
        if (reference := getattr(settings, name)) is not None
    }
    scan = replace(scan, **regions)
    if settings.mask_threshold is None:
        return scan
    notes.facts["Mask source"] = f"magnitude above {settings.mask_threshold:g} of its largest"
    return replace(scan, mask=masks.threshold_mask(scan, settings.mask_threshold))


def _check_centre(scan: Measurement, notes: Notes) -> None:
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
            "with its centre at n // 2 (after fftshift)."
        )
    by_line, by_column = power.sum(axis=1), power.sum(axis=0)
    is_flat = rows >= 16 and by_line.max() < 3 * by_line.min()
    if is_flat and by_column.max() > 100 * np.median(by_column):
        notes.warn(
            "Every line passes through the k-space's peak, as radial and spiral readouts do. Only "
            "Cartesian data give a valid result."
        )
