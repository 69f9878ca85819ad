"""A table of pressure taps on a body's wall."""

import re
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.metrology.columns import Columns
from uqflow.formats.text.table import read_table
from uqflow.validation.taps import Taps

_READINGS = {"cp": "cp", "c_p": "cp", "pressure": "pressure", "p": "pressure"}
_ANGLES = ("angle", "theta", "phi", "θ")
_SIDES = {
    "upper": 1,
    "top": 1,
    "suction": 1,
    "u": 1,
    "lower": -1,
    "bottom": -1,
    "pressure": -1,
    "l": -1,
}


def read_taps(path: Path) -> Taps | None:
    """The taps of a table with a column ``cp`` or ``pressure``, and optionally its ``std``.

    Their places are ``x`` and ``y``; ``x/c`` with ``side`` or ``y/c``; ``angle``; or ``s``. Returns
    None for a table without any place, which is a signal.
    """
    table = read_table(path, expected=list(_READINGS))
    if not table.header:
        return None
    columns = Columns(table)
    over_chord = {
        match[1]: at
        for at, text in enumerate(table.header)
        if (match := re.fullmatch(r"([xy]) ?[/_] ?c( \[.*\])?", text.strip().lower()))
    }
    x, y, angle, s = (columns.find(names) for names in (["x"], ["y"], _ANGLES, ["s"]))
    if not over_chord and x is None and angle is None and s is None:
        return None
    keys = [heading.key for heading in columns.headings]
    if (key := next((key for key in _READINGS if key in keys), None)) is None:
        raise InputError(f"{path}: a table of taps needs a column 'cp' or 'pressure'; add one.")
    readings = columns.converted(columns.quantity(key), "1" if _READINGS[key] == "cp" else "Pa")
    if np.isfinite(readings.std).any():
        columns.refuse(
            np.isfinite(readings.value) & np.isnan(readings.std), "the std is empty; fill it in."
        )
    found = (_READINGS[key], readings.value, np.nan_to_num(readings.std))
    if "x" in over_chord:
        along = table.numbers(over_chord["x"], finite=True)
        columns.refuse(np.abs(along - 0.5) > 0.52, "x/c is {:g}; give 0 to 1.", along)
        taps = Taps(
            *found,
            "chord",
            np.column_stack([along, _sides(columns, over_chord.get("y"))]),
            table.warnings,
        )
    elif x is not None and y is not None:
        taps = Taps(
            *found,
            "xy",
            np.column_stack([columns.in_unit(at, "m") for at in (x, y)]),
            table.warnings,
        )
    elif angle is not None:
        taps = Taps(*found, "angle", columns.in_unit(angle, "degree"), table.warnings)
    elif s is not None:
        taps = Taps(*found, "s", columns.in_unit(s, "m"), table.warnings)
    else:
        raise InputError(f"{path}: the taps have an x but no y; add it, or use 'x/c' and 'side'.")
    columns.refuse(
        ~np.isfinite(taps.place.reshape(len(table), -1).sum(axis=1)),
        "the tap has no place; fill it in.",
    )
    return taps


def _sides(columns: Columns, height: int | None) -> Array:
    """+1 on the upper side and −1 on the lower."""
    table = columns.table
    if (side := columns.find(["side", "surface"])) is not None:
        signs = np.array([_SIDES.get(cell.strip().lower(), 0) for cell in table.text(side)])
        columns.refuse(signs == 0, "the side is neither 'upper' nor 'lower'; correct it.")
        return signs
    if height is None:
        raise InputError(f"{table.path}: x/c does not tell the side; add a column 'side' or 'y/c'.")
    return np.where(table.numbers(height, finite=True) > 0, 1, -1)
