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
from uqflow.formats.importers.mri.images.file_kinds import is_nifti
from uqflow.formats.importers.mri.images.flow_images import FlowImages
from uqflow.formats.importers.mri.images.nifti_files import Nifti, read_nifti
from uqflow.formats.importers.mri.images.privacy import IDENTIFYING, Identifiers
from uqflow.formats.importers.mri.images.sidecar import Sidecar
from uqflow.formats.importers.mri.settings import MriImport
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import parse_axes

AXES = ("x", "y", "z", "frame", "encoding")
"""NIfTI's own order."""


def read_images(sources: Sequence[Path], settings: MriImport, notes: Notes) -> FlowImages:
    """Read phase or velocity files, one per component or all in one, and a magnitude if given.

    Each file's sidecar gives its role, scale, venc, direction and times, as far as it states them.
    Files of one trigger time each are joined into a cine. All must lie in the same place, and what
    was taken goes into ``notes``.
    """
    paths = [*sources, *([Path(settings.magnitude)] if settings.magnitude else [])]
    if not is_nifti(paths[-1]):
        raise InputError("--magnitude must be a NIfTI file, like the phase images.")
    sidecars = [Sidecar(path) for path in paths]
    with _discreetly(paths, sidecars):
        files = [read_nifti(path) for path in paths]
        by_file = []
        for number, (path, file, sidecar) in enumerate(zip(paths, files, sidecars, strict=True), 1):
            role = True if number > len(sources) else sidecar.is_magnitude
            role = is_named_magnitude(path.name) if role is None else role
            by_file.append(_channels(f"file {number}", file, sidecar, role, settings, notes))
        times = _time_of_each(by_file, sidecars)
        if times is not None:
            order = np.argsort([sidecar.times[0] for sidecar in sidecars], kind="stable")
            by_file, files = [by_file[n] for n in order], [files[n] for n in order]
            sidecars = [sidecars[n] for n in order]
            settings = settings.model_copy(update={"stack": "frame"})
        if settings.directions is None:
            by_file = _with_labelled_directions(by_file, sidecars, files[0].affine, notes)
        images = to_images([c for channels in by_file for c in channels], settings, notes)
        first = next(n for n, channels in enumerate(by_file) if not channels[0].is_magnitude)
        t, period = _timing(files[first], sidecars[first], times, images.shape[0], settings, notes)
    placed = [file.affine for file in files if file.affine is not None]
    if settings.stack != "slice" and not all(np.allclose(a, placed[0], atol=0.05) for a in placed):
        raise InputError("The NIfTI files differ in position or orientation; give one scan's.")
    file = files[first]
    with_sidecar = sum(sidecar.path.is_file() for sidecar in sidecars)
    notes.facts["Format"] = f"NIfTI, {len(paths)} files in the order given, {with_sidecar} sidecars"
    if file.pixel_size and not file.states_length and settings.pixel_size is None:
        notes.warn("The header's pixel size has no unit, and was taken as mm; see --pixel-size.")
    if settings.axes is not None and parse_axes(",".join(settings.axes))[:2] != ("kx", "ky"):
        raise InputError("A NIfTI file's first axes are x and y; begin --axes with x,y.")
    return replace(images, pixel_size=file.pixel_size, t=t, period=period, affine=file.affine)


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


def _channels(
    name: str,
    file: Nifti,
    sidecar: Sidecar,
    is_magnitude: bool | None,
    settings: MriImport,
    notes: Notes,
) -> list[Channel]:
    """The file's images, as one channel per component."""
    shape = file.array.shape
    if file.array.dtype.kind == "c" or max(shape[5:], default=1) > 1:
        raise InputError(
            f"NIfTI {name} holds {file.array.dtype} of shape {shape}; give real images with up to "
            f"five axes ({', '.join(AXES)}), or save complex ones as a NumPy array."
        )
    own = tuple(axis for axis, size in zip(AXES, shape, strict=False) if size > 1)
    axes = own if settings.axes is None or (is_magnitude and len(own) < 3) else settings.axes
    if is_magnitude and len(own) < len(axes):
        axes = tuple(axis for axis in axes if axis != "encoding")
    axes = parse_axes(",".join(axes))
    channels = Channel(name, with_rank(name, file.array, axes), axes, is_magnitude).by_encoding()
    if is_magnitude:
        return channels
    vencs = sidecar.vencs(Notes() if settings.venc else notes)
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
            scale=sidecar.scale,
            venc=vencs[number] if len(vencs) == len(channels) else None,
            direction=names[number],
        )
        for number, channel in enumerate(channels)
    ]


def _with_labelled_directions(
    by_file: list[list[Channel]], sidecars: list[Sidecar], affine: Array | None, notes: Notes
) -> list[list[Channel]]:
    """Add the directions that Siemens' sequence names give, to files of one component each."""
    labelled = {
        number: sidecar.siemens_label[1]
        for number, (channels, sidecar) in enumerate(zip(by_file, sidecars, strict=True))
        if sidecar.siemens_label and len(channels) == 1 and not channels[0].is_magnitude
    }
    axes = None
    if affine is not None:
        in_patient = affine[:3, :3].T * (-1, -1, 1)
        axes = in_patient / np.linalg.norm(in_patient, axis=1, keepdims=True)
    distinct = list(dict.fromkeys(labelled.values()))
    names = dict(zip(distinct, image_axes(distinct, axes, notes), strict=True))
    return [
        [replace(channels[0], direction=names[labelled[number]])]
        if number in labelled
        else channels
        for number, channels in enumerate(by_file)
    ]


def _time_of_each(by_file: list[list[Channel]], sidecars: list[Sidecar]) -> list[float] | None:
    """The trigger times in s, if each file is one frame, as dcm2niix writes a Philips cine."""
    if any(len(s.times) != 1 for s in sidecars) or any(c[0].shape[0] > 1 for c in by_file):
        return None
    times = sorted({sidecar.times[0] for sidecar in sidecars})
    return times if len(times) > 1 else None


def _timing(
    file: Nifti,
    sidecar: Sidecar,
    times: list[float] | None,
    frames: int,
    settings: MriImport,
    notes: Notes,
) -> tuple[Array | None, float | None]:
    """The frames' times and the period, in s."""
    if frames == 1:
        return None, None
    stated = sidecar.number("NominalInterval", "CardiacRRIntervalSpecified")
    interval = stated / 1e3 if stated else commented_interval(sidecar.text("ImageComments"))
    heart_rate = sidecar.number("HeartRate")
    t = np.array(times or sidecar.times)
    if len(t) == frames and (np.diff(t) > 0).all():
        return t, cycle_length(t, interval, heart_rate, settings, notes)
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
