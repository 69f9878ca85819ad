"""Tell what kind the sources are, and hand them to their reader."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import h5py

from uqflow.core.errors import InputError, naming
from uqflow.formats.containers.recognise import recognise, wrong_kind
from uqflow.formats.importers.arrays import any_file
from uqflow.formats.importers.mri import bare
from uqflow.formats.importers.mri.images import arrays, components_hdf5, flow_images, nifti
from uqflow.formats.importers.mri.images.archive import Unpacked
from uqflow.formats.importers.mri.images.file_kinds import (
    BRUKER,
    DICOM,
    HDF5,
    NIFTI,
    PAR_REC,
    ZIP,
    image_format,
)
from uqflow.formats.importers.mri.images.planes import bruker, par_rec
from uqflow.formats.importers.mri.images.planes.assemble import to_images
from uqflow.formats.importers.mri.masks import Origin
from uqflow.formats.importers.mri.raw import mrd, twix
from uqflow.formats.importers.mri.raw.readouts import Lines
from uqflow.formats.importers.mri.raw.scan import to_measurement
from uqflow.formats.importers.mri.settings import MriImport
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.numbering import first_gap, name_pattern, natural_key
from uqflow.mri.measurement import Measurement

_RAW_READERS = {"MRD": mrd.read_lines, "Siemens twix": twix.read_lines}
_READABLE = (
    "MRD, Siemens twix, DICOM, NIfTI, PAR/REC, Bruker 2dseq, HDF5 with a dataset for each "
    "component (see --variable), BART .cfl, MATLAB .mat or NumPy"
)
_RAW_FLAGS = ("echo", "repetitions_as", "encoding_counter", "cardiac_phases", "time_stamp_unit")
_REAL_FLAGS = ("magnitude", "phase_range", "velocity_unit")
_KSPACE_FLAGS = ("noise", "calibration", "coil_maps", "half_shift")
_NOT_FOR_PLANES = (*_RAW_FLAGS, *_KSPACE_FLAGS, "axes", "variable", "stack", "magnitude")
_PLANE_AXES = ("frame", "slice", "z", "y", "x")
_USELESS_FLAGS = {
    **dict.fromkeys((DICOM, PAR_REC, BRUKER), _NOT_FOR_PLANES),
    NIFTI: (*_RAW_FLAGS, *_KSPACE_FLAGS, "variable"),
    HDF5: (*_RAW_FLAGS, *_KSPACE_FLAGS, "series", "stack"),
    "real images": (*_RAW_FLAGS, *_KSPACE_FLAGS, "series"),
    "complex arrays": (*_RAW_FLAGS[2:], *_REAL_FLAGS, "series"),
    "raw data": (*_REAL_FLAGS, "series", "half_shift"),
}
"""By the kind of source. A user who gives one of them expects an effect, so it is refused."""


def is_array_file(reference: str) -> bool:
    return any_file.split_reference(reference)[0].suffix.lower() in any_file.SUFFIXES


def is_private(source: Path) -> bool:
    """Whether the source is a scanner's images, whose path may hold the patient's name."""
    return source.is_dir() or image_format(source) not in (None, HDF5)


def read_sources(
    paths: Sequence[Path], settings: MriImport, notes: Notes
) -> tuple[list[Measurement], Origin]:
    """One measurement for a set of images, or one for each k-space, and how they were stored.

    The ``paths`` are all of one kind: a scanner's images, array files or raw data. The `Origin`
    holds their order of axes and their place in the scanner, by which a mask from another file is
    laid on them.
    """
    if missing := [path for path in paths if not path.exists()]:
        raise wrong_kind(missing[0], "mri", _READABLE)
    if settings.stack in ("frame", "slice") and len(set(map(name_pattern, paths))) == 1:
        _check_numbering(paths, notes)
    if kind := _image_format(paths, settings):
        images, axes = _read_images(kind, paths, settings, notes)
        origin = Origin(axes, paths, images.affine, True)
    elif all(path.suffix.lower() in any_file.SUFFIXES for path in paths):
        chosen = [
            (path, *bare.choose_scan(path, variable, settings.axes))
            for path in paths
            for variable in settings.variable or (None,)
        ]
        says_images = bare.names_images(settings.axes) or (
            settings.axes is None and any(getattr(settings, flag) for flag in _REAL_FLAGS)
        )
        if not says_images or chosen[0][2].dtype.kind == "c":
            scans = [bare.read_scan(*array, settings.axes, notes) for array in chosen]
            _refuse_useless("complex arrays", settings)
            return scans, Origin(scans[0].axes, paths)
        _refuse_useless("real images", settings)
        images = arrays.read_images(chosen, settings, notes)
        origin = Origin(settings.axes or ("y", "x"), paths, None, True)
    else:
        variables = settings.variable or (None,)
        scans = [_read_raw(path, name, settings, notes) for path in paths for name in variables]
        return scans, Origin(scans[0].axes, paths)
    images = _with_chosen_components(images, settings.encodings)
    return [flow_images.to_measurement(images, settings, notes)], origin


def _check_numbering(paths: Sequence[Path], notes: Notes) -> None:
    """Files are stacked in the order given, in which a shell puts 10 before 2."""
    if first_gap(paths):
        notes.warn("The numbers in the files' names have a gap; check that none is missing.")
    if list(paths) != sorted(paths, key=natural_key):
        notes.warn("The files were stacked as given, which is not the order of their numbers.")


def _image_format(paths: Sequence[Path], settings: MriImport) -> str | None:
    """The format, if the sources are a scanner's images. A folder is DICOM unless it is another."""
    kinds = {image_format(path, None) or (DICOM if path.is_dir() else None) for path in paths}
    if DICOM in kinds:
        return DICOM  # a wildcard also names the other files of an export
    if kinds == {None} and settings.variable and len(paths) == 1 and not recognise(paths[0]):
        return HDF5 if h5py.is_hdf5(paths[0]) else None
    named = kinds - {None}
    if len(named) > 1 or (None in kinds and named - {PAR_REC}):
        raise InputError(f"The sources are of several kinds; give {named.pop()} alone.")
    return named.pop() if named else None


