"""TOML config files."""

import re
import tomllib
from pathlib import Path
from typing import Any

from uqflow.core.errors import InputError
from uqflow.formats.disk.limits import MAX_SETTINGS_BYTES
from uqflow.formats.text.cells import might_be_thousands
from uqflow.formats.text.decoding import read_text

_ENTRY = re.compile(r"""(\s*[\w."'-]+\s*=\s*)(.*?)(\s*(?:#[^"']*)?)""")
_COMMA_NUMBER = r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?"
_MOST_LINES_MENDED = 1000
_TYPOGRAPHY = str.maketrans("“”„‘’−\xa0", '"""\'\'- ')


def read_config(path: Path) -> dict[str, Any]:
    """The file's keys, spelled as settings are: ``Lambda-TV`` is ``lambda_tv``."""
    return settings_keys(path, read_toml(path))


def settings_keys(path: Path, table: dict[str, Any]) -> dict[str, Any]:
    """A table with its keys, and those of the tables in it, spelled as settings are."""
    values = {key.lower().replace("-", "_"): _inner(path, value) for key, value in table.items()}
    if len(values) < len(table):
        raise InputError(f"{path} gives one key twice in different spellings; keep one.")
    return values


def _inner(path: Path, value: Any) -> Any:
    if isinstance(value, list):
        return [_inner(path, item) for item in value]
    return settings_keys(path, value) if isinstance(value, dict) else value


def read_toml(path: Path) -> dict[str, Any]:
    """TOML, in which a line that is invalid but has one clear meaning is mended."""
    lines = read_text(path, MAX_SETTINGS_BYTES).split("\n")
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except RecursionError:
            raise InputError(f"{path} nests its values too deeply; check the file.") from None
        except ValueError as error:
            found = re.search(r"at line (\d+)", str(error))
            number = int(found[1]) if found else len(lines)
            mended = _mended(path, lines, number) if len(lines) < _MOST_LINES_MENDED else None
            if mended is None or mended == lines[number - 1]:
                raise InputError(
                    f"{path}, line {number}: '{lines[number - 1].strip()[:60]}' is not valid TOML "
                    f"({str(error).partition(' (at')[0]}); write key = value, with text and units "
                    "in quotes."
                ) from None
            lines[number - 1] = mended


def _mended(path: Path, lines: list[str], number: int) -> str | None:
    line = lines[number - 1].translate(_TYPOGRAPHY)
    if line != lines[number - 1]:
        return line
    if _is_title(lines, number):
        return ""
    if (entry := _ENTRY.fullmatch(line)) is None:
        return None
    key, value = entry[1], entry[2].rstrip("; ")
    if value.lower() in ("true", "false"):
        value = value.lower()
    elif re.fullmatch(_COMMA_NUMBER, value):
        if might_be_thousands(value, ","):
            raise InputError(
                f"{path}, line {number}: the comma in '{value}' may be a decimal mark or a "
                "thousands separator; write the number with a decimal point or without separators."
            )
        if re.search("axes|encodings|sweep|probe|flags|venc|pixel.size", key, re.IGNORECASE):
            raise InputError(
                f"{path}, line {number}: '{value}' may be one number with a decimal comma or a "
                "list; write a decimal point, or brackets around the list."
            )
        value = value.replace(",", ".")
    elif re.fullmatch(r"\[[-+\d\s.,;eE\[\]]*;[-+\d\s.,;eE\[\]]*\]", value):
        value = value.replace(",", ".").replace(";", ",")
    return key + value


def _is_title(lines: list[str], number: int) -> bool:
    """The first line, if it is words that cannot be meant as a setting, and settings follow."""
    line = lines[number - 1].strip()
    is_first = not any(earlier.strip() for earlier in lines[: number - 1])
    is_setting = re.search(
        r"=|^\[|^[\w-]+:\s*\S+$|^[a-z_-]+(:\s*|\s+)\S+(\s+\S*[/\d]\S*|\s+\w\w?)?$", line
    )
    return is_first and not is_setting and any("=" in later for later in lines[number:])
