"""An OpenPTV working folder, with .par files or PyPTV's YAML."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers import numbering
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.parsing import parsing
from uqflow.formats.importers.ptv.frames import find_images, images_in
from uqflow.formats.importers.ptv.openptv_camera import Sensor, read_camera
from uqflow.formats.importers.ptv.records import Records, beside, read_yaml
from uqflow.formats.importers.ptv.settings import PtvImport
from uqflow.formats.importers.ptv.source import Particles, Source, View
from uqflow.formats.text.decoding import read_lines
from uqflow.formats.text.table import parse_table

_MOST_CAMERAS = 16
_SPLITTER_QUADRANTS = ((0, 0), (1, 0), (1, 1), (0, 1))


@dataclass
class _Parameters:
    calibrations: list[str]
    base_names: list[str]
    first: int
    last: int
    sensor: Sensor
    field: float
    x: Array
    z: Array
    splitter: bool = False


def parameter_file(source: Path) -> Path | None:
    if source.is_file():
        is_yaml = source.suffix == ".yaml" and source.name.startswith("parameters")
        return source if is_yaml or source.name == "ptv.par" else None
    runs = sorted(source.glob("parameters*.yaml"))
    if len(runs) > 1:
        raise InputError(f"{source} has several runs; give one, such as {runs[0]}.")
    return next((p for p in (*runs, source / "parameters" / "ptv.par") if p.is_file()), None)


def read(path: Path, settings: PtvImport, notes: Notes) -> Source:
    is_yaml = path.suffix == ".yaml"
    folder = path.parent if is_yaml else path.absolute().parent.parent
    parameters = _from_yaml(path) if is_yaml else _from_par(path)
    sensor = parameters.sensor
    if parameters.field:
        raise InputError(f"{path}: interlaced fields are not supported; use whole frames.")
    if min(*sensor.size, *sensor.pitch, *sensor.indices) <= 0:
        raise InputError(f"{path}: an image size, pixel size or refractive index is not positive.")
    notes.facts["Format"] = f"OpenPTV, {path.name}; pixel centres moved from 0.5 to 0"
    notes.facts["Refraction"] = "indices {:g}, {:g}, {:g}".format(*sensor.indices)
    width, height = map(int, sensor.size)
    affine_scale = settings.affine_scale or ("xy" if is_yaml else "x")
    views = []
    for number, calibration in enumerate(parameters.calibrations):
        base = parameters.base_names[0 if parameters.splitter else number]
        files = _sequence(folder, base, parameters, settings.images, notes)
        project = read_camera(beside(folder, f"{calibration}.ori"), sensor, affine_scale, notes)
        views.append(View(f"cam{number + 1}", files, project=project, size=(height, width)))
        if parameters.splitter:
            across, down = _SPLITTER_QUADRANTS[number % 4]
            views[-1].crop = (across * width, down * height, width, height)
    x, z = parameters.x, parameters.z
    volume = np.array([[x.min(), x.max()], [np.nan, np.nan], [z.min(), z.max()]])
    numbers = numbering.frame_numbers(views[0].files) or []
    return Source(views, volume, particles=lambda: _particles(folder / "res", numbers, notes))


def _from_par(path: Path) -> _Parameters:
    control, criteria = Records(path), Records(path.with_name("criteria.par"))
    control.skip_titles()
    count = control.count(_MOST_CAMERAS)
    calibrations = [control.text() for _ in range(2 * count)][1::2]
    values = control.numbers(12)
    criteria.skip_titles()
    layers = criteria.numbers(6).reshape(2, 3)
    sequence = Records(path.with_name("sequence.par"))
    sequence.skip_titles()
    names = [text for _, text in sequence.lines[: sequence.position]]
    first, last = sequence.numbers(2)
    # PyPTV pads the list to four names with dashes.
    names = [name for name in names if name.strip("-")]
    if len(names) < count:
        raise sequence.error(f"it names {len(names)} cameras' images, not {count}; correct it.")
    titles = next((i for i, name in enumerate(names) if re.search(r"[/\\%]", name)), 0)
    return _Parameters(
        calibrations=calibrations,
        base_names=names[min(titles, len(names) - count) :],
        first=int(first),
        last=int(last),
        sensor=Sensor(values[3:5], values[5:7], values[8:11], values[11]),
        field=values[7],
        x=layers[:, 0],
        z=layers[:, 1:],
    )


def _from_yaml(path: Path) -> _Parameters:
    with parsing(path, "a PyPTV parameter file"):
        content = read_yaml(path)
        control, sequence, criteria = (
            dict(content[key]) for key in ("ptv", "sequence", "criteria")
        )
        count = min(_MOST_CAMERAS, int(content.get("num_cams") or control["n_img"]))
        splitter = bool(control.get("splitter"))
        keys = ("imx", "imy", "pix_x", "pix_y", "mmp_n1", "mmp_n2", "mmp_n3", "mmp_d")
        values = np.array([float(control[key]) for key in keys])
        return _Parameters(
            calibrations=[str(control["img_cal"][n]) for n in range(count)],
            base_names=[str(sequence["base_name"][n]) for n in range(1 if splitter else count)],
            first=int(sequence["first"]),
            last=int(sequence["last"]),
            sensor=Sensor(values[0:2], values[2:4], values[4:7], values[7]),
            field=float(control.get("chfield", 0)),
            x=np.array(criteria["X_lay"], float).reshape(2),
            z=np.array([criteria["Zmin_lay"], criteria["Zmax_lay"]], float).reshape(2, 2),
            splitter=splitter,
        )


def _sequence(
    folder: Path, base: str, parameters: _Parameters, images: Path | None, notes: Notes
) -> list[Path]:
    """The files of a base name such as ``img/cam1.`` or ``img/cam1_%05d.tif``."""
    place, _, name = base.replace("\\", "/").rpartition("/")
    prefix, suffix = [*re.split(r"%\d*d", name, maxsplit=1), ""][:2]
    pattern = re.compile(rf"{re.escape(prefix)}(\d+){re.escape(suffix)}(\.\w+)?", re.IGNORECASE)
    stated = images or beside(folder, place)
    candidates = images_in(stated) if stated.is_dir() else []
    files = {int(found[1]): file for file in candidates if (found := pattern.fullmatch(file.name))}
    if not files:
        others = find_images(images or folder, prefix.rstrip("._-") or Path(place).name)
        files = dict(
            zip(numbering.frame_numbers(others) or range(len(others)), others, strict=True)
        )
        if images is None:
            notes.warn(
                f"The parameters name images in {place or '.'}/ that are not there, so those in "
                f"{others[0].parent} were taken."
            )
    wanted = range(parameters.first, parameters.last + 1)
    if not any(number in wanted for number in files):
        notes.warn(
            f"No image has a number in the parameters' range, {parameters.first} to "
            f"{parameters.last}, so all were taken."
        )
        return list(files.values())
    for end in (parameters.first, parameters.last):
        if end not in files:
            absent = numbering.renumbered(list(files.values()), end)
            notes.warn(f"Frame {end} of the parameters' range is missing: there is no {absent}.")
    return [file for number, file in files.items() if number in wanted]


def _particles(folder: Path, numbers: list[int], notes: Notes) -> Particles:
    """OpenPTV's particles in the frames ``numbers``. The files ``ptv_is.N`` link each particle to
    its row in the frame before, which gives the tracks; ``rt_is.N`` have positions only.
    """
    found = {
        kind: {int(p.suffix[1:]): p for p in folder.glob(f"{kind}.*") if p.suffix[1:].isdecimal()}
        for kind in ("ptv_is", "rt_is")
    }
    kind = "ptv_is" if found["ptv_is"].keys() & set(numbers) else "rt_is"
    frames, positions, tracks = [], [], []
    previous, count = np.zeros(0, int), 0
    for frame, number in enumerate(numbers):
        rows = np.zeros((0, 5))
        if number in found[kind]:
            rows = _read_rows(
                found[kind][number], range(5) if kind == "ptv_is" else (0, 0, 1, 2, 3)
            )
        before = rows[:, 0].astype(int)
        linked = (before >= 0) & (before < len(previous))
        track = count + np.arange(len(rows))
        track[linked] = previous[before[linked]]
        previous, count = track, count + len(rows)
        frames.append(np.full(len(rows), frame))
        positions.append(rows[:, 2:])
        tracks.append(track)
    if not count:
        raise InputError(f"{folder} has no ptv_is or rt_is of these frames; leave out --particles.")
    notes.facts["Particle source"] = f"{folder / kind}.*"
    track = np.concatenate(tracks)
    track = np.where(np.bincount(track)[track] > 1, track, -1)
    return Particles(
        np.concatenate(frames), np.concatenate(positions), track if kind == "ptv_is" else None
    )


def _read_rows(path: Path, columns: range | tuple[int, ...]) -> Array:
    """The given columns of a result file, whose first line is its number of rows."""
    lines = [line for line in read_lines(path) if line[1].strip()]
    start = next(
        (i for i, (_, t) in enumerate(lines) if re.fullmatch(r"\s*-?\d{1,9}[\s;]*", t)), None
    )
    if start is None:
        raise InputError(f"{path}, line 1: the number of particles is absent; check the file.")
    count = max(0, int(lines[start][1].strip("; \t\n")))
    if count != len(lines) - start - 1:
        raise InputError(
            f"{path}, line {lines[-1][0]}: {len(lines) - start - 1} rows follow where {count} are "
            "declared; the file is cut off or damaged, so copy it again."
        )
    return parse_table(path, lines[start + 1 :]).matrix(columns) if count else np.zeros((0, 5))
