"""Outputs appear whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from uqflow.compute.errors import ResourceError
from uqflow.core.errors import InputError


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse, before any work, to write over an input or, unasked, over an earlier output."""
    sources = [path for path in inputs if path.exists()]
    for output in outputs:
        if not output.parent.is_dir():
            raise InputError(f"The folder {output.parent} does not exist; create it first.")
        if not output.exists():
            continue
        if any(output.samefile(source) for source in sources):
            raise InputError(f"{output} is the input, which is never written; choose another -o.")
        if output.is_dir():
            raise InputError(f"{output} is a folder; give -o a file name.")
        if not overwrite:
            raise InputError(f"{output} exists; add --overwrite to replace it.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside ``path``, which takes its place if the block succeeds."""
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        scratch.touch(exist_ok=False)
    except OSError as error:
        raise ResourceError(
            f"Cannot write in {path.parent}: {error.strerror}. Choose another folder with -o."
        ) from None
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
