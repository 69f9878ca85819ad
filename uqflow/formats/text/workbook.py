"""Excel's ``.xlsx`` workbooks, as lines of tab-separated text."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from functools import lru_cache
from pathlib import Path
from typing import Any

from uqflow.core.errors import InputError
from uqflow.formats.disk.limits import MAX_TABLE_BYTES
from uqflow.formats.text.cells import NOT_COMPUTED, looks_numeric, might_be_thousands
from uqflow.formats.text.decoding import Line
from uqflow.formats.text.headings import is_unit, unit_in

_ZIP, _OLD_OFFICE = b"PK\3\4", b"\xd0\xcf\x11\xe0"
# Quoted text, a colour or condition, a character that is escaped or pads the cell, or a code.
_FORMAT_TOKEN = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\_*].|.')


def is_workbook(path: Path) -> bool:
    """Whether the file begins as a spreadsheet program's own formats do, whatever its name."""
    try:
        with path.open("rb") as file:
            return file.read(4) in (_ZIP, _OLD_OFFICE)
    except OSError:
        return False


def read_sheets(path: Path) -> dict[str, list[Line]]:
    """The visible sheets by name, each as its rows with the numbers that Excel shows beside them.

    A formula gives the value that was stored when the workbook was saved.
    """
    import openpyxl  # slow to import, and most tables are text

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_TABLE_BYTES:
            raise InputError(f"{path} unpacks to {size / 2**20:.0f} MiB; save it as CSV.")
        with path.open("rb") as first, path.open("rb") as second, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which are not read
            with (
                closing(openpyxl.load_workbook(first, read_only=True, data_only=True)) as values,
                closing(openpyxl.load_workbook(second, read_only=True)) as formulas,
            ):
                return {
                    sheet.title: list(_lines(sheet, formulas[sheet.title]))
                    for sheet in values.worksheets
                    if sheet.sheet_state == "visible"
                }
    except InputError:
        raise
    except Exception:  # noqa: BLE001 - openpyxl has no error class of its own for damage
        raise InputError(
            f"{path} is not an .xlsx workbook, or is damaged or has a password; save it as .xlsx "
            "or CSV."
        ) from None


def _lines(values: Any, formulas: Any) -> Iterator[Line]:
    """Rows padded to one width, without the empty columns to the left of the table."""
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs declare a wrong size
    rows = [
        [_text(cell, source) for cell, source in zip(*pair, strict=True)]
        for pair in zip(values.iter_rows(), formulas.iter_rows(), strict=True)
    ]
    used = {index for row in rows for index, cell in enumerate(row) if cell} or {0}
    start, stop = min(used), max(used) + 1
    for number, row in enumerate(rows, 1):
        yield number, "\t".join((row + [""] * stop)[start:stop]) + "\n"


def _text(cell: Any, source: Any) -> str:
    value = cell.value
    if value is None:
        # A formula that gave an empty text is stored with the type "str".
        return NOT_COMPUTED if source.data_type == "f" and cell.data_type == "n" else ""
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, int | float):
        is_percent, unit = _shown_with(cell.number_format)
        number = f"{100 * value:.15g}" if is_percent else str(value)
        # The exponent keeps a number such as 1.234 from looking like 1234 with a separator.
        return number + "e0" * might_be_thousands(number, ".") + unit
    text = " ".join(str(value).split())
    if looks_numeric(text) and _shown_with(cell.number_format)[0]:  # 0.5 may be 0.5% or 50%
        return f"{text} (text in a cell formatted as %)"
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


@lru_cache
def _shown_with(number_format: str) -> tuple[bool, str]:
    """Whether a cell's format shows it times 100, and the unit that it shows behind the number.

    In ``0.0%_)`` the sign scales the number, and ``_)`` is padding. In ``0.0"%"`` and ``0.0" mm"``
    the quoted text is only shown, and is the number's unit.
    """
    codes = text = ""
    for token in _FORMAT_TOKEN.findall(number_format):
        if token == ";":  # the formats of negative numbers, zero and text follow
            break
        if token[0] in '"\\':
            text += token.strip('"\\')
        elif len(token) == 1:
            codes += token
    if "%" in codes:
        return True, "%"
    unit, shows_thousands = text.strip(" ±"), codes.rstrip().endswith(",")
    is_shown = unit_in(unit) == unit != "" and is_unit(unit) and not shows_thousands
    return False, f" {unit}" * is_shown
