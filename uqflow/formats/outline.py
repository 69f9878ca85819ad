"""A body's outline: a table of points, or an airfoil in Selig's or Lednicer's ``.dat`` layout."""

import re
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.metrology.columns import Columns
from uqflow.formats.text.decoding import read_lines
from uqflow.formats.text.table import parse_table, read_table
from uqflow.formats.text.workbook import is_workbook

_AXES = ("x", "y")
_NAMES_X = re.compile(r"(?<![a-z])x(?![a-z])", re.IGNORECASE)
_NAMES_Y = re.compile(r"(?<![a-z])[yz](?![a-z])", re.IGNORECASE)
_STARTS_WITH_TWO_NUMBERS = re.compile(r"""\s*"?[-+]?[.,]?\d[-+.,\deE]*"?[\s,;]+"?[-+]?[.,]?\d""")


def read_outline(path: Path) -> tuple[Array, bool]:
    """The points ``(n, 2)`` in their order round the body, and whether they are in metres.

    They are if the headings state a unit. Selig's layout runs from the trailing edge round the nose
    and back. Lednicer's begins with the two sides' counts, and gives each from the nose.
    """
    if is_workbook(path):
        table = read_table(path, expected=_AXES)
    else:
        # An airfoil's title, such as "NACA 2412", is neither a header nor a point.
        lines = read_lines(path)
        first = next(
            (n for n, (_, text) in enumerate(lines) if _STARTS_WITH_TWO_NUMBERS.match(text)), 0
        )
        named = any(_NAMES_X.search(text) and _NAMES_Y.search(text) for _, text in lines[:first])
        table = parse_table(path, lines if named else lines[first:], expected=_AXES * named)
    if table.width < 2 or len(table) < 3:
        raise InputError(f"{path}: an outline needs the columns x and y, and three rows or more.")
    points, in_metres = table.matrix([0, 1]) if not table.header else None, False
    if points is None:
        columns = Columns(table)
        x, y = columns.find(["x"]), columns.find(["y"])
        chosen = (0, 1) if x is None or y is None else (x, y)
        points = table.matrix(chosen)
        units = [columns.headings[at].unit for at in chosen]
        if in_metres := any(unit not in ("", "c", "1") for unit in units):
            points = points * [columns.factor(0, unit or max(units), "m") for unit in units]
    upper, lower = points[0]
    if (
        min(upper, lower) >= 2
        and upper % 1 == 0
        and upper + lower == len(points) - 1
        and points[1:].max() < 2
    ):
        points = np.vstack([points[int(upper) : 0 : -1], points[int(upper) + 1 :]])
    return points, in_metres
