"""An OpenLPT project with its config.txt, or a folder of its camera files and images."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from uqflow.core.errors import InputError
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.numbering import natural_key
from uqflow.formats.importers.ptv.frames import find_images
from uqflow.formats.importers.ptv.openlpt_camera import MODELS, read_camera
from uqflow.formats.importers.ptv.points import read_particles
from uqflow.formats.importers.ptv.records import Records, beside
from uqflow.formats.importers.ptv.settings import PtvImport
from uqflow.formats.importers.ptv.source import Particles, Source, View
from uqflow.formats.text.decoding import encoding_of, read_lines
from uqflow.formats.text.table import read_table

_CAMERA = rf"^\s*({'|'.join(MODELS)})\b"
_CONFIG = r"#\s*Frame Range"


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
    views = [_view(file, find_images(images, _name(file))) for file in _text_files(path, _CAMERA)]
    return Source(views, particles=lambda: _particles(path, 0, notes))


def _name(camera: Path) -> str:
    found = re.search(r"cam(era)?_?\d+", camera.stem, re.IGNORECASE)
    return found[0] if found else camera.stem


def _view(camera: Path, files: list[Path]) -> View:
    project, size = read_camera(camera)
    return View(camera.stem, files, project=project, size=size)


def _from_config(path: Path, settings: PtvImport, notes: Notes) -> Source:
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
    views = []
    for camera, listing in zip(cameras, listings, strict=True):
        if settings.images is not None:
            files = find_images(settings.images, _name(camera))
        else:
            files = _listed_images(listing, folder)
        if not files[first : last + 1]:
            raise InputError(f"{listing} lists none of the frames {first} to {last}; correct it.")
        views.append(_view(camera, files[first : last + 1]))
    # A rate of 1 is what OpenLPT's front end writes when it is not known.
    dt = 1 / rate if rate > 1 else None
    return Source(views, volume, dt, particles=lambda: _particles(results, first, notes))


def _listed_images(listing: Path, folder: Path) -> list[Path]:
    files = []
    for number, line in read_lines(listing):
        if line.strip():
            places = (beside(root, line) for root in (folder, listing.parent))
            file = next(filter(Path.is_file, places), None)
            if file is None:
                raise InputError(
                    f"{listing}, line {number}: the image {line.strip()} is missing; restore it, "
                    "or name the images' folder with --images."
                )
            files.append(file)
    return files


def _particles(folder: Path, first: int, notes: Notes) -> Particles:
    """OpenLPT's tracks, with frames counted from ``first``.

    Every save writes all active tracks again, so only the last such file is read. Each file numbers
    its tracks from 0, so they are renumbered.
    """
    saved = folder / "ConvergeTrack" if (folder / "ConvergeTrack").is_dir() else folder
    files = sorted(saved.glob("LongTrackActive*.csv"), key=natural_key)[-1:]
    files += sorted([*saved.glob("LongTrackInactive*.csv"), *saved.glob("ExitTrack*.csv")])
    files = [file for file in files if sum(bool(text.strip()) for _, text in read_lines(file)) > 1]
    if not files:
        points = sorted(folder.glob("pt3d*.csv"))
        if len(points) != 1:
            raise InputError(f"{folder} has no tracks; name a table with --particle-file.")
        notes.facts["Particle source"] = str(points[0])
        return read_particles(points[0])[0]
    notes.facts["Particle source"] = ", ".join(file.name for file in files)
    names = ("TrackID", "FrameID", "WorldX", "WorldY", "WorldZ")
    tables, tracks = [], 0.0
    for file in files:
        rows = read_table(file, names).matrix(names)
        rows[:, 0] += tracks
        tracks = rows[:, 0].max() + 1
        tables.append(rows)
    rows = np.concatenate(tables)
    return Particles(rows[:, 1] - first, rows[:, 2:], rows[:, 0])
