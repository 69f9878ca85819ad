"""Tables of target points and of particles."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.importers.labels import split_label
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.number_table import read_number_table
from uqflow.formats.importers.placeholders import missing_points
from uqflow.formats.importers.ptv.source import Particles
from uqflow.formats.text.table import Table

PICKED_COLUMNS = ("col", "row", "x", "y", "z")
"""The order in which MyPTV writes points with their pixels."""
_NAMES = {
    **{axis: (axis, f"world{axis}", f"{axis}world") for axis in "xyz"},
    "col": ("col", "column", "pixelx", "xpixel", "px", "imagex", "ximage", "ximg", "xp", "u"),
    "row": ("row", "pixely", "ypixel", "py", "imagey", "yimage", "yimg", "yp", "v"),
    "frame": ("frame", "frameid"),
    "track": ("track", "trackid", "trajectory", "particle"),
}


def _with_image_pair(labels: Sequence[str]) -> list[tuple[str, str | None]]:
    """Each label's name and unit, with an x and y that mean the image renamed to col and row.

    They do if they are in pixels. Of two pairs, as in ``x,y,X,Y,Z``, the world's is the one in the
    letter case of z or, if that does not tell, the one just before z.
    """
    split = [split_label(label) for label in labels]
    image = {n for n, (_, unit) in enumerate(split) if unit in ("px", "pix", "pixel", "pixels")}
    x, y, z = (
        [n for n, (name, _) in enumerate(split) if name == axis and n not in image]
        for axis in "xyz"
    )
    if len(x) == len(y) == 2 and len(z) == 1:
        is_upper = [re.sub(r"\W", "", label)[:1].isupper() for label in labels]
        world = [n for n in x + y if is_upper[n] == is_upper[z[0]]]
        world = world if len(world) == 2 else [z[0] - 2, z[0] - 1]
        if world[0] in x and world[1] in y:
            image |= set(x + y) - set(world)
    return [
        ({"x": "col", "y": "row"}.get(name, name) if n in image else name, unit)
        for n, (name, unit) in enumerate(split)
    ]


def _columns(table: Table, labels: Sequence[str]) -> tuple[dict[str, int], str | None]:
    """The position of each known column, and the unit of x, y and z if their labels state one."""
    columns: dict[str, int] = {}
    units = set()
    for position, (name, unit) in enumerate(_with_image_pair(labels)):
        role = next((role for role, names in _NAMES.items() if name in names), None)
        if role in columns:
            raise InputError(
                f"{table.path} has two columns for '{role}'; name "
                "the world's x, y, z and the image's col, row."
            )
        if role is not None:
            columns[role] = position
            units |= {unit} if role in "xyz" else set()
    if len(units) > 1:
        raise InputError(f"{table.path} gives x, y and z in different units; use one.")
    return columns, next(iter(units), None)


def read_target(
    path: Path, labels: Sequence[str] | None, notes: Notes, unnamed: Sequence[str] = ()
) -> tuple[Array, Array, str | None]:
    """A table of target points: world positions ``(n, 3)``, pixels ``(n, 2)`` as column and row,
    and the positions' unit if stated.

    ``labels`` replace the file's header, and ``unnamed`` stand in if it has none. Points that the
    camera did not see are left out.
    """
    table = read_number_table(path, notes)
    columns, unit = _columns(table, labels or table.header or unnamed)
    for role in ("x", "y", "z", "col", "row"):
        if role not in columns:
            raise table.error(
                0,
                f"no column is named '{role}'; add a header with x, y, z, col and row, or give "
                'their order as target_columns = "x,y,z,col,row".',
            )
    pixel = np.column_stack([table.numbers(columns[role]) for role in ("col", "row")])
    world = np.column_stack([table.numbers(columns[axis]) for axis in "xyz"])
    seen = ~missing_points(pixel)
    # Some programs write one impossible pixel, such as (-1, -1), for every unseen point.
    marks, counts = np.unique(pixel[seen & (pixel <= 0).all(axis=1)], axis=0, return_counts=True)
    for mark in marks[(counts > 1) | (marks[:, 0] == marks[:, 1]) & (marks[:, 0] <= -1)]:
        seen &= (pixel != mark).any(axis=1)
    if (unplaced := seen & missing_points(world)).any():
        raise table.error(int(np.argmax(unplaced)), "the point has no x, y and z; fill them in.")
    if not seen.any():
        raise table.error(0, "no target point has a column and a row; fill them in.")
    if not seen.all():
        notes.facts[f"Target {path.name}"] = (
            f"{np.count_nonzero(~seen)} of {len(seen)} points have no pixel, and were left out"
        )
    return world[seen], pixel[seen], unit


def read_points(path: Path, notes: Notes) -> tuple[Array, str | None]:
    """A 3-D target's points ``(n, 3)``, and their unit if stated. Columns without names are x, y
    and z, perhaps after each point's number.
    """
    table = read_number_table(path, notes)
    columns, unit = _columns(table, table.header or {3: "xyz", 4: "-xyz"}.get(table.width, ""))
    if not set("xyz") <= set(columns):
        raise table.error(0, "the columns need a header with x, y and z.")
    return table.matrix([columns[axis] for axis in "xyz"]), unit


def read_particles(path: Path, notes: Notes) -> tuple[Particles, str | None]:
    """A table of particles, and its unit of length if stated. Three columns without names are x, y
    and z in frame 0.
    """
    table = read_number_table(path, notes)
    columns, unit = _columns(table, table.header or ("xyz" if table.width == 3 else ()))
    if not {"x", "y", "z"} <= set(columns):
        raise table.error(0, "the columns need a header with frame, x, y, z and perhaps track.")
    frame, track = (
        table.numbers(columns[role], finite=True) if role in columns else None
        for role in ("frame", "track")
    )
    position = np.column_stack([table.numbers(columns[axis]) for axis in "xyz"])
    seen = ~missing_points(position)
    if not seen.all():
        notes.warn(f"{np.count_nonzero(~seen)} row(s) of {path.name} have no position: left out.")
    frame = np.zeros(len(table)) if frame is None else frame
    return Particles(frame[seen], position[seen], None if track is None else track[seen]), unit
