"""Joins the fields of any PIV reader and the user's flags into one measurement."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.core.arrays import Array, Sliceable
from uqflow.core.errors import InputError, naming
from uqflow.core.plausible import implausible
from uqflow.formats.disk.lazy import Lazy
from uqflow.formats.importers import numbering
from uqflow.formats.importers.arrays import images
from uqflow.formats.importers.arrays.any_file import choose_array, split_reference
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv import stresses
from uqflow.formats.importers.piv.continuity import reversed_component
from uqflow.formats.importers.piv.field import COMPONENTS, Field
from uqflow.formats.importers.piv.grid import even_axis
from uqflow.formats.importers.piv.series import Series
from uqflow.formats.importers.piv.settings import PivImport
from uqflow.formats.importers.piv.sources import list_files, read_fields
from uqflow.formats.importers.piv.units import in_si
from uqflow.formats.importers.piv.validity import blank_invalid, patches
from uqflow.piv.measurement import STRESSES, Measurement

_FRAMES_TESTED, _NODES_TESTED = 8, 300_000
"""The signs are tested on at most this many frames, and on fewer if they are large."""


def import_piv(
    sources: Sequence[Path], settings: PivImport | None = None, notes: Notes | None = None
) -> Measurement:
    """Read vector files, or folders of them, as one recording in SI.

    The frames go to a scratch file one at a time, so memory does not grow with their number.
    ``notes`` receives what was understood and the warnings. Raises `InputError` for a file that
    cannot be read without guessing.
    """
    settings, notes = settings or PivImport(), notes or Notes()
    files = list_files(sources, notes)
    notes.facts["Source"] = files[0].name + f" … {files[-1].name}" * (len(files) > 1)
    _check_one_recording(files, settings, notes)
    series = None
    with naming(files[0], unless=files):
        for stored in _measured(read_fields(files, settings, notes), notes):
            with naming(Path(stored.origin)):
                blank_invalid(stored, settings, notes)
                stresses.gather(stored, notes)
                field = _oriented(in_si(stored, settings, notes), settings)
                stresses.check(field, notes)
            series = series or Series(field)
            series.append(field)
        assert series is not None
        return _measurement(series, files, settings, notes)


def _check_one_recording(files: list[Path], settings: PivImport, notes: Notes) -> None:
    """Files that the user named may come from several recordings, but are then no time series."""
    families = {numbering.name_pattern(file) for file in files}
    if len(families) > len(files) / 2 or not (second := numbering.second_recording(files)):
        return
    if settings.dt is not None:
        raise InputError(
            f"{second}, so --dt would be wrong where they meet; import each by itself. Independent "
            "snapshots need no --dt."
        )
    notes.warn(f"{second}. They were joined, which is right only for snapshots of one steady flow.")


def _measured(fields: Iterator[Field], notes: Notes) -> Iterator[Field]:
    """The snapshots, without the statistics that PIVlab appends to them as further frames. A mean
    is kept only if there is nothing else.
    """
    mean, skipped, snapshots = None, [], 0
    for field in fields:
        if field.statistic is None:
            snapshots += 1
            yield field
        else:
            skipped.append(field.origin)
            mean = field if field.statistic == "mean" and mean is None else mean
    if not snapshots:
        if mean is None:
            raise InputError(
                f"{skipped[0]} holds PIVlab's standard deviation, sum or turbulent energy, not "
                "velocities; export the frames themselves."
            )
        skipped.remove(mean.origin)
        if "uv" not in mean.values:
            notes.warn(
                "This is a mean field, and PIVlab exports no Reynolds shear stress with it. For "
                "the mean pressure of a turbulent flow, import all the frames instead."
            )
        yield mean
    if skipped:
        notes.warn(
            f"{len(skipped)} frame(s) are PIVlab's statistics of the others and were left out, "
            f"first {skipped[0]}."
        )


def _flipped(settings: PivImport) -> set[str]:
    """The components that the flags reverse."""
    return {u for u in COMPONENTS if getattr(settings, f"flip_{u}")}


def _oriented(field: Field, settings: PivImport) -> Field:
    """Apply ``--y-axis down``, which negates y and v, and the flags that negate one component.

    A shear stress changes its sign with each of its two components.
    """
    negated = _flipped(settings)
    if absent := negated - set(field.values):
        raise InputError(f"it has no {min(absent)} to reverse; leave out --flip-{min(absent)}.")
    if settings.y_axis == "down":
        field.axes["y"] = -field.axes["y"]
        negated ^= {"v"}
    for name in {*COMPONENTS, *STRESSES} & set(field.values):
        if sum(u in negated for u in name) == 1:
            field.values[name] = -field.values[name]
    return field


def _measurement(
    series: Series, files: list[Path], settings: PivImport, notes: Notes
) -> Measurement:
    """The stacked frames as a measurement, with their times, the body and the fluid's constants.

    A third component that is zero everywhere, and a std or stress without any value, are left out.
    The flags overrule the file's constants.
    """
    first = series.first
    if series.always_missing.all():
        raise InputError("it holds no valid vector; check --valid-flags, --zeros and the export.")
    notes.facts["Direction"] = "u and v are positive toward rising x and y" + (
        "; y and v were mirrored" * (settings.y_axis == "down")
        + "".join(f"; {u} was flipped" for u in sorted(_flipped(settings)))
    )
    arrays: dict[str, Any] = {name: series.array(name) for name in first.values}
    _check_signs(series, settings, notes)
    if "w" in arrays and "z" not in first.axes and _is_planar(arrays["w"], len(series.times)):
        notes.facts["Third component"] = "zero everywhere, so left out"
        arrays = {name: array for name, array in arrays.items() if "w" not in name}
    for name in [name for name in arrays if series.frames_without.get(name)]:
        if (empty := series.frames_without[name]) == series.frames_with_vectors:
            del arrays[name]
            notes.warn(f"The file states no value of {name}, so it was left out.")
        else:
            notes.warn(f"{empty} frame(s) state no value of {name}, so their vectors are not used.")
    arrays.update(first.axes)
    snapshots = _snapshots(arrays, first.constants.pop("snapshots", None), settings, notes)
    constants: dict[str, Any] = first.constants | {
        name: value
        for name in ("density", "kinematic_viscosity", "window_overlap")
        if (value := getattr(settings, name)) is not None
    }
    times = _times(series, files, settings, notes)
    notes.alerts += implausible(
        field_size=max(np.ptp(axis) for axis in first.axes.values()),
        speed=_typical_speed(first),
        dt=None if times is None else times[1] - times[0],
        density=constants.get("density"),
        kinematic_viscosity=constants.get("kinematic_viscosity"),
    )
    notes.warnings += implausible(
        pulse_separation=settings.pulse_separation, pixel_size=settings.pixel_size
    )
    return Measurement(
        **arrays,
        **constants,
        snapshots=snapshots,
        t=times,
        mask=_body(series, settings),
    )


def _typical_speed(field: Field) -> float | None:
    speed = np.hypot(field.values["u"], field.values["v"])
    return float(np.nanmedian(speed)) if np.isfinite(speed).any() else None


def _check_signs(series: Series, settings: PivImport, notes: Notes) -> None:
    """Test the signs on frames spread over the recording, and note the outcome or warn."""
    count = len(series.times)
    tested = int(np.clip(_NODES_TESTED // np.prod(series.shape), 1, min(count, _FRAMES_TESTED)))
    arrays = {name: series.array(name) for name in COMPONENTS if name in series.first.values}
    frames = (
        {name: array[int(frame) if count > 1 else ...] for name, array in arrays.items()}
        for frame in (np.arange(tested) + 0.5) * count / tested
    )
    compared = COMPONENTS[: 2 + ("z" in series.first.axes and "w" in arrays)]
    possible = reversed_component(series.first.axes, frames)
    if None in possible:
        for u in compared[1:]:
            notes.facts[f"Sign of {u}"] = (
                "continuity cannot tell, so check it in the export"
                if u in possible or "u" in possible
                else "agrees with continuity"
            )
        return
    # Continuity cannot tell one reversed component from all the others reversed.
    cures = [{u} for u in possible if u] + [set(compared) - {possible[0]}]
    options = "; or ".join(_cure(cure, _flipped(settings)) for cure in cures)
    notes.warn(
        f"The flow would be closer to divergence-free with the opposite sign of {possible[0]}. "
        f"Look in the export for a component that runs against its axis: {options}."
    )


def _cure(components: set[str], flipped: set[str]) -> str:
    """The flags to change so as to reverse the ``components``, of which some are ``flipped``."""
    return " and ".join(
        f"{'leave out' if u in flipped else 'give'} --flip-{u}" for u in sorted(components)
    )


def _snapshots(
    arrays: dict[str, Any], stated: float | None, settings: PivImport, notes: Notes
) -> int | None:
    """The number of snapshots behind the Reynolds stresses. None if there are no stresses."""
    given = [name for name in STRESSES if name in arrays]
    if not given:
        if settings.snapshots:
            notes.warn("--snapshots was not used, as the file has no Reynolds stresses.")
        return None
    notes.facts["Reynolds stresses"] = f"{', '.join(given)}, as covariances such as +⟨u′v′⟩"
    if settings.snapshots or stated is None or not 2 <= stated < np.inf:
        return settings.snapshots
    notes.facts["Snapshots"] = (
        f"{stated:.0f} by the file, taken as independent; if they are not, give --snapshots"
    )
    return round(stated)


def _is_planar(w: Sliceable, frames: int) -> bool:
    """Whether w is zero in every frame, as programs write it for a two-component field."""
    return not any(np.nan_to_num(w[frame if frames > 1 else ...]).any() for frame in range(frames))


def _times(series: Series, files: list[Path], settings: PivImport, notes: Notes) -> Array | None:
    """Each frame's time in seconds, from ``--dt`` or else from the file. None for a single frame,
    or if neither gives even steps.
    """
    count = len(series.times)
    if count == 1:
        return None
    if settings.dt is not None:
        if gap := numbering.first_gap(files) or _skipped_number(series.numbers):
            raise InputError(
                f"{gap}, so --dt would be wrong across the gap; restore it, or import the frames "
                "before it. Independent frames need no --dt."
            )
        if (step := numbering.frame_step(files)) > 1:
            notes.warn(
                f"The files are numbered in steps of {step}; --dt is the time between files."
            )
        _check_joined(series, files, notes)
    stated = None
    if None not in series.times and len(set(series.times)) > 1:
        found = (
            even_axis(times) if np.isfinite(times := np.array(series.times, float)).all() else None
        )
        if found is not None and np.array_equal(found[1], np.arange(count)):
            stated = found[0]
        else:
            notes.warn("The file's times are not evenly spaced; a frame may be missing.")
    if settings.dt is None:
        if stated is not None:
            notes.facts["Times"] = "from the file, in seconds unless it names a unit"
            if stated[1] - stated[0] == 1 and not series.first.units.get("t"):
                notes.warn(
                    "The file's times have no unit and rise by 1, and were taken as seconds. If "
                    "they count frames, give --dt."
                )
        return stated
    if stated is not None and not np.isclose(stated[1] - stated[0], settings.dt, rtol=0.01):
        notes.warn(f"--dt {settings.dt:g} s replaces the file's own {stated[1] - stated[0]:g} s.")
    return settings.dt * np.arange(count)


def _check_joined(series: Series, files: list[Path], notes: Notes) -> None:
    """Files of several frames each may be the parts of one time series, or separate recordings."""
    if not 1 < len(files) < len(series.times) or len(set(map(numbering.name_pattern, files))) > 1:
        return
    steps = np.diff(np.array(series.times, float))
    if (steps > 0).any() and (steps < 0).any():
        raise InputError(
            f"the times start again between {files[0].name} and {files[-1].name}, so these are "
            "separate recordings; import each by itself."
        )
    if not (steps > 0).all():
        notes.warn(
            f"{len(files)} files of several frames each were joined as one time series. If they "
            "are separate recordings, import each by itself."
        )


def _skipped_number(numbers: list[float | None]) -> str | None:
    """A sentence that names the first gap in a column of frame numbers, or None. The numbers may
    start again in each file.
    """
    rising = [(a, b) for a, b in pairwise(n for n in numbers if n is not None) if b > a]
    step = min((b - a for a, b in rising), default=0)
    skips = (f"from {a:g} to {b:g}" for a, b in rising if b - a > 1.01 * step)
    return next((f"A frame is missing: the column 'frame' goes {skip}" for skip in skips), None)


def _body(series: Series, settings: PivImport) -> Sliceable | None:
    """The mask of solid nodes, from the file, ``--mask`` and ``--body``: one field, one per frame
    if the body moves, or None.
    """
    fixed = np.zeros(series.shape, bool)
    if settings.mask is not None:
        fixed |= _read_mask(settings.mask, series.shape)
    if settings.body == "missing":
        fixed |= patches(series.always_missing)
    marked = series.body()
    if isinstance(marked, np.ndarray):
        return marked | fixed if marked.any() or fixed.any() else None
    both = np.broadcast_to(fixed, marked.shape)
    return Lazy(marked.shape, np.dtype(bool), lambda index: marked[index] | both[index])


def _read_mask(reference: str, shape: tuple[int, ...]) -> Array:
    """The file of ``--mask`` as booleans of ``shape`` ``([z,] y, x)``. A picture's pages are z."""
    path, variable = split_reference(reference)
    if path.suffix.lower() in images.SUFFIXES:
        file = images.ImageFile(path)
        mask = np.squeeze([file.read(page, labels=True) for page in range(len(file))])
    else:
        cure = f"name the mask, as in {path}:NAME"
        mask = choose_array(path, variable, lambda array: array.shape == shape, cure)[1][...]
    if mask.shape != shape:
        raise InputError(
            f"{path} has the shape {mask.shape}, but the vectors ([z,] y, x) have {shape}; give it "
            "one value per vector."
        )
    return np.asarray(mask != 0)
