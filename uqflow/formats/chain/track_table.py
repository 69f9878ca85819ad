"""Another tracker's tracks as the input of ``piv-pressure`` and ``derive``."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError, naming
from uqflow.core.plausible import implausible
from uqflow.core.result import Level
from uqflow.core.units import conversion_factor
from uqflow.fields.origin import Origin
from uqflow.fields.tracks.table import Tracks
from uqflow.formats.containers.recognise import import_line
from uqflow.formats.description import Description
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv.columns import Columns
from uqflow.formats.importers.piv.grid import even_axis
from uqflow.formats.importers.placeholders import missing_points, missing_readings
from uqflow.formats.importers.tracks.roles import Column, assign
from uqflow.formats.importers.tracks.sources import read_tracks, track_files

__all__ = ["describe_tracks", "read_track_table", "track_files"]

_EVENNESS = 0.05
"""Times may lie this share of a step off an even series, since text rounds them."""
_FAR = 20
"""No particle lies this many of the cloud's widths from its middle."""


def read_track_table(
    path: Path, columns: Sequence[str] | None = None, notes: Notes | None = None
) -> Tracks | None:
    """The tracks of a table, of Tecplot zones or of a tracker's folder; None for anything else.

    They need the columns track, x, y, z, and frame or time, which ``columns`` may name. The
    position noise may be given as ``x_std``, ``y_std``, ``z_std``, or as one ``position_std``. Rows
    without a position are gaps, and a negative or empty track is a particle that was not linked.
    """
    notes = notes or Notes()
    if (found := read_tracks(path, columns, notes)) is None:
        return None
    rows = found.columns
    with naming(path, unless=[Path(rows.origin)]):
        roles = assign(rows, notes)
        position, has_unit = _lengths(rows, roles, "xyz")
        seen = _seen(rows, roles, notes)
        covariance = _covariance(rows, roles, seen)
        frame, dt, start = _frames(rows, roles, seen, notes)
    warnings: list[tuple[str, Level]] = [(warning, "caution") for warning in notes.warnings]
    if choices := [fact for name, fact in notes.facts.items() if name.startswith("Choice")]:
        warnings.append((f"Of columns alike, these were read: {'; '.join(choices)}.", "note"))
    return Tracks(
        frame=frame,
        track=_track_numbers(rows, roles["track"].position)[seen],
        position=position[seen],
        covariance=covariance,
        dt=dt,
        start=start,
        has_unit=has_unit,
        usual_unit=None if has_unit else found.usual_unit,
        origin=Origin(
            "table", warnings=tuple(warnings), not_covered=("the tracker's calibration",)
        ),
    )


def _lengths(rows: Columns, roles: dict[str, Column], names: Sequence[str]) -> tuple[Array, bool]:
    """The columns ``(row, 3)``, and whether they are in metres.

    They are if any position has a unit. A column without one shares that.
    """
    unit = next(filter(None, (roles[axis].unit for axis in "xyz")), "")
    if not unit and any(roles[name].unit for name in names):
        raise InputError("its stds have a unit but its positions have none; give both one.")
    factors = [conversion_factor(roles[name].unit or unit or "m", "m") for name in names]
    values = np.column_stack([rows.read(roles[name].position) for name in names])
    return values * factors, bool(unit)


def _seen(rows: Columns, roles: dict[str, Column], notes: Notes) -> Array:
    """The rows that have a position. Trackers fill the others with NaN, -999, zeros or the like."""
    points = np.column_stack([rows.read(roles[axis].position) for axis in "xyz"])
    blank, missing = np.isnan(points).any(axis=1), missing_points(points)
    for role in {"frame", "time"} & set(roles):
        missing |= missing_readings(rows.read(roles[role].position))
    if missing.all():
        raise InputError("none of its rows has a position; check the export.")
    known = points[~missing]
    if not np.array_equal(known, np.rint(known)):  # then no measured position is exactly these
        missing |= (points == 0).all(axis=1) | (points == -1).all(axis=1)
    low, middle, high = np.percentile(points[~missing], [5, 50, 95], axis=0)
    if width := (high - low).max():
        missing |= (np.abs(points - middle) > _FAR * width).any(axis=1)
    if len(marked := np.flatnonzero(missing & ~blank)):
        shown = ", ".join(f"{value:g}" for value in points[marked[0]])
        notes.warn(
            f"{len(marked)} row(s) were taken as missing, since they hold a placeholder or lie far "
            f"from all others; the first is at ({shown})."
        )
    return np.flatnonzero(~missing)


def _covariance(rows: Columns, roles: dict[str, Column], seen: Array) -> Array | None:
    stds = [f"{axis}_std" if f"{axis}_std" in roles else "std" for axis in "xyz"]
    if not any(name in roles for name in stds):
        return None
    if not all(name in roles for name in stds):
        raise InputError("it has a std for only some of x, y and z; give all three, or none.")
    std = _lengths(rows, roles, stds)[0][seen]
    if len(bad := seen[~np.all((std >= 0) & np.isfinite(std), axis=1)]):
        raise rows.blame(int(bad[0]), "a position's std is missing or negative; fill it in.")
    return np.asarray(std[:, :, None] ** 2 * np.eye(3))


