"""Read the sources, join them, and apply the flags, to give one measurement."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError, naming
from uqflow.formats.disk import lazy
from uqflow.formats.importers.arrays import any_file
from uqflow.formats.importers.mri import bare, centring, masks
from uqflow.formats.importers.mri.moments import with_moments
from uqflow.formats.importers.mri.settings import MriImport
from uqflow.formats.importers.mri.sources import is_array_file, is_private, read_sources
from uqflow.formats.importers.mri.zeros import with_sampling_from_zeros
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import K_AXES, REGIONS, Measurement, parse_directions


def import_mri(
    sources: Sequence[Path], settings: MriImport | None = None, notes: Notes | None = None
) -> Measurement:
    """Read raw data, a scanner's images or arrays as one measurement, whose data stay on disk.

    ``settings`` add to and overrule what the files state. ``notes`` receive how the files were
    understood, and every doubt about that.
    """
    settings, notes = settings or MriImport(), notes or Notes()
    paths = [any_file.with_bart_suffix(path) for path in sources]
    scans, origin = read_sources(paths, settings, notes)
    with _without_folder(paths[0]) if is_private(paths[0]) else naming(paths[0]):
        scan = _joined(scans, settings.stack)
        if settings.sampling not in ("auto", "zeros", "full"):
            scan = replace(scan, sampling=bare.read_sampling(settings.sampling, scan))
        if settings.encodings is not None and not origin.has_components:
            scan = _with_encodings(scan, settings.encodings)
        is_bare = paths[0].suffix.lower() in any_file.SUFFIXES and scan.image is None
        if settings.sampling == "zeros" or (settings.sampling == "auto" and is_bare):
            scan = with_sampling_from_zeros(scan, settings.sampling == "zeros", notes)
        elif settings.sampling == "full":
            scan = replace(scan, sampling=None)
        scan = _with_scales(scan, settings, origin.has_components, notes)
        scan = _with_coils(_with_noise(scan, settings, notes), settings)
        if settings.half_shift is not None:
            scan = centring.half_shifted(scan, settings.half_shift)
        scan = _with_regions(scan, origin, settings, notes)
        if scan.image is None:
            centring.check_centre(scan, notes)
        if is_bare:
            centring.check_image_centre(scan, notes)
    return scan


@contextmanager
def _without_folder(source: Path) -> Iterator[None]:
    """Keep the images' folder, which may bear the patient's name, out of errors about a mask."""
    folder = source if source.is_dir() else source.parent
    try:
        yield
    except InputError as error:
        text = str(error)
        for parent in (folder, *folder.parents):
            text = text.replace(f"{parent}{os.sep}", "") if parent.name else text
        raise InputError(text) from None


def _full_sampling(scan: Measurement) -> Sliceable:
    """The scan's sampling pattern, broadcast to the shape of its k-space."""
    shape = scan.data.shape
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
            f"{len(scans)} scans with the axes {','.join(first.axes)} were given; name the new "
            "axis that joins them, as in --stack encoding."
        )
    for number, scan in enumerate(scans, 1):
        layouts = [(s.axes, s.data.shape, s.pixel_size) for s in (first, scan)]
        if layouts[0] != layouts[1]:
            raise InputError(
                f"scan {number} has the axes, shape and pixel size {layouts[1]}, but the first "
                f"has {layouts[0]}; join only scans of one protocol."
            )
    noises = [scan.noise for scan in scans if scan.noise is not None]
    distinct = list({noise.tobytes(): noise for noise in noises}.values())
    full = all(scan.sampling is None for scan in scans)
    changes: dict[str, Any] = {first.data_name: lazy.stacked([scan.data for scan in scans])}
    if axis == "encoding":
        changes |= {"directions": None, "maxwell_phase": None}
    if axis == "slice":
        changes |= {name: _stacked(scans, name) for name in ("calibration", "maxwell_phase")}
        changes["calibration_axes"] = ("slice", *first.calibration_axes)
    return replace(
        first,
        **changes,
        axes=(axis, *first.axes),
        sampling=None if full else lazy.stacked([_full_sampling(scan) for scan in scans]),
        noise=np.concatenate(distinct, axis=1) if distinct else None,
        venc=first.venc if len({scan.venc for scan in scans}) == 1 else None,
    )


