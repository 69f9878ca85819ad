"""An OpenPTV working folder, with .par files or PyPTV's YAML."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers import numbering
from uqflow.formats.importers.arrays.image_series import images_in, one_recording
from uqflow.formats.importers.arrays.images import ImageFile
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.parsing import parsing
from uqflow.formats.importers.ptv.frames import find_images
from uqflow.formats.importers.ptv.openptv_camera import Sensor, read_camera
from uqflow.formats.importers.ptv.openptv_tracks import read_particles
from uqflow.formats.importers.ptv.records import Records, beside, read_yaml
from uqflow.formats.importers.ptv.settings import PtvImport
from uqflow.formats.importers.ptv.source import Source, View

_MOST_CAMERAS = 16
_SPLITTER_QUADRANTS = ((0, 0), (1, 0), (1, 1), (0, 1))
"""Each view's place, across and down, on a sensor behind an image splitter: clockwise."""


@dataclass
class _Parameters:
    """What both forms of the parameters hold.

    Attributes
    ----------
    calibrations, base_names : each camera's files, without ``.ori`` or the frame number.
    first, last : the numbers of the sequence's frames.
    field : 0 for whole frames, else which field of an interlaced video is used.
    x, z : the volume in mm: two planes of x ``(2,)``, and the range of z at each ``(2, 2)``.
    splitter : all views are quadrants of the first camera's images.
    negative : PyPTV inverts the images.
    masking : PyPTV's ``mask_flag`` and ``mask_base_name``.
    """

    calibrations: list[str]
    base_names: list[str]
    first: int
    last: int
    sensor: Sensor
    field: float
    x: Array
    z: Array
    splitter: bool
    negative: bool
    masking: dict[str, Any]


def parameter_file(source: Path) -> Path | None:
    if source.is_file():
        is_yaml = source.suffix == ".yaml" and source.name.startswith("parameters")
        return source if is_yaml or source.name == "ptv.par" else None
    runs = sorted(source.glob("parameters*.yaml"))
    if len(runs) > 1:
        raise InputError(f"{source} has several runs; give one, such as {runs[0]}.")
    return next((p for p in (*runs, source / "parameters" / "ptv.par") if p.is_file()), None)


def read(path: Path, settings: PtvImport, notes: Notes) -> Source:
    """The cameras, images and volume of the parameters at ``path``, which is ``ptv.par`` or a YAML
    file. OpenPTV states no bounds in y, so those are NaN.
    """
    is_yaml = path.suffix == ".yaml"
    is_inside = not is_yaml or path.with_name("ptv.par").exists()
    folder = path.absolute().parent.parent if is_inside else path.parent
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
    bases = parameters.base_names[: 1 if parameters.splitter else len(parameters.calibrations)]
    sequences = [_sequence(folder, base, parameters, settings.images, notes) for base in bases]
    views = []
    for number, calibration in enumerate(parameters.calibrations):
        files = list(sequences[number % len(sequences)].values())
        project = read_camera(beside(folder, f"{calibration}.ori"), sensor, affine_scale, notes)
        views.append(View(f"cam{number + 1}", files, project=project, size=(height, width)))
        views[-1].invert = parameters.negative or None
    if parameters.splitter:
        _split(views, notes)
    if settings.masks is None:
        _add_masks(views, folder, parameters.masking, notes)
    x, z = parameters.x, parameters.z
    volume = np.array([[x.min(), x.max()], [np.nan, np.nan], [z.min(), z.max()]])
    numbers = list(sequences[0])
    return Source(views, volume, particles=lambda: read_particles(folder / "res", numbers, notes))


