"""A phase-contrast scan from real images in MATLAB or NumPy files."""

from collections.abc import Sequence
from pathlib import Path

from uqflow.core.arrays import Sliceable
from uqflow.core.errors import InputError, naming
from uqflow.formats.disk.lazy import squeezed
from uqflow.formats.importers.arrays.any_file import choose_array, split_reference
from uqflow.formats.importers.mri.bare import plain_axes, with_rank
from uqflow.formats.importers.mri.images.channels import Channel, is_named_magnitude, to_images
from uqflow.formats.importers.mri.images.flow_images import FlowImages
from uqflow.formats.importers.mri.settings import MriImport
from uqflow.formats.importers.notes import Notes
from uqflow.mri.measurement import parse_axes


def read_images(
    arrays: Sequence[tuple[Path, str, Sliceable]], settings: MriImport, notes: Notes
) -> FlowImages:
    """Real images from MATLAB or NumPy arrays, sorted into a magnitude and velocity components.

    ``arrays`` are the sources, each with its file and its name there, and with the axes of
    ``--axes``. ``--magnitude`` may add one; otherwise the magnitude is told among them by its name,
    or by having no negative values.
    """
    channels = []
    for path, name, array in arrays:
        channels += _channels(path, name, array, settings.axes, is_named_magnitude(name))
    if settings.magnitude is not None:
        path, variable = split_reference(settings.magnitude)
        name, array = choose_array(
            path,
            variable,
            lambda array: len(squeezed(array).shape) > 1,
            f"name the magnitude, as in {path}:NAME",
        )
        axes = settings.axes
        if axes is not None and len(squeezed(array).shape) < len(axes):
            axes = tuple(axis for axis in axes if axis != "encoding")
        channels += _channels(path, name, array, axes, True)
    notes.facts["Format"] = "arrays of real images"
    with naming(arrays[0][0]):
        return to_images(channels, settings, notes)


def _channels(
    path: Path, name: str, array: Sliceable, axes: tuple[str, ...] | None, is_magnitude: bool | None
) -> list[Channel]:
    with naming(path):
        if array.dtype.kind == "c":
            raise InputError(f"'{name}' is complex, and the other images are real; check it.")
        axes = parse_axes(",".join(axes or plain_axes(name, array)))
        # A name says nothing about the single entries of an array that holds several kinds.
        role = is_magnitude if is_magnitude or "encoding" not in axes else None
        return Channel(f"'{name}'", with_rank(name, array, axes), axes, role).by_encoding()
