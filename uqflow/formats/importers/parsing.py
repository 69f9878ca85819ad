"""Turns the exceptions of third-party parsers into one error that names the file."""

import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from uqflow.core.errors import InputError, naming
from uqflow.formats.containers.other_kinds import other_kind

# What parsers raise on bytes that they did not expect.
_PARSE_ERRORS = (
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    NotImplementedError,
    OSError,
    SyntaxError,
    TypeError,
    ValueError,
    struct.error,
    zipfile.BadZipFile,
    zlib.error,
)


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Wrap the reading of ``path``, so that any failure is an `InputError` that names the file.

    ``kind`` says what the file should be, with its article: ``"a MAT-file"``.
    """
    if not path.is_file():
        raise InputError(f"{path} is not a file; check the path.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty; copy or export it again.")
    try:
        with naming(path):
            yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path} may not be read; check its permissions.") from None
    except _PARSE_ERRORS as error:
        if other := other_kind(path, images="image" not in kind):
            raise InputError(f"{path} is not {kind} but {other.what}; {other.advice}.") from None
        raise InputError(
            f"{path} is cut off, damaged or not {kind} ({str(error)[:120]}); check that it is the "
            "right file, and copy or export it again."
        ) from None
