"""Vectors in a text table: OpenPIV, DaVis, PIVlab, or any other with named columns."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.piv.columns import Columns, role_of, to_fields
from uqflow.formats.importers.piv.field import Field
from uqflow.formats.importers.piv.grid import Blame
from uqflow.formats.importers.piv.settings import PivImport
from uqflow.formats.text.table import Table, read_table


def read(path: Path, settings: PivImport, notes: Notes) -> Iterator[Field]:
    table = read_table(path)
    preamble = "\n".join(table.preamble).lower()
    davis = next((line for line in table.preamble if re.match(r"\W*davis\s*\d", line, re.I)), None)
    if davis and not _names_vectors(table.header):
        notes.facts["Format"] = "DaVis text"
        labels = _davis_labels(table, davis)
    else:
        notes.facts["Format"] = "PIVlab text" if "pivlab" in preamble else "text table"
        labels = _labels(table, settings, notes)
    columns = Columns(str(path), labels, table.numbers, table.error)
    for field in to_fields(columns, settings, notes):
        field.zeros_are_missing = davis is not None
        yield field


def _names_vectors(labels: list[str]) -> bool:
    return len({"x", "y", "u", "v"} & set(map(role_of, labels))) > 1


def _davis_labels(table: Table, header: str) -> list[str]:
    """Column labels from DaVis' first line: ``#DaVis 8.1 2D-vector STEP ROWS COLUMNS``, then the
    quoted name and unit of x, of y and of the vectors.
    """
    kind = re.search(r"(\d)d-vector\w*\s+\d+((?:\s+\d+){2,3})", header.lower())
    units = re.findall(r'"+([^"]*)"+', header)[1::2]
    layouts = {4: "xyuv", 5: "xyuvw", 6: "xyzuvw"}
    if kind is None or len(units) < 3 or table.width not in layouts:
        raise table.error(0, "this DaVis file holds no vector field; export the vectors.")
    declared = int(np.prod([float(size) for size in kind[2].split()]))
    if len(table) != declared:
        raise table.error(
            -1,
            f"{len(table)} vectors stand where the header declares {declared}; the file is cut off "
            "or damaged, so export it again.",
        )
    return [f"{name} [{units[0 if name in 'xyz' else -1]}]" for name in layouts[table.width]]


def _labels(table: Table, settings: PivImport, notes: Notes) -> list[str]:
    """The columns' labels: the header's if it names vectors, else OpenPIV's usual order."""
    roles = [role_of(label) for label in table.header]
    if settings.columns is not None:
        return table.header or [""] * table.width
    if roles[:4] == list("xyuv") and table.preamble[-1].startswith("#") and "mask" in roles:
        notes.facts["Format"] = "OpenPIV text"
        if "flags" not in roles:  # before it had both, OpenPIV called its outlier flags 'mask'
            return [*table.header[:4], *_as_flags(roles[4:])]
    # A title may have as many words as there are columns, but not the rows' own delimiter.
    is_delimited = (
        table.header and table.delimiter != " " and table.delimiter[0] in table.preamble[-1]
    )
    if _names_vectors(table.header) or is_delimited:
        if not table.header[-1]:
            notes.warn("The header has fewer names than there are columns; the last were left out.")
        return table.header
    for line in table.preamble:
        if {"x", "u"} <= set(map(role_of, re.findall(r"\w+", line))):
            raise table.error(
                0,
                f"the names in '{line[:60]}' do not match the {table.width} columns; name them "
                "with --columns.",
            )
    return unnamed_labels(table.width, table.numbers, table.error, notes)


def _as_flags(roles: list[str | None]) -> list[str]:
    return ["invalid" if role == "mask" else "" for role in roles]


def unnamed_labels(
    width: int, read: Callable[[int], Array], blame: Blame, notes: Notes
) -> list[str]:
    """Labels for a table without a header, in OpenPIV's order: x, y, u, v, flags, mask.

    The fifth and sixth columns are used only if they hold nothing but 0 and 1. The user is warned,
    and a table that could as well be read another way is refused.
    """
    if width < 4:
        raise blame(
            0, f"{width} columns cannot hold x, y, u and v; check that it is the right file."
        )
    if width > 4 and np.ptp(read(2)) == 0 and width != 5:
        raise blame(0, "the columns have no names, and the third may be z; give --columns.")
    labels = ["x", "y", "u", "v", *[""] * (width - 4)]
    binary = [i for i in range(4, min(width, 6)) if np.isin(read(i), (0, 1)).all()]
    if binary and read(binary[0]).mean() > 0.5:
        raise blame(
            0,
            f"column {binary[0] + 1} has no name, and its 1 may mark good or bad vectors; give "
            "--columns, with 'valid' or 'invalid' for it.",
        )
    for position, name in zip(binary, ("invalid", "mask"), strict=False):
        labels[position] = name
    shown = ",".join(label or "-" for label in labels)
    notes.warn(f"The columns have no names and were taken as {shown}; if not, give --columns.")
    return labels
