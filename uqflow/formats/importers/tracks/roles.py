"""Decides from their names which columns of a table of tracks hold what."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from uqflow.core.errors import InputError
from uqflow.core.units import conversion_factor
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv.columns import Columns
from uqflow.formats.text.headings import split_heading

# Each role's names, in lower case without separators. An earlier pattern beats a later one.
_NAMES = {
    "track": ("(track|traj|trajectory)(id|no|nr|num|number|index)?", "particle(id)?", "id"),
    "frame": ("frame(id|no|nr|num|number|index)?", "timestep|snapshot"),
    "time": ("t|time|solutiontime",),
    **{a: (f"(world|pos|position)?{a}|{a}(world|pos|position)",) for a in "xyz"},
    **{f"{a}_std": (f"{a}(std|sigma|uncertainty)|(std|sigma|uncertainty){a}",) for a in "xyz"},
    "std": ("positionstd", "std", "sigma"),
}
_JOINED_UNIT = re.compile(r"([xyz])([cmµμun]m|px)")  # trackpy's xum
_PIXELS = re.compile(r"px|pix|pixels?|vx|vox|voxels?", re.IGNORECASE)
_SAME = 1e-3
"""Two columns are one if they differ by less than this share of their range, as rounding does."""


class Column(NamedTuple):
    position: int
    unit: str


def _claims(labels: Sequence[str]) -> dict[str, dict[Column, int]]:
    """For each role the columns that could play it, each with the rank of its name."""
    claims: dict[str, dict[Column, int]] = {}
    for position, heading in enumerate(map(split_heading, labels)):
        name, unit = heading.key.replace("_", ""), heading.unit
        if joined := _JOINED_UNIT.fullmatch(name):
            name, unit = joined[1], unit or joined[2]
        if name in ("t", "time") and unit.lower() in ("frame", "frames"):
            name = "frame"
        elif name == "t" and re.fullmatch(r"[°º]?[CKF]|deg.*", unit):  # a temperature
            continue
        for role, patterns in _NAMES.items():
            for rank, pattern in enumerate(patterns):
                if re.fullmatch(pattern, name):
                    claims.setdefault(role, {})[Column(position, unit)] = rank
    return claims


def names_tracks(labels: Sequence[str], is_timed: bool = False) -> bool:
    """Whether the columns are those of tracks. ``is_timed``: the frames are known without one.

    A PIV export may number its vectors too, in a column ``id``, but has no times or no z.
    """
    claims = _claims(labels)
    is_whole = set("xyz") <= set(claims) and (is_timed or "frame" in claims or "time" in claims)
    return "track" in claims and (min(claims["track"].values()) < 2 or is_whole)


def clock_column(labels: Sequence[str]) -> int | None:
    """The position of a column of frames or times, if there is one."""
    claims = _claims(labels)
    return next((c.position for role in ("frame", "time") for c in claims.get(role, ())), None)


def assign(columns: Columns, notes: Notes) -> dict[str, Column]:
    """The column of each role. Where several could play one, the choice is stated in ``notes``.

    The more telling name wins (``track`` over ``particle`` over ``id``). Then a stated unit wins
    over none, and none over pixels. Columns that are still level must hold the same values.
    """
    claims = _claims(columns.labels)
    chosen = {role: _best(role, own, columns, notes) for role, own in claims.items()}
    if absent := [role for role in ("track", *"xyz") if role not in chosen] + [
        "frame (or time)"
    ] * ("frame" not in chosen and "time" not in chosen):
        raise InputError(
            f"its tracks have no column {' or '.join(absent)} among {', '.join(columns.labels)}; "
            "they need track, frame (or time), x, y and z. Name the columns with --columns."
        )
    # Beside positions in two units, a length that states none could be in either.
    if any(len({column.unit for column in claims[axis]}) > 1 for axis in "xyz"):
        for role in [r for r in chosen if r in "xyz" or "std" in r]:
            if not chosen[role].unit:
                raise InputError(
                    f"it has positions in two units, and '{columns.labels[chosen[role].position]}' "
                    "states none; give its unit with --columns, as in z[mm], or skip it with -."
                )
    named = (f"{role} = {column.position + 1}" for role, column in chosen.items())
    notes.facts["Columns"] = f"{', '.join(named)}, of {len(columns.labels)}"
    return chosen


def _best(role: str, claims: dict[Column, int], columns: Columns, notes: Notes) -> Column:
    def rank(column: Column) -> tuple[int, bool, bool]:
        return claims[column], bool(_PIXELS.fullmatch(column.unit)), not column.unit

    def quoted(some: Sequence[Column]) -> str:
        return " and ".join(f"'{columns.labels[column.position]}'" for column in some)

    best, *others = sorted(claims, key=rank)
    level = [c for c in others if rank(c) == rank(best) and not _same(role, best, c, columns)]
    if level:
        raise InputError(
            f"{quoted([best, *level])} could each be {role}; name the columns with --columns, "
            "with - for those to skip."
        )
    if others:
        notes.facts[f"Choice of {role}"] = f"{quoted([best])}, not {quoted(others)}"
    return best


def _same(role: str, first: Column, second: Column, columns: Columns) -> bool:
    one, other = (columns.read(column.position) for column in (first, second))
    other = other * conversion_factor(second.unit, first.unit or second.unit)
    known = one[np.isfinite(one)]
    tolerance = _SAME * np.ptp(known) if len(known) and role not in ("track", "frame") else 0
    return bool(np.allclose(one, other, rtol=0, atol=tolerance, equal_nan=True))
