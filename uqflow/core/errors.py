"""The error that a user can cure by changing the input."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input or usage (exit status 2). The message gives the cause and the cure."""


def nearest_name(name: str, known: Iterable[str]) -> str:
    """The known name most like a mistyped one."""
    return get_close_matches(name.lower(), list(known), n=1, cutoff=0.0)[0]