def _read_images(
    kind: str, paths: Sequence[Path], settings: MriImport, notes: Notes
) -> tuple[flow_images.FlowImages, tuple[str, ...]]:
    """A scanner's images in the format ``kind``, and the axes of an array drawn on them."""
    if kind == ZIP:
        unpacked = Unpacked(paths)
        try:
            inner = image_format(unpacked.folder, None) or DICOM
            images, axes = _read_images(inner, [unpacked.folder], settings, notes)
        except InputError as error:
            raise InputError(str(error).replace(str(unpacked.folder), "ZIP archive ")) from None
        return replace(images, scratch=unpacked), axes
    _refuse_useless(kind, settings)
    if kind == NIFTI:
        return nifti.read_images(paths, settings, notes), settings.axes or nifti.AXES
    if kind == HDF5 and len(paths) > 1:
        raise InputError("An HDF5 file holds a whole scan; import one at a time.")
    if kind == HDF5:
        return components_hdf5.read_images(paths[0], settings, notes), settings.axes or _PLANE_AXES
    if kind == DICOM:
        from uqflow.formats.importers.mri.images.planes import dicom_files  # pydicom is slow

        planes = dicom_files.read_planes(paths, notes)
    else:
        planes = (par_rec if kind == PAR_REC else bruker).read_planes(paths)
    return to_images(planes, settings, notes), _PLANE_AXES


def _refuse_useless(kind: str, settings: MriImport) -> None:
    for name in _USELESS_FLAGS[kind]:
        if getattr(settings, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} does not apply to {kind}; leave it out.")


def _with_chosen_components(
    images: flow_images.FlowImages, chosen: tuple[int, ...] | None
) -> flow_images.FlowImages:
    """Apply ``--encodings`` to images, whose encoding 0 is the magnitude."""
    if chosen is None:
        return images
    count, rest = len(images.components), chosen[1:]
    if chosen[:1] != (0,) or not rest or len(set(rest) & set(range(1, count + 1))) < len(rest):
        raise InputError(
            f"--encodings must begin with 0, the magnitude, and go on with components from 1 to "
            f"{count}."
        )
    return replace(images, components=[images.components[number - 1] for number in rest])


def _read_lines(path: Path, variable: str | None, notes: Notes) -> tuple[Lines, Lines]:
    found = recognise(path)
    if found is None or found.name not in _RAW_READERS:
        raise wrong_kind(path, "mri", f"{_READABLE}, one kind at a time")
    return _RAW_READERS[found.name](path, variable, notes)


def _read_raw(path: Path, variable: str | None, settings: MriImport, notes: Notes) -> Measurement:
    """One raw file as a measurement, with its own noise scan or that of another raw file."""
    lines, noise = _read_lines(path, variable, notes)
    if settings.axes is not None:
        raise InputError(f"{path} names its own axes; leave out --axes.")
    _refuse_useless("raw data", settings)
    is_separate = settings.noise is not None and not is_array_file(settings.noise)
    if is_separate:
        noise = _read_lines(Path(str(settings.noise)), None, Notes())[1]
    with naming(path):
        scan = to_measurement(lines, noise, settings, notes)
    if is_separate and scan.noise is None:
        raise InputError(f"{settings.noise} has no noise scan of the image's coils; check --noise.")
    return scan