def _split(views: list[View], notes: Notes) -> None:
    """Give each view its quadrant of the sensor, as PyPTV's image splitter does."""
    rows, columns = (size // 2 for size in ImageFile(views[0].files[0]).read().shape)
    if len(views) > len(_SPLITTER_QUADRANTS) or (rows, columns) != views[0].size:
        raise InputError(
            f"{views[0].files[0]} is the image of all {len(views)} cameras, but they are not its "
            f"quadrants of {columns} × {rows} pixels; name each camera's images in the parameters."
        )
    for view, (across, down) in zip(views, _SPLITTER_QUADRANTS, strict=False):
        view.crop = (across * columns, down * rows, columns, rows)
    notes.facts["Image splitter"] = "the views are the quadrants, clockwise from the top left"


def _add_masks(views: list[View], folder: Path, masking: dict[str, Any], notes: Notes) -> None:
    """Ignore the pixels that PyPTV's mask would blank.

    PyPTV subtracts the mask's picture from each image, so it blanks where the picture is white.
    A grey picture is a background, and is not subtracted here: ``ptv-uq`` finds the background
    itself, and needs the true counts to judge their noise.
    """
    if any(folder.glob("mask_[0-9].txt")):
        notes.warn(
            "The polygons in mask_N.txt were not applied, as PyPTV's own sequence does not apply "
            "them. To mask the images, give pictures with --masks."
        )
    base = str(masking.get("mask_base_name") or "")
    for number, view in enumerate(views if masking.get("mask_flag") else ()):
        # In PyPTV '%d' counts the cameras from 1, and '#' from 0.
        name = re.sub(r"%\d*d", partial(_formatted, number + 1), base).replace("#", str(number))
        if not (file := beside(folder, name)).is_file():
            notes.warn(f"PyPTV's mask {file} is missing, so {view.name} has none; see --masks.")
            continue
        picture = ImageFile(file).read()
        if picture.min() == 0 and len(np.unique(picture)) <= 2:
            view.masks.append(picture != 0)
        else:
            view.masks.append(picture >= max(255, 2 ** int(picture.max()).bit_length() - 1))
            notes.warn(
                "PyPTV's masks are grey backgrounds. Only their white pixels were masked; ptv-uq "
                "finds the rest of the background itself."
            )
        notes.facts[f"Mask of {view.name}"] = f"{name}, ignored where it is white"


def _formatted(number: int, placeholder: re.Match[str]) -> str:
    return placeholder[0] % number


def _is_split(names: list[str], cameras: int) -> bool:
    """Whether several cameras share one sequence, whose name stands alone or is repeated."""
    return cameras > 1 and len({name for name in names[:cameras] if name.strip("-")}) == 1


def _from_par(path: Path) -> _Parameters:
    """Read ``ptv.par`` and, beside it, ``criteria.par``, ``sequence.par`` and PyPTV's
    ``masking.json``.

    After the cameras' names, ``ptv.par`` holds three switches, the image's size, a pixel's size,
    the interlaced field, three refractive indices and the wall's thickness.
    """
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
    titles = next((i for i, name in enumerate(names) if re.search(r"[/\\%]", name)), 0)
    names = names[max(0, min(titles, len(names) - count)) :]
    # PyPTV writes dashes for a camera without images of its own.
    splitter = _is_split(names, count)
    if not splitter and (named := sum(bool(name.strip("-")) for name in names[:count])) < count:
        raise sequence.error(f"it names {named} cameras' images, not {count}; correct it.")
    masking = {}
    if (stored := path.with_name("masking.json")).is_file():
        with parsing(stored, "PyPTV's masking parameters"):
            masking = dict(read_yaml(stored))
    return _Parameters(
        calibrations=calibrations,
        base_names=names,
        first=int(first),
        last=int(last),
        sensor=Sensor(values[3:5], values[5:7], values[8:11], values[11]),
        field=values[7],
        x=layers[:, 0],
        z=layers[:, 1:],
        splitter=splitter,
        negative=False,
        masking=masking,
    )


def _from_yaml(path: Path) -> _Parameters:
    """Read PyPTV's YAML, which has a section for each of the former ``.par`` files."""
    with parsing(path, "a PyPTV parameter file"):
        content = read_yaml(path)
        control, sequence, criteria = (
            dict(content[key]) for key in ("ptv", "sequence", "criteria")
        )
        count = min(
            _MOST_CAMERAS, int(content.get("num_cams") or content.get("n_cam") or control["n_img"])
        )
        names = [str(name or "") for name in sequence["base_name"]]
        splitter = bool(control.get("splitter")) or _is_split(names, count)
        keys = ("imx", "imy", "pix_x", "pix_y", "mmp_n1", "mmp_n2", "mmp_n3", "mmp_d")
        values = np.array([float(control[key]) for key in keys])
        return _Parameters(
            calibrations=[str(control["img_cal"][n]) for n in range(count)],
            base_names=[names[n] for n in range(1 if splitter else count)],
            first=int(sequence["first"]),
            last=int(sequence["last"]),
            sensor=Sensor(values[0:2], values[2:4], values[4:7], values[7]),
            field=float(control.get("chfield", 0)),
            x=np.array(criteria["X_lay"], float).reshape(2),
            z=np.array([criteria["Zmin_lay"], criteria["Zmax_lay"]], float).reshape(2, 2),
            splitter=splitter,
            negative=bool(control.get("negative") or control.get("inverse")),
            masking=dict(content.get("masking") or {}),
        )


def _sequence(
    folder: Path, base: str, parameters: _Parameters, images: Path | None, notes: Notes
) -> dict[int, Path]:
    """By frame number, the files of a base name such as ``img/cam1.`` or ``img/cam1_%05d.tif``."""
    place, _, name = base.replace("\\", "/").rpartition("/")
    prefix, suffix = [*re.split(r"%\d*d|#", name, maxsplit=1), ""][:2]
    pattern = re.compile(rf"{re.escape(prefix)}(\d+){re.escape(suffix)}(\.\w+)?", re.IGNORECASE)
    stated = images or beside(folder, place)
    candidates = images_in(stated) if stated.is_dir() else []
    files = {int(found[1]): file for file in candidates if (found := pattern.fullmatch(file.name))}
    if not files:
        others = find_images(images or folder, prefix.rstrip("._-") or Path(place).name)
        others = one_recording(others, notes, pairs=False)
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
        return files
    for end in (parameters.first, parameters.last):
        if end not in files:
            absent = numbering.renumbered(list(files.values()), end)
            notes.warn(f"Frame {end} of the parameters' range is missing: there is no {absent}.")
    return {number: file for number, file in files.items() if number in wanted}
