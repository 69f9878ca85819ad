"""Results go to stdout; warnings and errors to stderr. No text is read as markup."""

import codecs
import io
import sys
import unicodedata
from typing import Any

_IN_ASCII = {"→": "->", "−": "-", "–": "-", "≤": "<=", "≥": ">=", "≈": "~", "√": "sqrt"}
_IN_ASCII |= {"±": "+/-", "×": "x", "·": "*", "°": "deg", "∂": "d", "∞": "inf", "⁻": "^-"}


def spell_out_what_cannot_be_encoded() -> None:
    """Make stdout and stderr write "pi" for π where they lack it, as Windows' pipes do."""
    codecs.register_error("spell_out", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell_out")


def _spelled_out(error: Any) -> tuple[str, int]:
    sign = error.object[error.start]
    plain = unicodedata.normalize("NFKD", sign)
    name = unicodedata.name(plain[0], "").lower().replace("lamda", "lambda")
    text = (
        name.split()[-1] if name.startswith("greek") else plain.encode("ascii", "ignore").decode()
    )
    return _IN_ASCII.get(sign, text or ascii(sign)[1:-1]), error.start + 1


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
