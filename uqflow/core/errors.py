"""The error that a user can cure by changing the input."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path


class InputError(ValueError):
    """Bad input or usage (exit status 2). The message gives the cause and the cure.

    Examples
    --------
    >>> from uqflow.mri import MriSettings
    >>> try:
    ...     MriSettings.parse({"lamda_tv": 0.1})
    ... except InputError as error:
    ...     print(error)
    'lamda_tv' is not a setting; the nearest known one is 'lambda_tv'.
    """


def nearest_name(name: str, known: Iterable[str]) -> str:
    """The known name most like a mistyped one."""
    return get_close_matches(name.lower(), list(known), n=1, cutoff=0.0)[0]


@contextmanager
def naming(path: Path, unless: Sequence[Path] = ()) -> Iterator[None]:
    """Put ``path`` before the message of any `InputError` raised inside, unless the message already
    names that file or one of ``unless``.
    """
    try:
        yield
    except InputError as error:
        named = any(str(file) in str(error) for file in (path, *unless))
        raise error if named else InputError(f"{path}: {error}") from None
