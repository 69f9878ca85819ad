"""The one place where a text file's bytes become text."""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path

from uqflow.core.errors import InputError
from uqflow.formats.disk.limits import MAX_LINE_CHARACTERS, MAX_TABLE_BYTES

Line = tuple[int, str]
"""A line's number from 1, and its text."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = "uqflow-western"
_BLOCK_CHARACTERS = 2**20


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error(_WESTERN, _as_western)


def encoding_of(start: bytes) -> str:
    """From the byte-order mark or, for UTF-16 without one, from where the zero bytes lie."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > 0.4 * len(start) and min(even, odd) < 0.02 * len(start):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def stream_lines(path: Path) -> Iterator[Line]:
    """Lines with their ``\\n``, one at a time. Bytes that are not UTF-8 are Windows-1252."""
    for block in stream_blocks(path):
        yield from block


def stream_blocks(path: Path) -> Iterator[list[Line]]:
    """The lines of `stream_lines`, about a megabyte of them at a time."""
    try:
        if not path.is_file():
            raise InputError(f"{path} is not a file; check the path.")
        with path.open("rb") as raw:
            encoding = encoding_of(raw.read(512))
        errors = _WESTERN if encoding == "utf-8-sig" else "strict"
        with path.open(encoding=encoding, errors=errors) as file:
            number = 1
            while text := file.read(_BLOCK_CHARACTERS) + file.readline(MAX_LINE_CHARACTERS):
                lines = list(enumerate(io.StringIO(text, newline="\n"), number))
                if "\0" in text:
                    whole = text.count("\n", 0, text.index("\0"))
                    yield lines[:whole]
                    raise InputError(
                        f"{path}, line {number + whole}: this is binary data, not text; check "
                        "that it is the right file, and whole."
                    )
                if len(lines[-1][1]) >= MAX_LINE_CHARACTERS:
                    raise InputError(
                        f"{path}, line {lines[-1][0]} is longer than the limit of "
                        f"{MAX_LINE_CHARACTERS} characters; check that it is the right file."
                    )
                yield lines
                number += len(lines)
    except UnicodeError:
        raise InputError(f"{path} is cut off or damaged {encoding}; save it again.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path.") from None


def read_lines(path: Path, limit: int = MAX_TABLE_BYTES) -> list[Line]:
    """All lines of a file of at most ``limit`` bytes."""
    if path.is_file() and (size := path.stat().st_size) > limit:
        raise InputError(
            f"{path} has {size / 2**20:.0f} MiB, above the limit of {limit // 2**20} MiB for "
            "this kind of text file; check that it is the right file, or split it."
        )
    return list(stream_lines(path))


def read_text(path: Path, limit: int = MAX_TABLE_BYTES) -> str:
    """UTF-8, UTF-16, UTF-32 or the Western Windows code page, with ``\\n`` line ends."""
    # Ctrl-Z is how DOS programs end a file.
    return "".join(line for _, line in read_lines(path, limit)).rstrip("\x1a")
