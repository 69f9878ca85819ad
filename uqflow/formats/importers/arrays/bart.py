"""BART's .cfl and .hdr: column-major complex floats, and a text file with their sizes."""

import math
from pathlib import Path

from uqflow.core.errors import InputError
from uqflow.formats.disk.lazy import FileBytes, Lazy, raw_array, reversed_axes
from uqflow.formats.disk.limits import MAX_SETTINGS_BYTES
from uqflow.formats.importers.parsing import parsing
from uqflow.formats.text.decoding import read_lines

SUFFIXES = (".cfl", ".hdr")
DIMENSIONS = {0: "kx", 1: "ky", 2: "kz", 3: "coil", 10: "frame", 13: "slice", 14: "repetition"}
"""Our axis name for each BART dimension (numbered as in its ``mri.h``) whose meaning is fixed."""


def read_cfl(path: Path) -> dict[str, Lazy]:
    """Read the complex array, named after the file, given the path of either the .cfl or the .hdr.

    Dimensions of length 1 are kept, because BART gives each position a meaning.
    """
    data = path.with_suffix(".cfl")
    shape = _dimensions(path.with_suffix(".hdr"))
    with parsing(data, "a BART file"):
        array = raw_array(FileBytes(data), 0, shape[::-1], "<c8")
        if data.stat().st_size > 8 * math.prod(shape):
            raise InputError(
                f"it is longer than the size {shape} that its .hdr declares; check that the two "
                "files belong together."
            )
    return {path.stem: reversed_axes(array)}


def _dimensions(header: Path) -> tuple[int, ...]:
    lines = [line for line in read_lines(header, MAX_SETTINGS_BYTES) if line[1].strip()]
    titles = [text.strip("# \t\n").lower() for _, text in lines]
    after = titles.index("dimensions") + 1 if "dimensions" in titles else len(lines)
    number, text = lines[after] if after < len(lines) else (len(lines) + 1, "")
    words = text.split()
    if not 0 < len(words) <= 32 or not all(w.isdecimal() and len(w) < 19 and int(w) for w in words):
        raise InputError(
            f"{header}, line {number}: a BART header has '# Dimensions' and then positive sizes; "
            "check that it is the right file, and whole."
        )
    return tuple(map(int, words))
