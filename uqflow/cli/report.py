"""``uqflow report``."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from uqflow.cli.method import present, write_summaries
from uqflow.core.errors import InputError
from uqflow.formats.export import Writers
from uqflow.formats.export_csv import csv_writers
from uqflow.formats.export_vtk import vtk_writers
from uqflow.formats.output import check_outputs, replacing_together
from uqflow.formats.result import open_result

_MOST_NAMED = 6


class Export(StrEnum):
    csv = "csv"
    vtk = "vtk"


def command(
    path: Annotated[Path, typer.Argument(metavar="RESULT.h5", help="A method's result file.")],
    export: Annotated[
        list[Export] | None,
        typer.Option(help="Also write the fields for spreadsheets (csv) or ParaView (vtk)."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier export.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print only warnings and errors.")] = False,
) -> None:
    """Write a result's JSON summary and HTML report again, beside it.

    Example: uqflow report scan.result.h5 --export csv
    """
    with open_result(path) as result:
        writers: Writers = {}
        for kind in export or ():
            own = (csv_writers if kind is Export.csv else vtk_writers)(result, path)
            if not own:
                raise InputError(f"{path} holds no field to export as {kind}.")
            writers |= own
        check_outputs(writers, [path], overwrite)
        written = write_summaries(result, path, html=True)
        if writers:
            with replacing_together(list(writers)) as scratches:
                for write, scratch in zip(writers.values(), scratches, strict=True):
                    write(scratch)
    names = list(writers)
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 2 : -1] = [Path("…")]
    present(result, [*written, *names], quiet)
