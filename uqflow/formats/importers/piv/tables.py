"""Vectors in a text table: OpenPIV, DaVis, PIVlab, DynamicStudio, or any with named columns."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from uqflow.core.arrays import Array
from uqflow.formats.importers.notes import Notes
from uqflow.formats.importers.number_table import read_number_table
from uqflow.formats.importers.piv import pivlab
from uqflow.formats.importers.piv.columns import Columns, to_fields
from uqflow.formats.importers.piv.field import Field
from uqflow.formats.importers.piv.grid import Blame
from uqflow.formats.importers.piv.roles import names_vectors, role_of
from uqflow.formats.importers.piv.settings import PivImport
from uqflow.formats.importers.piv.stresses import stated_snapshots
from uqflow.formats.text.table import Table

DANTEC_GOOD = (0,)
"""DynamicStudio's status is 0 for a valid vector. Its bits mark rejected or substituted ones."""


def read(path: Path, settings: PivImport, notes: Notes) -> Iterator[Field]:
    """Yield the fields of a table. The lines above its rows tell which program wrote it, and so
    what its flags and zeros mean.
    """
    table = read_number_table(path, notes)
    preamble = "\n".join(table.preamble)
    davis = next((line for line in table.preamble if re.match(r"\W*davis\s*\d", line, re.I)), None)
    if davis and (davis == table.preamble[-1] or not names_vectors(table.header)):
        notes.facts["Format"] = "DaVis text"
        labels = _davis_labels(table, davis)
    else:
        notes.facts["Format"] = "PIVlab text" if "pivlab" in preamble.lower() else "text table"
        labels = _labels(table, settings, notes)
    columns = Columns(str(path), labels, table.numbers, table.error, text=table.text)
    if is_dantec(preamble):
        notes.facts["Format"], columns.good_flags = "DynamicStudio text", DANTEC_GOOD
    for field in to_fields(columns, settings, notes):
        field.zeros_are_missing = davis is not None or "velocity |v|" in preamble.lower()
        field.constants |= stated_snapshots(preamble)
        pivlab.apply_header(field, preamble)
        yield field


def is_dantec(header: str) -> bool:
    return re.search(r"dynamicstudio|dsexport|>>\*data\*<<", header, re.IGNORECASE) is not None


def _davis_labels(table: Table, header: str) -> list[str]:
    """Column labels from DaVis' first line, which also declares the grid's size.

    Up to version 8 it reads ``#DaVis 8.1 2D-vector STEP ROWS COLUMNS``, then the quoted name and
    unit of x, of y and of the vectors. From version 10 it reads ``#DaVis 10.x 2C vector field STEP
    ROWS COLUMNS``, then one quoted label per column.
    """
    kind = re.search(r"\d[dc][- ]vector\w*(?: field)?\s+\d+((?:\s+\d+){2,3})", header.lower())
    quoted = re.findall(r'"+([^";,\t][^"]*)"+', header)
    # A spreadsheet saves the line with other quotes, but each label still ends with its unit.
    listed = header[kind.end() if kind else 0 :].replace('"', "")
    bracketed = re.findall(r"[^\s;,][^;,\t\[]*\[[^\]]*\]", listed)
    quoted = bracketed if len(bracketed) == table.width else quoted
    layouts = {4: "xyuv", 5: "xyuvw", 6: "xyzuvw"}
    if len(quoted) == table.width and names_vectors(quoted):
        labels = quoted
    elif kind is None and names_vectors(table.header):
        labels = table.header
    elif kind and len(units := quoted[1::2]) >= 3 and table.width in layouts:
        labels = [f"{name} [{units[0 if name in 'xyz' else -1]}]" for name in layouts[table.width]]
    else:
        raise table.error(0, "this DaVis file holds no vector field; export the vectors.")
    if kind and len(table) != (declared := np.prod([float(size) for size in kind[1].split()])):
        raise table.error(
            -1,
            f"{len(table)} vectors stand where the header declares {declared:.0f}; the file is cut "
            "off or damaged, so export it again.",
        )
    return labels


def _labels(table: Table, settings: PivImport, notes: Notes) -> list[str]:
    """The columns' labels: the header's if it names vectors, else OpenPIV's usual order."""
    roles = [role_of(label) for label in table.header]
    if settings.columns is not None:
        return table.header or [""] * table.width
    # Names may hold spaces or the delimiter, but each ends with its unit in square brackets.
    by_units = re.findall(r"[^\s,;|\"#%][^\[\]]*\[[^\[\]]*\]", "".join(table.preamble[-1:]))
    if len(by_units) == table.width and names_vectors(by_units) and not names_vectors(table.header):
        return by_units
    if roles[:4] == list("xyuv") and table.preamble[-1].startswith("#") and "mask" in roles:
        notes.facts["Format"] = "OpenPIV text"
        if "flags" not in roles:  # before it had both, OpenPIV called its outlier flags 'mask'
            return [*table.header[:4], *_as_flags(roles[4:])]
    # A title may have as many words as there are columns, but not the rows' own delimiter.
    is_delimited = (
        table.header and table.delimiter != " " and table.delimiter[0] in table.preamble[-1]
    )
    if names_vectors(table.header) or is_delimited:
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
    if any("conversion factor" in line.lower() for line in table.preamble) and table.width > 4:
        return ["x", "y", "u", "v", "vectortype", *[""] * (table.width - 5)]  # PIVlab's order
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