def _stacked(scans: list[Measurement], name: str) -> Array | None:
    """The scans' arrays of this name along a new first axis, if all have one of the same shape."""
    arrays = [getattr(scan, name) for scan in scans]
    shapes = {None if array is None else array.shape for array in arrays}
    return np.stack(arrays) if len(shapes) == 1 and None not in shapes else None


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
    changes: dict[str, Any] = {scan.data_name: lazy.taken(scan.data, axis, chosen)}
    for name in ("venc", "directions"):
        values = getattr(scan, name)
        if values is not None and chosen[0] != 0:  # they hold against the header's own reference
            changes[name] = None
        elif values is not None and len(values) > 1:
            changes[name] = tuple(values[entry - 1] for entry in chosen[1:]) or None
    if scan.sampling is not None and len(scan.sampling.shape) == len(scan.axes):
        changes["sampling"] = lazy.taken(_full_sampling(scan), axis, chosen)
    if scan.maxwell_phase is not None:
        changes["maxwell_phase"] = scan.maxwell_phase.take(chosen, -1 - len(scan.image_shape))
    return replace(scan, **changes)


def _with_scales(
    scan: Measurement, settings: MriImport, has_venc: bool, notes: Notes
) -> Measurement:
    """Let the flags for venc, lengths, times and directions replace what the file states.

    A value that differs from the header's is worth a warning. ``has_venc`` says that the reader
    has applied ``--venc`` already.
    """
    changes: dict[str, Any] = {}
    for name in ("pixel_size", "noise_std", "period", *(() if has_venc else ("venc",))):
        given, stated = getattr(settings, name), getattr(scan, name)
        if given is None:
            continue
        changes[name] = given
        # A header's single venc for several components is only the first one's.
        compared = given[:1] if name == "venc" and len(stated or ()) == 1 else given
        if stated is not None and not np.allclose(
            np.unique(compared)[[0, -1]], np.unique(stated)[[0, -1]]
        ):
            notes.warn(f"The {name} given, {given}, replaces the header's {stated} (both SI).")
    if settings.dt is not None:
        changes |= {"dt": settings.dt, "t": None}
    if settings.moments is not None or settings.scheme == "icosa6":
        return with_moments(replace(scan, **changes), settings, notes)
    if settings.directions is not None:
        changes["directions"] = given = parse_directions(settings.directions)
        if scan.directions not in (None, given):
            notes.facts["Header's directions"] = f"{','.join(scan.directions or ())}, replaced"
    return replace(scan, scheme=settings.scheme or scan.scheme, **changes)


def _with_noise(scan: Measurement, settings: MriImport, notes: Notes) -> Measurement:
    """Let ``--noise`` or ``--noise-std`` replace the file's noise scan."""
    changes: dict[str, Any] = {}
    if settings.noise is not None and is_array_file(settings.noise):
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


def _with_coils(scan: Measurement, settings: MriImport) -> Measurement:
    """Add the sensitivities of ``--coil-maps`` and the lines of ``--calibration``."""
    if settings.coil_maps is not None:
        scan = replace(scan, coil_maps=bare.read_coil_maps(settings.coil_maps, scan))
    if settings.calibration is None:
        return scan
    lines, axes = bare.read_calibration(settings.calibration, scan)
    return replace(scan, calibration=lines, calibration_axes=axes)


def _with_regions(
    scan: Measurement, origin: masks.Origin, settings: MriImport, notes: Notes
) -> Measurement:
    """Add the regions that the flags name, and then the mask of ``--mask-threshold``."""
    regions: dict[str, Any] = {
        name: masks.read_region(name, scan, origin, settings, notes)
        for name in REGIONS
        if getattr(settings, name) is not None
    }
    scan = replace(scan, **regions)
    if settings.mask_threshold is None:
        return scan
    notes.facts["Mask source"] = f"magnitude above {settings.mask_threshold:g} of its largest"
    return replace(scan, mask=masks.threshold_mask(scan, settings.mask_threshold))