def _track_numbers(rows: Columns, column: int) -> Array:
    """Tracks may be named by numbers or by words."""
    try:
        labels = rows.read(column)
        unlinked = ~(labels >= 0)
    except InputError:
        assert rows.text is not None
        labels = np.array(rows.text(column))
        unlinked = labels == ""
    return np.where(unlinked, -1, np.unique(labels, return_inverse=True)[1])


def _frames(
    rows: Columns, roles: dict[str, Column], seen: Array, notes: Notes
) -> tuple[Array, float | None, float]:
    """The frames of the rows ``seen``; the time step, if the times give it; the time of frame 0."""

    def read(role: str) -> Array | None:
        values = rows.read(roles[role].position)[seen] if role in roles else None
        if values is not None and len(bad := seen[~(np.abs(values) < 2**53)]):
            raise rows.blame(int(bad[0]), f"the {role} is no finite number; fill it in.")
        return values

    frame, time = read("frame"), read("time")
    unit = roles["time"].unit if "time" in roles else ""
    if time is not None and not unit and np.array_equal(time, np.rint(time)):
        frame, time = time if frame is None else frame, None  # whole, bare numbers count frames
    if frame is None:
        assert time is not None
        frame = _counted(time)
    if len(odd := seen[frame != np.rint(frame)]):
        raise rows.blame(int(odd[0]), "the frame is no whole number; name the column 'time [s]'.")
    frame = frame.astype(np.int64)
    if time is None or not np.ptp(frame):
        return frame, None, 0.0
    dt, start = np.polyfit(frame - frame.min(), time, 1)
    start -= dt * frame.min()
    if not dt > 0 or np.abs(time - start - dt * frame).max() > _EVENNESS * dt:
        if (places := _places(time)) is not None and (places == frame - frame.min()).all():
            notes.warn("The times are printed with too few digits to give the time step.")
            return frame, None, 0.0
        raise InputError(
            "its times are not evenly spaced. Number the frames in a column 'frame', leave the "
            "times out, and give --dt: for double frames, the time between the two."
        )
    if not unit:
        notes.warn(
            "The table's times state no unit, and are taken as seconds; if they are not, give --dt."
        )
    seconds = conversion_factor(unit or "s", "s")
    return frame, float(dt * seconds), float(start * seconds)


def _places(time: Array) -> Array | None:
    """Each time's index in an even series, if the times are one but for their rounding."""
    distinct, inverse = np.unique(time, return_inverse=True)
    found = even_axis(distinct)
    return found[1][inverse] if found and np.diff(found[1]).all() else None


def _counted(time: Array) -> Array:
    """The frame of each time, counted from the earliest. Many frames may be missing."""
    if (places := _places(time)) is not None:
        return places
    distinct, inverse = np.unique(time, return_inverse=True)
    steps = np.diff(distinct)
    return np.asarray(np.cumsum(np.rint(np.r_[0, steps] / np.median(steps)))[inverse])


def describe_tracks(path: Path, columns: Sequence[str] | None = None) -> Description | None:
    """What the tracks at ``path`` hold, and what a pressure needs yet. None for anything else."""
    notes = Notes()
    if (tracks := read_track_table(path, columns, notes)) is None:
        return None
    unit = "m" if tracks.has_unit else tracks.usual_unit
    lengths = np.unique(tracks.track[tracks.track >= 0], return_counts=True)[1]
    low, high = tracks.position.min(axis=0), tracks.position.max(axis=0)
    extent = ", ".join(
        f"{a} {lo:.4g} to {hi:.4g}" for a, lo, hi in zip("xyz", low, high, strict=True)
    )
    facts = notes.facts | {
        "Particles": f"{len(tracks.frame)} in {len(np.unique(tracks.frame))} frames",
        "Tracks": f"{np.sum(lengths > 1)}, of up to {lengths.max(initial=0)} frames",
        "Extent": f"{extent} {unit or '(no unit)'}",
        "Position noise": "to be estimated" if tracks.covariance is None else "from the file",
    }
    if tracks.usual_unit:
        facts["Lengths"] = f"taken as {unit}, as usual for this program (see --length-unit)"
    if tracks.usual_unit and path.is_dir():
        facts["With its images"] = f"{import_line(path, 'ptv')}, for ptv-uq"
    if tracks.dt is not None:
        facts["Time step"] = f"{tracks.dt:.6g} s"
    missing = ["the time between frames; give --dt."] * (tracks.dt is None)
    missing += ["the positions' unit; give --length-unit."] * (unit is None)
    missing.append("the fluid; give 'uqflow piv-pressure' this path with --density.")
    size = (high - low).max() * conversion_factor(unit or "m", "m")
    warnings = (*notes.warnings, *implausible(dt=tracks.dt, field_size=size if unit else None))
    return Description("particle tracks, for piv-pressure and derive", facts, missing, warnings)
