"""A phase-contrast scan from NIfTI files and their sidecars."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.mri.bare import with_rank
from uqflow.formats.importers.mri.images.channels import Channel, is_named_magnitude, to_images
from uqflow.formats.importers.mri.images.cycle import commented_interval, cycle_length
from uqflow.formats.importers.mri.images.directions import Direction, image_axes
from uqflow.formats.importers.mri.images.file_kinds import files_in, is_nifti
from uqflow.formats.importers.mri.images.flow_images import FlowImages
from uqflow.formats.importers.mri.images.image_type import Kind
from uqflow.formats.importers.mri.images.nifti_files import read_nifti
from uqflow.formats.importers.mri.images.nifti_series import Images, one_scan
from uqflow.formats.importers.mri.images.privacy import IDENTIFYING, Identifiers
from uqflow.formats.importers.mri.images.sidecar import Sidecar, sidecar_path
from uqflow.formats.importers.mri.settings import MriImport
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import REGIONS, parse_axes

AXES = ("x", "y", "z", "frame", "encoding")
"""NIfTI's own order."""


def read_images(sources: Sequence[Path], settings: MriImport, notes: Notes) -> FlowImages:
    """Read phase or velocity files, one per component or all in one, and a magnitude if given.

    Each file's sidecar gives its role, scale, venc, direction and times, as far as it states them.
    Of a folder, one scan is chosen. All must lie in the same place, and what was taken goes into
    ``notes``.
    """
    paths = _paths(sources, settings)
    sidecars = [Sidecar(path) for path in paths]
    with _discreetly(paths, sidecars):
        found = [
            Images(f"file {number}", read_nifti(path), sidecar, _kind(path, sidecar, settings))
            for number, (path, sidecar) in enumerate(zip(paths, sidecars, strict=True), 1)
        ]
        if settings.magnitude:
            found = [*(images for images in found[:-1] if not images.is_magnitude), found[-1]]
        taken = one_scan(found, settings.series, any(map(Path.is_dir, sources)), notes)
        if taken[0].times and settings.stack == "frame":
            settings = settings.model_copy(update={"stack": None})
        by_file = [_channels(each, settings, notes) for each in taken]
        if settings.directions is None:
            by_file = _with_labelled_directions(by_file, taken, notes)
        images = to_images([c for channels in by_file for c in channels], settings, notes)
        t, period = _timing(taken[0], images.shape[0], settings, notes)
    if settings.stack != "slice" and not all(map(taken[0].lies_like, taken)):
        raise InputError("The NIfTI files differ in position or orientation; give one scan's.")
    file = taken[0].file
    with_sidecar = sum(sidecar.path.is_file() for sidecar in sidecars)
    notes.facts["Format"] = f"NIfTI, {len(paths)} files in the order given, {with_sidecar} sidecars"
    if file.pixel_size and not file.states_length and settings.pixel_size is None:
        notes.warn("The header's pixel size has no unit, and was taken as mm; see --pixel-size.")
    if settings.axes is not None and parse_axes(",".join(settings.axes))[:2] != ("kx", "ky"):
        raise InputError("A NIfTI file's first axes are x and y; begin --axes with x,y.")
    return replace(images, pixel_size=file.pixel_size, t=t, period=period, affine=file.affine)


def _paths(sources: Sequence[Path], settings: MriImport) -> list[Path]:
    """The files to read, with that of ``--magnitude`` last. In a folder, those without a sidecar
    beside others that have one are masks or the like."""
    paths = []
    regions = {Path(name).resolve() for flag in REGIONS if (name := getattr(settings, flag))}
    for source in sources:
        inside = [p for p in files_in([source]) if is_nifti(p) and p.resolve() not in regions]
        described = [path for path in inside if sidecar_path(path).is_file()]
        paths += (described or inside) if source.is_dir() else [source]
    if settings.magnitude is None:
        return paths
    if not is_nifti(magnitude := Path(settings.magnitude)):
        raise InputError("--magnitude must be a NIfTI file, like the phase images.")
    return [*(path for path in paths if path.resolve() != magnitude.resolve()), magnitude]


def _kind(path: Path, sidecar: Sidecar, settings: MriImport) -> Kind | None:
    if settings.magnitude and path == Path(settings.magnitude):
        return "magnitude"
    by_name: dict[bool | None, Kind] = {True: "magnitude", False: "phase"}
    return sidecar.kind or by_name.get(is_named_magnitude(path.name))


@contextmanager
def _discreetly(paths: list[Path], sidecars: list[Sidecar]) -> Iterator[None]:
    """Keep paths out of errors where a sidecar shows that they hold the patient's name or ID."""
    identifiers = Identifiers()
    for sidecar in sidecars:
        for keyword in IDENTIFYING:
            identifiers.add(sidecar.get(keyword))
    try:
        yield
    except InputError as error:
        text = str(error)
        for number, (path, sidecar) in enumerate(zip(paths, sidecars, strict=True), 1):
            if not identifiers.screened(str(path)):
                text = text.replace(str(path), f"file {number}")
                text = text.replace(str(sidecar.path), f"the sidecar of file {number}")
        raise InputError(text) from None


