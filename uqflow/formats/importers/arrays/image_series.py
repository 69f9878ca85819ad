"""Which image files make up one camera's recording, and in which order."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from uqflow.core.errors import InputError
from uqflow.formats.importers import numbering
from uqflow.formats.importers.arrays.images import MOVIES, SUFFIXES, ImageFile
from uqflow.formats.importers.arrays.photron import HEADERS
from uqflow.formats.importers.notes import Notes


def is_image(path: Path) -> bool:
    """Whether the file is named like an image. OpenPTV's have the frame number as their suffix:
    ``cam1.10001``.
    """
    known = path.suffix.lower() in SUFFIXES or path.suffix[1:].isdecimal()
    return known and path.is_file() and not path.name.startswith(".")


def images_in(folder: Path) -> list[Path]:
    files = (file for file in folder.iterdir() if file.suffix.lower() not in HEADERS)
    return sorted(filter(is_image, files), key=numbering.natural_key)


def list_images(sources: Sequence[Path], notes: Notes, pairs: bool) -> list[Path]:
    """The image files of the ``sources``, which are files, folders or wildcards, in frame order.

    Each folder or wildcard must hold one recording. With ``pairs``, two files may share a frame
    number. Files that are named one by one keep their order, unless their names number them.
    """
    files = []
    for source in sources:
        found = numbering.matching(source)
        found = [file for path in found for file in (images_in(path) if path.is_dir() else [path])]
        if not found:
            raise InputError(f"{source} is missing or matches no image; check the path.")
        files += one_recording(found, notes, pairs)
    is_numbered = len({numbering.name_pattern(file, pairs) for file in files}) == 1
    return one_recording(files, notes, pairs) if is_numbered else files


def one_recording(files: Sequence[Path], notes: Notes, pairs: bool) -> list[Path]:
    """The images of a folder or a wildcard in frame order. Those of two recordings are refused.

    A lone file with another name, such as a background, is left out with a warning.
    """
    files = [file for file in files if file.suffix.lower() not in HEADERS] or files
    if len(movies := [file for file in files if file.suffix.lower() in MOVIES]) > 1:
        raise InputError(f"{movies[0]} and {movies[1].name} are two recordings; name one.")
    if movies and len(files) > 1:
        notes.warn(f"Only {movies[0].name} was taken, not the images beside it.")
        return movies
    families: dict[str, list[Path]] = {}
    for file in files:
        families.setdefault(numbering.name_pattern(file, pairs=True), []).append(file)
    frames, *others = sorted(families.values(), key=len, reverse=True)
    if len(frames) == 1:
        return list(files)
    if others and len(others[0]) > 1:
        raise InputError(
            f"{frames[0]} and {others[0][0].name} belong to two recordings; name the files of one "
            "with a wildcard, or give each its own folder."
        )
    if others:
        names = ", ".join(family[0].name for family in others[:3])
        notes.warn(f"Only the images named like {frames[0].name} were taken, not {names}.")
    if second := numbering.second_recording(frames, pairs):
        are_double = not numbering.second_recording(frames, pairs=True)
        raise InputError(
            f"{second}; name the files of one with a wildcard, or give each its own folder."
            + " If they are the two images of a double frame, give --pairing pairs." * are_double
        )
    with suppress(InputError):  # a damaged file is named when it is read
        if len(ImageFile(frames[0])) > 2:
            notes.warn(
                f"The stacks {frames[0].name} to {frames[-1].name} were joined as one recording. "
                "If they are separate ones, name one."
            )
    return numbering.in_order(frames)
