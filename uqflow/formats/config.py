"""TOML config files."""

import tomllib
from pathlib import Path
from typing import Any

from uqflow.core.errors import InputError
from uqflow.formats.text import read_text


def read_config(path: Path) -> dict[str, Any]:
    """The file's keys, spelled as settings are: ``Lambda-TV`` is ``lambda_tv``."""
    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    values = {key.lower().replace("-", "_"): value for key, value in table.items()}
    if len(values) < len(table):
        raise InputError(f"{path} gives one key twice in different spellings; keep one.")
    return values
