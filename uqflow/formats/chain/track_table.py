"""Another tracker's table of tracks as the input of ``piv-pressure``."""

from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError, naming
from uqflow.core.result import Level
from uqflow.core.units import conversion_factor
from uqflow.fields.origin import Origin
from uqflow.fields.tracks.table import Tracks
from uqflow.formats.containers.recognise import recognise
from uqflow.formats.text.headings import split_heading
from uqflow.formats.text.table import Table, read_table

# Column names in lower case without separators, the most telling first.
_NAMES = {
    "track": "track trackid tracknumber trajectory trajectoryid trajid particle particleid id",
    "frame": "frame frameid framenumber timestep snapshot",
    "time": "t time",
    **{a: f"{a} world{a} pos{a} position{a} {a}pos {a}position" for a in "xyz"},
    **{f"{a}_std": f"{a}std std{a} sigma{a} {a}sigma {a}uncertainty uncertainty{a}" for a in "xyz"},
    "std": "positionstd std sigma",
}
_TABLES = ("text table", "Excel workbook")
# Times may lie this share of a step off an even series, since text rounds them.
_EVENNESS = 0.05

Columns = dict[str, tuple[int, str]]
"""For each quantity that the table has, its column and that column's unit."""


def read_track_table(path: Path) -> Tracks | None:
    """The tracks of a text or Excel table; None if the file is no table with a column of tracks.

    It needs the columns track, x, y, z, and frame or time. Units are read from the headings. The
    position noise may be given as ``x_std``, ``y_std``, ``z_std``, or as one ``position_std``. Rows
    without a position are gaps, and a negative or empty track is a particle that was not linked.
    """
    if not path.is_file() or (kind := recognise(path)) is None or kind.name not in _TABLES:
        return None
    table = read_table(path)
    columns = _find_columns(table)
    # A PIV export may number its vectors too, but then it has no times or no z.
    is_vague = "track" in columns and table.header[columns["track"][0]].strip().lower() == "id"
    absent = [name for name in "xyz" if name not in columns]
    absent += ["frame (or time)"] * ("frame" not in columns and "time" not in columns)
    if "track" not in columns or (is_vague and absent):
        return None
    with naming(path):
        if absent:
            raise InputError(
                f"its tracks have no column {' or '.join(absent)} among {', '.join(table.header)}; "
                "the pressure needs track, frame (or time), x, y and z."
            )
        return _tracks(table, columns)


def _find_columns(table: Table) -> Columns:
    headings = [split_heading(text) for text in table.header]
    keys = [heading.key.replace("_", "") for heading in headings]
    found = {q: next((n for n in names.split() if n in keys), None) for q, names in _NAMES.items()}
    return {q: (keys.index(n), headings[keys.index(n)].unit) for q, n in found.items() if n}


def _tracks(table: Table, columns: Columns) -> Tracks:
    unit = next((columns[axis][1] for axis in "xyz" if columns[axis][1]), "")

    def lengths(names: list[str]) -> Array:
        """In metres if any position has a unit; a column without one shares that."""
        if not unit and any(columns[name][1] for name in names):
            raise InputError("its stds have a unit but its positions have none; give both one.")
        factors = [conversion_factor(columns[name][1] or unit or "m", "m") for name in names]
        return np.column_stack([table.numbers(columns[name][0]) for name in names]) * factors

    position = lengths(list("xyz"))
    seen, covariance = np.isfinite(position).all(axis=1), None
    stds = [f"{axis}_std" if f"{axis}_std" in columns else "std" for axis in "xyz"]
    if all(name in columns for name in stds):
        std = lengths(stds)
        if len(bad := np.flatnonzero(seen & ~np.all((std >= 0) & np.isfinite(std), axis=1))):
            raise table.error(int(bad[0]), "a position's std is missing or negative; fill it in.")
        covariance = std[seen, :, None] ** 2 * np.eye(3)
    elif any(name in columns for name in stds):
        raise InputError("it has a std for only some of x, y and z; give all three, or none.")
    frame, dt, start, doubts = _frames(table, columns)
    return Tracks(
        frame=frame[seen],
        track=_track_numbers(table, columns["track"][0])[seen],
        position=position[seen],
        covariance=covariance,
        dt=dt,
        start=start,
        has_unit=bool(unit),
        origin=Origin("table", warnings=doubts, not_covered=("the tracker's calibration",)),
    )


def _track_numbers(table: Table, column: int) -> Array:
    """Tracks may be named by numbers or by words."""
    try:
        labels = table.numbers(column)
        unlinked = ~(labels >= 0)
    except InputError:
        labels = np.array(table.text(column))
        unlinked = labels == ""
    return np.where(unlinked, -1, np.unique(labels, return_inverse=True)[1])


def _frames(
    table: Table, columns: Columns
) -> tuple[Array, float | None, float, tuple[tuple[str, Level], ...]]:
    """Each row's frame; the time step, if the table has times; the time of frame 0; and doubts."""
    frame = table.numbers(columns["frame"][0], finite=True) if "frame" in columns else None
    time, unit = None, columns.get("time", (0, ""))[1]
    if "time" in columns:
        time = table.numbers(columns["time"][0], finite=True) * conversion_factor(unit or "s", "s")
        if not unit and np.array_equal(time, np.rint(time)):  # whole, bare numbers count frames
            frame, time = time if frame is None else frame, None
    if frame is None:
        assert time is not None
        steps = np.diff(np.unique(time))
        step = np.median(steps) if len(steps) else 1.0
        counted = np.cumsum(np.rint(np.r_[0, steps] / step))
        frame = counted[np.unique(time, return_inverse=True)[1]]
    if len(odd := np.flatnonzero(frame != np.rint(frame))):
        raise table.error(int(odd[0]), "the frame is no whole number; name the column 'time [s]'.")
    if time is None or not np.ptp(frame):
        return frame.astype(np.int64), None, 0.0, ()
    dt, start = np.polyfit(frame - frame.min(), time, 1)
    start -= dt * frame.min()
    if not dt > 0 or np.abs(time - start - dt * frame).max() > _EVENNESS * dt:
        raise InputError(
            "its times are not evenly spaced. Number the frames in a column 'frame', leave the "
            "times out, and give --dt: for double frames, the time between the two."
        )
    doubt = "The table's times state no unit, and are taken as seconds; if they are not, give --dt."
    return frame.astype(np.int64), float(dt), float(start), () if unit else ((doubt, "caution"),)
