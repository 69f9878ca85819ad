"""Bruker's parameter files, such as ``visu_pars`` and ``method``: a dialect of JCAMP-DX."""

import re
from pathlib import Path

from uqflow.formats.disk.limits import MAX_SETTINGS_BYTES
from uqflow.formats.text.decoding import read_text

_SIZES = re.compile(r"\( [\d, ]+ \)\n")
_ITEM = re.compile(r"<([^>]*)>|@(\d+)\*\(([^)]*)\)|([^\s,()<>]+)")


def read_parameters(path: Path) -> dict[str, list[str]]:
    """Each parameter's words and numbers in their order, with arrays and structures flattened.

    An array's sizes stand on its first line, as ``( 2, 3 )``. Text is in angle brackets and may
    run over a line's end, and ``@4*(0)`` repeats a value.
    """
    lines = read_text(path, 8 * MAX_SETTINGS_BYTES).splitlines()
    text = "\n".join(line.rstrip() for line in lines if not line.startswith("$$"))
    parameters = {}
    for record in f"\n{text}".split("\n##"):
        name, _, value = record.partition("=")
        sizes = _SIZES.match(value)
        items: list[str] = []
        for quoted, count, repeated, word in _ITEM.findall(value[sizes.end() if sizes else 0 :]):
            if len(items) + int(count or 1) > MAX_SETTINGS_BYTES:
                raise ValueError("an array without an end")
            items += [word or repeated or quoted.replace("\n", "")] * int(count or 1)
        parameters[name.removeprefix("$")] = items
    return parameters
