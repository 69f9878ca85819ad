"""``uqflow report``."""

from pathlib import Path
from typing import Annotated

import typer

from uqflow.cli.method import present, write_summaries
from uqflow.formats.result import open_result


def command(
    path: Annotated[Path, typer.Argument(metavar="RESULT.h5", help="A method's result file.")],
    quiet: Annotated[bool, typer.Option("--quiet", help="Print only warnings and errors.")] = False,
) -> None:
    """Write a result's JSON summary and HTML report again, beside it.

    Example: uqflow report scan.result.h5
    """
    with open_result(path) as result:
        written = write_summaries(result, path, html=True)
    present(result, written, quiet)
