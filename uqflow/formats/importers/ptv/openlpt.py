"""An OpenLPT project with its config.txt, or a folder of its camera files and images."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.arrays.image_series import one_recording
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.numbering import natural_key
from uqflow.formats.importers.ptv.frames import find_images
from uqflow.formats.importers.ptv.openlpt_camera import MODELS, read_camera
from uqflow.formats.importers.ptv.openlpt_tracks import read_tracks
from uqflow.formats.importers.ptv.records import Records, beside
from uqflow.formats.importers.ptv.settings import PtvImport
from uqflow.formats.importers.ptv.source import Source, View
from uqflow.formats.text.decoding import encoding_of, read_lines

_CAMERA = rf"^\s*({'|'.join(MODELS)})\b"
_CONFIG = r"#\s*Frame Range"
_UNKNOWN_RATE = 1
"""What OpenLPT's front end writes when the frame rate is not known."""


def _text_files(folder: Path, mark: str) -> Iterator[Path]:
    for path in sorted(filter(Path.is_file, folder.glob("*.txt")), key=natural_key):
        with path.open("rb") as file:
            start = file.read(512)
        if re.search(mark, start.decode(encoding_of(start), "replace"), re.I | re.M):
            yield path


def parameter_file(source: Path) -> Path | None:
    """The config or, where there is none, the folder with the cameras."""
    if source.is_file():
        return source if source in _text_files(source.parent, _CONFIG) else None
    places = list(_text_files(source, _CONFIG))
    folders = (source, *sorted(source.glob("*/")))
    places = places or [f for f in folders if len(list(_text_files(f, _CAMERA))) > 1]
    if len(places) > 1:
        raise InputError(f"{source} holds {' and '.join(map(str, places))}; give one of them.")
    return places[0] if places else None


def read(path: Path, settings: PtvImport, notes: Notes) -> Source:
    if path.is_file():
        notes.facts["Format"] = f"OpenLPT, {path.name}"
        return _from_config(path, settings, notes)
    notes.facts["Format"] = "OpenLPT camera files"
    images = settings.images or (path.parent if path.name.lower() == "camfile" else path)
    views = [_view(file, find_images(images, _name(file))) for file in _camera_files(path, notes)]
    project = path.parent if path.name.lower() == "camfile" else path
    return Source(views, particles=lambda: read_tracks(project, 0, 1, notes))


def _camera_files(folder: Path, notes: Notes) -> list[Path]:
    """One file per camera. The self-calibrated ``vsc_cam1.txt`` replaces ``cam1.txt``."""
    files: dict[str, Path] = {}
    for file in _text_files(folder, _CAMERA):
        rival = files.setdefault(_name(file).lower(), file)
        if rival != file:
            refined = [own for own in (rival, file) if own.name.lower().startswith("vsc")]
            if len(refined) != 1:
                raise InputError(f"{rival} and {file.name} describe one camera; keep one of them.")
            files[_name(file).lower()] = refined[0]
            notes.facts["Cameras"] = "the self-calibrated files, vsc_*.txt"
    return list(files.values())


def _name(camera: Path) -> str:
    found = re.search(r"cam(era)?_?\d+", camera.stem, re.IGNORECASE)
    return found[0] if found else camera.stem


def _view(camera: Path, files: list[Path]) -> View:
    project, size = read_camera(camera)
    return View(camera.stem, files, project=project, size=size)


class _Config(NamedTuple):
    """``frames`` select from the image lists, and ``rate`` is in Hz."""

    frames: slice
    rate: float
    cameras: list[Path]
    listings: list[Path]
    volume: Array
    results: Path
    objects: str


def _read_config(path: Path) -> _Config:
    """Read ``config.txt``, whose entries are known by their order: the frame range, the frame rate,
    the threads, the cameras, their image lists, the volume, the voxel's size, the output folder and
    the type of object.
    """
    folder, records = path.parent, Records(path, commas=True)
    records.skip_titles()
    first, last = (int(end) for end in records.numbers(2))
    rate, _ = records.numbers(2)
    count = records.count(64)
    cameras = [beside(folder, re.sub(r"[,;]\s*\d+$", "", records.text())) for _ in range(count)]
    listings = [beside(folder, records.text()) for _ in range(count)]
    volume = records.numbers(6).reshape(3, 2)
    records.numbers(1)  # the voxel's size
    results = beside(folder, records.text())
    objects = records.text() if records else "Tracer"
    return _Config(slice(first, last + 1), rate, cameras, listings, volume, results, objects)


def results_of(source: Path) -> tuple[Path, float | None]:
    """The output folder of a project or its config, and the frame rate in Hz if that is stated."""
    configs = list(_text_files(source, _CONFIG)) if source.is_dir() else [source]
    if len(configs) != 1:
        return source, None
    config = _read_config(configs[0])
    results = config.results if config.results.is_dir() else configs[0].parent
    return results, config.rate if config.rate > _UNKNOWN_RATE else None


def _from_config(path: Path, settings: PtvImport, notes: Notes) -> Source:
    frames, rate, cameras, listings, volume, results, objects = _read_config(path)
    folder, first, last = path.parent, frames.start, frames.stop - 1
    if "tracer" not in objects.lower():
        notes.warn(
            f"OpenLPT tracked objects of the type {objects}; ptv-uq fits small tracers only."
        )
    views = []
    for camera, listing in zip(cameras, listings, strict=True):
        if settings.images is not None:
            found = find_images(settings.images, _name(camera))
            files = one_recording(found, notes, settings.pairing is not None)[frames]
        else:
            files = _listed_images(listing, folder, frames)
        if not files:
            raise InputError(f"{listing} lists none of the frames {first} to {last}; correct it.")
        views.append(replace(_view(camera, files), is_listed=True))
    dt = 1 / rate if rate > _UNKNOWN_RATE else None
    return Source(views, volume, dt, particles=lambda: read_tracks(results, first, rate, notes))


def _listed_images(listing: Path, folder: Path, frames: slice) -> list[Path]:
    """The images of the ``frames``, from a file that names one per line."""
    lines = [(number, text.strip(' \t\n";,\x1a')) for number, text in read_lines(listing)]
    names = [(number, name) for number, name in lines if re.search(r"\.\w+$", name)]
    files = []
    for number, name in names[frames]:
        places = (beside(root, name) for root in (folder, listing.parent))
        file = next(filter(Path.is_file, places), None)
        if file is None:
            raise InputError(
                f"{listing}, line {number}: the image {name} is missing; restore it, or name the "
                "images' folder with --images."
            )
        files.append(file)
    return files
