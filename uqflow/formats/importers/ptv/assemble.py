"""Joins the source of any PTV reader and the user's flags into one measurement."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError, naming
from uqflow.core.plausible import implausible
from uqflow.core.units import conversion_factor
from uqflow.formats.containers.recognise import wrong_kind
from uqflow.formats.disk.lazy import Lazy
from uqflow.formats.importers.arrays.images import ImageFile
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.ptv import listing, myptv, openlpt, openptv, optics
from uqflow.formats.importers.ptv.frames import ignored_pixels, open_frames, read_mask
from uqflow.formats.importers.ptv.points import read_particles
from uqflow.formats.importers.ptv.settings import PtvImport
from uqflow.formats.importers.ptv.source import Source, View
from uqflow.ptv.measurement import Camera, GivenParticles, Measurement

_MOST_GROWTH = 1 / 3
"""The volume grows to hold given particles by at most this share of each side. Growing it for far
ghosts would worsen the calibration's fit for all the others.
"""


def import_ptv(
    sources: Sequence[Path], settings: PtvImport | None = None, notes: Notes | None = None
) -> Measurement:
    """Read an OpenPTV, MyPTV or OpenLPT folder, or a TOML list. The images stay on disk."""
    settings, notes = settings or PtvImport(), notes or Notes()
    if len(sources) != 1:
        raise InputError("'import ptv' takes one folder, or one TOML file that lists the images.")
    path = sources[0]
    if path.suffix.lower() == ".toml":
        settings = listing.read_listing(path, settings, notes)
        source = listing.read(path, settings, notes)
    else:
        source = _read_folder(path, settings, notes)
    with naming(path):
        return _assemble(source, settings, notes)


def _read_folder(path: Path, settings: PtvImport, notes: Notes) -> Source:
    """Read the folder, or its parameter file, with the first program that recognises it."""
    for program in (openptv, myptv, openlpt) if path.exists() else ():
        if (parameters := program.parameter_file(path)) is not None:
            source: Source = program.read(parameters, settings, notes)
            return source
    raise wrong_kind(
        path,
        "ptv",
        "the folder of OpenPTV (parameters/ptv.par), MyPTV (params_file.yml) or OpenLPT "
        "(config.txt, or camera files), or a TOML file that lists images and target points",
    )


def _assemble(source: Source, settings: PtvImport, notes: Notes) -> Measurement:
    """Open the images, settle the volume and the given particles, and convert all lengths to
    metres.
    """
    dt = _time_step(source, settings, notes)
    unit = source.unit or settings.length_unit or "mm"
    metres = conversion_factor(unit, "m")
    if source.unit is None:
        usual = "" if settings.length_unit else ", as usual for this program (see --length-unit)"
        notes.facts["Lengths"] = f"read as {unit}{usual}"
    _apply_flags(source.views, settings)
    stacks, chosen = open_frames(source.views, settings.frames, settings.pairing is not None, notes)
    if settings.pairing == "pairs" and chosen.start % 2:
        raise InputError(
            f"--frames {settings.frames} starts within a pair; start at an even frame."
        )
    volume = _volume(source, stacks, settings, metres, notes)
    particles = _particles(source, settings, metres, chosen, notes)
    if particles is not None:
        # A model holds beyond the stated volume; a fit to a target does not.
        may_grow = settings.volume is None and all(view.project for view in source.views)
        volume = _holding(volume, particles.position / metres, may_grow, notes)
    cameras = [
        _camera(view, images, volume, metres, notes)
        for view, images in zip(source.views, stacks, strict=True)
    ]
    notes.alerts += implausible(dt=dt, field_size=np.ptp(volume, axis=1).max() * metres)
    return Measurement(
        tuple(cameras), volume * metres, dt, settings.pairing or "sequence", particles
    )


def _time_step(source: Source, settings: PtvImport, notes: Notes) -> float:
    """From ``--dt``, else from the program's parameters, else from the cameras' movies."""
    movies = [ImageFile(v.files[0]) for v in source.views if len(v.files) == 1]
    steps = [movie.frame_interval for movie in movies if movie.times is not None]
    even = [step for step in steps if step is not None]
    stated = (
        even[0]
        if even and len(even) == len(steps) and np.allclose(even, even[0], 1e-3, 0)
        else None
    )
    if steps and stated is None and settings.pairing != "pairs":
        notes.warn(
            "By the cameras' own clocks, the frames are not evenly spaced, or differ between the "
            "cameras. Frames may be lost; for double frames, give --pairing pairs."
        )
    dt = settings.dt or source.dt or stated
    if dt is None:
        raise InputError("it does not state the time between frames; give --dt, such as '1 ms'.")
    if stated and not np.isclose(dt, stated, rtol=0.01, atol=0):
        notes.warn(f"The time step of {dt:g} s replaces the cameras' own {stated:g} s.")
    elif dt is stated:
        notes.facts["Time step"] = "from the cameras' files (see --dt)"
    return dt


def _apply_flags(views: list[View], settings: PtvImport) -> None:
    """Let ``--invert`` and ``--masks`` overrule what the source says of each view."""
    if settings.masks is not None and len(settings.masks) != len(views):
        raise InputError(
            f"--masks names {len(settings.masks)} file(s) for the cameras "
            f"{', '.join(view.name for view in views)}; give one each, or - for none."
        )
    for number, view in enumerate(views):
        view.invert = view.invert if settings.invert is None else settings.invert
        if settings.masks is not None:
            name = settings.masks[number]
            view.masks, view.region = [] if name == "-" else [read_mask(Path(name))], None


def _volume(
    source: Source, stacks: list[Lazy], settings: PtvImport, metres: float, notes: Notes
) -> Array:
    """The bounds ``(3, 2)`` in the source's unit: ``--volume``, else the program's own. Bounds that
    it leaves open come from the target's extent, or from what all cameras see.
    """
    if settings.volume is not None:
        if len(settings.volume) != 6:
            raise InputError("the volume needs six numbers: xmin, xmax, ymin, ymax, zmin, zmax.")
        return np.reshape(settings.volume, (3, 2)) / metres
    volume = np.full((3, 2), np.nan) if source.volume is None else source.volume
    free = np.isnan(volume.sum(axis=1))
    if not free.any():
        return volume
    names = ", ".join(axis for axis, is_free in zip("xyz", free, strict=True) if is_free)
    targets = [view.target[0] for view in source.views if view.target is not None]
    if targets:
        notes.facts["Volume source"] = f"{names} as the target's extent (see --volume)"
        points = np.concatenate(targets)
        return np.where(free[:, None], np.column_stack([points.min(0), points.max(0)]), volume)
    notes.facts["Volume source"] = f"{names} as far as all cameras see (see --volume)"
    pairs = zip(source.views, stacks, strict=True)
    return optics.common_view([(v.project, s.shape[1:]) for v, s in pairs if v.project], volume)


def _holding(volume: Array, points: Array, may_grow: bool, notes: Notes) -> Array:
    """The volume, widened if ``may_grow`` to hold the ``points`` ``(n, 3)`` near it. Warns of those
    that stay outside.
    """

    def within(box: Array) -> Array:
        return np.asarray(((points >= box[:, 0]) & (points <= box[:, 1])).all(axis=1))

    near = within(volume + np.diff(volume) * [-_MOST_GROWTH, _MOST_GROWTH])
    if may_grow and (near & ~within(volume)).any():
        notes.facts["Volume source"] = "widened to hold the particles near it (see --volume)"
        corners = np.concatenate([points[near], volume.T])
        volume = np.column_stack([corners.min(0), corners.max(0)])
    outside = np.count_nonzero(~within(volume))
    if outside:
        notes.warn(
            f"{outside} of the {len(points)} particles lie outside the volume; see --volume."
        )
    return volume


def _camera(view: View, images: Lazy, volume: Array, metres: float, notes: Notes) -> Camera:
    """The view as a camera with target points in metres: the measured ones, or else a lattice over
    the ``volume`` projected through its model. ``metres`` is the size of the source's unit.
    """
    if not re.fullmatch(r"[^/.\0][^/\0]*", view.name):
        raise InputError(f"'{view.name}' cannot name a camera; use letters and digits.")
    if view.target is not None:
        world, pixel = view.target
        notes.facts.setdefault("Calibration", "the measured target points")
    else:
        assert view.project is not None
        world, pixel = optics.target_grid(view.name, view.project, images.shape[1:], volume)
        notes.facts["Calibration"] = (
            "a lattice projected through the program's camera model, whose own error shows only "
            "in the particles' disparity"
        )
    return Camera(view.name, images, world * metres, pixel, ignored_pixels(view, images.shape[1:]))


def _particles(
    source: Source, settings: PtvImport, metres: float, chosen: range, notes: Notes
) -> GivenParticles | None:
    """Another tracker's particles in the ``chosen`` frames, in metres, if the flags ask
    for them.
    """
    if settings.particle_file is not None:
        found, unit = read_particles(settings.particle_file, notes)
        unit = unit or settings.length_unit
        if unit is None and source.unit is not None:
            raise InputError(f"{settings.particle_file} states no unit; give --length-unit.")
        metres = conversion_factor(unit, "m") if unit else metres
    elif not settings.particles:
        return None
    elif source.particles is None:
        raise InputError("it has no particles of its own; name a table with --particle-file.")
    else:
        found = source.particles()
    if (found.frame != np.rint(found.frame)).any():
        raise InputError("the particles' frames are not whole numbers; count the images from 0.")
    kept = (found.frame >= chosen.start) & (found.frame < chosen.stop)
    if not kept.any():
        raise InputError("no particle lies in the imported frames; count the images from 0.")
    if not kept.all() and settings.frames == ":":
        notes.warn(
            f"{np.count_nonzero(~kept)} particles lie in frames that have no image and were left "
            "out. Check that their frames count the images from 0."
        )
    if len(chosen) > 1 and not found.frame.any():
        notes.warn(
            f"All particles lie in the first of the {len(chosen)} frames. If they should not, give "
            "them a column 'frame' that counts the images from 0."
        )
    return GivenParticles(
        frame=found.frame[kept].astype(np.int64) - chosen.start,
        position=found.position[kept] * metres,
        track=None if found.track is None else found.track[kept].astype(np.int64),
    )
