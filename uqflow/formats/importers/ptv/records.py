"""The small parameter files of PTV programs."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from uqflow.core.arrays import Array
from uqflow.core.errors import InputError
from uqflow.formats.disk.limits import MAX_SETTINGS_BYTES
from uqflow.formats.text import cells
from uqflow.formats.text.decoding import read_lines, read_text


class Records:
    """A parameter file whose values are known by their order, read line by line. Blank lines and
    ``#`` comments are skipped.

    With ``commas``, a comma separates numbers, unless the file uses semicolons for that. Otherwise
    it is a decimal mark.
    """

    def __init__(self, path: Path, commas: bool = False) -> None:
        self.path = path
        lines = read_lines(path, MAX_SETTINGS_BYTES)
        stripped = ((number, text.partition("#")[0].strip(" \t\n;,\x1a")) for number, text in lines)
        self.lines = [(number, text) for number, text in stripped if text]
        self.position = 0
        semicolons = any(re.search(r"\d;\s*[-+]?\d", text) for _, text in self.lines)
        self._separator = r"[\s;,]+" if commas and not semicolons else r",?[\s;]+"

    def __bool__(self) -> bool:
        return self.position < len(self.lines)

    def error(self, problem: str) -> InputError:
        """An error at the line last taken."""
        number = self.lines[max(0, self.position - 1)][0] if self.lines else 1
        return InputError(f"{self.path}, line {number}: {problem}")

    def words(self, text: str) -> list[str]:
        return re.split(self._separator, text)

    def skip_titles(self) -> None:
        """Move to the first line that is all numbers."""
        while self and not all(map(cells.looks_numeric, self.words(self.lines[self.position][1]))):
            self.position += 1

    def text(self) -> str:
        if not self:
            raise self.error("the file ends too early; it is cut off, empty or of another kind.")
        self.position += 1
        return self.lines[self.position - 1][1]

    def row(self) -> Array:
        words = self.words(self.text())
        try:
            values = np.array([cells.to_number(word) for word in words])
        except ValueError as error:
            raise self.error(f"{error}.") from None
        if not np.isfinite(values).all():
            raise self.error("a number is not finite; correct it.")
        return values

    def numbers(self, count: int) -> Array:
        """The next ``count`` numbers. They may span lines, but the last must end its line."""
        values: list[float] = []
        while len(values) < count:
            values.extend(self.row())
        if len(values) > count:
            raise self.error(f"{len(values)} numbers stand where {count} belong; check the file.")
        return np.array(values)

    def count(self, most: int) -> int:
        (value,) = self.numbers(1)
        if value != int(value) or not 1 <= value <= most:
            raise self.error(f"{value:g} is not a count from 1 to {most}; check the file.")
        return int(value)


def read_yaml(path: Path) -> Any:
    """A YAML or JSON file's content. Tabs, no-break spaces and the fence of a copied snippet,
    which YAML forbids but which have one meaning, are mended.
    """
    try:
        text = read_text(path, MAX_SETTINGS_BYTES).replace("\xa0", " ").expandtabs(4)
        text = re.sub(r"(?m)^```\w*$", "", text)
        # Aliases can make a small file stand for an endless one.
        if (
            sum(isinstance(event, yaml.AliasEvent) for event in yaml.parse(text, yaml.SafeLoader))
            > 12
        ):
            raise InputError(f"{path} has too many aliases for a parameter file; check the file.")
        return yaml.safe_load(text)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{path}, line {mark.line + 1 if mark else 1}: this is not valid YAML "
            f"({getattr(error, 'problem', 'unreadable')}); correct it."
        ) from None


def beside(folder: Path, name: str) -> Path:
    """Find a file that a parameter file names, though the folder may have moved from another
    computer.

    Leading folders of ``name`` are dropped until the rest exists under ``folder``. Backslashes
    count as separators.
    """
    path = Path(name.strip().replace("\\", "/"))
    tails = (folder.joinpath(*path.parts[start:]) for start in range(len(path.parts)))
    return next((tail for tail in tails if tail.exists()), folder / path)
