"""The names under which a calibration's table may hold its indications and references."""

import re
from collections.abc import Sequence
from dataclasses import replace

from uqflow.core.errors import InputError
from uqflow.formats.metrology.columns import COMPANIONS
from uqflow.formats.text.headings import Heading, split_heading

SIDES = ("indication", "reference")
# The most telling first.
_NAMES = {
    "indication": ("indication", "indicated", "reading", "dut", "uut", "meter", "measured", "x"),
    "reference": ("reference", "ref", "standard", "true", "actual", "master", "y"),
}
ALL_NAMES = tuple(name for names in _NAMES.values() for name in names)
_STD = "s|u|d|sd|std|sig|sigma|err|error"


def as_sides(headings: Sequence[Heading], given: Sequence[str] | None) -> list[Heading]:
    """The ``headings`` with each side's columns renamed: ``x`` and ``sx`` become ``indication``
    and ``indication_std``. ``given`` are the names of ``--columns``, which replace the table's.
    """
    renamed = list(headings)
    if len(given or ()) > len(renamed):
        raise InputError(f"--columns names {len(given or ())} columns of {len(renamed)}.")
    for position, own in enumerate(map(split_heading, given or ())):
        old = headings[position]
        factor = own.coverage_factor or old.coverage_factor
        renamed[position] = Heading(own.name, own.unit or old.unit, factor)
    keys = [heading.key for heading in renamed]
    for side, names in _NAMES.items():
        found = [name for name in names if name in keys]
        if side in found:
            continue
        if len(found) != 1:
            problem = f"{' and '.join(map(repr, found))} could each be" if found else "no column is"
            raise InputError(
                f"{problem} the {side}; name the columns 'indication' and 'reference', or give "
                "their order, as in --columns indication,indication_std,reference,reference_std."
            )
        renamed = [replace(h, name=_renamed(h, found[0], side)) for h in renamed]
    return renamed


def _renamed(heading: Heading, name: str, side: str) -> str:
    """The name of a column that is ``name`` or speaks of it, with ``side`` in its place."""
    words = heading.name.split("_")
    others = "_".join(word for word in words if word.lower() != name)
    if len(others) < len(heading.name) and others.lower() in ("", *COMPANIONS):
        return f"{side}_{others}".rstrip("_")
    is_std = re.fullmatch(rf"({_STD})_?{name}|{name}_?({_STD})", heading.key)
    if is_std and "U" in heading.name.replace(name.upper(), ""):  # the capital means expanded
        return f"{side}_U"
    # Beside a meter's reading, its "error" is its deviation and no uncertainty.
    return f"{side}_std" if is_std and name in "xy" else heading.name
