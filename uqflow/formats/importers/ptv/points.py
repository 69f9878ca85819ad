"""Tables of target points and of particles."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.labels import split_label
from uqflow.formats.importers.ptv.source import Particles
from uqflow.formats.text.table import Table, read_table

_NAMES = {
    **{axis: (axis, f"world{axis}", f"{axis}world") for axis in "xyz"},
    "col": ("col", "column", "pixelx", "xpixel", "px", "imagex", "ximage", "u"),
    "row": ("row", "pixely", "ypixel", "py", "imagey", "yimage", "v"),
    "frame": ("frame", "frameid"),
    "track": ("track", "trackid", "trajectory", "particle"),
}


def _columns(table: Table, labels: Sequence[str]) -> tuple[dict[str, int], str | None]:
    """The position of each known column, and the unit of x, y and z if their labels state one."""
    columns: dict[str, int] = {}
    units = set()
    for position, (name, unit) in enumerate(map(split_label, labels)):
        if name in ("x", "y") and unit in ("px", "pix", "pixel", "pixels"):
            name += "pixel"
        role = next((role for role, names in _NAMES.items() if name in names), None)
        if role in columns:
            raise InputError(
                f"{table.path} has two columns for '{role}', as letter case does not count; name "
                "the world's x, y, z and the image's col, row."
            )
        if role is not None:
            columns[role] = position
            units |= {unit} if role in "xyz" else set()
    if len(units) > 1:
        raise InputError(f"{table.path} gives x, y and z in different units; use one.")
    return columns, next(iter(units), None)


def read_target(path: Path, labels: Sequence[str] | None) -> tuple[Array, Array, str | None]:
    """A table of target points: world positions ``(n, 3)``, pixels ``(n, 2)`` as column and row,
    and the positions' unit if stated. ``labels`` replace the file's header.
    """
    table = read_table(path)
    columns, unit = _columns(table, labels or table.header)
    for role in ("x", "y", "z", "col", "row"):
        if role not in columns:
            raise table.error(
                0,
                f"no column is named '{role}'; add a header with x, y, z, col and row, or give "
                'their order as target_columns = "x,y,z,col,row".',
            )
    rows = table.matrix([columns[role] for role in ("x", "y", "z", "col", "row")])
    return rows[:, :3], rows[:, 3:], unit


def read_particles(path: Path) -> tuple[Particles, str | None]:
    """A table of particles, and its unit of length if stated. Three columns without names are x, y
    and z in frame 0.
    """
    table = read_table(path)
    columns, unit = _columns(table, table.header or ("xyz" if table.width == 3 else ()))
    if not {"x", "y", "z"} <= set(columns):
        raise table.error(0, "the columns need a header with frame, x, y, z and perhaps track.")
    frame, track = (
        table.numbers(columns[role], finite=True) if role in columns else None
        for role in ("frame", "track")
    )
    position = table.matrix([columns[axis] for axis in "xyz"])
    return Particles(np.zeros(len(table)) if frame is None else frame, position, track), unit
