"""TOML config files, also as word processors and other locales spoil them.

`tomllib` does the parsing. A line that it refuses is mended if it has one clear meaning, because
no TOML library does that: tomllib and tomlkit both refuse curly quotes, no-break spaces, decimal
commas, ``TRUE`` and Windows paths.
"""

import re
import tomllib
from collections.abc import Callable, Collection
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from uqflow.core.errors import InputError
from uqflow.formats.disk.limits import MAX_SETTINGS_BYTES
from uqflow.formats.text.cells import might_be_thousands
from uqflow.formats.text.decoding import read_text

_ENTRY = re.compile(r"""(\s*[\w."'-]+\s*=\s*)(.*?)(\s*(?:#[^"']*)?)""")
_COMMA_NUMBER = r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?"
# TOML would read the \t and \n of "C:\temp\new.h5" as a tab and a line break.
_WINDOWS_PATH = re.compile(r'"((?:[A-Za-z]:|\.\.?)\\(?!\\)[^"\'\n]*)"')
_MOST_LINES_MENDED = 1000
_TYPOGRAPHY = str.maketrans("“”„‘’−\xa0", '"""\'\'- ')


def read_config(
    path: Path, known: Collection[str] = (), warn: Callable[[str], None] = lambda message: None
) -> dict[str, Any]:
    """The file's keys, spelled as settings are: ``Lambda-TV`` is ``lambda_tv``.

    A first line of plain words is skipped as a title, and ``warn`` is told. It is refused instead
    if it could be meant as a setting, such as one of the ``known`` keys.
    """
    lines = _WINDOWS_PATH.sub(r"'\1'", read_text(path, MAX_SETTINGS_BYTES)).split("\n")
    while True:
        try:
            return _spelled(path, tomllib.loads("\n".join(lines)))
        except RecursionError:
            raise InputError(f"{path} nests its values too deeply; check the file.") from None
        except InputError:
            raise
        except ValueError as error:
            found = re.search(r"at line (\d+)", str(error))
            number = int(found[1]) if found else len(lines)
            where, line = f"{path}, line {number}", lines[number - 1]
            mended = _mended(where, line)
            if mended == line and _is_title(lines, number, known):
                warn(f"{where}: '{line.strip()[:60]}' is taken for a title, and sets nothing.")
                mended = ""
            if mended == line or len(lines) >= _MOST_LINES_MENDED:
                raise InputError(
                    f"{where}: '{line.strip()[:60]}' is not valid TOML "
                    f"({str(error).partition(' (at')[0]}); write key = value, with text and units "
                    "in quotes, or begin a remark with #."
                ) from None
            lines[number - 1] = mended


def _spelled(path: Path, value: Any) -> Any:
    """``value`` with the keys of every table in it in lower case, and with underscores."""
    if isinstance(value, list):
        return [_spelled(path, item) for item in value]
    if not isinstance(value, dict):
        return value
    table = {key.lower().replace("-", "_"): _spelled(path, item) for key, item in value.items()}
    if len(table) < len(value):
        raise InputError(f"{path} gives one key twice in different spellings; keep one.")
    return table


def _mended(where: str, line: str) -> str:
    """An invalid line with one fault put right, or unchanged if it has no clear meaning."""
    if (plain := line.translate(_TYPOGRAPHY)) != line:
        return _WINDOWS_PATH.sub(r"'\1'", plain)
    if re.fullmatch(r"\s*```(toml)?\s*", line):  # the fence of a snippet that was copied
        return ""
    if (entry := _ENTRY.fullmatch(line)) is None:
        return line
    key, value = entry[1], entry[2].rstrip("; ")
    if value.lower() in ("true", "false"):
        value = value.lower()
    elif re.fullmatch(_COMMA_NUMBER, value):
        if might_be_thousands(value, ","):
            raise InputError(
                f"{where}: the comma in '{value}' may be a decimal mark or a thousands separator; "
                "write the number with a decimal point or without separators."
            )
        if re.search("axes|encodings|sweep|probe|flags|venc|pixel.size", key, re.IGNORECASE):
            raise InputError(
                f"{where}: '{value}' may be one number with a decimal comma or a list; write a "
                "decimal point, or brackets around the list."
            )
        value = value.replace(",", ".")
    elif re.fullmatch(r"\[[-+\d\s.,;eE\[\]]*;[-+\d\s.,;eE\[\]]*\]", value):
        value = value.replace(",", ".").replace(";", ",")
    elif re.fullmatch(r'"[^"\']*\\[^"\']*"', value):  # a relative Windows path
        value = f"'{value[1:-1]}'"
    return key + value


def _is_title(lines: list[str], number: int, known: Collection[str]) -> bool:
    """Whether this is the first line, settings follow, and it cannot be meant as one of them."""
    line = lines[number - 1].strip().lower()
    words = re.findall(r"[^\W\d_]+", line)
    names = ("_".join(words[i : i + n]) for n in (1, 2, 3) for i in range(len(words)))
    has_value = re.search(r"[=:\[]|^\S+(\s+\S+)?$|^\D*\d\S*(\s*(%|\w{1,3}|\S+/\S+))?$", line)
    return (
        not any(earlier.strip() for earlier in lines[: number - 1])
        and any("=" in later for later in lines[number:])
        and not has_value
        and not any(get_close_matches(name, known, cutoff=0.8) for name in names)
    )
