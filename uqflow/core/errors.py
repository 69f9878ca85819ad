"""The error that a user can cure by changing the input."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path


class InputError(ValueError):
    """Bad input or usage (exit status 2). The message gives the cause and the cure."""


def nearest_name(name: str, known: Iterable[str]) -> str:
    """The known name most like a mistyped one."""
    return get_close_matches(name.lower(), list(known), n=1, cutoff=0.0)[0]


@contextmanager
def naming(path: Path, unless: Sequence[Path] = ()) -> Iterator[None]:
    """Any `InputError` raised inside comes to name the file, unless it names one of the others."""
    try:
        yield
    except InputError as error:
        named = any(str(file) in str(error) for file in (path, *unless))
        raise error if named else InputError(f"{path}: {error}") from None
