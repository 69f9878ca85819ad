"""Results go to stdout; warnings and errors to stderr. No text is read as markup."""

import sys
from typing import Any


def show(renderable: Any) -> None:
    """Print text or a Rich table on stdout."""
    from rich.console import Console

    if isinstance(renderable, str):
        print(renderable)
    else:
        # A log file has no width, and its lines should not be folded.
        Console(width=None if sys.stdout.isatty() else 160).print(renderable)


def print_warning(message: str) -> None:
    _print_marked("Warning", "yellow", message)


def print_error(message: str) -> None:
    _print_marked("Error", "bold red", message)


def _print_marked(mark: str, style: str, message: str) -> None:
    from rich.console import Console
    from rich.text import Text

    Console(stderr=True).print(Text.assemble((f"{mark}: ", style), message), soft_wrap=True)