def _channels(images: Images, settings: MriImport, notes: Notes) -> list[Channel]:
    """The images as one channel per component."""
    name, file, sidecar = images.name, images.file, images.sidecar
    is_magnitude = images.is_magnitude if images.kind else None
    shape = file.array.shape
    if file.array.dtype.kind == "c" or max(shape[5:], default=1) > 1:
        raise InputError(
            f"NIfTI {name} holds {file.array.dtype} of shape {shape}; give real images with up to "
            f"five axes ({', '.join(AXES)}), or save complex ones as a NumPy array."
        )
    own = tuple(axis for axis, size in zip(AXES, shape, strict=False) if size > 1)
    axes = own if settings.axes is None or (is_magnitude and len(own) < 3) else settings.axes
    if settings.axes is None and own == AXES[:3] and sidecar.text("MRAcquisitionType") == "2D":
        axes = _frames_as_slices(own, settings, notes)
    if is_magnitude and len(own) < len(axes):
        axes = tuple(axis for axis in axes if axis != "encoding")
    axes = parse_axes(",".join(axes))
    channels = Channel(name, with_rank(name, file.array, axes), axes, is_magnitude).by_encoding()
    if is_magnitude:
        return channels
    vencs = sidecar.vencs(file, Notes() if settings.venc else notes)
    vencs = vencs * len(channels) if len(vencs) == 1 else vencs
    vectors = np.array(sidecar.numbers("VelocityEncodingDirection"))
    names: list[str | None] = [None] * len(channels)
    if sidecar.get("FifthDimension") and len(vectors) == 3 * len(channels):
        # ORMIR-MIDS states them in the image's own axes.
        stated = [Direction(tuple(vector), is_exact=True) for vector in vectors.reshape(-1, 3)]
        names = image_axes([d if any(d.vector or ()) else None for d in stated], np.eye(3), notes)
    return [
        replace(
            channel,
            scale=sidecar.scale(file),
            venc=vencs[number] if len(vencs) == len(channels) else None,
            direction=names[number],
        )
        for number, channel in enumerate(channels)
    ]


def _frames_as_slices(axes: tuple[str, ...], settings: MriImport, notes: Notes) -> tuple[str, ...]:
    """The axes of a 2-D scan that seems to be one volume. Older versions of dcm2niix write the
    frames of an enhanced DICOM cine as slices."""
    if settings.period or settings.dt:
        notes.facts["Third axis"] = "frames, since the scan is 2-D and their times were given"
        return ("x", "y", "frame")
    notes.warn(
        "The scan is 2-D, and the file's third axis was taken for its slices. If those are the "
        "frames of a cine, give --period or --axes x,y,frame."
    )
    return axes


def _with_labelled_directions(
    by_file: list[list[Channel]], taken: list[Images], notes: Notes
) -> list[list[Channel]]:
    """Add the directions that Siemens' sequence names give, to files of one component each."""
    labelled = {
        number: images.sidecar.direction
        for number, (channels, images) in enumerate(zip(by_file, taken, strict=True))
        if images.sidecar.direction and len(channels) == 1 and not images.is_magnitude
    }
    axes = None
    if (affine := taken[0].file.affine) is not None and np.linalg.det(affine):
        in_patient = affine[:3, :3].T * (-1, -1, 1)
        axes = in_patient / np.linalg.norm(in_patient, axis=1, keepdims=True)
    distinct: list[Direction | None] = list(dict.fromkeys(labelled.values()))
    names = dict(zip(distinct, image_axes(distinct, axes, notes), strict=True))
    return [
        [replace(channels[0], direction=names[labelled[number]])]
        if number in labelled
        else channels
        for number, channels in enumerate(by_file)
    ]


def _timing(
    images: Images, frames: int, settings: MriImport, notes: Notes
) -> tuple[Array | None, float | None]:
    """The frames' times and the period, in s."""
    file, sidecar = images.file, images.sidecar
    if frames == 1:
        return None, None
    stated = sidecar.number("NominalInterval", "CardiacRRIntervalSpecified")
    interval = stated / 1e3 if stated else commented_interval(sidecar.text("ImageComments"))
    heart_rate = sidecar.number("HeartRate")
    t = np.array(images.times or sidecar.times)
    if len(t) == frames and (np.diff(t) > 0).all():
        return t, cycle_length(t, interval, heart_rate, None, settings, notes)
    if settings.dt or settings.period:
        return None, None
    if period := interval or (heart_rate and 60 / heart_rate):
        notes.warn(
            "The sidecar has the heartbeat's length but no trigger times, so the frames were "
            "spread evenly over it. If they end before the next trigger, give --dt."
        )
        return None, period
    # Converters write 1 s where they know nothing, or else the repetition time.
    if file.step is None or file.step == 1:
        return None, None
    notes.warn(
        f"The frames were taken to be {1e3 * file.step:g} ms apart, as the header says. A "
        "converter may have put the repetition time there; --dt or --period settles it."
    )
    return file.step * np.arange(frames), None
